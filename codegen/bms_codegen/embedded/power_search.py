"""One power limit: a search, by halving, for the largest current that every cell can hold."""

import math
from dataclasses import replace

from bms_codegen.embedded.context import Context
from bms_codegen.embedded.current import CurrentTerms, current_terms
from bms_codegen.embedded.interval import Interval
from bms_codegen.embedded.jets import Calculus, Jet
from bms_codegen.embedded.kalman import KalmanFilter
from bms_codegen.embedded.maths import quotient
from bms_codegen.embedded.model import CellModel, OperatingPoint
from bms_codegen.embedded.sensors import SensorChecks
from bms_codegen.program.expr import Expr, Number
from bms_codegen.program.ir import Call, Node, Op
from bms_core.estimator import guards
from bms_core.estimator.states import Role, mean_ocv_v
from bms_core.estimator.status import Status

_SAME_SHARE = 1e-7


class PowerSearch:
    """One set of routines finds every limit. Its direction, horizon and caps are in scratch."""

    def __init__(self, c: Context, kf: KalmanFilter, sensors: SensorChecks) -> None:
        self._c, self._kf, self._sensors = c, kf, sensors
        horizons_s, limit_v = c.config.power.horizons_s, c.model.limit_v
        self.tops_a = [float(most.max()) for most in c.model.current_limits.columns.values()]
        self.top_a = top_a = max(*self.tops_a, 1e-3)
        self._charging = c.condition("for_charge", False, "else the limit sought is for discharge")
        self._horizon = c.scratch("horizon", False, horizons_s[0], horizons_s[-1], "s")
        self._most = c.scratch("most_current", False, 0, top_a, "A, by all but the model")
        self.share = c.scratch("kept_share", False, 0, 1, "of the limit")
        self._size = c.scratch("trial_current", False, 0, top_a, "A, either way")
        self.found = c.scratch("found_current", False, 0, top_a, "A, by the model")
        self._needed = c.condition("must_search", False, "the largest current is too much")
        self._reduced = c.condition("is_reduced", False, "the limit is below the last trial")
        # A time constant that never changes gives each horizon a constant decay.
        self._rates_per_s = {
            f"rc{n}": span[0]
            for n in range(1, c.model.rc_pairs + 1)
            if f"tau{n}" not in kf.x and (span := c.tables.span(f"rc{n}_rate_per_s"))[0] == span[1]
        }
        self._decays = {
            name: c.scratch(f"{name}_decay", False, 0, 1, "") for name in self._rates_per_s
        }
        self._safe = c.scratch("safe_root", False, 0, 1, "of a share of the largest current")
        self._unsafe = c.scratch("unsafe_root", False, 0, 1, "the same")
        self._spare = c.scratch("spare_voltage", False, 0, limit_v, "V, at the safe current")
        self._short = c.scratch("short_voltage", False, 0, limit_v, "V, at the unsafe current")
        self._headroom = c.scratch("headroom", False, -limit_v, limit_v, "V, the least of any cell")
        range_v = c.guards.voltage_range_uv / 1e6
        self.mean_voltage = c.scratch("mean_end_voltage", False, -0.01, 1.01 * range_v, "V")

    def _signed(self, name: str, value: Expr) -> Expr:
        b = self._c.b
        return b.select(name, b.read(self._charging), -value, value)

    def _either(self, discharge: Number, charge: Number) -> Expr:
        return self._c.b.select("", self._c.b.read(self._charging), charge, discharge)

    def has(self, flags: Status) -> Node:
        b = self._c.b
        return (
            b.has_flag(self._c.output("status"), flags) if self._sensors.faults else b.truth(False)
        )

    def is_fitted(self) -> Node:
        return self._c.b.all_of("fitted", self._c.b.negate(self.has(Status.SWITCHED_OFF)))

    def temperature_c(self) -> Expr:
        """A cell with no thermistor is colder than its neighbour, or frozen if it has none."""
        b, faults, own = self._c.b, self._sensors.faults, self._sensors.temperature_mdegc()
        if faults:
            borrowed = own - guards.BORROWED_COLDER_MDEGC
            guess = b.select("", faults.has_temperature(), borrowed, guards.MIN_TEMPERATURE_MDEGC)
            own = b.select("cautious_mdegC", self.has(Status.TEMPERATURE_MISSING), guess, own)
        return own * 1e-3

    def margin_soc(self) -> Expr:
        margin = self._c.published("soc_sigma") * self._c.config.power.margin_sigmas
        return self._c.b.minimum("margin_soc", margin, guards.MAX_MARGIN_SOC)

    def _current_at(self, square: Number) -> Expr:
        return self._either(*self.tops_a) * square

    def _try(self, current_a: Number) -> None:
        b = self._c.b
        b.store(self._size, current_a)
        b.store(self._headroom, self._c.model.limit_v)
        b.store(self.mean_voltage, 0)

    def ask(self, charging: bool, horizon_s: float, most_a: Expr) -> None:
        b = self._c.b
        b.write(self._charging, b.truth(charging))
        b.store(self._horizon, horizon_s)
        b.store(self._most, most_a)
        for name, rate_per_s in self._rates_per_s.items():
            b.store(self._decays[name], -math.expm1(-horizon_s * rate_per_s))

    def call(self) -> Call:
        c, b = self._c, self._c.b
        with b.routine("share_trial", "What follows from the trial current alone.", False) as share:
            terms = current_terms(c, Calculus(b), Jet(self._signed("trial", b.load(self._size))))
            self._terms = {
                name: b.keep(f"trial_{name}_term", jet.value, "")
                for name, jet in terms.jets().items()
            }
        parts = [Call(share), Call(self._probe(), hot=True)]
        probe = Call(c.procedure("probe_cells", "Try the current on every cell.", parts))
        with b.routine("try_full_current", "Most often this is safe.", False) as first:
            self._try(self._current_at(1))
            b.store(self.found, b.load(self._size))
        with b.routine("judge_full_current", "What it falls short by.", False) as judge:
            b.store(self._short, -b.load(self._headroom))
            b.write(self._needed, b.less(b.load(self._headroom), 0))
        bracket = Call(self._halve(probe), self._needed)
        with b.routine(
            "take_limit", "Within its caps. The power needs its voltage.", False
        ) as take:
            held_a = b.minimum("held", b.load(self.found), b.load(self._most), "A")
            limit_a, tried_a = b.let("limit", b.load(self.share) * held_a, "A"), b.load(self._size)
            # A current within rounding of the last trial has that trial's voltage.
            moved = b.less(
                _SAME_SHARE * self.top_a * (self._c.config.arith != "float64"),
                b.magnitude("", limit_a - tried_a),
            )
            b.write(self._reduced, moved)
            b.store(self._size, limit_a)
            b.store(self.mean_voltage, 0, when=moved)
        last = Call(probe.name, self._reduced)
        calls = [Call(first), probe, Call(judge), bracket, Call(take), last]
        return Call(c.procedure("search_limit", "Find one limit.", calls))

    def _halve(self, probe: Call) -> str:
        """It halves the square root of the current, which is finest at small limits."""
        c, b = self._c, self._c.b
        with b.routine("try_no_current", "The other end of the bracket.", False) as first:
            b.store(self._safe, 0)
            b.store(self._unsafe, 1)
            self._try(0)
        with b.routine("close_bracket", "What that end has to spare.", False) as close:
            b.store(self._spare, b.load(self._headroom))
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
        note = "Where the line between the ends crosses zero."
        with b.routine("cross_bracket", note, False) as cross:
            spare_v, safe_root, unsafe_root = map(b.load, (self._spare, self._safe, self._unsafe))
            total_v = spare_v + b.load(self._short)
            along = quotient(b, "along", spare_v, total_v, guards.MIN_HEADROOM_V, 1.01)
            low = b.let("safe_share", safe_root * safe_root)
            size_a = self._current_at(low + b.let("width", unsafe_root * unsafe_root - low) * along)
            b.store(self.found, size_a)
        rounds = [Call(halve), probe, Call(narrow)] * guards.POWER_HALVINGS
        calls = [Call(first), probe, Call(close), *rounds, Call(cross)]
        return c.procedure("halve_bracket", "Search, in a fixed number of rounds.", calls)

    def _at_the_end(self, temperature_c: Expr) -> CellModel:
        """f(x) for the trial current over the horizon, taking each state the cautious way."""
        c, b, states = self._c, self._c.b, self._c.model.states
        b.stage("count_horizon", "Resistance soars towards empty, so it is read at the lower SOC.")
        # The limit is on the true current and voltage.
        now = {s.name: self._kf.x[s.name] for s in states if s.role is not Role.SENSOR_BIAS}
        now["soc"] = b.let("soc", c.published("soc"))
        terms = CurrentTerms(**{name: Jet(b.load(kept)) for name, kept in self._terms.items()})
        horizon = Interval(b.load(self._horizon), 1.0)
        decays = {name: b.load(field) for name, field in self._decays.items()}
        at = OperatingPoint(
            terms.current.value, temperature_c, now["soc"], horizon, terms, rc_decays=decays
        )
        drawn = b.wide_clamp("horizon_change", CellModel(c, at, now).change(states[0]).value, 2)
        end = {"soc": b.let("end_soc", now["soc"] + drawn)}
        at = replace(at, table_soc=b.clamp("lower_soc", end["soc"], 0, now["soc"]))
        model = CellModel(c, at, now)
        b.stage("advance_horizon", "The other states then, unless they are worse now.")
        for state in states[1:]:
            name, unit = state.name, state.unit
            if state.role is Role.RESISTANCE_ERROR:  # these two are guesses, heeded as warnings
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
        cautious = b.let("cautious_soc", soc - self._signed("", self.margin_soc()))
        ocv_v = c.tables.look_up("ocv_v", soc, temperature_c, "ocv")
        gap_v = ocv_v - c.tables.look_up("ocv_v", cautious, temperature_c, "cautious_ocv")
        per_sigma_v = b.let("margin_per_sigma", error_v + share * load_v, "V")
        return self._signed("by_soc", gap_v) + c.config.power.margin_sigmas * per_sigma_v

    def _probe(self) -> str:
        c, b, limits = self._c, self._c.b, self._c.model.cell.limits
        note = "This cell's voltage after holding the trial current."
        with b.routine("probe_cell", note, True) as name:
            temperature_c = self.temperature_c()
            model = self._at_the_end(temperature_c)
            b.stage("find_end_voltage", "y = h(x) at the horizon's end.")
            voltage_v = model.voltage().value + c.tables.middle_v
            voltage_v = b.clamp("end_voltage", voltage_v, 0, c.guards.voltage_range_uv / 1e6, "V")
            margin_v = self._margin_v(model, temperature_c)
            b.stage("find_headroom", "What is left before the limit.")
            way_v = self._either(voltage_v - limits.min_voltage_v, limits.max_voltage_v - voltage_v)
            b.gather(self._headroom, Op.MIN, way_v - margin_v, when=self.is_fitted())
            b.gather(self.mean_voltage, Op.ADD, voltage_v / c.config.cells, when=self.is_fitted())
        return name
