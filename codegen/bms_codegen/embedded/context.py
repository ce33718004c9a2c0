"""What every part of the embedded form is given: the builder, the model and the interface."""

import math

from bms_codegen.embedded.tables import Tables
from bms_codegen.program.builder import Builder
from bms_codegen.program.expr import Expr, Number
from bms_codegen.program.ir import Call, Field, Kind, Place, Procedure
from bms_core.estimator.discrete import DiscreteModel
from bms_core.estimator.outputs import outputs
from bms_core.estimator.states import State

_INPUTS = (
    ("current_uA", False, "through the string; positive on discharge; INT32_MIN if missing"),
    ("voltage_uV", True, "each cell's terminal voltage"),
    ("temperature_mdegC", True, "each cell's temperature"),
    ("elapsed_us", False, "since the last step, if that is not the nominal step; else 0"),
    ("sleep_s", False, "on the first step after a sleep, its length; else 0"),
    ("bleeding", True, "not 0 while the cell's balancing switch is closed"),
    ("request_uA", False, "the current that is wanted, for allowed_current_uA"),
    ("charge_complete", True, "not 0 if the charger says that the cell is full; else it is found"),
    ("switched_off", True, "not 0 while the channel has no cell, or is to be left out"),
    ("replaced", True, "not 0 for one step, to forget all that was learnt of the cell"),
)
_GUARD_NOTES = {
    "current_range_ua": "the current is clipped at this, either way",
    "voltage_range_uv": "a voltage is clipped at this",
    "min_voltage_uv": "a lower reading is a fault",
    "max_voltage_uv": "a higher reading is a fault",
    "empty_uv": "a cell at or below this may be held at cut-off",
    "full_uv": "a cell at or above this is at its upper limit",
    "taper_ua": "a charge this small at the upper limit has ended",
    "stopped_ua": "a smaller charge may be only the sensor's offset",
    "taper_steps": "that a taper must last before its end counts",
    "gauge_taper_steps": "that it must last before the gauge shows full",
    "near_full_uv": "from here on, any charger may be holding the voltage",
    "held_uv": "a voltage that falls less is being held",
    "patience_steps": "that a voltage may disagree after a fault, before the cell starts again",
    "stuck_swing": "a change of coarse_current that must move the voltage",
    "stuck_swing_evidence": "added in each step after such a change",
    "stuck_limit": "the evidence at which a voltage is stuck",
    "blind_steps": "after so many untrusted voltages, a cell is checked as after sleep",
    "jitter_us": "of a step that is no more late or early, only the charge is counted",
    "dt_us": "the nominal step",
}
_FRACTIONS = ("soc", "soc_sigma", "display_soc", "min_soc", "mean_soc", "max_soc", "usable_soc")


class Context:
    def __init__(self, b: Builder, model: DiscreteModel) -> None:
        self.b, self.model, self.config, self.guards = b, model, model.config, model.guards
        self.tables = Tables(b, model, self.correction_room(model.states[0]))
        self.soc_per_a = self.config.filter_dt_s / (
            3600 * model.cell.capacity_ah
        )  # in one of the filter's steps
        self.procedures: dict[str, Procedure] = {}
        config = model.config
        absent = {
            "elapsed_us": not config.firmware.timing,
            "sleep_s": not config.firmware.timing,
            "bleeding": not config.pack.bleed_ohm,
            "request_uA": not config.power.limits,
            "charge_complete": not config.charger.signals_complete,
            "switched_off": not config.firmware.sensor_faults,
            "replaced": not config.firmware.sensor_faults,
        }
        self.inputs = {
            name: b.field(name, Place.INPUT, per_cell, Kind.I32, note)
            for name, per_cell, note in _INPUTS
            if not absent.get(name)
        }
        self._outputs: dict[tuple[str, int | None], tuple[Field, float]] = {}
        spans: dict[str, Kind | tuple[int, int]] = dict.fromkeys(_FRACTIONS, (0, 10**6))
        spans |= {"status": Kind.U32, "soh_capacity": (0, 2 * 10**6)}
        for signal in outputs(config):
            slots = range(len(config.power.horizons_s)) if signal.each == "horizon" else [None]
            for slot in slots:
                span, per_cell = spans.get(signal.name, Kind.I32), signal.each == "cell"
                field = b.field(signal.c_name, Place.OUTPUT, per_cell, span, signal.meaning, slot)
                self._outputs[signal.name, slot] = field, signal.scale

    def correction_room(self, state: State) -> float:
        """A peak that fits any correction, and takes a gain times an innovation unshifted."""
        limit_sigmas = self.model.cell.tuning.innovation_limit_sigmas
        reach = 2.01 * 2.0 ** math.ceil(math.log2(limit_sigmas * 1.01)) * state.max_sigma
        return max(3.1 * state.high + 0.75 * reach, reach)

    def guard(self, name: str) -> Expr:
        """One of the whole-number guards, as a constant with a name in the C."""
        return self.b.define(name.upper(), getattr(self.guards, name), _GUARD_NOTES[name])

    def middle_uv(self) -> Expr:
        return self.b.define("MIDDLE_UV", self.tables.middle_uv, "voltages are relative to this")

    def input(self, name: str) -> Expr:
        """Zero if the input's option is off."""
        return self.b.load(self.inputs[name]) if name in self.inputs else Expr.of(0)

    def output(self, name: str, slot: int | None = None) -> Field:
        return self._outputs[name, slot][0]

    def has_output(self, name: str) -> bool:
        return (name, None) in self._outputs

    def publish(self, name: str, value: Number, slot: int | None = None) -> None:
        """`value` is in Python's unit."""
        field, scale = self._outputs[name, slot]
        self.b.store(field, value * scale)

    def published(self, name: str) -> Expr:
        field, scale = self._outputs[name, None]
        return self.b.load(field) / scale

    def procedure(self, name: str, note: str, calls: list[Call], per_cell: bool = False) -> str:
        self.procedures[name] = Procedure(name, note, calls, per_cell)
        return name

    def condition(self, name: str, per_cell: bool, note: str) -> Field:
        return self.b.field(name, Place.SCRATCH, per_cell, Kind.BOOL, note)

    def scratch(self, name: str, per_cell: bool, low: float, high: float, note: str) -> Field:
        return self.b.real_field(name, Place.SCRATCH, per_cell, low, high, note)

    def zero(self, fields: list[Field]) -> None:
        for field in fields:
            self.b.store(field, 0)
