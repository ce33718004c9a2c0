"""State of power: a search, by regula falsi, for the largest current that every cell can hold."""

from dataclasses import replace

from bms_codegen.embedded.context import Context
from bms_codegen.embedded.interval import Interval
from bms_codegen.embedded.kalman import KalmanFilter
from bms_codegen.embedded.maths import quotient
from bms_codegen.embedded.model import CellModel, OperatingPoint
from bms_codegen.embedded.sensors import SensorChecks
from bms_codegen.program.expr import Expr, Number
from bms_codegen.program.ir import Call, Field, Op
from bms_core.estimator.guards import MIN_HEADROOM_V, POWER_REFINEMENTS
from bms_core.estimator.states import Role


class PowerLimits:
    """One set of routines finds every limit. Its direction and horizon are in scratch."""

    def __init__(self, c: Context, kf: KalmanFilter, sensors: SensorChecks) -> None:
        self._c, self._kf, self._sensors = c, kf, sensors
        limits, horizons_s = c.model.cell.limits, c.config.power.horizons_s
        range_a, range_v = c.guards.current_range_ua / 1e6, c.guards.voltage_range_uv / 1e6
        self._caps_a = min(limits.max_discharge_a, range_a), min(limits.max_charge_a, range_a)
        top_a, hours = max(self._caps_a), horizons_s[0] / 3600
        self._charging = c.condition("for_charge", False, "else the limit sought is for discharge")
        self._horizon = c.scratch("horizon", False, horizons_s[0], horizons_s[-1], "s")
        self._per_soc = c.scratch(
            "current_per_soc", False, 0, c.model.cell.capacity_ah / hours, "A, over the horizon"
        )
        self._size, self._low, self._high = (
            c.scratch(name, False, 0, top_a, note)
            for name, note in (
                ("trial_current", "A, either way"),
                ("safe_current", "A"),
                ("unsafe_current", "A"),
            )
        )
        self._spare = c.scratch(
            "spare_voltage", False, 0, c.model.limit_v, "V, at the safe current"
        )
        self._short = c.scratch(
            "short_voltage", False, 0, c.model.limit_v, "V, at the unsafe current"
        )
        self._headroom = c.scratch(
            "headroom", False, -c.model.limit_v, c.model.limit_v, "V, the least of any cell"
        )
        self._mean = c.scratch("mean_end_voltage", False, -0.01, 1.01 * range_v, "V")

    def _signed(self, name: str, value: Expr) -> Expr:
        b = self._c.b
        return b.select(name, b.read(self._charging), -value, value)

    def _either(self, discharge: Number, charge: Number) -> Expr:
        return self._c.b.select("", self._c.b.read(self._charging), charge, discharge)

    def _cautious_soc(self) -> Expr:
        c = self._c
        margin = c.b.let("soc_margin", c.published("soc_sigma") * c.config.power.margin_sigmas)
        return c.b.let("cautious_soc", c.published("soc") - self._signed("", margin))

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
                    b.store(self._high, self._caps_a[charging])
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
        c, b = self._c, self._c.b
        with b.routine(
            "cap_by_soc", "No more current than takes this cell to the SOC limit.", True
        ) as cap:
            options = c.config.power
            room = self._signed(
                "soc_room", self._cautious_soc() - self._either(options.min_soc, options.max_soc)
            )
            if c.has_output("soh_capacity"):
                room = room * b.let("health", c.published("soh_capacity"))
            b.gather(self._high, Op.MIN, b.clamp("held_room", room, 0, 2) * b.load(self._per_soc))
        with b.routine("try_no_current", "One end of the bracket.", False) as first:
            b.store(self._low, 0)
            self._try(0)
        with b.routine("try_full_current", "The other end.", False) as second:
            b.store(self._spare, b.load(self._headroom))
            self._try(b.load(self._high))
        with b.routine("close_bracket", "What that end falls short by.", False) as third:
            b.store(self._short, -b.load(self._headroom))
        with b.routine(
            "try_secant", "Where the line between the ends crosses zero.", False
        ) as secant:
            low_a, spare_v = b.load(self._low), b.load(self._spare)
            share = quotient(
                b, "share", spare_v, spare_v + b.load(self._short), MIN_HEADROOM_V, 1.01
            )
            self._try(low_a + b.let("width", b.load(self._high) - low_a, "A") * share)
        probe, narrow = Call(self._probe(), hot=True), Call(self._narrow())
        calls = [
            Call(cap),
            Call(first),
            probe,
            Call(second),
            probe,
            Call(third),
            Call(secant),
            probe,
        ]
        calls += [narrow, Call(secant), probe] * POWER_REFINEMENTS
        return c.procedure("search_limit", "Find one limit, in a fixed number of rounds.", calls)

    def _narrow(self) -> str:
        b = self._c.b
        with b.routine(
            "narrow_bracket",
            "Replace one end, and weigh the other as Anderson and Bjorck do.",
            False,
        ) as name:
            headroom_v, size_a = b.load(self._headroom), b.load(self._size)
            spare_v, short_v = b.load(self._spare), b.load(self._short)
            safe = b.all_of("safe", b.less(0, headroom_v))
            ratio = quotient(
                b,
                "ratio",
                b.magnitude("", headroom_v),
                b.select("", safe, spare_v, short_v),
                MIN_HEADROOM_V,
                0.75,
            )
            weight = b.let("weight", 1 - ratio)
            ends: list[tuple[Field, Expr, Expr]] = [
                (self._low, size_a, b.load(self._low)),
                (self._high, b.load(self._high), size_a),
                (self._spare, headroom_v, spare_v * weight),
                (self._short, short_v * weight, -headroom_v),
            ]
            for field, if_safe, if_not in ends:
                b.store(field, b.select("", safe, if_safe, if_not))
        return name

    def _end_voltage_v(self, temperature_c: Expr) -> Expr:
        """h(f(x)) for the trial current over the horizon, taking each state the cautious way."""
        c, b, states = self._c, self._c.b, self._c.model.states
        b.stage("count_horizon", "The SOC at the horizon's end.")
        # The limit is on the true current and voltage, and the margin covers the model's error.
        ignored = Role.SENSOR_BIAS, Role.VOLTAGE_ERROR
        now = {state.name: self._kf.x[state.name] for state in states if state.role not in ignored}
        now["soc"] = self._cautious_soc()
        current_a, horizon = (
            self._signed("trial", b.load(self._size)),
            Interval(b.load(self._horizon), 1.0),
        )
        at = OperatingPoint(current_a, temperature_c, now["soc"], horizon)
        drawn = b.wide_clamp("horizon_change", CellModel(c, at, now).change(states[0]).value, 2)
        at = replace(at, table_soc=b.clamp("end_soc", now["soc"] + drawn, 0, 1))
        model, end = CellModel(c, at, now), {"soc": at.table_soc}
        b.stage("advance_horizon", "The other states then, unless they are worse now.")
        for state in states[1:]:
            if state.role is Role.RESISTANCE_ERROR:  # a guess from the last minutes: only a warning
                end[state.name] = b.maximum(f"end_{state.name}", now[state.name], 0)
            elif state.name in now:
                change = b.let(f"{state.name}_change", model.change(state).value, state.unit)
                if state.role is Role.RELAXATION:
                    change = self._either(b.maximum("", change, 0), b.minimum("", change, 0))
                end[state.name] = b.let(f"end_{state.name}", now[state.name] + change, state.unit)
        b.stage("find_end_voltage", "y = h(x) at the horizon's end.")
        voltage_v = CellModel(c, at, end).voltage().value + c.tables.middle_v
        return b.clamp("end_voltage", voltage_v, 0, c.guards.voltage_range_uv / 1e6, "V")

    def _probe(self) -> str:
        c, b, limits = self._c, self._c.b, self._c.model.cell.limits
        note = "This cell's voltage after holding the trial current."
        with b.routine("probe_cell", note, True) as name:
            temperature_c = self._sensors.temperature_mdegc() * 1e-3
            voltage_v = self._end_voltage_v(temperature_c)
            b.stage("find_headroom", "What is left before the limit, less the model's error.")
            error_v = c.tables.look_up(
                "model_error_v", c.published("soc"), temperature_c, "present_error"
            )
            headroom_v = self._either(
                voltage_v - limits.min_voltage_v, limits.max_voltage_v - voltage_v
            )
            b.gather(self._headroom, Op.MIN, headroom_v - error_v * c.config.power.margin_sigmas)
            b.gather(self._mean, Op.ADD, voltage_v / c.config.cells)
        return name
