"""State of power: a search, by regula falsi, for the largest current that every cell can hold."""

from bms_codegen.embedded.context import Context
from bms_codegen.embedded.kalman import Filter
from bms_codegen.embedded.maths import decay_over, quotient
from bms_codegen.embedded.model import load_of
from bms_codegen.embedded.sensors import Sensors
from bms_codegen.program.expr import ZERO, Expr, Number
from bms_codegen.program.ir import Call, Field, Op
from bms_core.estimator.guards import MIN_HEADROOM_V, POWER_REFINEMENTS


class PowerLimits:
    """One set of routines answers every question; the question is in scratch."""

    def __init__(self, c: Context, f: Filter, sensors: Sensors) -> None:
        self._c, self._f, self._sensors = c, f, sensors
        limits, horizons_s = c.model.cell.limits, c.config.power.horizons_s
        range_a, range_v = c.guards.current_range_ua / 1e6, c.guards.voltage_range_uv / 1e6
        self._caps_a = min(limits.max_discharge_a, range_a), min(limits.max_charge_a, range_a)
        top_a, hours = max(self._caps_a), horizons_s[0] / 3600
        self._charging = c.condition("asking_charge", False, "else the question is of discharge")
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
        self._spare = c.scratch("spare_voltage", False, 0, c.limit_v, "V, at the safe current")
        self._short = c.scratch("short_voltage", False, 0, c.limit_v, "V, at the unsafe current")
        self._headroom = c.scratch(
            "headroom", False, -c.limit_v, c.limit_v, "V, the least of any cell"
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
        b.store(self._headroom, self._c.limit_v)
        b.store(self._mean, 0)

    def calls(self) -> list[Call]:
        c, b, calls = self._c, self._c.b, []
        search = Call(self._search())
        for slot, horizon_s in enumerate(c.config.power.horizons_s):
            for charging, side in enumerate(("discharge", "charge")):
                question = f"{side} for {horizon_s:g} s"
                with b.routine(f"ask_{side}_{slot}", f"The question: {question}.", False) as ask:
                    b.write(self._charging, b.truth(bool(charging)))
                    b.store(self._horizon, horizon_s)
                    b.store(self._per_soc, c.model.cell.capacity_ah * 3600 / horizon_s)
                    b.store(self._high, self._caps_a[charging])
                with b.routine(
                    f"answer_{side}_{slot}", f"The answer: {question}.", False
                ) as answer:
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
        probe, narrow = Call(self._probe()), Call(self._narrow())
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
        return c.procedure(
            "search_limit", "Answer one question, in a fixed number of rounds.", calls
        )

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
                b.size("", headroom_v),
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

    def _probe(self) -> str:
        c, b, x, model, tables = self._c, self._c.b, self._f.x, self._c.model, self._c.tables
        with b.routine(
            "probe_cell", "This cell's voltage after holding the trial current.", True
        ) as name:
            b.stage("take_load", "What follows from the current.")
            load, horizon_s = (
                load_of(c, self._signed("trial", b.load(self._size))),
                b.load(self._horizon),
            )
            per_s = b.let("drawn_per_s", load.current_a / (3600 * model.cell.capacity_ah))
            drawn = b.clamp("horizon_drawn", per_s * horizon_s, -1, 1, "SOC")
            b.stage("find_end_drop", "The instant drop at the SOC that the horizon ends at.")
            soc = b.clamp("end_soc", self._cautious_soc() - drawn - drawn * x["capacity"], 0, 1)
            temperature_c = self._sensors.temperature_mdegc() * 1e-3
            overpotential_v = (
                b.let("drop", x.instant_drop_v(load, soc, temperature_c), "V") + x.rc_sum_v()
            )
            rise_v = ZERO
            for pair in x.pairs:
                b.stage(
                    f"charge_rc{pair}",
                    "How far this pair rises. One that would recover is left as it is.",
                )
                rate = tables.look_up(f"rc{pair}_rate_per_s", soc, temperature_c)
                decay = decay_over(
                    b, f"rc{pair}_decay", horizon_s * (rate + rate * x[f"tau{pair}"])
                )
                gap_v = self._signed(
                    "", x.settled_v(pair, load.current_a, soc, temperature_c) - x[f"rc{pair}"]
                )
                rise_v += decay * b.maximum(f"rc{pair}_gap", gap_v, 0, "V")
            b.stage("find_end_voltage", "The resistance state is believed only when it warns.")
            overpotential_v = x.held_v(
                "overpotential", overpotential_v + self._signed("rise", b.let("", rise_v))
            )
            voltage_v = (
                tables.look_up("ocv_v", soc, temperature_c) + tables.middle_v - overpotential_v
            )
            voltage_v -= overpotential_v * b.maximum("extra_resistance", x["resistance"], 0)
            if "hysteresis" in x:
                decay = decay_over(
                    b, "end_hysteresis_decay", model.hysteresis_per_soc * b.size("", drawn)
                )
                moved = b.let(
                    "end_hysteresis",
                    x["hysteresis"] - decay * (self._either(1, -1) + x["hysteresis"]),
                )
                voltage_v += tables.look_up("hysteresis_v", soc, temperature_c) * moved
            voltage_v = b.clamp("end_voltage", voltage_v, 0, c.guards.voltage_range_uv / 1e6, "V")
            b.stage("find_headroom", "What is left before the limit, less the model's error.")
            error_v = tables.look_up(
                "model_error_v", b.let("soc", c.published("soc")), temperature_c, "present_"
            )
            limits = model.cell.limits
            headroom_v = self._either(
                voltage_v - limits.min_voltage_v, limits.max_voltage_v - voltage_v
            )
            b.gather(self._headroom, Op.MIN, headroom_v - error_v * c.config.power.margin_sigmas)
            b.gather(self._mean, Op.ADD, voltage_v / c.config.cells)
        return name
