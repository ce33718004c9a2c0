"""The per-cell status word, the same in Python and in C."""

from enum import IntFlag


class Status(IntFlag):
    """Zero means all is well. Each flag describes the latest step only."""

    CURRENT_RANGE = 1
    VOLTAGE_RANGE = 2
    SATURATED = 4
    COVARIANCE_REPAIRED = 8


MEANINGS = {
    Status.CURRENT_RANGE: "the current was beyond its range, and was clipped",
    Status.VOLTAGE_RANGE: "the voltage was beyond its range, and was clipped",
    Status.SATURATED: "an internal value did not fit its scaling, and was clipped",
    Status.COVARIANCE_REPAIRED: "rounding broke the covariance, and it was repaired",
}
