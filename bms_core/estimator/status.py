"""The per-cell status word, the same in Python and in C."""

from enum import IntFlag


class Status(IntFlag):
    """Zero means all is well. Each flag describes the latest step only."""

    CURRENT_RANGE = 1
    VOLTAGE_RANGE = 2
    VOLTAGE_SPIKE = 4
    VOLTAGE_STUCK = 8
    TEMPERATURE_MISSING = 16
    RESTARTED = 32
    SATURATED = 64
    COVARIANCE_REPAIRED = 128
    CURRENT_IMPLAUSIBLE = 256
    NOT_STARTED = 512
    SWITCHED_OFF = 1024


MEANINGS = {
    Status.CURRENT_RANGE: "the current was missing or beyond its range",
    Status.VOLTAGE_RANGE: "the voltage was beyond its range, as from an open wire",
    Status.VOLTAGE_SPIKE: "the voltage jumped further than the current explains",
    Status.VOLTAGE_STUCK: "the voltage has not moved, though the load says it must",
    Status.TEMPERATURE_MISSING: "the temperature was missing or beyond its range",
    Status.RESTARTED: "the cell was not as expected, and started again from its voltage",
    Status.SATURATED: "a value did not fit its scaling, and was clipped: the current, at 128 C",
    Status.COVARIANCE_REPAIRED: "the covariance was not positive, and was reset",
    Status.CURRENT_IMPLAUSIBLE: "the voltages contradict the current: check its sensor and sign",
    Status.NOT_STARTED: "the cell has had no usable voltage yet, so its SOC is a guess",
    Status.SWITCHED_OFF: "the channel is switched off",
}

CURRENT_FAULTS = Status.CURRENT_RANGE | Status.CURRENT_IMPLAUSIBLE
VOLTAGE_FAULTS = Status.VOLTAGE_RANGE | Status.VOLTAGE_STUCK | Status.SWITCHED_OFF
ABSENT = Status.NOT_STARTED | Status.SWITCHED_OFF  # such a cell has no part in the pack's figures
SENSOR_FAULTS = CURRENT_FAULTS | VOLTAGE_FAULTS | ABSENT | Status.TEMPERATURE_MISSING
