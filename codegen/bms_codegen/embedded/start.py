"""Starting a filter, starting it again, and mending its covariance."""

from bms_codegen.embedded.interval import one_step
from bms_codegen.embedded.kalman import KalmanFilter
from bms_codegen.embedded.model import CellModel, OperatingPoint
from bms_codegen.embedded.sensors import Reading
from bms_codegen.program.ir import Call, Field
from bms_codegen.program.loops import Loops
from bms_core.cell.tables import ROOM_TEMPERATURE_C
from bms_core.estimator.status import Status

_MAX_INLINE_STATES = 3  # for so few, straight code is no longer than a loop with its tables


def soc_from_voltage(kf: KalmanFilter, name: str, reading: Reading, seed: Field) -> Call:
    """Two passes of one routine, the first from mid SOC."""
    c, b = kf.c, kf.c.b
    with b.routine(f"{name}_guess", "The first guess is the middle.", reading.per_cell) as guess:
        b.store(seed, 0.5)
    note = "Invert the OCV, allowing for the load and the temperature at the SOC found so far."
    with b.routine(f"{name}_refine", note, reading.per_cell) as refine:
        b.stage("model_start", "The voltage of a cell that starts at the SOC found so far.")
        soc = b.load(seed)
        at = OperatingPoint(
            reading.current_a, reading.temperature_c, soc, one_step(c.config.filter_dt_s)
        )
        present = CellModel(c, at, kf.x.values() | {"soc": soc})
        x = {state.name: present.start_mean(state) for state in c.model.states}
        residual_v = reading.voltage_v - CellModel(c, at, x).voltage().value
        b.stage("invert_ocv", "The SOC whose OCV at room temperature is higher by the residual.")
        room_v = c.tables.look_up("ocv_v", soc, ROOM_TEMPERATURE_C, "room_ocv")
        rest_v = b.let("rest_voltage", room_v + residual_v, "V")
        b.store(seed, c.tables.look_up("soc", rest_v, ROOM_TEMPERATURE_C, "found_soc"))
    calls = [Call(guess), Call(refine, rare=True), Call(refine)]
    return Call(c.procedure(name, "Find the SOC from one sample.", calls, reading.per_cell))


def restart(kf: KalmanFilter, seed: Field) -> Call:
    c, b = kf.c, kf.c.b
    with b.routine("restart", "Start the filter at the seed's SOC.", kf.per_cell) as name:
        b.stage("reset_states", "Keep only the parameters and the sensors' biases.")
        b.store(kf.x.fields["soc"], b.load(seed))
        model = CellModel(c, kf.point(), kf.x.values())
        for state in c.model.states[1:]:
            if not state.survives_restart:
                b.store(kf.x.fields[state.name], model.start_mean(state))
        if kf.turns:
            kf.turns.distrust_samples()
            kf.note_change()
        if kf.parameters:
            b.stage("reset_sensitivities", "No state rests on a parameter yet.")
            c.zero(list(kf.parameters.D.values()))
        states = {state.name: state for state in c.model.states}
        for covariance in kf.covariances:
            b.stage("find_start_sigmas", "Be as unsure of every state as at first.")
            sigmas = [
                model.start_sigma(states[state], kf.reading.voltage_v) for state in covariance.names
            ]
            loops = Loops(b, unrolled=len(states) <= _MAX_INLINE_STATES)
            covariance.storage.reset(loops, sigmas)
    return Call(name, rare=True)


def settle(kf: KalmanFilter, seed: Field, start_again: Call) -> Call:
    """A broken covariance may have thrown the states, so they start again too, from this SOC."""
    c, b, inline = kf.c, kf.c.b, len(kf.c.model.states) <= _MAX_INLINE_STATES
    note = "Bring each variance back into its band."
    with b.routine("rescale_covariance", note, kf.per_cell) as name:
        damage = [each.storage.settle(Loops(b, unrolled=inline)) for each in kf.covariances]
        b.stage("report_damage", "What rescaling cannot mend calls for a new start.")
        broken = b.any_of("broken", b.read(kf.broken), *damage)
        b.write(kf.broken, broken)
        b.flag(Status.COVARIANCE_REPAIRED, broken)
        b.store(seed, kf.x["soc"])
    calls = [Call(name, rare=not inline), Call(start_again.name, kf.broken, rare=True)]
    procedure = c.procedure("settle", "Rescale the covariance, or repair it.", calls, kf.per_cell)
    return Call(procedure, kf.unsettled)
