/* A driver for Frama-C's Eva. It calls the arithmetic and the Kalman kernel with any arguments that
 * their comments allow. Generate the default config with one cell into DIR, then:
 *
 *   frama-c -eva -eva-min-loop-unroll 64 -eva-no-show-progress -machdep gcc_x86_32 \
 *       -cpp-extra-args="-DBMS_PORTABLE -IDIR" kernel_proof.c
 */
#include "bms.c"

volatile int32_t any_word;
volatile int64_t any_long;
volatile scale_t any_scale;

static int32_t between(int32_t low, int32_t high)
{
    const int32_t a = any_word;

    return (a < low) ? low : ((a > high) ? high : a);
}

static value_t within(value_t limit)
{
    return between(-limit, limit);
}

static wide_t wide_within(wide_t limit)
{
    const wide_t a = any_long;

    return (a < -limit) ? -limit : ((a > limit) ? limit : a);
}

/* As bms_restore would accept it: the highest word is in range, and the lowest is free. */
static kalman_t filter;

static kalman_t *any_filter(void)
{
    for (int32_t i = 0; i < STATES; i++) {
        filter.x[i] = wide_within(WIDE(6.5001));
    }
    for (int32_t entry = 0; entry < lower(STATES, 0); entry++) {
        filter.P[entry] = wide_within(WIDE(7.5001));
    }
    return &filter;
}

static void prove_products(void)
{
    (void)narrow(any_long);
    (void)mul(any_word, any_word);
    (void)part(within(VALUE(7.9)), within(ONE));
    (void)low_part(within(VALUE(7.9)), within(ONE));
    (void)small_part(within(VALUE(1.9)), within(VALUE(1.9)));
    (void)entry_part(between(0, INT32_MAX), any_word);
    (void)between_entries((uint16_t)any_word, (uint16_t)any_word, between(0, ONE));
    (void)blend(within(VALUE(2.6)), within(VALUE(2.6)), between(0, ONE));
    (void)sixteenth(any_long, within(INT32_MAX));
    (void)sixteenfold(any_long, MAX_WIDE);
    (void)low_product(wide_within(WIDE(7.9)), within(VALUE(7.9)));
    (void)decayed(wide_within(WIDE(7.9)), between(0, ONE));
    (void)share_of(wide_within(WIDE(127)), within(ONE));
    (void)mul_wide(any_long, any_word);
}

static void prove_scales(void)
{
    (void)scaled(any_long, any_scale);
    (void)scaled_within(any_long, any_scale, between(0, INT32_MAX));
    (void)times_within(any_word, any_scale, between(0, INT32_MAX));
    (void)ramp(any_word, any_scale);
    (void)to_count(any_word, any_scale);
    (void)to_small_count(any_word, any_scale);
    for (int32_t exponent = -28; exponent <= 0; exponent++) {
        const scale_t fraction = (scale_t)between(0, (1 << 26) - 1) << 6;

        (void)from_count(any_word, fraction + (scale_t)(exponent - LEAST_EXPONENT));
    }
}

static void prove_functions(void)
{
    sum_t sum = wide_within(WIDE(7));
    value_t rest;

    accumulate(&sum, wide_within(WIDE(120)), -WIDE(7), WIDE(7));
    (void)whole_part(between(0, ONE), between(0, INT32_MAX), &rest);
    (void)magnitude(within(INT32_MAX));
    (void)magnitude_wide(wide_within(INT64_MAX));
    (void)count_up(between(0, INT32_MAX), between(0, INT32_MAX), between(0, INT32_MAX));
    (void)count_down(between(0, INT32_MAX), between(0, INT32_MAX));
    (void)quotient(any_long, any_long);
    (void)divide(any_word, any_word);
    (void)square_root(any_long);
    (void)soft_share(within(VALUE(7.9)), between(0, VALUE(7.9)));
    (void)one_minus_exp(any_long);
}

static void prove_moves(int32_t state)
{
    kalman_move(any_filter(), state, wide_within(WIDE(120)));
    kalman_set(any_filter(), state, any_word);
    kalman_add_noise(any_filter(), state, wide_within(WIDE(120)));
    kalman_fade(any_filter(), state, any_word);
    kalman_force(any_filter(), state, any_word);
    (void)kalman_estimate(any_filter(), state);
    (void)kalman_sigma(any_filter(), state);
    for (int32_t from = 0; from < STATES; from++) {
        kalman_couple(any_filter(), state, from, within(MAX_VALUE));
    }
}

static void prove_correction(void)
{
    measurement_t measurement;

    for (int32_t i = 0; i < STATES; i++) {
        measurement.H[i] = within(MAX_VALUE);
    }
    measurement.innovation = any_word;
    measurement.R = any_long;
    (void)kalman_correct(any_filter(), &measurement);
    kalman_add_outer(any_filter(), measurement.H, any_word != 0);
    (void)kalman_hold(any_filter());
    kalman_clear(any_filter());
}

int main(void)
{
    prove_products();
    prove_scales();
    prove_functions();
    for (int32_t state = 0; state < STATES; state++) {
        prove_moves(state);
    }
    prove_correction();
    return 0;
}
