"""What each `--filter` is made of. No other code looks at a filter's name."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Literal

Filter = Literal[
    "life-ekf",
    "cc",
    "ekf",
    "ukf",
    "cdkf",
    "sr-spkf",
    "dual-ekf",
    "dual-ukf",
    "dual-sr-spkf",
    "joint-ekf",
    "joint-ukf",
]


class Moments(Enum):
    """How a mean and a covariance are carried through f and h."""

    JACOBIAN = auto()
    UNSCENTED = auto()  # sigma points, placed by the config's [ukf]
    CENTRAL_DIFFERENCE = auto()  # sigma points, sqrt(3) standard deviations out


class Learning(Enum):
    """Where the learnt parameters live."""

    NONE = auto()
    JOINT = auto()  # among the states
    DUAL = auto()  # in a second filter of the same kind


@dataclass(frozen=True)
class FilterSpec:
    moments: Moments
    learning: Learning = Learning.NONE
    square_root: bool = False  # it carries the covariance's Cholesky factor
    uses_voltage: bool = True
    tuning: Literal["tuning", "life_tuning"] = "tuning"  # the section that sets its states' noise
    parameters: tuple[str, ...] = ()  # that it always learns, in place of the config's [adapt]
    two_rates: bool = False  # it counts at every step, and filters on an interval's means
    shares_offset: bool = False  # it always has both sensors' biases; the current's is the string's
    anchors_at_full: bool = False  # it takes the end of a charge as a measurement


FILTERS: dict[Filter, FilterSpec] = {
    "life-ekf": FilterSpec(
        Moments.JACOBIAN,
        Learning.JOINT,
        tuning="life_tuning",
        parameters=("capacity", "impedance"),
        two_rates=True,
        shares_offset=True,
        anchors_at_full=True,
    ),
    "cc": FilterSpec(Moments.JACOBIAN, uses_voltage=False),
    "ekf": FilterSpec(Moments.JACOBIAN),
    "ukf": FilterSpec(Moments.UNSCENTED),
    "cdkf": FilterSpec(Moments.CENTRAL_DIFFERENCE),
    "sr-spkf": FilterSpec(Moments.CENTRAL_DIFFERENCE, square_root=True),
    "dual-ekf": FilterSpec(Moments.JACOBIAN, Learning.DUAL),
    "dual-ukf": FilterSpec(Moments.UNSCENTED, Learning.DUAL),
    "dual-sr-spkf": FilterSpec(Moments.CENTRAL_DIFFERENCE, Learning.DUAL, square_root=True),
    "joint-ekf": FilterSpec(Moments.JACOBIAN, Learning.JOINT),
    "joint-ukf": FilterSpec(Moments.UNSCENTED, Learning.JOINT),
}


def unscented_counterpart(name: Filter) -> Filter:
    """The UKF that learns as this filter does."""
    wanted = FilterSpec(Moments.UNSCENTED, FILTERS[name].learning)
    return next(other for other, spec in FILTERS.items() if spec == wanted)
