#include "storage.h"

typedef char record_fits_its_slot[(BMS_RECORD_SIZE <= (SLOT_BYTES - 8)) ? 1 : -1];

static uint32_t kept; /* the slot with the last good record, which a save must leave alone */

static bool is_complete(const slot_t *slot)
{
    return slot->inverse == ~slot->sequence;
}

bool storage_restore(const slot_t slots[2], bms_state_t *state)
{
    const bool second_is_later = (int32_t)(slots[1].sequence - slots[0].sequence) > 0;
    const bool second_first = is_complete(&slots[1]) && (second_is_later || !is_complete(&slots[0]));

    for (uint32_t turn = 0u; turn < 2u; turn++) {
        kept = turn ^ (second_first ? 1u : 0u);
        if (is_complete(&slots[kept]) && bms_restore(state, slots[kept].record)) {
            return true;
        }
    }
    return false;
}

/* On flash or EEPROM, write in this order: erase, the record, and then the two numbers. */
void storage_save(slot_t slots[2], const bms_state_t *state)
{
    const uint32_t sequence = slots[kept].sequence + 1u;
    slot_t *const slot = &slots[kept ^ 1u];

    slot->inverse = slot->sequence;
    bms_save(state, slot->record);
    slot->sequence = sequence;
    slot->inverse = ~sequence;
    kept ^= 1u;
}
