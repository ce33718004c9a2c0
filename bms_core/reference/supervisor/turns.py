"""A filter that runs only on its cell's turn, on the means of the samples since the last one."""

from bms_core.reference.constants import Settings
from bms_core.reference.matrices import clip
from bms_core.reference.model import SOC, CellModel, Positions, entry
from bms_core.support.compiled import inlined
from bms_core.support.numeric import Floats


class Turn:
    # Since the last turn. The sums are divided by the steps of a whole turn.
    summed_a: float
    summed_v: float
    least_trust: float
    # Of the last turn.
    current_a: float
    predicted_v: float
    overpotential_v: float
    ohmic_ohm: float
    sudden_ohm: float  # with the kinetic resistance and the first RC pair's


@inlined
def add_sample(turn: Turn, steps: int, current_a: float, voltage_v: float, trust: float) -> None:
    turn.summed_a += current_a / steps
    turn.summed_v += voltage_v / steps
    turn.least_trust = min(turn.least_trust, trust)


@inlined
def take_means(turn: Turn) -> tuple[float, float, float]:
    """The current, the voltage, and the trust in that."""
    means = turn.summed_a, turn.summed_v, turn.least_trust
    turn.summed_a, turn.summed_v, turn.least_trust = 0.0, 0.0, 1.0
    return means


@inlined
def note_model(turn: Turn, model: CellModel, x: Floats, predicted_v: float) -> None:
    worn, circuit = 1 + entry(x, model.at.impedance), model.circuit
    turn.current_a, turn.predicted_v = model.interval.current_a, predicted_v
    turn.overpotential_v = model.limited(model.overpotential_v(x))
    turn.ohmic_ohm = worn * circuit.r0_ohm
    turn.sudden_ohm = worn * (circuit.r0_ohm + circuit.r_kinetic_ohm + circuit.r_ohm[0])


@inlined
def distrust_samples(turn: Turn, voltage_v: float) -> None:
    """At a start: they are too few, or of another cell. Their charge still counts."""
    turn.least_trust, turn.predicted_v, turn.ohmic_ohm = 0.0, voltage_v, 0.0


@inlined
def present_soc(settings: Settings, at: Positions, turn: Turn, x: Floats) -> float:
    """With the charge that the filter has yet to count."""
    drawn = turn.summed_a * settings.filter_dt_s / (3600 * settings.capacity_ah)
    return clip(x[SOC] - (1 + entry(x, at.capacity)) * drawn, 0.0, 1.0)


@inlined
def present_voltage_v(turn: Turn, current_a: float, range_v: float) -> float:
    """The last turn's prediction, moved by the ohmic drop of the change in current."""
    return clip(turn.predicted_v - turn.ohmic_ohm * (current_a - turn.current_a), 0.0, range_v)
