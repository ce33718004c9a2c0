"""Reading the inputs: ranges, sensor faults and time, all decided in whole numbers."""

from dataclasses import dataclass

from bms_codegen.embedded.context import Context
from bms_codegen.embedded.tables import TEMPERATURE_RANGE_MDEGC
from bms_codegen.program.expr import Expr
from bms_codegen.program.ir import Field, Node, Place
from bms_core.estimator.guards import (
    MAX_INPUT,
    MAX_SLEEP_S,
    MAX_TEMPERATURE_MDEGC,
    MIN_TEMPERATURE_MDEGC,
    ROOM_TEMPERATURE_MDEGC,
)
from bms_core.estimator.status import SENSOR_FAULTS, Status


@dataclass(frozen=True)
class Reading:
    """What a filter is fed. The voltage is relative to the tables' middle voltage."""

    c: Context
    per_cell: bool
    current: Field
    voltage: Field
    temperature: Field
    usable: Field | None

    @property
    def current_a(self) -> Expr:
        return self.c.b.load(self.current)

    @property
    def voltage_v(self) -> Expr:
        return self.c.b.load(self.voltage) * (1e-6 if self.voltage.frac is None else 1)

    @property
    def temperature_c(self) -> Expr:
        return self.c.b.load(self.temperature) * (1e-3 if self.temperature.frac is None else 1)

    @property
    def is_usable(self) -> Node:
        return self.c.b.read(self.usable) if self.usable else self.c.b.truth(True)


