"""The gauge: the charge left until cut-off at the recent load and temperature, and what follows.

Charges are shares of a new cell's capacity, and currents are C-rates.
"""

import math
from collections.abc import Callable

from bms_codegen.embedded.display import Display, Heading
from bms_codegen.embedded.kalman import KalmanFilter
from bms_codegen.embedded.maths import quotient
from bms_codegen.embedded.pack import Pack
from bms_codegen.embedded.publish import within_int32
from bms_codegen.embedded.sensors import SensorChecks
from bms_codegen.embedded.tables import TEMPERATURE_RANGE_MDEGC
from bms_codegen.program.expr import Expr
from bms_codegen.program.ir import Call, Field, Node, Op, Place
from bms_core.estimator import gauge
from bms_core.estimator.guards import MIN_USABLE_WINDOW
from bms_core.estimator.status import VOLTAGE_FAULTS, Status


class Gauge:
    def __init__(self, kf: KalmanFilter, sensors: SensorChecks, pack: Pack, cycles: Field) -> None:
        self._c, self._kf, self._sensors, self._pack = kf.c, kf, sensors, pack
        c, b, guards = kf.c, kf.c.b, kf.c.guards
        self.display, self._cycles = Display(c), cycles
        self._c_per_ua = 1e-6 / c.model.cell.capacity_ah
        top_c, shift = guards.current_range_ua * self._c_per_ua, gauge.MAX_EMPTY_SHIFT_SOC

        def real(name: str, low: float, high: float, note: str, fine: bool = True) -> Field:
            room = 3.1 * high
            return b.real_field(
                name, Place.STATE, False, low, high, note, room=room, remainder=fine
            )

        def whole(name: str, place: Place, span: tuple[int, int], note: str) -> Field:
            return b.field(name, place, False, span, note)

        self._load = real("load", 0, gauge.MAX_LOAD_C, "C; a mean over the charge drawn")
        self._mean = real("mean_rate", -top_c, top_c, "C; a mean over time")
        self._shift = real("empty_shift", -shift, shift, "SOC; how much sooner than in the table")
        self._full = real("full_soc", 0, 1, "where the last charge ended", fine=False)
        self._cycle_share = real("cycle_share", 0, 2, "drawn since the last whole cycle")
        volts = 0, guards.voltage_range_uv
        self._peak_uv = whole("peak_uV", Place.STATE, volts, "of this charge")
        self._peak_ua = whole("peak_uA", Place.STATE, (0, guards.current_range_ua), "the same")
        self._taper = whole(
            "gauge_taper_steps", Place.STATE, (0, guards.gauge_taper_steps), "in a row"
        )
        self._lowest = whole("lowest_uV", Place.SCRATCH, volts, "of the sound cells")
        self._highest = whole("highest_uV", Place.SCRATCH, volts, "the same; 0 if there is none")
        self._coldest = whole("coldest_cell_mdegC", Place.SCRATCH, TEMPERATURE_RANGE_MDEGC, "")
        self._told = whole("told_full", Place.SCRATCH, (0, 1), "1 if the charger says so")
        self._factor = c.scratch("resistance_factor", False, 0, 4.1, "the largest")
        self._held = c.scratch("held", False, -2, 2, "until a cell is empty")
        self._room = c.scratch("room", False, -2, 2, "until a cell is full")
        self._is_full = c.condition("is_full", False, "a charge has ended")
        self._filling = c.condition("filling", False, "the mean current is a charge that goes on")
        self._least_c = max(guards.stopped_ua * self._c_per_ua, gauge.LEAST_MEAN_C)

    def start(self, carried_ppm: Callable[[str], Expr]) -> None:
        c, b = self._c, self._c.b
        self.display.start(carried_ppm("display"))
        c.zero([self._mean, self._peak_uv, self._peak_ua, self._taper])
        b.store(self._load, gauge.START_LOAD_C)
        b.store(self._cycle_share, carried_ppm("cycle_share") * 1e-6)
        b.store(self._shift, carried_ppm("empty_shift") * 1e-6)
        full_ppm = carried_ppm("full_soc")
        b.store(self._full, b.select("", b.less(0, full_ppm), full_ppm * 1e-6, c.model.full_soc))

    def carried_ppm(self) -> dict[str, Expr]:
        b = self._c.b
        own = {"cycle_share": self._cycle_share, "empty_shift": self._shift, "full_soc": self._full}
        shown = {"display": b.load(self._c.output("display_soc"))}
        return shown | {name: b.load(field) * 1e6 for name, field in own.items()}

    def clear(self) -> None:
        self._c.b.store(self._lowest, self._c.guard("voltage_range_uv"))
        self._c.b.store(self._coldest, TEMPERATURE_RANGE_MDEGC[1])
        self._c.zero([self._highest, self._told, self._factor])

    def gather(self) -> None:
        c, b, x = self._c, self._c.b, self._kf.x
        b.stage("gather_gauge", "This cell's part in the gauge.")
        present, unread = self._pack.is_present(b.status()), VOLTAGE_FAULTS | Status.VOLTAGE_SPIKE
        read = b.all_of("read", present, b.negate(b.has_flag(b.status(), unread)))
        b.gather(self._lowest, Op.MIN, self._sensors.voltage_uv(), when=read)
        b.gather(self._highest, Op.MAX, self._sensors.voltage_uv(), when=read)
        b.gather(self._coldest, Op.MIN, self._sensors.temperature_mdegc(), when=present)
        b.gather(self._factor, Op.MAX, 1 + x["impedance"] + x["r0"], when=present)
        told = b.negate(b.equal(c.input("charge_complete"), 0))
        b.gather(self._told, Op.MAX, 1, when=b.all_of("", present, told))
        if self._kf.unseen:
            self.display.jump_if(b.has_flag(b.status(), Status.RESTARTED))

    def calls(self) -> list[Call]:
        c, b = self._c, self._c.b
        with b.routine("find_gauge_ends", "The SOCs of empty and of full.", False) as ends:
            rate, drawn = self._follow_load()
            knee = b.clamp(
                "knee", (gauge.KNEE_SOC - self._lowest_soc()) / gauge.KNEE_WIDTH_SOC, 0, 1
            )
            empty = self._find_empty(rate, knee)
            self._find_full()
            b.store(self._held, 2)
            b.store(self._room, 2)
            values = {"drawn_now": drawn, "knee": knee, "empty_soc": empty}
            kept = [b.keep(name, value, "for the gauge") for name, value in values.items()]
        with b.routine("gather_charge", "What this cell can give and take.", True) as cell:
            soc, health = b.let("soc", c.published("soc")), self._pack.health()
            present = self._pack.is_present(c.output("status"))
            b.gather(self._held, Op.MIN, (soc - b.load(kept[2])) * health, when=present)
            b.gather(self._room, Op.MIN, (b.load(self._full) - soc) * health, when=present)
        with b.routine("publish_gauge", "The gauge's outputs.", False) as publish:
            room = b.keep("free_room", self._publish(b.load(kept[0]), b.load(kept[1])), "")
        with b.routine(
            "find_time_to_full", "At the mean current, then at constant voltage.", False
        ) as charge:
            size = b.maximum("mean_size", -b.load(self._mean), 0, "C")
            in_cv = b.maximum("in_cv", b.load(self._full) - self._look_up("cv_soc", size), 0)
            steady_s = self._time_s(b.maximum("to_go", b.load(room) - in_cv, 0), size)
            c.publish("time_to_full_s", steady_s + self._look_up("cv_s", size))
        return [Call(ends), Call(cell), Call(publish), Call(charge, self._filling, rare=True)]

    def _time_s(self, charge: Expr, rate: Expr) -> Expr:
        return quotient(self._c.b, "time", 3600 * charge, rate, self._least_c, gauge.MAX_TIME_S)

    def _lowest_soc(self) -> Expr:
        return self._c.b.let("lowest_soc", self._pack.lowest_ppm() * 1e-6)

    def _rests(self) -> Node:
        size_ua = self._c.b.magnitude("", self._c.b.load(self._sensors.current_ua))
        return self._c.b.all_of(
            "rests", self._c.b.negate(self._c.b.less(self._c.guard("stopped_ua"), size_ua))
        )

    def _follow_load(self) -> tuple[Expr, Expr]:
        """Returns the C-rate, and the charge drawn in this step."""
        c, b, dt_s = self._c, self._c.b, self._c.config.dt_s
        b.stage("count_cycles", "The charge drawn, unless the current may be only an offset.")
        current_ua = b.select("loud_uA", self._rests(), 0, b.load(self._sensors.current_ua))
        rate = b.let("rate", current_ua * self._c_per_ua, "C")
        late_us = b.minimum("", self._sensors.late(), gauge.MAX_LATE_STEPS * c.guards.dt_us)
        drawn = b.clamp("drawn", rate * b.let("hours", (dt_s + late_us * 1e-6) / 3600), -1, 1)
        share = b.add(self._cycle_share, "share", b.maximum("", drawn, 0))
        whole = b.select("whole_cycles", b.less(share, 1), 0, 1)
        b.store(self._cycle_share, share - whole, keep_remainder=True)
        b.store(self._cycles, b.load(self._cycles) + whole)
        c.publish("cycle_count", b.load(self._cycles))
        b.stage("follow_load", "The mean current over time, and the load: its mean over charge.")
        decay = -math.expm1(-dt_s / gauge.MEAN_CURRENT_TIME_S)
        b.add(self._mean, "new_mean_rate", decay * b.let("mean_gap", rate - b.load(self._mean)))
        gap = b.let("load_gap", b.clamp("", rate, 0, gauge.MAX_LOAD_C) - b.load(self._load), "C")
        b.add(self._load, "new_load", b.clamp("", drawn / gauge.LOAD_SPAN_SOC, 0, 1) * gap)
        return rate, drawn

    def _look_up(self, column: str, rate: Expr) -> Expr:
        """A higher resistance acts as a higher load."""
        b = self._c.b
        load = b.wide_clamp("worn_load", rate * b.load(self._factor), gauge.MAX_LOAD_C)
        return self._c.tables.look_up(column, load, b.load(self._coldest) * 1e-3, f"table_{column}")

    def _find_empty(self, rate: Expr, knee: Expr) -> Expr:
        c, b, limits, most = (
            self._c,
            self._c.b,
            self._c.model.cell.limits,
            gauge.MAX_EMPTY_SHIFT_SOC,
        )
        b.stage(
            "find_empty", "Keep what is left between the least and most that the voltage allows."
        )
        table_soc, shift = self._look_up("empty_soc", b.load(self._load)), b.load(self._shift)
        height_v = b.load(self._lowest) * 1e-6 - limits.min_voltage_v
        height = b.clamp("height", height_v / (limits.max_voltage_v - limits.min_voltage_v), 0, 1)
        highest = b.let("highest", self._lowest_soc() - table_soc - gauge.LEFT_PER_HEIGHT * height)
        lowest = b.let(
            "lowest", highest - gauge.LEFT_PER_SQUARED_HEIGHT * b.let("", height * height)
        )
        allowed = b.clamp("allowed_shift", b.clamp("", shift, lowest, highest), -most, most)
        usual = b.clamp("usual", (2 * b.load(self._load) - rate) / gauge.USUAL_LOAD_WIDTH_C, 0, 1)
        draws = b.less(c.guard("stopped_ua"), b.load(self._sensors.current_ua))
        teaches = b.all_of("teaches", draws, b.less(0, b.load(self._highest)))
        weight = b.select("weight", teaches, knee * usual, 0)
        shift = b.add(self._shift, "new_shift", weight * b.let("", allowed - shift))
        return b.clamp("empty", table_soc + shift, 0, 1)

    def _find_full(self) -> None:
        c, b = self._c, self._c.b
        b.stage("find_full", "A taper at the charger's voltage, or at a held voltage near it.")
        charge_ua, highest_uv = -b.load(self._sensors.current_ua), b.load(self._highest)
        charging = b.all_of("charging", b.less(c.guard("stopped_ua"), charge_ua))
        peak_uv = b.select("peak_uV", charging, b.maximum("", b.load(self._peak_uv), highest_uv), 0)
        peak_ua = b.select("peak_uA", charging, b.maximum("", b.load(self._peak_ua), charge_ua), 0)
        level_uv = b.maximum("held_from_uV", peak_uv - c.guard("held_uv"), c.guard("near_full_uv"))
        untapered = b.any_of(
            "", b.less(highest_uv, level_uv), b.less(b.halved("", peak_ua, 1), charge_ua)
        )
        below = b.all_of("below_top", b.less(highest_uv, c.guard("full_uv")), untapered)
        small = b.negate(b.less(c.guard("taper_ua"), charge_ua))
        tapering = b.all_of("tapering", charging, small, b.negate(below))
        b.store(self._peak_uv, peak_uv)
        b.store(self._peak_ua, peak_ua)
        b.store(self._taper, b.select("", tapering, b.load(self._taper) + 1, 0))
        lasted = b.equal(b.load(self._taper), c.guard("gauge_taper_steps"))
        b.write(self._is_full, b.any_of("is_full", lasted, b.less(0, b.load(self._told))))
        least = b.select(
            "least_full", b.read(self._is_full), gauge.MIN_FULL_SOC, b.load(self._full)
        )
        b.store(self._full, b.maximum("", self._pack.highest_ppm() * 1e-6, least))

    def _publish(self, drawn: Expr, knee: Expr) -> Expr:
        """Returns the room for charge."""
        c, b, capacity_ah = self._c, self._c.b, self._c.model.cell.capacity_ah
        b.stage("find_charges", "The charge that is left, and that of a full pack.")
        some = self._pack.has_cells()
        room = b.select("room", some, b.maximum("", b.load(self._room), 0), 0)
        held = b.select("", some, b.load(self._held), 0)
        window, held = b.maximum("window", held + room, 0), b.maximum("held", held, 0)
        c.publish("remaining_ah", within_int32(c, held * capacity_ah))
        c.publish("full_ah", within_int32(c, window * capacity_ah))
        target = b.minimum("target", quotient(b, "share", held, window, MIN_USABLE_WINDOW, 1.01), 1)
        self.display.jump_if(b.negate(some))
        heading = Heading(
            target, b.maximum("", self._lowest_soc(), target), held, room, drawn, knee
        )
        self.display.follow(heading, self._rests(), b.read(self._is_full))

        b.stage("find_time_to_empty", "At the mean current; -1 while that is no discharge.")
        mean, is_full = b.load(self._mean), b.read(self._is_full)
        to_empty_s = self._time_s(held, mean)
        c.publish("time_to_empty_s", b.select("", b.less(self._least_c, mean), to_empty_s, -1))
        c.publish("time_to_full_s", b.select("", is_full, 0, -1))
        b.write(self._filling, b.all_of("", b.less(mean, -self._least_c), b.negate(is_full)))
        return room
