/* Written against the bms.h of release 0.2.0, with every option on. Never change it.
 * It steps through the samples on its input, and prints each output and both records. */
#include <stdio.h>

#include "bms.h"

#define REQUIRE(condition) if (!(condition)) return fprintf(stderr, "%s\n", #condition), 1
#define SHOW(name) show(#name, (const int32_t *)&out.name, sizeof out.name / sizeof(int32_t))

static void show(const char *name, const int32_t *values, size_t count)
{
    printf("%s", name);
    for (size_t index = 0; index < count; index++) printf(" %ld", (long)values[index]);
    printf("\n");
}

static void show_record(const char *name, const uint8_t *record, size_t size)
{
    printf("%s ", name);
    for (size_t index = 0; index < size; index++) printf("%02x", record[index]);
    printf("\n");
}

static const uint32_t flags[] = {
    BMS_STATUS_CURRENT_RANGE, BMS_STATUS_VOLTAGE_RANGE, BMS_STATUS_VOLTAGE_SPIKE,
    BMS_STATUS_VOLTAGE_STUCK, BMS_STATUS_TEMPERATURE_MISSING, BMS_STATUS_RESTARTED,
    BMS_STATUS_SATURATED, BMS_STATUS_COVARIANCE_REPAIRED, BMS_STATUS_CURRENT_IMPLAUSIBLE,
    BMS_STATUS_NOT_STARTED, BMS_STATUS_SWITCHED_OFF,
};

int main(void)
{
    static bms_self_test_t room;
    static bms_state_t state;
    static bms_input_t in;
    static bms_output_t out;
    static bms_calibration_t mine;
    static uint8_t record[BMS_RECORD_SIZE], first[BMS_SHORT_RECORD_SIZE], last[BMS_SHORT_RECORD_SIZE];
    const int32_t soc_ppm[BMS_CELL_COUNT] = {950000, -1};
    bms_can_frame_t frame;
    long current_uA, first_uV, second_uV;

    REQUIRE(bms_self_test(&room) == 0);
    REQUIRE(BMS_HORIZON_COUNT == 2 && BMS_CAN_ID_BITS == 11 && BMS_SHORT_RECORD_SIZE == 64);
    for (unsigned bit = 0; bit < 11; bit++) REQUIRE(flags[bit] == 1u << bit);

    mine = bms_default_calibration;
    mine.most_discharge_a[0] = 5 << 26; /* 5 A */
    for (int entry = 0; entry < 44; entry++) mine.r0_ohm[entry] += mine.r0_ohm[entry] / 10;
    in.calibration = &mine;
    in.request_uA = 20000000;
    in.elapsed_us = BMS_STEP_US;
    in.sleep_s = in.bleeding[0] = in.switched_off[0] = in.replaced[0] = 0;
    in.temperature_mdegC[0] = in.temperature_mdegC[1] = 25000;
#ifdef LIFE
    in.charge_complete[0] = 0;
#endif
    for (int step = 0; scanf("%ld %ld %ld", &current_uA, &first_uV, &second_uV) == 3; step++) {
        in.current_uA = (int32_t)current_uA;
        in.voltage_uV[0] = (int32_t)first_uV;
        in.voltage_uV[1] = (int32_t)second_uV;
        if (step == 0) {
            bms_init(&state, &in);
            bms_init_soc(&state, &in, soc_ppm);
            bms_save_short(&state, first);
        }
        bms_step(&state, &in, &out);
        bms_save(&state, record);
        REQUIRE(step % 100 != 50 || bms_restore(&state, record));
    }
    bms_save_short(&state, last);
    REQUIRE(bms_short_is_newer(last, first) && bms_restore_short(&state, last));
    REQUIRE(bms_can_pack(&out, BMS_CAN_FRAME_COUNT - 1, &frame) && frame.length <= sizeof frame.data);
    REQUIRE(bms_can_pack(&out, 0, &frame) && frame.id == 0x300u);

    SHOW(soc_ppm); SHOW(soc_sigma_ppm); SHOW(status); SHOW(predicted_voltage_uV);
    SHOW(capacity_uAh); SHOW(soh_capacity_ppm); SHOW(soh_capacity_sigma_ppm);
    SHOW(soh_resistance_ppm); SHOW(soh_resistance_sigma_ppm); SHOW(bleed); SHOW(display_soc_ppm);
    SHOW(min_soc_ppm); SHOW(mean_soc_ppm); SHOW(max_soc_ppm); SHOW(usable_soc_ppm);
    SHOW(energy_mWh); SHOW(limiting_cell_index); SHOW(discharge_limit_uA); SHOW(charge_limit_uA);
    SHOW(discharge_power_mW); SHOW(charge_power_mW); SHOW(allowed_current_uA);
    SHOW(remaining_uAh); SHOW(full_uAh); SHOW(time_to_empty_s); SHOW(time_to_full_s);
    SHOW(cycle_count);
#ifdef LIFE
    SHOW(current_offset_uA);
#else
    SHOW(current_bias_uA); SHOW(voltage_bias_uV); SHOW(r0_uOhm); SHOW(r1_uOhm); SHOW(tau2_ms);
#endif
    show_record("long", record, sizeof record);
    show_record("short", last, sizeof last);
    return 0;
}
