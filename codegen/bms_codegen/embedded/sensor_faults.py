"""The checks of all sensors, which are made before any filter runs. They use whole numbers only."""

from bms_codegen.embedded.context import Context
from bms_codegen.embedded.current_check import CurrentCheck
from bms_codegen.embedded.maths import quotient
from bms_codegen.program.expr import Expr
from bms_codegen.program.ir import Field, Kind, Node, Op, Place
from bms_core.estimator.guards import (
    MAX_TEMPERATURE_MDEGC,
    MIN_TEMPERATURE_MDEGC,
    ROOM_TEMPERATURE_MDEGC,
    STUCK_BITS,
    TRUST_UNLOADED,
    TRUST_WITHOUT_CURRENT,
    TRUST_WITHOUT_TEMPERATURE,
    UNKNOWN_LOAD_C,
)
from bms_core.estimator.status import ABSENT, CURRENT_FAULTS, VOLTAGE_FAULTS, Status

_NO_TEMPERATURE = Status.TEMPERATURE_MISSING | Status.SWITCHED_OFF


class SensorFaults:
    def __init__(self, c: Context) -> None:
        self._c, b, guards = c, c.b, c.guards
        self.current_check = CurrentCheck(c)
        coarse, unit = 2**STUCK_BITS, f"2^{guards.stuck_shift} uA"
        degrees = MIN_TEMPERATURE_MDEGC, MAX_TEMPERATURE_MDEGC

        def state(name: str, span: Kind | tuple[int, int], note: str) -> Field:
            return b.field(name, Place.STATE, True, span, note)

        self.flags = state("sensor_flags", Kind.U32, "of this step")
        self.started = state("started", (0, 1), "1 once its SOC is more than a guess")
        self.temperature = state("good_temperature_mdegC", degrees, "its own, or a neighbour's")
        self._last_voltage = state("last_voltage_uV", (0, guards.voltage_range_uv), "")
        self._current_at_change = state("current_at_change", (-coarse, coarse), f"of that; {unit}")
        self._evidence = state("stuck_evidence", (0, guards.stuck_limit), "stuck at STUCK_LIMIT")
        self._unknown_steps = b.field(
            "unknown_steps", Place.STATE, False, (0, guards.unknown_steps), "with no current known"
        )
        self._coldest = b.field(
            "coldest_mdegC", Place.SCRATCH, False, (degrees[0], degrees[1] + 1), "of those read"
        )
        self.present = b.field("present", Place.SCRATCH, False, (0, c.config.cells), "cells")
        self.current_known = c.condition("current_known", False, "its sensor has no fault")
        self.trust = c.scratch(
            "sensor_trust", False, 0, 1, "in any voltage, given the other sensors"
        )
        self.weight = c.scratch("sensor_weight", False, 0, 1, "small while the current is in doubt")
        self._variance_per_step = (
            2 * c.config.dt_s * c.config.filter_dt_s * (UNKNOWN_LOAD_C / 3600) ** 2
        )
        most = self._variance_per_step * guards.unknown_steps
        self.unknown_variance = c.scratch(
            "unknown_variance", False, 0, most, "of SOC, in this step"
        )

    def clear_pack(self) -> None:
        self.current_check.clear_pack()
        self._c.b.store(self._unknown_steps, 0)

    def clear_cell(self) -> None:
        b = self._c.b
        self._c.zero([self._last_voltage, self._current_at_change, self._evidence])
        b.write(self.flags, b.read(b.status()))
        b.store(self.temperature, ROOM_TEMPERATURE_MDEGC)
        b.store(self.started, 1)
        self.current_check.clear_cell()

    def begin(self, current_ua: Expr, comparable: Node) -> None:
        self._c.b.store(self._coldest, self._coldest.high)
        self._c.b.store(self.present, 0)
        self.current_check.begin(current_ua, comparable)

    def has_temperature(self) -> Node:
        """Whether any cell's can be read."""
        return self._c.b.less(self._c.b.load(self._coldest), self._coldest.high)

    def cells_per_present(self) -> Expr:
        cells = self._c.config.cells
        return quotient(
            self._c.b, "per_present", cells, self._c.b.load(self.present), 1, 1.01 * cells
        )

    def check_cell(self, voltage_uv: Expr, current_ua: Expr) -> None:
        c, b = self._c, self._c.b
        b.stage("check_ranges", "Flag a voltage or a temperature that no cell can have.")
        on = b.all_of("on", b.equal(c.input("switched_off"), 0))
        volts = c.guard("min_voltage_uv"), c.guard("max_voltage_uv")
        degrees = (
            b.define("MIN_TEMPERATURE_MDEGC", MIN_TEMPERATURE_MDEGC, "a colder reading is a fault"),
            b.define("MAX_TEMPERATURE_MDEGC", MAX_TEMPERATURE_MDEGC, "and so is a hotter one"),
        )
        missing = self._outside("missing", c.input("temperature_mdegC"), *degrees)
        b.clear_status()
        b.flag(Status.SWITCHED_OFF, b.negate(on))
        b.flag(
            Status.VOLTAGE_RANGE, b.all_of("", on, self._outside("", c.input("voltage_uV"), *volts))
        )
        b.flag(Status.TEMPERATURE_MISSING, b.all_of("", on, missing))
        read = b.all_of("read", on, b.negate(missing))
        b.store(self.temperature, c.input("temperature_mdegC"), when=read)
        b.gather(self._coldest, Op.MIN, b.load(self.temperature), when=read)
        b.flag(Status.VOLTAGE_STUCK, b.all_of("", on, self._is_stuck(voltage_uv, current_ua)))

        b.stage("check_started", "A new cell starts from its first usable voltage.")
        usable = b.all_of("usable", b.negate(b.has_flag(b.status(), VOLTAGE_FAULTS)))
        new = b.any_of("is_new", b.equal(b.load(self.started), 0), self.is_replaced())
        b.flag(Status.RESTARTED, b.all_of("", new, usable))
        b.flag(Status.NOT_STARTED, b.all_of("", new, on, b.negate(usable)))
        b.store(self.started, b.select("", b.all_of("", new, b.negate(usable)), 0, 1))
        b.gather(self.present, Op.ADD, 1, when=b.negate(b.has_flag(b.status(), ABSENT)))
        b.write(self.flags, b.read(b.status()))
        sound = b.negate(b.has_flag(b.status(), VOLTAGE_FAULTS | Status.RESTARTED))
        self.current_check.add(voltage_uv, sound)

    def is_replaced(self) -> Node:
        return self._c.b.negate(self._c.b.equal(self._c.input("replaced"), 0))

    def judge(self, current_ua: Expr) -> Node:
        """What the faults mean for every cell. Returns whether the current is known."""
        b = self._c.b
        b.flag(Status.CURRENT_IMPLAUSIBLE, self.current_check.is_implausible())
        known = b.all_of("known", b.negate(b.has_flag(b.status(), CURRENT_FAULTS)))
        b.write(self.current_known, known)
        b.store(self._unknown_steps, b.load(self._unknown_steps) + b.select("", known, -1, 1))
        steps = b.select("blind_for", known, 0, b.load(self._unknown_steps))
        b.store(self.unknown_variance, steps * self._variance_per_step)
        loaded = b.less(self._c.guard("taper_ua"), b.magnitude("", current_ua))
        guessing = b.select("", loaded, TRUST_WITHOUT_TEMPERATURE, TRUST_UNLOADED)
        by_temperature = b.select("", self.has_temperature(), 1, guessing)
        b.store(self.trust, b.select("", known, by_temperature, TRUST_WITHOUT_CURRENT))
        suspect = b.all_of("suspect", known, self.current_check.is_in_doubt())
        b.store(self.weight, b.select("", suspect, TRUST_WITHOUT_CURRENT, 1))
        return known

    def borrow_temperature(self) -> None:
        b = self._c.b
        borrows = b.all_of(
            "borrows", b.has_flag(self.flags, _NO_TEMPERATURE), self.has_temperature()
        )
        b.store(self.temperature, b.load(self._coldest), when=borrows)

    def _outside(self, name: str, value: Expr, low: Expr, high: Expr) -> Node:
        b = self._c.b
        return b.any_of(name, b.less(value, low), b.less(high, value))

    def _is_stuck(self, voltage_uv: Expr, current_ua: Expr) -> Node:
        c, b, shift = self._c, self._c.b, self._c.guards.stuck_shift
        b.stage(
            "check_held",
            "A charger or an inverter can hold a voltage, but the current then tapers.",
        )
        coarse, before = (
            b.halved("coarse_current", current_ua, shift),
            b.load(self._current_at_change),
        )
        evidence, limit = b.load(self._evidence), c.guard("stuck_limit")
        fall = b.select("fall", b.less(0, before), before - coarse, coarse - before)
        size = b.magnitude("size_before", before)
        tapers = b.all_of(
            "tapers",
            b.less(b.halved("", size, 5), fall),
            b.negate(b.less(b.halved("", size, 1), fall)),
            b.less(evidence, limit),
        )
        charging = b.less(current_ua, 0)
        at_top = b.all_of("at_top", charging, b.negate(b.less(voltage_uv, c.guard("full_uv"))))
        at_bottom = b.negate(b.any_of("", charging, b.less(c.guard("empty_uv"), voltage_uv)))
        moved = b.negate(b.equal(voltage_uv, b.load(self._last_voltage)))
        alive = b.any_of("alive", moved, tapers, at_top, at_bottom)

        b.stage(
            "check_stuck",
            "A voltage is stuck if it keeps every bit while the load says it must move.",
        )
        small = b.less(b.magnitude("swing", fall), c.guard("stuck_swing"))
        more = b.halved("", b.magnitude("", current_ua), shift)
        more += b.select("", small, 0, c.guard("stuck_swing_evidence"))
        evidence = b.select("evidence", alive, 0, b.minimum("", evidence + more, limit))
        b.store(self._evidence, evidence)
        b.store(self._current_at_change, coarse, when=alive)
        b.store(self._last_voltage, voltage_uv)
        return b.equal(evidence, limit)
