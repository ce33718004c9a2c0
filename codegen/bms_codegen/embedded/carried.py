"""What outlives a firmware update: SOC, health and the gauge, in units that never change."""

from bms_codegen.embedded.context import Context
from bms_codegen.embedded.maths import quotient
from bms_codegen.program.expr import Expr
from bms_codegen.program.ir import Place
from bms_core.estimator.states import HEALTH

# Part of the record's format: by the output that each copies, with its range.
CELL_FIELDS = {
    "soc": ("carried_soc_ppm", (0, 10**6)),
    "soc_sigma": ("carried_sigma_ppm", (0, 10**6)),
    "soh_capacity": ("carried_capacity_ppm", (200_000, 5 * 10**6)),
    "soh_resistance": ("carried_resistance_ppm", (200_000, 5 * 10**6)),
}
MAX_CYCLES, MAX_SEQUENCE = 10**9, 2**31 - 1
PACK_FIELDS = {  # each with its range, and what a start gives it
    "carried_display_ppm": ((-1, 10**6), -1),
    "cycle_count": ((0, MAX_CYCLES), 0),
    "sequence": ((0, MAX_SEQUENCE), 0),  # of steps
    "carried_cycle_share_ppm": ((0, 2 * 10**6), 0),
    "carried_empty_shift_ppm": ((-(10**6), 10**6), 0),
    "carried_full_soc_ppm": ((0, 10**6), 0),  # 0 if it is not known
}
RESTORED_FIELD = "restored"
SEED_FIELD = "given_soc_ppm"


class Carried:
    def __init__(self, c: Context) -> None:
        self._c = c
        self._cell = {
            output: c.b.field(name, Place.STATE, True, span, "kept across firmware updates")
            for output, (name, span) in CELL_FIELDS.items()
        }
        self.pack = {
            name: c.b.field(name, Place.STATE, False, span, "kept across firmware updates")
            for name, (span, _) in PACK_FIELDS.items()
        }
        note = "1 in a record, and until the step after it is restored"
        self.restored = c.b.field(RESTORED_FIELD, Place.STATE, False, (0, 1), note)

    def start_cell(self, soc: Expr) -> None:
        starts = soc, *map(Expr.of, (self._c.model.states[0].sigma, 1.0, 1.0))
        for field, value in zip(self._cell.values(), starts, strict=True):
            self._c.b.store(field, value * 1e6)

    def start_pack(self) -> None:
        for name, (_, start) in PACK_FIELDS.items():
            self._c.b.store(self.pack[name], start)
        self._c.b.store(self.restored, 0)

    def remember_cell(self) -> None:
        c = self._c
        for output, field in self._cell.items():
            if c.has_output(output):
                c.b.store(field, c.b.load(c.output(output)))

    def remember_pack(self, gauge: dict[str, Expr]) -> None:
        b, sequence = self._c.b, self.pack["sequence"]
        later = b.minimum("", b.load(sequence), MAX_SEQUENCE - 1) + 1
        b.store(sequence, b.select("", b.equal(b.load(sequence), MAX_SEQUENCE), 0, later))
        for name, ppm in gauge.items():
            b.store(self.pack[f"carried_{name}_ppm"], ppm)

    def gauge_ppm(self, name: str) -> Expr:
        return self._c.b.load(self.pack[f"carried_{name}_ppm"])

    def soc(self) -> Expr:
        return self._c.b.let("soc", self._c.b.load(self._cell["soc"]) * 1e-6)

    def sigma(self) -> Expr:
        return self._c.b.minimum("sigma", self._c.b.load(self._cell["soc_sigma"]) * 1e-6, 0.5)

    def parameter(self, name: str) -> Expr:
        b = self._c.b
        return (
            quotient(b, f"{name}_factor", 1, b.load(self._cell[HEALTH[name]]) * 1e-6, 0.2, 5.01) - 1
        )
