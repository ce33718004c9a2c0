/* qemu's ppce500, with made-up sensors and a key that is turned twice. */
#include "board.h"

#define UART ((volatile uint8_t *)0xE0004500u)
#define RESET_CONTROL (*(volatile uint32_t *)0xE00E00B0u)
#define TICKS_PER_US 400u
#define STEPS_PER_TRIP 40

void _start(void);

static int32_t samples;
static int32_t trips __attribute__((section(".noinit"))); /* qemu's RAM starts as zeros */

static uint32_t ticks(void)
{
    uint32_t now;

    __asm__ volatile("mfspr %0, 268" : "=r"(now));
    return now;
}

void board_wait_us(uint32_t period_us)
{
    static uint32_t due;

    due = ((due == 0u) ? ticks() : due) + (period_us * TICKS_PER_US);
    while ((int32_t)(ticks() - due) < 0) {
    }
}

void board_read_sensors(bms_input_t *in)
{
    in->current_uA = (((samples / 8) % 3) - 1) * 2000000 + 1000000;
    for (int32_t cell = 0; cell < BMS_CELL_COUNT; cell++) {
        const int32_t rest_uV = 3800000 + (15000 * cell) - (20 * samples);

        in->voltage_uV[cell] = rest_uV - (in->current_uA / 30);
        in->temperature_mdegC[cell] = 22000 + (500 * cell);
    }
    samples++;
}

void board_print(const char *text)
{
    for (; *text != '\0'; text++) {
        while ((UART[5] & 0x20u) == 0u) {
        }
        UART[0] = (uint8_t)*text;
    }
}

void board_print_number(int32_t number)
{
    char digits[13];
    char *first = &digits[12];
    uint32_t size = (number < 0) ? -(uint32_t)number : (uint32_t)number;

    *first = '\0';
    do {
        *--first = (char)('0' + (size % 10u));
        size /= 10u;
    } while (size != 0u);
    board_print((number < 0) ? " -" : " ");
    board_print(first);
}

int32_t board_slept_s(void)
{
    return trips * 8 * 3600;
}

bool board_key_is_on(void)
{
    return samples < STEPS_PER_TRIP;
}

void board_power_down(void)
{
    if (++trips < 2) {
        _start();
    }
    RESET_CONTROL = 2u; /* with -no-reboot, qemu exits */
}
