"""The cell model: every state's equations, for steps, sleep, the start and power limits alike.

The docs' page on filters gives the equations. Here f is written as the change f(x) - x, which is
small and so keeps its precision in fixed point. Derivatives come from the jets.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from bms_codegen.embedded.context import Context
from bms_codegen.embedded.current import CurrentTerms, current_terms, decay_jet, over_hypot
from bms_codegen.embedded.interval import Interval
from bms_codegen.embedded.jets import Calculus, Jet
from bms_codegen.embedded.maths import SETTLED, decay_over, quotient, root_sum_square
from bms_codegen.program.expr import ZERO, Expr, Number
from bms_core.estimator.discrete import MAX_SOC_DRIFT_VARIANCE, MIN_RATE_FACTOR
from bms_core.estimator.life import (
    CHORD_FADE_SOC,
    CHORD_FROM_SIGMA,
    CHORD_SOCS,
    LEAST_CHORD_SOC,
    MAX_DOUBT_SOC,
    MAX_GROWN,
)
from bms_core.estimator.states import Role, State


@dataclass(frozen=True)
class OperatingPoint:
    current_a: Expr  # as measured
    temperature_c: Expr
    table_soc: Expr  # where every table but the OCV is read
    interval: Interval
    shared_terms: CurrentTerms | None = None
    unknown_variance: Expr = ZERO  # what a current that is not known adds to SOC's
    rc_decays: Mapping[str, Expr] | None = None  # of those pairs for which they are known already
    soc_sigma: Expr = ZERO  # as the step begins, in the life filter


class Lag(NamedTuple):
    decay: Jet
    target: Jet


class CellModel:
    """At one operating point and one state vector. A state that `x` lacks counts as zero."""

    def __init__(
        self,
        c: Context,
        at: OperatingPoint,
        x: Mapping[str, Jet | Expr],
        calculus: Calculus | None = None,
    ) -> None:
        self._c, self._at, self._x = c, at, x
        self._calculus = calculus or Calculus(c.b)
        self._let = self._calculus.let

    def __getitem__(self, name: str) -> Jet:
        return Jet.of(self._x.get(name, ZERO))

    def table(self, column: str) -> Expr:
        return self._c.tables.look_up(column, self._at.table_soc, self._at.temperature_c)

    @cached_property
    def _terms(self) -> CurrentTerms:
        at = self._at
        if at.shared_terms:
            return at.shared_terms.along(self["current_bias"].linear)
        current = Jet(at.current_a) - self["current_bias"]
        if woke := at.interval.woke:
            parts = (self._c.b.select("", woke, 0, part) for part in current.parts)
            current = Jet(*parts)
        return current_terms(self._c, self._calculus, current)

    # f

    def change(self, state: State) -> Jet:
        """Of one state over the interval."""
        if state.role is Role.CHARGE:
            drawn = self._terms.drawn + self._terms.drawn * self["capacity"]
            return -self._over(state.name, drawn, self._at.interval.awake_ticks)
        decay, target = self.lag(state)
        return decay * self._let(f"{state.name}_gap", target - self[state.name], state.unit)

    def lag(self, state: State) -> Lag:
        """Every state but SOC moves towards a target. One that never fades has a decay of zero."""
        c, interval = self._c, self._at.interval
        if state.role is Role.RELAXATION:
            pair = state.name.removeprefix("rc")
            target = self._limited(
                f"{state.name}_target", self._terms.current * self.table(f"r{pair}_ohm")
            )
            target += target * self[f"r{pair}"]
            return Lag(self._rc_decay(pair), target)
        if state.role is Role.HYSTERESIS:
            return Lag(self._hysteresis_decay(), self._terms.hysteresis_target)
        name, rate_per_s = f"{state.name}_decay", 1 / state.fade_time_s
        if math.isfinite(state.fade_soc):
            return Lag(Jet(decay_over(c.b, name, self._moved() / state.fade_soc)), Jet(ZERO))
        fading = c.tables.setting(name, -math.expm1(-c.config.filter_dt_s * rate_per_s), 1.0)
        if rate_per_s and not interval.is_step:
            time_constants = interval.time_constants(c.b, state.name, Expr.of(rate_per_s))
            fading = decay_over(c.b, name, time_constants)
        return Lag(Jet(fading), Jet(ZERO))

    def process_noise(self, state: State) -> Expr:
        """The variance that the interval adds. Only SOC walks in sleep."""
        c, b, interval, name = self._c, self._c.b, self._at.interval, state.name
        ticks, by_charge = interval.forward_ticks(b), Expr.of(state.walk_per_sqrt_soc)
        if state.walk_growth:
            size = b.clamp("", self[name].value, 0, MAX_GROWN)
            by_charge = b.let(f"{name}_walk", by_charge + state.walk_growth * size)
        walk = b.let("", by_charge * by_charge) * self._moved()
        if state.role is Role.CHARGE:
            per_step = self.table("soc_noise") * self.table("soc_noise")
            per_s_asleep = c.model.cell.tuning.sleep_noise_per_sqrt_day**2 / 86400
            walk += self._over("soc_drift", Jet(per_step), ticks).value + self._doubt()
            walk += self._at.unknown_variance
            return b.minimum("", walk + interval.asleep_s * per_s_asleep, MAX_SOC_DRIFT_VARIANCE)
        decay, sigma = self.lag(state).decay.value, self._steady_sigma(state)
        if state.role is Role.HYSTERESIS:  # even a quiet current may have moved it
            swept = self._moved() * c.model.hysteresis_noise_per_soc
            decay = decay_over(b, "hysteresis_noise_decay", swept)
        lost = b.let(f"lost_{name}", 2 * decay - decay * decay)
        walk += self._over(name, Jet.of(state.walk_sigma**2), ticks).value
        return b.let(f"steady_variance_{name}", sigma * sigma) * lost + walk

    def _doubt(self) -> Expr:
        """What a misfit that the model's error cannot explain adds to SOC's variance."""
        b, life = self._c.b, self._c.model.life
        if "misfit" not in self._x or not self._at.interval.is_step:
            return ZERO
        excess_v = self._misfit_size_v() - life.misfit_limit * self.table("model_error_v")
        most_v = MAX_DOUBT_SOC / life.doubt_soc_per_v
        excess_v = b.clamp("excess_misfit", excess_v, 0, most_v, "V")
        root = b.let("doubt", excess_v * (life.doubt_soc_per_v * math.sqrt(life.doubt_per_step)))
        return root * root

    def _misfit_size_v(self) -> Expr:
        return self._c.b.magnitude("misfit_size", self["misfit"].value, "V")

    def _moved(self) -> Expr:
        b, interval = self._c.b, self._at.interval
        if interval.is_step:
            return self._terms.moved.value
        moved = self._over("moved", self._terms.moved, interval.forward_ticks(b)).value
        return b.maximum("interval_moved", b.wide_clamp("", moved, 1), 0)

    def _held_sweep(self, swept: Jet) -> Jet:
        """Beyond this the hysteresis has settled at any pace."""
        most = SETTLED + 2 / self._c.model.hysteresis_gap_limit * 16
        if swept.value.peak <= most:
            return self._let("sweep", swept)
        return Jet(*(self._c.b.wide_clamp("", part, most) for part in swept.parts))

    def _hysteresis_decay(self) -> Jet:
        c, b, interval, terms = self._c, self._c.b, self._at.interval, self._terms
        limit = c.model.hysteresis_gap_limit
        if interval.is_step and math.isinf(limit):
            return terms.hysteresis_decay
        swept = self._over("swept", terms.swept, interval.forward_ticks(b))
        if math.isfinite(limit):
            gap = self._let("hysteresis_gap", terms.hysteresis_target - self["hysteresis"])

            def pace_slope(pace: Expr) -> Expr:
                paced_gap = b.clamp("paced_gap", gap.value * pace / limit, -1, 1)
                return b.let("pace_slope", -paced_gap * b.let("", pace * pace) / limit)

            pace = self._calculus.curve(
                "pace", gap, lambda name, x: over_hypot(c, name, 1, x, limit), pace_slope
            )
            swept = self._let("paced_sweep", self._held_sweep(swept) * pace)
        return decay_jet(c, self._calculus, "hysteresis_decay", swept)

    def _over(self, name: str, per_step: Jet, ticks: Expr) -> Jet:
        if self._at.interval.is_step:
            return per_step
        per_tick = per_step * (self._at.interval.tick_s / self._c.config.filter_dt_s)
        return self._let(f"{name}_per_tick", per_tick) * ticks

    def _rc_decay(self, pair: str) -> Jet:
        b, interval, name, tau = self._c.b, self._at.interval, f"rc{pair}", f"tau{pair}"
        if name in (known := self._at.rc_decays or {}):
            return Jet(known[name])
        if tau not in self._x and interval.is_step:
            return Jet(self.table(f"{name}_decay"))
        slowest = MIN_RATE_FACTOR if tau in self._x else 1
        rate_per_s = self.table(f"{name}_rate_per_s")
        nominal = interval.time_constants(b, name, rate_per_s, slowest)

        def decay(named: str, change: Expr) -> Expr:
            rate = b.let("", rate_per_s * b.maximum("", 1 + change, slowest))
            rate = b.known(rate, 0.99 * rate_per_s.low * slowest, math.inf)
            return decay_over(b, named, interval.time_constants(b, name, rate))

        def slope(decayed: Expr) -> Expr:
            held = b.wide_clamp(f"{name}_time_constants", nominal, SETTLED / slowest)
            return b.clamp(f"{name}_decay_by_{tau}", held * (1 - decayed), 0, 1 / slowest)

        return self._calculus.curve(f"{name}_decay", self[tau], decay, slope)

    def _steady_sigma(self, state: State) -> Number:
        """What a lag's process noise keeps its sigma at."""
        c, name, life = self._c, f"steady_sigma_{state.name}", self._c.model.life
        if state.role is Role.RELAXATION:
            return self.table("rc_noise_v")
        if state.role is Role.HYSTERESIS:
            return c.tables.setting("hysteresis_sigma", c.model.hysteresis_sigma, 1.0)
        if state.role is Role.RESISTANCE_ERROR:
            by_error = life.resistance_sigma_per_v * self.table("model_error_v")
            by_error = c.b.minimum(name, by_error, state.max_sigma / 1.5)
            return self.table("resistance_sigma") + by_error
        if state.name == "polarisation":
            sigma_v = state.sigma + life.polarisation_gain * self._misfit_size_v()
            sigma_v += life.polarisation_share * c.b.magnitude("rc_size", self._rc_sum().value, "V")
            return c.b.minimum(name, sigma_v, state.max_sigma / 2, "V")
        return state.sigma

    # h

    def voltage(self) -> Jet:
        """Relative to the tables' middle voltage."""
        tables, temperature_c = self._c.tables, self._at.temperature_c
        ocv = self._calculus.curve(
            "ocv",
            self["soc"],
            lambda name, soc: tables.look_up("ocv_v", soc, temperature_c, name),
            lambda _: self.ocv_slope_v(),
        )
        hysteresis = self["hysteresis"] * self.table("hysteresis_v")
        return ocv + hysteresis + self["voltage_bias"] - self.overpotential() + self.errors()

    def errors(self) -> Jet:
        """What the states for the model's passing errors add to the voltage."""
        life = self._c.model.life
        size_v = self.table("error_state_gain") * self.table("model_error_v")
        size_v += life.error_hysteresis_share * self.table("hysteresis_v")
        if life.error_soc:
            size_v += life.error_soc * self.table("slope_v")
        error = self["error"] * self._c.b.let("error_size", size_v, "V")
        scaled = self._rc_sum() if self._c.model.r0_is_learnt_alone else self.overpotential()
        return error + self["polarisation"] - self["resistance"] * scaled

    def ocv_slope_v(self) -> Expr:
        """The table's, or the flatter chord to either side if that is flatter still."""
        b, soc = self._c.b, self["soc"].value

        def look_up(column: str, at: Expr, name: str = "") -> Expr:
            return self._c.tables.look_up(column, at, self._at.temperature_c, name)

        slope_v = look_up("slope_v", soc)
        if not self._at.soc_sigma:
            return slope_v
        to_end = b.minimum("to_end", soc - CHORD_SOCS[0], CHORD_SOCS[1] - soc)
        inside = b.clamp("inside", to_end, 0, CHORD_FADE_SOC) / CHORD_FADE_SOC
        excess = b.maximum("excess_sigma", self._at.soc_sigma - CHORD_FROM_SIGMA, 0)
        reach = b.let("reach", b.let("", self._c.model.life.chord_sigmas * inside) * excess)
        ocv_v = look_up("ocv_v", soc, "ocv")
        above_v = look_up("ocv_v", b.clamp("", soc + reach, 0, 1), "ocv_above") - ocv_v
        below_v = ocv_v - look_up("ocv_v", b.clamp("", soc - reach, 0, 1), "ocv_below")
        rise_v = b.maximum("rise", b.minimum("", above_v, below_v), 0, "V")
        rise_v += LEAST_CHORD_SOC * slope_v
        length = reach + LEAST_CHORD_SOC
        chord_v = quotient(b, "chord", rise_v, length, LEAST_CHORD_SOC / 2, 1.01 * slope_v.peak)
        return b.minimum("flatter_slope", slope_v, chord_v, "V")

    def overpotential(self) -> Jet:
        """Without the model's errors."""
        terms = self._terms
        drop = self._limited(
            "drop",
            terms.current * self.table("r0_ohm")
            + terms.charging * self.table("r0_charge_extra_ohm")
            + terms.kinetic * self.table("r_kinetic_ohm"),
        )
        new = drop + drop * self["r0"] + self._rc_sum()
        if "impedance" in self._x:
            new = self._let("new_overpotential", new, "V")
        return self._let("overpotential", new + new * self["impedance"], "V")

    def measurement_noise(self, overpotential_v: Expr) -> Expr:
        """R, as a sum of squares that is not yet rounded."""
        b, sensor_v = self._c.b, self.table("voltage_noise_v")
        model_v = b.let(
            "white_model_error", self.table("error_noise_gain") * self.table("model_error_v"), "V"
        )
        gain = self._c.model.life.overpotential_noise_gain
        load_v = b.let("white_load_error", gain * overpotential_v, "V")
        return sensor_v * sensor_v + model_v * model_v + load_v * load_v

    def _rc_sum(self) -> Jet:
        pairs = (state for state in self._c.model.states if state.role is Role.RELAXATION)
        return sum((self[state.name] for state in pairs), Jet(ZERO))

    def _limited(self, name: str, voltage: Jet) -> Jet:
        """Only an absurd current reaches this limit, which bounds the ranges."""
        b, limit_v = self._c.b, self._c.model.limit_v

        def clamp(named: str, value_v: Expr) -> Expr:
            return (
                value_v
                if value_v.peak <= limit_v
                else b.clamp(named, value_v, -limit_v, limit_v, "V")
            )

        def slope(value_v: Expr) -> Expr:
            return b.select("", b.less(b.magnitude("", value_v), limit_v), 1, 0)

        return self._calculus.curve(name, voltage, clamp, slope)

    # The start

    def start_mean(self, state: State) -> Expr:
        """Parameters and sensor biases stay as they are, and so does SOC."""
        if state.role is Role.RELAXATION:
            per_a_ohm = self.table(f"{state.name}_start_ohm")
            mean = self._limited(f"{state.name}_start", self._terms.current * per_a_ohm)
            return self._c.b.let(f"{state.name}_start", mean.value, "V")
        kept = state.survives_restart or state.role is Role.CHARGE
        return self[state.name].value if kept else ZERO

    def start_sigma(self, state: State, voltage_v: Expr) -> Expr:
        """The voltage is as measured, less the tables' middle one."""
        c, life = self._c, self._c.model.life
        if state.role is Role.CHARGE:
            return c.tables.setting("initial_soc_sigma", state.sigma, 0.5)
        if state.role is Role.HYSTERESIS:
            return Expr.of(state.sigma)
        if state.role is Role.RELAXATION:
            unseen_v = self.table(f"{state.name}_start_v")
            return self._capped(state, unseen_v, self.start_mean(state), self.table("rc_noise_v"))
        if state.name == "polarisation":  # it stands for what is not known of all the RC voltages
            pairs = [each for each in c.model.states if each.role is Role.RELAXATION]
            unseen = [self.table(f"{each.name}_start_v") for each in pairs]
            most_v = self._capped(state, *unseen, *[ZERO] * (3 - len(pairs)))
            below_v = life.max_voltage_v - c.tables.middle_v - voltage_v
            least_v = life.least_unseen_share * most_v
            possible_v = c.b.maximum("possible", life.unseen_per_v * below_v, least_v, "V")
            unseen_v = c.b.minimum("unseen", possible_v, most_v, "V")
            mean_v = sum(map(self.start_mean, pairs), ZERO)
            return self._capped(state, unseen_v, mean_v, Expr.of(state.sigma))
        return Expr.of(self._steady_sigma(state))

    def _capped(self, state: State, *parts: Expr) -> Expr:
        """The root of three squares, and at most half of the state's largest sigma."""
        b, shares = self._c.b, (part / state.max_sigma for part in parts)
        share = root_sum_square(b, f"{state.name}_sigma_share", *shares)
        return b.minimum("", share, 0.5) * state.max_sigma
