"""A filter's results, and each cell's outputs."""

from bms_codegen.embedded.context import Context
from bms_codegen.embedded.kalman import KalmanFilter
from bms_codegen.embedded.maths import quotient
from bms_codegen.embedded.sensors import SensorChecks
from bms_codegen.program.expr import Expr
from bms_core.estimator.guards import MAX_INPUT
from bms_core.estimator.states import HEALTH, learnt_parameters


def results(kf: KalmanFilter) -> dict[str, Expr]:
    """What does not depend on which cell the filter speaks for."""
    c, b, x = kf.c, kf.c.b, kf.x
    b.stage("find_soc_sigma", "The square root of SOC's variance.")
    found = {
        "soc": x["soc"],
        "soc_sigma": kf.sigma("soc"),
        "predicted_voltage_v": b.load(kf.kept["predicted"]),
    }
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
    for name, value in found.items():
        if name == "predicted_voltage_v":  # the middle is added as a whole number, which is exact
            b.store(c.output(name), b.whole("", value * 1e6) + c.middle_uv())
        else:
            c.publish(name, value)
    for name in learnt_parameters(c.config):
        b.stage(f"write_{name}", f"The present {name}.")
        if name == "capacity":
            c.publish(
                "capacity_ah", within_int32(c, c.model.cell.capacity_ah * found["soh_capacity"])
            )
        if name in ("capacity", "impedance"):
            continue
        column = f"{name}_s" if name.startswith("tau") else f"{name}_ohm"
        new = c.tables.look_up(column, found["soc"], sensors.temperature_mdegc() * 1e-3)
        if name.startswith("tau"):
            c.publish(column, quotient(b, f"{name}_now", new, 1 + x[name], 0.2, 4.01 * new.high))
        else:
            c.publish(column, b.minimum(f"{name}_now", new + new * x[name], MAX_INPUT, "ohm"))


def within_int32(c: Context, value: Expr) -> Expr:
    """Held to what an int32 of micro-units can say."""
    return c.b.minimum("", value, MAX_INPUT) if value.high > MAX_INPUT else value
