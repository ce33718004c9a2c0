"""What outlives a firmware update: SOC, health and the gauge, in units that never change."""

from bms_codegen.embedded.context import Context
from bms_codegen.embedded.maths import quotient
from bms_codegen.program.expr import Expr
from bms_codegen.program.ir import Place
from bms_core.estimator.guards import CARRIED_SOC_SIGMA
from bms_core.estimator.states import HEALTH

# Part of the record's format: by the output that each copies, with its range.
CELL_FIELDS = {
    "soc": ("carried_soc_ppm", (0, 10**6)),
    "soc_sigma": ("carried_sigma_ppm", (0, 10**6)),
    "soh_capacity": ("carried_capacity_ppm", (200_000, 5 * 10**6)),
    "soh_resistance": ("carried_resistance_ppm", (200_000, 5 * 10**6)),
}
DISPLAY_FIELD = "carried_display_ppm"
CYCLES_FIELD, MAX_CYCLES = "cycle_count", 10**9
RESTORED_FIELD = "restored"
SEED_FIELD = "given_soc_ppm"


class Carried:
    def __init__(self, c: Context) -> None:
        self._c = c
        self._cell = {
            output: c.b.field(name, Place.STATE, True, span, "kept across firmware updates")
            for output, (name, span) in CELL_FIELDS.items()
        }
        self._display = c.b.field(
            DISPLAY_FIELD, Place.STATE, False, (-1, 10**6), "the same; -1 if none"
        )
        note = "1 in a record, and until the step after it is restored"
        self.restored = c.b.field(RESTORED_FIELD, Place.STATE, False, (0, 1), note)

    def start_cell(self, soc: Expr) -> None:
        starts = soc, *map(Expr.of, (self._c.model.states[0].sigma, 1.0, 1.0))
        for field, value in zip(self._cell.values(), starts, strict=True):
            self._c.b.store(field, value * 1e6)

    def start_pack(self) -> None:
        self._c.b.store(self._display, -1)
        self._c.b.store(self.restored, 0)

    def remember_cell(self) -> None:
        c = self._c
        for output, field in self._cell.items():
            if c.has_output(output):
                c.b.store(field, c.b.load(c.output(output)))

    def remember_display(self) -> None:
        self._c.b.store(self._display, self._c.b.load(self._c.output("display_soc")))

    def display_ppm(self) -> Expr:
        return self._c.b.load(self._display)

    def soc(self) -> Expr:
        return self._c.b.let("soc", self._c.b.load(self._cell["soc"]) * 1e-6)

    def widened_sigma(self) -> Expr:
        b = self._c.b
        return b.minimum("sigma", b.load(self._cell["soc_sigma"]) * 2e-6 + CARRIED_SOC_SIGMA, 0.5)

    def parameter(self, name: str) -> Expr:
        b = self._c.b
        return (
            quotient(b, f"{name}_factor", 1, b.load(self._cell[HEALTH[name]]) * 1e-6, 0.2, 5.01) - 1
        )
