/* A periodic task around the estimator, with its state kept across power cycles. */
#include "board.h"
#include "storage.h"

static slot_t slots[2] __attribute__((section(".noinit")));
static bms_state_t state;
static bms_input_t in;
static bms_output_t out;

static void report(void)
{
    board_print("step");
    board_print_number(in.current_uA);
    board_print_number(in.sleep_s);
    for (int32_t cell = 0; cell < BMS_CELL_COUNT; cell++) {
        board_print_number(in.voltage_uV[cell]);
        board_print_number(in.temperature_mdegC[cell]);
        board_print_number(out.soc_ppm[cell]);
        board_print_number(out.soc_sigma_ppm[cell]);
    }
    board_print("\n");
}

int main(void)
{
    static bms_self_test_t room;

    board_print((bms_self_test(&room) == 0) ? "self-test passed\n" : "self-test FAILED\n");
    board_read_sensors(&in);
    if (storage_restore(slots, &state)) {
        board_print("restored\n");
        in.sleep_s = board_slept_s();
    } else {
        board_print("started from the voltage\n");
        bms_init(&state, &in);
    }
    while (board_key_is_on()) {
        bms_step(&state, &in, &out);
        report();
        in.sleep_s = 0;
        board_wait_us(BMS_STEP_US);
        board_read_sensors(&in);
    }
    storage_save(slots, &state);
    board_power_down();
    return 0;
}
