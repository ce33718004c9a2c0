"""State of power: a search, by halving, for the largest current that every cell can hold."""

from dataclasses import replace

from bms_codegen.embedded.context import Context
from bms_codegen.embedded.interval import Interval
from bms_codegen.embedded.kalman import KalmanFilter
from bms_codegen.embedded.maths import quotient
from bms_codegen.embedded.model import CellModel, OperatingPoint
from bms_codegen.embedded.sensors import SensorChecks
from bms_codegen.program.expr import Expr, Number
from bms_codegen.program.ir import Call, Node, Op
from bms_core.estimator import guards
from bms_core.estimator.states import Role, mean_ocv_v
from bms_core.estimator.status import SENSOR_FAULTS, Status


class PowerLimits:
    """One set of routines finds every limit. Its direction and horizon are in scratch."""

    def __init__(self, c: Context, kf: KalmanFilter, sensors: SensorChecks) -> None:
        self._c, self._kf, self._sensors = c, kf, sensors
        horizons_s, limit_v = c.config.power.horizons_s, c.model.limit_v
        self._tops_a = [float(most.max()) for most in c.model.current_limits.columns.values()]
        top_a, per_soc_a = max(*self._tops_a, 1e-3), c.model.cell.capacity_ah * 3600 / horizons_s[0]
        self._charging = c.condition("for_charge", False, "else the limit sought is for discharge")
        self._horizon = c.scratch("horizon", False, horizons_s[0], horizons_s[-1], "s")
        self._per_soc = c.scratch("current_per_soc", False, 0, per_soc_a, "A, over the horizon")
        self._size = c.scratch("trial_current", False, 0, top_a, "A, either way")
        self._most = c.scratch("most_current", False, 0, top_a, "A, by all but the model")
        self._share = c.scratch("kept_share", False, 0, 1, "of the limit; 0 with no cell")
        self._blind = c.scratch("blind_share", False, 0, 1, "the same, for a faulty sensor")
        self._safe = c.scratch("safe_root", False, 0, 1, "of a share of the largest current")
        self._unsafe = c.scratch("unsafe_root", False, 0, 1, "the same")
        self._spare = c.scratch("spare_voltage", False, 0, limit_v, "V, at the safe current")
        self._short = c.scratch("short_voltage", False, 0, limit_v, "V, at the unsafe current")
        self._headroom = c.scratch("headroom", False, -limit_v, limit_v, "V, the least of any cell")
        range_v = c.guards.voltage_range_uv / 1e6
        self._mean = c.scratch("mean_end_voltage", False, -0.01, 1.01 * range_v, "V")

    def _signed(self, name: str, value: Expr) -> Expr:
        b = self._c.b
        return b.select(name, b.read(self._charging), -value, value)

    def _either(self, discharge: Number, charge: Number) -> Expr:
        return self._c.b.select("", self._c.b.read(self._charging), charge, discharge)

    def _has(self, flags: Status) -> Node:
        b = self._c.b
        return (
            b.has_flag(self._c.output("status"), flags) if self._sensors.faults else b.truth(False)
        )

    def _is_fitted(self) -> Node:
        return self._c.b.all_of("fitted", self._c.b.negate(self._has(Status.SWITCHED_OFF)))

    def _temperature_c(self) -> Expr:
        """A cell with no thermistor is colder than its neighbour, or frozen if it has none."""
        b, faults, own = self._c.b, self._sensors.faults, self._sensors.temperature_mdegc()
        if faults:
            borrowed = own - guards.BORROWED_COLDER_MDEGC
            guess = b.select("", faults.has_temperature(), borrowed, guards.MIN_TEMPERATURE_MDEGC)
            own = b.select("cautious_mdegC", self._has(Status.TEMPERATURE_MISSING), guess, own)
        return own * 1e-3

    def _margin_soc(self) -> Expr:
        margin = self._c.published("soc_sigma") * self._c.config.power.margin_sigmas
        return self._c.b.minimum("margin_soc", margin, guards.MAX_MARGIN_SOC)

    def _current_at(self, square: Number) -> Expr:
        return self._either(*self._tops_a) * square

    def _try(self, current_a: Number) -> None:
        b = self._c.b
        b.store(self._size, current_a)
        b.store(self._headroom, self._c.model.limit_v)
        b.store(self._mean, 0)

    def calls(self) -> list[Call]:
        c, b, calls = self._c, self._c.b, []
        search = Call(self._search())
        for slot, horizon_s in enumerate(c.config.power.horizons_s):
            for charging, side in enumerate(("discharge", "charge")):
                which = f"{side} for {horizon_s:g} s"
                with b.routine(f"seek_{side}_{slot}", f"Set up the search: {which}.", False) as ask:
                    b.write(self._charging, b.truth(bool(charging)))
                    b.store(self._horizon, horizon_s)
                    b.store(self._per_soc, c.model.cell.capacity_ah * 3600 / horizon_s)
                with b.routine(f"publish_{side}_{slot}", f"Its result: {which}.", False) as answer:
                    size_a = b.load(self._size)
                    c.publish(f"{side}_limit_a", size_a, slot)
                    c.publish(
                        f"{side}_power_w",
                        b.let("cell_power", size_a * b.load(self._mean), "W") * c.config.cells,
                        slot,
                    )
                    if charging:
                        limits = (
                            b.load(c.output(f"{way}_limit_a", slot))
                            for way in ("charge", "discharge")
                        )
                        most_charge, most_discharge = (b.maximum("", limit, 0) for limit in limits)
                        allowed = b.clamp(
                            "allowed", c.input("request_uA"), -most_charge, most_discharge
                        )
                        b.store(c.output("allowed_current_a", slot), allowed)
                calls += [Call(ask), search, Call(answer)]
        return [Call(c.procedure("find_power_limits", "Each horizon, each way.", calls))]

    def _search(self) -> str:
        """It halves the square root of the current, which is finest at small limits."""
        c, b = self._c, self._c.b
        with b.routine("try_no_current", "One end of the bracket.", False) as first:
            c.zero([self._safe, self._share])
            for field in self._unsafe, self._blind:
                b.store(field, 1)
            b.store(self._most, self._current_at(1))
            self._try(0)
        with b.routine("try_full_current", "The other end.", False) as second:
            b.store(self._spare, b.load(self._headroom))
            self._try(self._current_at(1))
        with b.routine("close_bracket", "What that end falls short by.", False) as third:
            b.store(self._short, -b.load(self._headroom))
        with b.routine("try_middle", "Halfway between the ends.", False) as halve:
            middle = b.let("middle", (b.load(self._safe) + b.load(self._unsafe)) / 2)
            self._try(self._current_at(middle * middle))
        with b.routine("narrow_bracket", "Replace one end.", False) as narrow:
            middle = b.let("middle", (b.load(self._safe) + b.load(self._unsafe)) / 2)
            headroom_v = b.load(self._headroom)
            safe = b.all_of("safe", b.less(0, headroom_v))
            b.store(self._safe, middle, when=safe)
            b.store(self._spare, headroom_v, when=safe)
            b.store(self._unsafe, middle, when=b.negate(safe))
            b.store(self._short, -headroom_v, when=b.negate(safe))
        with b.routine(
            "take_limit", "Where the line between the ends crosses zero.", False
        ) as take:
            spare_v, safe_root, unsafe_root = map(b.load, (self._spare, self._safe, self._unsafe))
            total_v = spare_v + b.load(self._short)
            along = quotient(b, "along", spare_v, total_v, guards.MIN_HEADROOM_V, 1.01)
            low = b.let("safe_share", safe_root * safe_root)
            size_a = self._current_at(low + b.let("width", unsafe_root * unsafe_root - low) * along)
            share = b.minimum("share", b.load(self._share), b.load(self._blind))
            self._try(share * b.minimum("limit", size_a, b.load(self._most), "A"))
        probe = Call(self._probe(), hot=True)
        calls = [Call(first), Call(self._cap()), probe, Call(second), probe, Call(third)]
        calls += [Call(halve), probe, Call(narrow)] * guards.POWER_HALVINGS + [Call(take), probe]
        return c.procedure("search_limit", "Find one limit, in a fixed number of rounds.", calls)

    def _cap(self) -> str:
        c, b, options, limits = self._c, self._c.b, self._c.config.power, self._c.model.cell.limits
        note = "The most that this cell's SOC, temperature and measured voltage allow."
        with b.routine("cap_current", note, True) as name:
            b.stage("cap_by_soc", "No more than takes the cell to the SOC limit.")
            soc, fitted = b.let("soc", c.published("soc")), self._is_fitted()
            room = self._signed("", soc - self._either(options.min_soc, options.max_soc))
            room = b.let("soc_room", room - self._margin_soc())
            if c.has_output("soh_capacity"):
                room = room * b.let("health", c.published("soh_capacity"))
            by_soc_a = b.clamp("held_room", room, 0, 2) * b.load(self._per_soc)
            b.gather(self._most, Op.MIN, by_soc_a, when=fitted)
            b.stage("cap_by_sensors", "A voltage at its limit closes that direction.")
            at, read_uv = (soc, self._temperature_c()), c.input("voltage_uV")
            most_a = self._either(
                *(c.tables.look_up(each, *at) for each in c.model.current_limits.columns)
            )
            low_uv, high_uv = (round(v * 1e6) for v in (limits.min_voltage_v, limits.max_voltage_v))
            empty = b.all_of(
                "at_min", b.less(guards.MISSING_UV, read_uv), b.less(read_uv, low_uv + 1)
            )
            full, charging = (
                b.all_of("at_max", b.less(high_uv - 1, read_uv)),
                b.read(self._charging),
            )
            closed = b.any_of(
                "closed", b.all_of("", charging, full), b.all_of("", b.negate(charging), empty)
            )
            b.gather(self._most, Op.MIN, b.select("", closed, 0, most_a), when=fitted)
            b.gather(self._share, Op.MAX, 1, when=fitted)
            faulty = b.all_of("", fitted, self._has(SENSOR_FAULTS))
            b.gather(self._blind, Op.MIN, guards.BLIND_SHARE, when=faulty)
        return name

    def _at_the_end(self, temperature_c: Expr) -> CellModel:
        """f(x) for the trial current over the horizon, taking each state the cautious way."""
        c, b, states = self._c, self._c.b, self._c.model.states
        b.stage("count_horizon", "Resistance soars towards empty, so it is read at the lower SOC.")
        # The limit is on the true current and voltage.
        now = {s.name: self._kf.x[s.name] for s in states if s.role is not Role.SENSOR_BIAS}
        now["soc"] = b.let("soc", c.published("soc"))
        current_a, horizon = self._signed("trial", b.load(self._size)), b.load(self._horizon)
        at = OperatingPoint(current_a, temperature_c, now["soc"], Interval(horizon, 1.0))
        drawn = b.wide_clamp("horizon_change", CellModel(c, at, now).change(states[0]).value, 2)
        end = {"soc": b.let("end_soc", now["soc"] + drawn)}
        at = replace(at, table_soc=b.clamp("lower_soc", end["soc"], 0, now["soc"]))
        model = CellModel(c, at, now)
        b.stage("advance_horizon", "The other states then, unless they are worse now.")
        for state in states[1:]:
            name, unit = state.name, state.unit
            if (
                state.role is Role.RESISTANCE_ERROR
            ):  # these two are guesses: heeded only as warnings
                end[name] = b.maximum(f"end_{name}", now[name], 0)
            elif state.role is Role.VOLTAGE_ERROR:
                end[name] = self._either(b.minimum("", now[name], 0), b.maximum("", now[name], 0))
            elif name in now:
                change = b.let(f"{name}_change", model.change(state).value, unit)
                if state.role is Role.RELAXATION:
                    change = self._either(b.maximum("", change, 0), b.minimum("", change, 0))
                end[name] = b.let(f"end_{name}", now[name] + change, unit)
        return CellModel(c, at, end)

    def _margin_v(self, model: CellModel, temperature_c: Expr) -> Expr:
        c, b, x = self._c, self._c.b, self._kf.x
        b.stage("find_margin", "For the model's error, for SOC's, and for that of the resistance.")
        error_v = c.tables.look_up("model_error_v", c.published("soc"), temperature_c, "error")
        share = error_v * (guards.LOAD_MARGIN_PER_ERROR / mean_ocv_v(c.model.cell))
        if c.has_output("soh_resistance"):
            sigma = b.minimum("", c.published("soh_resistance_sigma"), 4) * (
                1 + x["impedance"] + x["r0"]
            )
            share = b.maximum("", share, guards.LOAD_MARGIN_PER_SIGMA * sigma)
        share, limit_v = b.minimum("load_share", share, guards.MAX_LOAD_MARGIN), c.model.limit_v
        load_v = b.clamp("load", self._signed("", model.overpotential().value), 0, limit_v, "V")
        soc = model["soc"].value
        cautious = b.let("cautious_soc", soc - self._signed("", self._margin_soc()))
        ocv_v = c.tables.look_up("ocv_v", soc, temperature_c, "ocv")
        gap_v = ocv_v - c.tables.look_up("ocv_v", cautious, temperature_c, "cautious_ocv")
        per_sigma_v = b.let("margin_per_sigma", error_v + share * load_v, "V")
        return self._signed("by_soc", gap_v) + c.config.power.margin_sigmas * per_sigma_v

    def _probe(self) -> str:
        c, b, limits = self._c, self._c.b, self._c.model.cell.limits
        note = "This cell's voltage after holding the trial current."
        with b.routine("probe_cell", note, True) as name:
            temperature_c = self._temperature_c()
            model = self._at_the_end(temperature_c)
            b.stage("find_end_voltage", "y = h(x) at the horizon's end.")
            voltage_v = model.voltage().value + c.tables.middle_v
            voltage_v = b.clamp("end_voltage", voltage_v, 0, c.guards.voltage_range_uv / 1e6, "V")
            margin_v = self._margin_v(model, temperature_c)
            b.stage("find_headroom", "What is left before the limit.")
            way_v = self._either(voltage_v - limits.min_voltage_v, limits.max_voltage_v - voltage_v)
            b.gather(self._headroom, Op.MIN, way_v - margin_v, when=self._is_fitted())
            b.gather(self._mean, Op.ADD, voltage_v / c.config.cells, when=self._is_fitted())
        return name
