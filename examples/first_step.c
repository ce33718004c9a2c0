/* The least program that runs the estimator. On a board, the inputs come from your ADCs. */
#include <stdio.h>

#include "bms.h"

int main(void)
{
    static bms_state_t state;
    static bms_input_t in;
    static bms_output_t out;

    in.current_uA = 0;
    for (int cell = 0; cell < BMS_CELL_COUNT; cell++) {
        in.voltage_uV[cell] = 3800000;
        in.temperature_mdegC[cell] = 25000;
    }
    bms_init(&state, &in);
    bms_step(&state, &in, &out);
    printf("SOC %.0f %%\n", out.soc_ppm[0] / 1e4);
    return 0;
}
