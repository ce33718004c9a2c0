"""What every part of the embedded form is given: the builder, the model and the interface."""

from bms_codegen.embedded.tables import Tables
from bms_codegen.program.builder import Builder
from bms_codegen.program.expr import Expr, Number
from bms_codegen.program.ir import Call, Field, Kind, Place, Procedure
from bms_core.estimator.discrete import DiscreteModel
from bms_core.estimator.outputs import outputs

_INPUTS = (
    ("current_uA", False, "through the string; positive on discharge"),
    ("voltage_uV", True, "each cell's terminal voltage"),
    ("temperature_mdegC", True, "each cell's temperature"),
    ("elapsed_us", False, "since the last step, if that is not the nominal step; else 0"),
    ("sleep_s", False, "on the first step after a sleep, its length; else 0"),
    ("bleeding", True, "not 0 while the cell's balancing switch is closed"),
    ("request_uA", False, "the current that is wanted, for allowed_current_uA"),
)
_FRACTIONS = ("soc", "soc_sigma", "display_soc", "min_soc", "mean_soc", "max_soc", "usable_soc")


class Context:
    def __init__(self, b: Builder, model: DiscreteModel) -> None:
        self.b, self.model, self.config, self.guards = b, model, model.config, model.guards
        self.tables = Tables(b, model)
        self.limit_v = model.states[1].high  # of any overpotential
        self.procedures: dict[str, Procedure] = {}
        config = model.config
        absent = {
            "elapsed_us": not config.firmware.timing,
            "sleep_s": not config.firmware.timing,
            "bleeding": not config.pack.bleed_ohm,
            "request_uA": not config.power.limits,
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
