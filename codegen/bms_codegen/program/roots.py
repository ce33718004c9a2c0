"""Where the inverse square root's Newton steps start, in C and in the twin."""

# Q15, for the middle of each 128th of the range from 1/4 to 1.
FIXED_SEEDS = tuple(round(2**15 / ((slot + 0.5) / 128) ** 0.5) for slot in range(32, 128))

# Halving a float's bits halves its exponent; these also centre the error, at about 3.5 %.
FLOAT32_SEED = 0x5F375A86
FLOAT64_SEED = 0x5FE6EB50C7B537A9
