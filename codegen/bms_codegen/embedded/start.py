"""Starting a filter, starting it again, and mending its covariance."""

from bms_codegen.embedded.kalman import Filter
from bms_codegen.embedded.maths import square_root
from bms_codegen.embedded.model import load_of
from bms_codegen.embedded.sensors import Samples
from bms_codegen.program.expr import ZERO, Expr
from bms_codegen.program.ir import Call, Field
from bms_core.cell.tables import ROOM_TEMPERATURE_C
from bms_core.estimator.status import Status


def _start_v(f: Filter, pair: int, current_a: Expr, temperature_c: Expr) -> Expr:
    r_ohm = f.c.tables.look_up(f"rc{pair}_start_ohm", 0.5, temperature_c)
    return f.x.held_v(f"rc{pair}_start", r_ohm * current_a)


def soc_from_voltage(f: Filter, name: str, samples: Samples, seed: Field, biased: bool) -> Call:
    """Two passes of one routine, the first from mid SOC."""
    c, b, x, tables = f.c, f.c.b, f.x, f.c.tables
    with b.routine(f"{name}_guess", "The first guess is the middle.", samples.per_cell) as guess:
        b.store(seed, 0.5)
    note = "Invert the OCV, allowing for the load and the temperature at the SOC found so far."
    with b.routine(f"{name}_refine", note, samples.per_cell) as refine:
        b.stage("take_load", "What follows from the current.")
        load = load_of(c, samples.current_a - x["current_bias"] if biased else samples.current_a)
        soc, temperature_c = b.load(seed), samples.temperature_c
        b.stage("remove_load", "The voltage that the cell would have at rest.")
        rest_v = samples.voltage_v + x.instant_drop_v(load, soc, temperature_c, new=True)
        rest_v += sum((_start_v(f, pair, load.current_a, temperature_c) for pair in x.pairs), ZERO)
        b.stage("remove_temperature", "The same at room temperature.")
        if len(c.model.ocv.temperature_c) > 1:
            rest_v -= tables.look_up("ocv_v", soc, temperature_c)
            rest_v += tables.look_up("ocv_v", soc, ROOM_TEMPERATURE_C, "room_")
        rest_v = b.let("rest_voltage", rest_v, "V")
        b.stage("invert_ocv", "The SOC that has this open-circuit voltage.")
        b.store(seed, tables.look_up("soc", rest_v, ROOM_TEMPERATURE_C, "found_"))
    calls = [Call(guess), Call(refine, rare=True), Call(refine)]
    return Call(c.procedure(name, "Find the SOC from one sample.", calls, samples.per_cell))


def _reset_covariance(f: Filter) -> Call:
    c, b, tables = f.c, f.c.b, f.c.tables
    with b.routine("reset_covariance", "Be as unsure as at the start.", f.per_cell) as name:
        current_a, temperature_c = (
            f.samples.current_a - f.x["current_bias"],
            f.samples.temperature_c,
        )
        states = {state.name: state for state in c.model.states}
        for block in f.blocks:
            for i, state in enumerate(states[name] for name in block.names):
                b.stage(f"reset_{state.name}", f"The row of {state.name}.")
                sigma = Expr.of(state.start_sigma)
                if state.name == "soc":
                    sigma = tables.setting("initial_soc_sigma", state.start_sigma, 0.5)
                elif state.name == "resistance":
                    sigma = tables.look_up("resistance_sigma", 0.5, temperature_c)
                elif state.name.startswith("rc"):
                    parts = (
                        tables.look_up(f"{state.name}_start_v", 0.5, temperature_c),
                        _start_v(f, int(state.name[2]), current_a, temperature_c),
                        tables.look_up("rc_noise_v", 0.5, temperature_c),
                    )
                    sigma = square_root(b, f"{state.name}_sigma", sum((v * v for v in parts), ZERO))
                    sigma = b.minimum(f"{state.name}_held_sigma", sigma, state.max_sigma / 2, "V")
                block.reset({i: sigma})
        if f.learner:
            b.stage("reset_sensitivities", "No state rests on a parameter yet.")
            c.zero(list(f.learner.sensitivities.values()))
    return Call(name)


def restart(f: Filter, seed: Field) -> Call:
    b, x = f.c.b, f.x
    with b.routine(
        "reset_states", "Keep only the parameters and the sensors' biases.", f.per_cell
    ) as name:
        current_a = f.samples.current_a - x["current_bias"]
        b.store(x.fields["soc"], b.load(seed))
        for pair in x.pairs:
            b.store(x.fields[f"rc{pair}"], _start_v(f, pair, current_a, f.samples.temperature_c))
        f.c.zero([x.fields[state] for state in ("hysteresis", "error", "resistance") if state in x])
    return Call(
        f.c.procedure(
            "restart",
            "Start the filter at the seed's SOC.",
            [Call(name), _reset_covariance(f)],
            f.per_cell,
        )
    )


def settle(f: Filter, seed: Field, start_again: Call) -> Call:
    """A broken covariance may have thrown the states, so they start again too, from this SOC."""
    c, b = f.c, f.c.b
    with b.routine(
        "rescale_covariance", "Bring each variance back into its band.", f.per_cell
    ) as name:
        broken = [condition for block in f.blocks for condition in block.settle()]
        found = b.any_of("broken", b.read(f.broken), *broken)
        b.write(f.broken, found)
        b.flag(Status.COVARIANCE_REPAIRED, found)
        b.store(seed, f.x["soc"])
    calls = [Call(name, rare=len(c.model.states) > 3), Call(start_again.name, f.broken, rare=True)]
    return Call(
        c.procedure("settle", "Rescale the covariance, or repair it.", calls, f.per_cell),
        f.unsettled,
    )
