"""A filter's results, and each cell's outputs."""

from bms_codegen.embedded.context import Context
from bms_codegen.embedded.kalman import KalmanFilter
from bms_codegen.embedded.maths import quotient
from bms_codegen.embedded.sensors import SensorChecks
from bms_codegen.program.expr import Expr
from bms_codegen.program.ir import Field, Place
from bms_core.estimator.guards import MAX_INPUT
from bms_core.estimator.states import HEALTH, learnt_parameters

_SLOW_OUTPUTS = ["soc_sigma", "capacity_ah", "soh_capacity", "soh_resistance"]
_SLOW_OUTPUTS += ["soh_capacity_sigma", "soh_resistance_sigma"]


def results(kf: KalmanFilter) -> dict[str, Expr]:
    """What does not depend on which cell the filter speaks for."""
    c, b, x = kf.c, kf.c.b, kf.x
    b.stage("find_soc_sigma", "The square root of SOC's variance.")
    found = {"soc": x["soc"], "soc_sigma": kf.sigma("soc")}
    if not kf.turns:
        found["predicted_voltage_v"] = b.load(kf.kept["predicted"])
    found |= {
        name: x[name.rpartition("_")[0]]
        for name in ("current_bias_a", "voltage_bias_v")
        if c.has_output(name)
    }
    for name in learnt_parameters(c.config):
        if name in HEALTH:
            b.stage(f"find_{HEALTH[name]}", f"Health by {name}, and its standard deviation.")
            health = found[HEALTH[name]] = quotient(b, HEALTH[name], 1, 1 + x[name], 0.2, 4.01)
            found[f"{HEALTH[name]}_sigma"] = b.let(
                f"{HEALTH[name]}_sigma", kf.sigma(name) * (health * health)
            )
    return found


def publish_cell(
    c: Context, kf: KalmanFilter, sensors: SensorChecks, found: dict[str, Expr]
) -> None:
    b, x = c.b, kf.x
    b.stage("write_outputs", "Round to the interface's units.")
    _write(c, found)
    for name in learnt_parameters(c.config):
        b.stage(f"write_{name}", f"The present {name}.")
        if name == "capacity":
            c.publish("capacity_ah", _capacity_ah(c, found))
        if name in ("capacity", "impedance"):
            continue
        column = f"{name}_s" if name.startswith("tau") else f"{name}_ohm"
        new = c.tables.look_up(column, found["soc"], sensors.temperature_mdegc() * 1e-3)
        if name.startswith("tau"):
            c.publish(column, quotient(b, f"{name}_now", new, 1 + x[name], 0.2, 4.01 * new.high))
        else:
            c.publish(column, b.minimum(f"{name}_now", new + new * x[name], MAX_INPUT, "ohm"))


def _capacity_ah(c: Context, found: dict[str, Expr]) -> Expr:
    return within_int32(c, c.model.cell.capacity_ah * found["soh_capacity"])


def _write(c: Context, found: dict[str, Expr]) -> None:
    for name, value in found.items():
        if name == "predicted_voltage_v":  # the middle is added as a whole number, which is exact
            c.b.store(c.output(name), c.b.whole("", value * 1e6) + c.middle_uv())
        else:
            c.publish(name, value)


def held_outputs(c: Context) -> dict[str, Field]:
    """Room in the state for the outputs that change only when the filter does."""
    slow = {name: c.output(name) for name in _SLOW_OUTPUTS}
    return {
        name: c.b.field(f"held_{out.name}", Place.STATE, True, (max(out.low, 0), out.high), "")
        for name, out in slow.items()
    }


def summarise(kf: KalmanFilter, held: dict[str, Field]) -> str:
    c, b = kf.c, kf.c.b
    assert kf.turns
    with b.routine("summarise_cell", "The outputs that follow from the filter.", True) as routine:
        found = results(kf)
        b.stage("hold_outputs", "Round to the interface's units, and keep until the next change.")
        found["capacity_ah"] = _capacity_ah(c, found)
        for name, field in held.items():
            b.store(field, found[name] * 1e6)
        b.store(kf.turns.stale, 0)
    return routine


def publish_between_turns(kf: KalmanFilter, held: dict[str, Field]) -> None:
    c, b = kf.c, kf.c.b
    assert kf.turns
    found = kf.turns.present(kf.x["soc"], kf.x["capacity"])
    b.stage("write_outputs", "Round to the interface's units.")
    _write(c, found)
    for name, field in held.items():
        b.store(c.output(name), b.load(field))


def within_int32(c: Context, value: Expr) -> Expr:
    """Held to what an int32 of micro-units can say."""
    return c.b.minimum("", value, MAX_INPUT) if value.high > MAX_INPUT else value