class SensorChecks:
    def __init__(self, c: Context) -> None:
        self._c, b, guards = c, c.b, c.guards
        self._faults, bleed_ohm = c.config.firmware.sensor_faults, c.config.pack.bleed_ohm
        range_ua, middle_uv = guards.current_range_ua, c.tables.middle_uv
        self.peak_bleed_a = guards.voltage_range_uv / 1e6 / bleed_ohm if bleed_ohm else 0.0
        self.current_ua = b.field(
            "current_uA", Place.SCRATCH, False, (-range_ua, range_ua), "within its range"
        )
        self.pack_current = c.scratch("current", False, -range_ua / 1e6, range_ua / 1e6, "A")
        current = self.pack_current
        if bleed_ohm:
            peak_a = range_ua / 1e6 + self.peak_bleed_a
            current = c.scratch("current", True, -peak_a, peak_a, "A, with the bleed current")
        voltages_uv = -middle_uv, guards.voltage_range_uv - middle_uv
        self.reading = Reading(
            c,
            True,
            current,
            b.field("voltage_uV", Place.SCRATCH, True, voltages_uv, f"above {middle_uv} uV"),
            b.field(
                "temperature_mdegC",
                Place.SCRATCH,
                True,
                TEMPERATURE_RANGE_MDEGC,
                "the last good one",
            ),
            c.condition("usable", True, "no sensor of this cell is faulty")
            if self._faults
            else None,
        )
        if self._faults:
            coarse, unit = (range_ua >> guards.stuck_shift) + 1, f"2^{guards.stuck_shift} uA"
            temperatures_mdegc = MIN_TEMPERATURE_MDEGC, MAX_TEMPERATURE_MDEGC

            def state(name: str, span: tuple[int, int], note: str) -> Field:
                return b.field(name, Place.STATE, True, span, note)

            self._good_temperature = state(
                "good_temperature_mdegC", temperatures_mdegc, "the last one"
            )
            self._last_voltage = state(
                "last_voltage_uV", (0, guards.voltage_range_uv), "to tell if it is stuck"
            )
            self._current_at_change = state(
                "current_at_change", (-coarse, coarse), f"of that voltage; {unit}"
            )
            self._evidence = state(
                "stuck_evidence", (0, guards.stuck_limit), "stuck at STUCK_LIMIT"
            )
        if c.config.firmware.timing:
            self.late_us = b.field(
                "late_us",
                Place.SCRATCH,
                False,
                (-guards.dt_us, int(MAX_INPUT * 1e6)),
                "beyond the nominal step",
            )
            self.sleep_s = b.field(
                "sleep_s", Place.SCRATCH, False, (0, MAX_SLEEP_S), "before this step"
            )
            self.woke = c.condition("woke", False, "this step follows a sleep")
            self.untimely = c.condition(
                "untimely", False, "this step is late, early or after a sleep"
            )

    def read_current(self) -> None:
        c, b = self._c, self._c.b
        raw, limit = c.input("current_uA"), c.guard("current_range_ua")
        current_ua = b.clamp("current_uA", raw, -limit, limit)
        b.clear_status()
        b.flag(Status.CURRENT_RANGE, b.negate(b.equal(current_ua, raw)))
        b.store(self.current_ua, current_ua)
        b.store(self.pack_current, current_ua * 1e-6)

    def read_time(self) -> None:
        c, b = self._c, self._c.b
        sleep_s = b.clamp(
            "sleep_s",
            c.input("sleep_s"),
            0,
            b.define("MAX_SLEEP_S", MAX_SLEEP_S, "a longer sleep counts as this"),
        )
        longest_us = b.define(
            "MAX_ELAPSED_US", int(MAX_INPUT * 1e6), "a longer step counts as this"
        )
        elapsed_us = b.clamp("elapsed_us", c.input("elapsed_us"), 0, longest_us)
        woke = b.all_of("woke", b.less(0, sleep_s))
        timed = b.all_of("", b.negate(woke), b.less(0, elapsed_us))
        late_us = b.select("late_us", timed, elapsed_us - c.guard("dt_us"), 0)
        b.store(self.late_us, late_us)
        b.store(self.sleep_s, sleep_s)
        b.write(self.woke, woke)
        b.write(self.untimely, b.any_of("", woke, b.negate(b.equal(late_us, 0))))

    def voltage_uv(self) -> Expr:
        c = self._c
        return c.b.clamp("voltage_uV", c.input("voltage_uV"), 0, c.guard("voltage_range_uv"))

    def temperature_mdegc(self) -> Expr:
        """Of a cell that this step has read."""
        if self._faults:
            return self._c.b.load(self._good_temperature)
        raw = self._c.input("temperature_mdegC")
        return self._c.b.clamp("temperature_mdegC", raw, *TEMPERATURE_RANGE_MDEGC)

    def bleed_a(self) -> Expr:
        c, b = self._c, self._c.b
        if not c.config.pack.bleed_ohm:
            return Expr.of(0)
        across_uv = b.select(
            "across_resistor_uV", b.equal(c.input("bleeding"), 0), 0, self.voltage_uv()
        )
        return b.let("bleed", across_uv * (1e-6 / c.config.pack.bleed_ohm), "A")

    def clear(self) -> None:
        if self._faults:
            self._c.zero([self._last_voltage, self._current_at_change, self._evidence])
            self._c.b.store(self._good_temperature, ROOM_TEMPERATURE_MDEGC)

    def read_cell(self) -> None:
        c, b, reading = self._c, self._c.b, self.reading
        b.stage("check_ranges", "Flag a voltage or a temperature that no cell can have.")
        voltage_uv, raw_uv = self.voltage_uv(), c.input("voltage_uV")
        b.write(b.status(), b.read(b.status(per_cell=False)))
        b.store(reading.voltage, voltage_uv - c.middle_uv())
        if reading.current is not self.pack_current:
            b.store(reading.current, b.load(self.pack_current) + self.bleed_a())
        if reading.usable is None:
            b.flag(Status.VOLTAGE_RANGE, b.negate(b.equal(voltage_uv, raw_uv)))
        else:
            impossible = self._outside(
                "impossible", raw_uv, c.guard("min_voltage_uv"), c.guard("max_voltage_uv")
            )
            raw_mdegc = c.input("temperature_mdegC")
            missing = self._outside(
                "missing",
                raw_mdegc,
                b.define(
                    "MIN_TEMPERATURE_MDEGC", MIN_TEMPERATURE_MDEGC, "a colder reading is a fault"
                ),
                b.define("MAX_TEMPERATURE_MDEGC", MAX_TEMPERATURE_MDEGC, "and so is a hotter one"),
            )
            last = self._good_temperature
            held = b.select("temperature_mdegC", missing, b.load(last), raw_mdegc)
            b.store(last, b.known(held, last.low, last.high))
            b.flag(Status.VOLTAGE_RANGE, impossible)
            b.flag(Status.TEMPERATURE_MISSING, missing)
            self._check_stuck(voltage_uv)
            b.write(reading.usable, b.negate(b.has_flag(b.status(), SENSOR_FAULTS)))
        b.store(reading.temperature, self.temperature_mdegc())

    def _outside(self, name: str, value: Expr, low: Expr, high: Expr) -> Node:
        b = self._c.b
        return b.any_of(name, b.less(value, low), b.less(high, value))

    def _check_stuck(self, voltage_uv: Expr) -> None:
        c, b, shift = self._c, self._c.b, self._c.guards.stuck_shift
        note = "A voltage is stuck if it keeps every bit while the load says it must move."
        b.stage("check_stuck", note)
        current_ua, limit = b.load(self.current_ua), c.guard("stuck_limit")
        coarse = b.halved("coarse_current", current_ua, shift)
        full = b.negate(b.less(voltage_uv, c.guard("full_uv")))
        held = b.all_of("held_by_charger", b.less(current_ua, 0), full)
        alive = b.any_of("alive", b.negate(b.equal(voltage_uv, b.load(self._last_voltage))), held)
        swing = b.magnitude("swing", coarse - b.load(self._current_at_change))
        more = b.halved("", b.magnitude("", current_ua), shift)
        more += b.select(
            "", b.less(swing, c.guard("stuck_swing")), 0, c.guard("stuck_swing_evidence")
        )
        evidence = b.select(
            "evidence", alive, 0, b.minimum("", b.load(self._evidence) + more, limit)
        )
        b.store(self._evidence, evidence)
        b.store(self._current_at_change, coarse, when=alive)
        b.store(self._last_voltage, voltage_uv)
        b.flag(Status.VOLTAGE_STUCK, b.equal(evidence, limit))
