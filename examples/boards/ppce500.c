/* bms_board_serve on qemu's ppce500. It starts by firmware_c/example's start.S and link.ld. */
#include "bms_board.h"

#define UART ((volatile uint8_t *)0xE0004500u)

static uint8_t read_byte(void)
{
    while ((UART[5] & 0x01u) == 0u) {
    }
    return UART[0];
}

static void write_byte(uint8_t byte)
{
    while ((UART[5] & 0x20u) == 0u) {
    }
    UART[0] = byte;
}

int main(void)
{
    static const bms_board_t board = {read_byte, write_byte, 0};

    UART[2] = 0x01u; /* use the FIFOs */
    bms_board_serve(&board);
    return 0;
}
