"""Reading the inputs: their ranges, the time, and what each filter is then fed."""

from dataclasses import dataclass

from bms_codegen.embedded.context import Context
from bms_codegen.embedded.sensor_faults import SensorFaults
from bms_codegen.embedded.tables import TEMPERATURE_RANGE_MDEGC
from bms_codegen.program.expr import ZERO, Expr
from bms_codegen.program.ir import Call, Field, Node, Op, Place
from bms_core.estimator.guards import MAX_INPUT, MAX_SLEEP_S
from bms_core.estimator.status import VOLTAGE_FAULTS, Status


@dataclass(frozen=True)
class Reading:
    """What a filter is fed. The voltage is relative to the tables' middle voltage."""

    c: Context
    per_cell: bool
    current: Field
    voltage: Field
    temperature: Field
    usable: Field | None
    faults: SensorFaults | None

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

    @property
    def has_current(self) -> Node:
        return self.c.b.read(self.faults.current_known) if self.faults else self.c.b.truth(True)


class SensorChecks:
    def __init__(self, c: Context) -> None:
        self._c, b, guards = c, c.b, c.guards
        self.faults = SensorFaults(c) if c.config.firmware.sensor_faults else None
        bleed_ohm = c.config.pack.bleed_ohm
        range_ua, middle_uv = guards.current_range_ua, c.tables.middle_uv
        self.peak_bleed_a = guards.voltage_range_uv / 1e6 / bleed_ohm if bleed_ohm else 0.0
        self.current_ua = b.field(
            "current_uA",
            Place.SCRATCH,
            False,
            (-range_ua, range_ua),
            "within its range; 0 if unknown",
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
            c.condition("usable", True, "its voltage has no fault") if self.faults else None,
            self.faults,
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
            self.jitters = c.condition("jitters", False, "it is a little late or early")
            self.untimely = c.condition("untimely", False, "it is more so, or follows a sleep")

    def pack_calls(self, restored: Field | None) -> list[Call]:
        """All that comes before the cells are read."""
        c, b, faults = self._c, self._c.b, self.faults
        with b.routine("read_current", "Hold the current to its range.", False) as name:
            raw, limit = c.input("current_uA"), c.guard("current_range_ua")
            current_ua = b.clamp("current_uA", raw, -limit, limit)
            in_range = b.all_of("in_range", b.equal(current_ua, raw))
            b.clear_status()
            b.flag(Status.CURRENT_RANGE, b.negate(in_range))
            self._take_current(b.select("", in_range, current_ua, 0) if faults else current_ua)
            unbroken = b.truth(True)
            if c.config.firmware.timing:
                b.stage("read_time", "The time outside the regular step.")
                self._read_time()
                unbroken = b.all_of(
                    "unbroken", b.negate(b.read(self.woke)), b.less(self.late(), 10**6)
                )
            if restored:  # the voltage has had any time to move
                unbroken = b.all_of("", unbroken, b.equal(b.load(restored), 0))
            if faults:
                faults.begin(b.load(self.current_ua), b.all_of("", in_range, unbroken))
        if not faults:
            return [Call(name)]
        due = faults.current_check.due
        with b.routine("check_cell", "Check the cell's own sensors.", True) as check:
            faults.check_cell(self.voltage_uv(), b.load(self.current_ua))
        with b.routine("look_at_cell", "How far its voltage has risen.", True) as look_at_cell:
            faults.current_check.gather()
        with b.routine("check_current", "Hold the current against the voltages.", False) as look:
            faults.current_check.look()
        with b.routine(
            "judge_sensors", "A current that is not known is not counted.", False
        ) as judge:
            read_ua = b.load(self.current_ua)
            self._take_current(b.select("known_uA", faults.judge(read_ua), read_ua, 0))
        looks = [Call(look_at_cell, due), Call(look, due, rare=True)]
        return [Call(name, rare=True), Call(check), *looks, Call(judge, rare=True)]

    def _take_current(self, current_ua: Expr) -> None:
        self._c.b.store(self.current_ua, current_ua)
        self._c.b.store(self.pack_current, current_ua * 1e-6)

    def late(self) -> Expr:
        """In microseconds."""
        return self._c.b.load(self.late_us) if self._c.config.firmware.timing else ZERO

    def _read_time(self) -> None:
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
        far = b.all_of("is_far", b.less(c.guard("jitter_us"), b.magnitude("", late_us)))
        b.write(self.jitters, b.negate(b.any_of("", far, b.equal(late_us, 0))))
        b.write(self.untimely, b.any_of("", woke, far))

    def voltage_uv(self) -> Expr:
        c = self._c
        return c.b.clamp("voltage_uV", c.input("voltage_uV"), 0, c.guard("voltage_range_uv"))

    def temperature_mdegc(self) -> Expr:
        """Of a cell that this step has read."""
        if self.faults:
            return self._c.b.load(self.faults.temperature)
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

    def read_cell(self) -> None:
        c, b, reading, voltage_uv = self._c, self._c.b, self.reading, self.voltage_uv()
        b.write(b.status(), b.read(b.status(per_cell=False)))
        b.store(reading.voltage, voltage_uv - c.middle_uv())
        if reading.current is not self.pack_current:
            b.store(reading.current, b.load(self.pack_current) + self.bleed_a())
        if self.faults and reading.usable:
            b.write(b.status(), b.read(self.faults.flags), Op.BIT_OR)
            b.write(reading.usable, b.negate(b.has_flag(self.faults.flags, VOLTAGE_FAULTS)))
            self.faults.borrow_temperature()
        else:
            b.flag(Status.VOLTAGE_RANGE, b.negate(b.equal(voltage_uv, c.input("voltage_uV"))))
        b.store(reading.temperature, self.temperature_mdegc())
