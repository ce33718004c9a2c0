"""The string as a whole, and which of its cells to bleed. It works from the published cells."""

from bms_codegen.embedded.context import Context
from bms_codegen.embedded.kalman import KalmanFilter
from bms_codegen.embedded.maths import quotient
from bms_codegen.program.expr import Expr
from bms_codegen.program.ir import Call, Field, Node, Op, Place
from bms_core.cell.tables import ROOM_TEMPERATURE_C
from bms_core.estimator.guards import MIN_USABLE_WINDOW
from bms_core.estimator.status import ABSENT, SENSOR_FAULTS

_FULL_PPM = 10**6
_TOP_PPM = 8 * _FULL_PPM


class Pack:
    """Unused sums cost nothing: scratch that no routine reads is dropped."""

    def __init__(self, c: Context, kf: KalmanFilter) -> None:
        self._c, self._kf, self._faults = c, kf, kf.reading.faults
        self._held, self._room, self._lowest, self._highest, self._level = (
            c.b.field(name, Place.SCRATCH, False, (0, _TOP_PPM), note)
            for name, note in (
                ("least_held_ppm", "the least charge in any cell, of a new cell's capacity"),
                ("least_room_ppm", "the least room for charge"),
                ("lowest_ppm", "SOC"),
                ("highest_ppm", "SOC"),
                ("level_ppm", "some sound cell is surely below this SOC"),
            )
        )
        self._mean = c.scratch("mean_soc", False, 0, 1.01, "")
        peak_v = 2.02 * c.tables.span("energy_v")[1]
        self._energy = c.scratch("mean_energy", False, -peak_v, peak_v, "Wh per Ah of a new cell")

    def clear(self) -> None:
        for field in (self._held, self._room, self._lowest, self._level):
            self._c.b.store(field, _TOP_PPM)
        self._c.zero([self._highest, self._mean, self._energy])

    def health(self) -> Expr:
        c = self._c
        return (
            c.b.let("health", c.published("soh_capacity"))
            if c.has_output("soh_capacity")
            else Expr.of(1)
        )

    def _soc_ppm(self) -> Expr:
        return self._c.b.load(self._c.output("soc"))

    def _held_ppm(self) -> Expr:
        return self._c.b.whole("held_ppm", self._soc_ppm() * self.health())

    def _margin_ppm(self) -> Expr:
        b, options = self._c.b, self._c.config.pack
        margin = b.whole("", b.load(self._c.output("soc_sigma")) * (options.balance_sigmas / 2))
        return b.maximum("margin_ppm", margin, round(options.balance_deadband_soc / 2 * _FULL_PPM))

    def gather(self) -> None:
        c, b, soc_ppm = self._c, self._c.b, self._soc_ppm()
        b.stage("gather_pack", "This cell's part in the pack's figures.")
        present, room_ppm = self.is_present(b.status()), b.let("", _FULL_PPM - soc_ppm)
        b.gather(self._held, Op.MIN, self._held_ppm(), when=present)
        b.gather(self._room, Op.MIN, room_ppm * self.health(), when=present)
        b.gather(self._lowest, Op.MIN, soc_ppm, when=present)
        b.gather(self._highest, Op.MAX, soc_ppm, when=present)
        b.gather(self._mean, Op.ADD, soc_ppm / (_FULL_PPM * c.config.cells), when=present)
        sound = b.negate(b.has_flag(b.status(), SENSOR_FAULTS))
        b.gather(self._level, Op.MIN, soc_ppm + self._margin_ppm(), when=sound)

    def is_present(self, status: Field) -> Node:
        b = self._c.b
        return (
            b.all_of("is_present", b.negate(b.has_flag(status, ABSENT)))
            if self._faults
            else b.truth(True)
        )

    def has_cells(self) -> Node:
        b = self._c.b
        return b.less(0, b.load(self._faults.present)) if self._faults else b.truth(True)

    def cells_per_present(self) -> Expr:
        return self._faults.cells_per_present() if self._faults else Expr.of(1)

    def lowest_ppm(self) -> Expr:
        return self._c.b.minimum("", self._c.b.load(self._lowest), _FULL_PPM)

    def highest_ppm(self) -> Expr:
        return self._c.b.minimum("", self._c.b.load(self._highest), _FULL_PPM)

    def _usable_soc(self) -> Expr:
        b = self._c.b
        held, room = (
            b.minimum("", b.load(field), 2 * _FULL_PPM) for field in (self._held, self._room)
        )
        window = MIN_USABLE_WINDOW * _FULL_PPM
        return b.minimum("usable_soc", quotient(b, "usable", held, held + room, window, 1.01), 1)

    def calls(self) -> list[Call]:
        c, b, options = self._c, self._c.b, self._c.config.pack
        first = b.field(
            "limiting_cell", Place.SCRATCH, False, (0, c.config.cells), "the first found"
        )
        calls = []
        if options.summary:
            with b.routine(
                "begin_comparison", "No limiting cell has been found yet.", False
            ) as name:
                b.store(first, c.config.cells)
            calls.append(Call(name))
            with b.routine(
                "compare_cell", "This cell's energy until the first cell is empty.", True
            ) as name:
                self._compare(first)
            calls.append(Call(name))
        if options.bleed_ohm:
            with b.routine(
                "choose_bleed", "Bleed a cell only if it is surely above another.", True
            ) as name:
                sound = b.negate(b.has_flag(c.output("status"), SENSOR_FAULTS))
                above = b.less(b.load(self._level), self._soc_ppm() - self._margin_ppm())
                c.publish("bleed", b.select("", b.all_of("", sound, above), 1, 0))
            calls.append(Call(name))
        if options.summary:
            with b.routine("publish_pack", "The pack's outputs.", False) as name:
                some = self.has_cells()
                b.store(c.output("min_soc"), b.select("", some, self.lowest_ppm(), 0))
                b.store(c.output("max_soc"), self.highest_ppm())
                c.publish(
                    "mean_soc", b.wide_clamp("", b.load(self._mean) * self.cells_per_present(), 1)
                )
                c.publish("usable_soc", b.select("", some, self._usable_soc(), 0))
                new_ah = c.model.cell.capacity_ah * c.config.cells
                c.publish("energy_wh", b.maximum("", b.load(self._energy), 0) * new_ah)
                c.publish("limiting_cell_index", b.select("", some, b.load(first), 0))
            calls.append(Call(name))
        return calls

    def _compare(self, first: Field) -> None:
        c, b = self._c, self._c.b
        least_ppm = b.minimum("least_ppm", b.load(self._held), 2 * _FULL_PPM)
        present = self.is_present(c.output("status"))
        limits = b.all_of("limits", present, b.equal(self._held_ppm(), least_ppm))
        b.gather(first, Op.MIN, b.cell_index(c.config.cells), when=limits)
        soc, least = b.let("soc", c.published("soc")), b.let("least_held", least_ppm / _FULL_PPM)
        end_soc = b.clamp("end_soc", soc - least - least * self._kf.x["capacity"], 0, 1)
        spent_v = c.tables.look_up("energy_v", soc, ROOM_TEMPERATURE_C)
        b.stage("find_end_energy", "What is left in it then.")
        spent_v -= c.tables.look_up("energy_v", end_soc, ROOM_TEMPERATURE_C, "end_energy")
        spent_v = b.let("spent", self.health() * spent_v, "V")
        b.gather(self._energy, Op.ADD, spent_v / c.config.cells, when=present)
