"""What holds a life filter's SOC to its range: the end of a charge, and the bounds 0 and 1."""

import math

from bms_core.estimator.guards import Guards
from bms_core.reference.filters import StateEstimator
from bms_core.reference.matrices import clip, fill
from bms_core.reference.model import SOC, CellType
from bms_core.reference.supervisor.sensors import Charge
from bms_core.reference.supervisor.supervised import Supervised, Watch, correct
from bms_core.support.compiled import inlined, part


@inlined
def charge_has_ended(watch: Watch, guards: Guards, charge: int) -> bool:
    """True once: when a taper stops, or when the charger first says so."""
    before = watch.taper_steps
    if charge == Charge.COMPLETE.value:
        watch.taper_steps = -1
        return before >= 0
    tapering = charge == Charge.TAPERING.value
    watch.taper_steps = min(max(before, 0) + 1, guards.taper_steps) if tapering else 0
    return charge == Charge.STOPPED.value and before == guards.taper_steps


@part
def anchor_at_full(cell: CellType, own: Supervised, overpotential_v: float) -> bool:
    """A measurement of SOC itself. The more overpotential is left, the less full the cell is.

    False if the covariance is broken.
    """
    kf, life, H = own.kf, cell.life, own.trial
    fill(H, 0.0)
    H[SOC] = 1.0
    R = min(life.full_sigma + life.full_sigma_per_v * abs(overpotential_v), 1.0) ** 2
    limit = cell.settings.innovation_limit_sigmas
    return correct(kf, life.full_soc - kf.x[SOC], kf.project(H), R, 1.0, limit, True)


@inlined
def project_soc(cell: CellType, kf: StateEstimator) -> None:
    """Bring SOC back between 0 and 1, and the other states with it as far as they are correlated.

    Clipping SOC alone would leave the same innovation to push the others, step after step.
    """
    soc = clip(kf.x[SOC], 0.0, 1.0)
    if soc != kf.x[SOC]:
        sigma, limit = math.sqrt(kf.covariance(SOC, SOC)), cell.settings.innovation_limit_sigmas
        sigmas = clip((soc - kf.x[SOC]) / sigma, -limit, limit)
        for i in range(1, len(kf.x)):
            moved = kf.x[i] + kf.covariance(i, SOC) / sigma * sigmas
            kf.x[i] = clip(moved, cell.states[i].low, cell.states[i].high)
        kf.x[SOC] = soc
