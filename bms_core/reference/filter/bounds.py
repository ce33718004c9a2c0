"""Keeping an estimate physical, and its covariance from winding up."""

from collections.abc import Sequence

from bms_core.reference.filter.kalman import Ekf
from bms_core.reference.filter.matrices import clip
from bms_core.reference.filter.spkf import Spkf
from bms_core.reference.filter.square_root import SqrtSpkf
from bms_core.support.compiled import part
from bms_core.support.numeric import Floats

KalmanFilter = Ekf | Spkf | SqrtSpkf


class Bounds:
    """Of one state."""

    low: float
    high: float
    max_sigma: float
    max_sensitivity: float


@part
def hold_within(x: Floats, bounds: Sequence[Bounds]) -> None:
    for i in range(len(x)):
        x[i] = clip(x[i], bounds[i].low, bounds[i].high)


@part
def cap_variances(kf: KalmanFilter, bounds: Sequence[Bounds]) -> bool:
    """Halve any sigma that has reached its cap. False if a variance is negative or a NaN."""
    for i in range(len(kf.K)):
        variance = kf.covariance(i, i)
        if not variance >= 0:
            return False
        if variance >= bounds[i].max_sigma ** 2:
            kf.scale_sigma(i, 0.5)
    return True
