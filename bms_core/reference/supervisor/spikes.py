"""Distrust of a jump in the innovation. Its size never counts, so a wrong SOC locks no cell out."""

from bms_core.estimator.guards import SPIKE_RAMP, Guards
from bms_core.reference.matrices import clip
from bms_core.support.compiled import inlined


class SpikeCheck:
    usual_innovation_v: float
    overpotential_v: float
    allowance_v: float  # for a voltage that is sampled a little after a step in the load


@inlined
def allow_any_jump(check: SpikeCheck, limit_v: float) -> None:
    """For when the last innovation says nothing of the next."""
    check.allowance_v = 4 * limit_v


@inlined
def trust_in(
    check: SpikeCheck, guards: Guards, innovation_v: float, overpotential_v: float
) -> float:
    """From 1 down to 0. A jump that lasts becomes the usual innovation within seconds."""
    load_step_v = abs(overpotential_v - check.overpotential_v)
    check.allowance_v = max(2 * load_step_v, check.allowance_v * guards.allowance_kept)
    check.overpotential_v = overpotential_v
    jump_v = innovation_v - check.usual_innovation_v
    excess_v = abs(jump_v) - guards.spike_v - check.allowance_v
    trust = 1 - clip(excess_v / (SPIKE_RAMP * guards.spike_v), 0.0, 1.0)
    check.usual_innovation_v += (trust + (1 - trust) * guards.spike_decay) * jump_v
    return trust
