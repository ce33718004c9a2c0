/* All that the task needs of a board. Replace board.c with your own drivers. */
#ifndef BOARD_H
#define BOARD_H

#include "bms.h"

void board_wait_us(uint32_t period_us); /* since the last wait ended */
void board_read_sensors(bms_input_t *in);
void board_print(const char *text);
void board_print_number(int32_t number);

int32_t board_slept_s(void); /* 0 at the first power-up */
bool board_key_is_on(void);
void board_power_down(void);

#endif
