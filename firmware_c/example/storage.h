/* The estimator's record, kept across power cycles and firmware updates. */
#ifndef STORAGE_H
#define STORAGE_H

#include "bms.h"

/* BMS_RECORD_SIZE changes with the config. The slots must stay where they are, so never change
 * this once a product has shipped. */
#define SLOT_BYTES 4096

typedef struct {
    uint32_t sequence; /* one more than that of the record before */
    uint32_t inverse;  /* of the sequence, once the slot is completely written */
    uint8_t record[SLOT_BYTES - 8];
} slot_t;

/* Two slots, written in turn, so that a torn write leaves the record before it. */
bool storage_restore(const slot_t slots[2], bms_state_t *state);
void storage_save(slot_t slots[2], const bms_state_t *state); /* only after storage_restore */

#endif
