/* The yardstick: a dense float EKF as a textbook gives it, on the baseline's model.
 * It has no guards and gives no sigma, which favours it. mcu.py writes model.h. */
#include "bms.h"
#include "model.h"

#define N 3

static struct {
    float x[N];
    float p[N][N];
} cells[BMS_CELL_COUNT];

static float look_up(const float *table, float soc)
{
    const float position = soc * (POINTS - 1);
    const int left = position < POINTS - 2 ? (int)position : POINTS - 2;

    return table[left] + (position - (float)left) * (table[left + 1] - table[left]);
}

static float held(float soc)
{
    return soc < 0.0f ? 0.0f : soc > 1.0f ? 1.0f : soc;
}

/* out = a b, or a b' if `transposed`. */
static void multiply(float a[N][N], float b[N][N], int transposed, float out[N][N])
{
    for (int i = 0; i < N; i++) {
        for (int j = 0; j < N; j++) {
            out[i][j] = 0.0f;
            for (int k = 0; k < N; k++) {
                out[i][j] += a[i][k] * (transposed ? b[j][k] : b[k][j]);
            }
        }
    }
}

static void filter(float x[N], float p[N][N], float current_a, float voltage_v)
{
    float f[N][N], work[N][N], prior[N][N], cross[N], variance = R;

    x[0] = held(x[0] - SOC_PER_A * current_a);
    x[1] += DECAY_1 * (look_up(r1_ohm, x[0]) * current_a - x[1]);
    x[2] += DECAY_2 * (look_up(r2_ohm, x[0]) * current_a - x[2]);
    for (int i = 0; i < N; i++) {
        for (int j = 0; j < N; j++) {
            f[i][j] = i == j ? kept[i] : 0.0f;
        }
    }
    multiply(f, p, 0, work);
    multiply(work, f, 1, prior);
    for (int i = 0; i < N; i++) {
        prior[i][i] += q[i];
    }

    const float h[N] = {look_up(slope_v, x[0]), -1.0f, -1.0f};
    const float drop_v = look_up(r0_ohm, x[0]) * current_a + x[1] + x[2];
    const float innovation_v = voltage_v - look_up(ocv_v, x[0]) + drop_v;

    for (int i = 0; i < N; i++) {
        cross[i] = 0.0f;
        for (int j = 0; j < N; j++) {
            cross[i] += prior[i][j] * h[j];
        }
        variance += h[i] * cross[i];
    }
    for (int i = 0; i < N; i++) {
        const float gain = cross[i] / variance;

        x[i] += gain * innovation_v;
        for (int j = 0; j < N; j++) {
            work[i][j] = (i == j ? 1.0f : 0.0f) - gain * h[j];
        }
    }
    multiply(work, prior, 0, p);
    x[0] = held(x[0]);
}

void bms_init_soc(bms_state_t *state, const bms_input_t *first, const int32_t *soc_ppm)
{
    for (int cell = 0; cell < BMS_CELL_COUNT; cell++) {
        cells[cell].x[0] = 1e-6f * (float)soc_ppm[cell];
        for (int i = 0; i < N; i++) {
            cells[cell].p[i][i] = p0[i];
        }
    }
}

void bms_init(bms_state_t *state, const bms_input_t *first)
{
    int32_t soc_ppm[BMS_CELL_COUNT];

    for (int cell = 0; cell < BMS_CELL_COUNT; cell++) {
        soc_ppm[cell] = 500000;
    }
    bms_init_soc(state, first, soc_ppm);
}

void bms_step(bms_state_t *state, const bms_input_t *in, bms_output_t *out)
{
    const float current_a = 1e-6f * (float)in->current_uA;

    for (int cell = 0; cell < BMS_CELL_COUNT; cell++) {
        filter(cells[cell].x, cells[cell].p, current_a, 1e-6f * (float)in->voltage_uV[cell]);
        out->soc_ppm[cell] = (int32_t)(1e6f * cells[cell].x[0]);
    }
}
