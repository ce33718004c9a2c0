/* bms_board_serve on a BBC micro:bit v1: an nRF51822, whose Cortex-M0 has 16 kB of RAM. */
#include "bms_board.h"

#define CLOCK(offset) (*(volatile uint32_t *)(0x40000000u + (offset)))
#define UART(offset) (*(volatile uint32_t *)(0x40002000u + (offset)))
#define TIMER(offset) (*(volatile uint32_t *)(0x40008000u + (offset)))

enum { HFCLKSTART = 0x000 };
enum { STARTRX = 0x000, STARTTX = 0x008, RXDRDY = 0x108, TXDRDY = 0x11C, ENABLE = 0x500 };
enum { PSELTXD = 0x50C, PSELRXD = 0x514, RXD = 0x518, TXD = 0x51C, BAUDRATE = 0x524 };
enum { START = 0x000, CAPTURE = 0x040, BITMODE = 0x508, PRESCALER = 0x510, CC = 0x540 };

static uint8_t read_byte(void)
{
    while (UART(RXDRDY) == 0u) {
    }
    UART(RXDRDY) = 0u;
    return (uint8_t)UART(RXD);
}

static void write_byte(uint8_t byte)
{
    UART(TXD) = byte;
    while (UART(TXDRDY) == 0u) {
    }
    UART(TXDRDY) = 0u;
}

/* The core has no cycle counter, but the timer runs at its 16 MHz. */
static uint32_t cycles(void)
{
    TIMER(CAPTURE) = 1u;
    return TIMER(CC);
}

/* The harness needs no initialised or zeroed RAM. */
static void reset(void)
{
    static const bms_board_t board = {read_byte, write_byte, cycles};

    CLOCK(HFCLKSTART) = 1u;
    TIMER(BITMODE) = 3u; /* 32 bits */
    TIMER(PRESCALER) = 0u;
    TIMER(START) = 1u;
    UART(PSELTXD) = 24u;
    UART(PSELRXD) = 25u;
    UART(BAUDRATE) = 0x01D7E000u; /* 115200 */
    UART(ENABLE) = 4u;
    UART(STARTTX) = 1u;
    UART(STARTRX) = 1u;
    bms_board_serve(&board);
}

static void fault(void)
{
    *(volatile uint32_t *)0xE000ED0Cu = 0x05FA0004u; /* AIRCR: ask for a reset */
    for (;;) {
    }
}

__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {
    reset, fault, fault,
};
