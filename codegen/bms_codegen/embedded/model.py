"""The cell model: every state's equations, for steps, sleep, the start and power limits alike.

The docs' page on filters gives the equations. Here f is written as the change f(x) - x, which is
small and so keeps its precision in fixed point. Derivatives come from the jets.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

from bms_codegen.embedded.context import Context
from bms_codegen.embedded.interval import Interval
from bms_codegen.embedded.jets import Calculus, Jet
from bms_codegen.embedded.maths import SETTLED, decay_over, root_sum_square
from bms_codegen.program.expr import ZERO, Expr, Number
from bms_core.estimator.discrete import MAX_SOC_DRIFT_VARIANCE, MIN_RATE_FACTOR
from bms_core.estimator.states import Role, State


@dataclass(frozen=True)
class CurrentTerms:
    """All that follows from the current alone. Cells that have the same current share it."""

    current: Jet
    charging: Jet  # the current if it is negative, else zero
    kinetic: Jet  # the current, saturating at the kinetic current
    drawn: Jet  # SOC in one step, at the rated capacity
    swept: Jet  # time constants of the hysteresis in one step
    hysteresis_decay: Jet  # in one step
    hysteresis_target: Jet

    def values(self) -> dict[str, Expr]:
        return {each.name: getattr(self, each.name).value for each in fields(self)}


@dataclass(frozen=True)
class OperatingPoint:
    current_a: Expr  # as measured
    temperature_c: Expr
    table_soc: Expr  # where every table but the OCV is read
    interval: Interval
    shared_terms: CurrentTerms | None = None


class Lag(NamedTuple):
    decay: Jet
    target: Jet
    sigma: Number  # the steady one, which the process noise keeps up


def current_terms(c: Context, calculus: Calculus, current: Jet) -> CurrentTerms:
    b, model, curve = c.b, c.model, calculus.curve
    current = calculus.let("current", current, "A")
    knee_a, per_a = model.kinetic_current_a, c.soc_per_a

    def by_direction(name: str, current_a: Expr) -> Expr:
        return b.select(name, b.less(current_a, 0), 1, -1)

    def saturating(name: str, current_a: Expr, dividend: Number, bound: float) -> Expr:
        ratio = b.let(name and f"{name}_ratio", current_a / knee_a)
        return b.root(name or "knee", 1 + ratio * ratio, 0.5).divide(name, dividend, bound, True)

    def kinetic_slope(_: Expr) -> Expr:
        share = saturating("kinetic_share", current.value, 1, 1.001)
        return share * share * share

    charging = curve(
        "charging",
        current,
        lambda name, i: b.minimum(name, i, 0, "A"),
        lambda _: b.select("is_charging", b.less(current.value, 0), 1, 0),
    )
    kinetic = Jet(ZERO)
    if math.isfinite(knee_a):
        kinetic = curve(
            "kinetic",
            current,
            lambda name, i: saturating(name, i, i, 1.001 * knee_a),
            kinetic_slope,
        )
    drawn = (current + charging * (model.cell.coulombic_efficiency - 1)) * per_a
    target = curve("hysteresis_target", current, by_direction, lambda _: 0)
    size = curve(
        "current_size", current, lambda name, i: b.magnitude(name, i, "A"), lambda _: -target.value
    )
    swept = size * (model.hysteresis_per_soc * per_a)
    decay = _decay(c, calculus, "hysteresis_decay", swept)
    drawn = calculus.let("drawn", drawn, "SOC")
    return CurrentTerms(current, charging, kinetic, drawn, swept, decay, target)


def _decay(c: Context, calculus: Calculus, name: str, time_constants: Jet) -> Jet:
    return calculus.curve(
        name, time_constants, lambda named, x: decay_over(c.b, named, x), lambda decay: 1 - decay
    )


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
        current = Jet(at.current_a) - self["current_bias"]
        if woke := at.interval.woke:
            parts = (self._c.b.select("", woke, 0, part) for part in current.parts)
            current = Jet(*parts)
        return at.shared_terms or current_terms(self._c, self._calculus, current)

    # f

    def change(self, state: State) -> Jet:
        """Of one state over the interval."""
        if state.role is Role.CHARGE:
            drawn = self._terms.drawn + self._terms.drawn * self["capacity"]
            return -self._over(state.name, drawn, self._at.interval.awake_ticks)
        decay, target, _ = self.lag(state)
        return decay * self._let(f"{state.name}_gap", target - self[state.name], state.unit)

    def lag(self, state: State) -> Lag:
        """Every state but SOC moves towards a target. One that never fades has a decay of zero."""
        c, interval, tuning = self._c, self._at.interval, self._c.model.cell.tuning
        if state.role is Role.RELAXATION:
            pair = state.name.removeprefix("rc")
            target = self._limited(
                f"{state.name}_target", self._terms.current * self.table(f"r{pair}_ohm")
            )
            target += target * self[f"r{pair}"]
            return Lag(self._rc_decay(pair), target, self.table("rc_noise_v"))
        if state.role is Role.HYSTERESIS:
            decay = self._terms.hysteresis_decay
            if not interval.is_step:
                swept = self._over("swept", self._terms.swept, interval.forward_ticks(c.b))
                decay = _decay(c, self._calculus, "interval_hysteresis_decay", swept)
            sigma = c.tables.setting("hysteresis_sigma", tuning.hysteresis_sigma, 1.0)
            return Lag(decay, self._terms.hysteresis_target, sigma)
        name, rate_per_s = f"{state.name}_decay", 1 / state.fade_time_s
        fading = c.tables.setting(name, -math.expm1(-c.config.dt_s * rate_per_s), 1.0)
        if rate_per_s and not interval.is_step:
            time_constants = interval.time_constants(c.b, state.name, Expr.of(rate_per_s))
            fading = decay_over(c.b, name, time_constants)
        return Lag(Jet(fading), Jet(ZERO), self._steady_sigma(state))

    def process_noise(self, state: State) -> Expr:
        """The variance that the interval adds. Only SOC drifts in sleep."""
        b, interval, name = self._c.b, self._at.interval, state.name
        ticks = interval.forward_ticks(b)
        if state.role is Role.CHARGE:
            per_step = self.table("soc_noise") * self.table("soc_noise")
            per_s_asleep = self._c.model.cell.tuning.sleep_noise_per_sqrt_day**2 / 86400
            drift = self._over("soc_drift", Jet(per_step), ticks).value
            return b.minimum("", drift + interval.asleep_s * per_s_asleep, MAX_SOC_DRIFT_VARIANCE)
        decay, _, sigma = self.lag(state)
        lost = b.let(f"lost_{name}", 2 * decay.value - decay.value * decay.value)
        walk = self._over(name, Jet.of(state.walk_sigma**2), ticks).value
        return b.let(f"steady_variance_{name}", sigma * sigma) * lost + walk

    def _over(self, name: str, per_step: Jet, ticks: Expr) -> Jet:
        if self._at.interval.is_step:
            return per_step
        per_tick = per_step * (self._at.interval.tick_s / self._c.config.dt_s)
        return self._let(f"{name}_per_tick", per_tick) * ticks

    def _rc_decay(self, pair: str) -> Jet:
        b, interval, name, tau = self._c.b, self._at.interval, f"rc{pair}", f"tau{pair}"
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
        return self.table("resistance_sigma") if state.name == "resistance" else state.sigma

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
        error_v = self._c.b.let(
            "error_size", self.table("error_state_gain") * self.table("model_error_v"), "V"
        )
        scaled = self._rc_sum() if self._c.model.r0_is_learnt_alone else self.overpotential()
        return (
            ocv
            + self["hysteresis"] * self.table("hysteresis_v")
            + self["error"] * error_v
            + self["voltage_bias"]
            - self.overpotential()
            - self["resistance"] * scaled
        )

    def ocv_slope_v(self) -> Expr:
        return self._c.tables.look_up("slope_v", self["soc"].value, self._at.temperature_c)

    def overpotential(self) -> Jet:
        """Without the model's errors."""
        terms = self._terms
        drop = self._limited(
            "drop",
            terms.current * self.table("r0_ohm")
            + terms.charging * self.table("r0_charge_extra_ohm")
            + terms.kinetic * self.table("r_kinetic_ohm"),
        )
        return self._let("overpotential", drop + drop * self["r0"] + self._rc_sum(), "V")

    def measurement_noise(self) -> Expr:
        """R, as a sum of squares that is not yet rounded."""
        sensor_v = self.table("voltage_noise_v")
        model_v = self._c.b.let(
            "white_model_error", self.table("error_noise_gain") * self.table("model_error_v"), "V"
        )
        return sensor_v * sensor_v + model_v * model_v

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

    def start_sigma(self, state: State) -> Expr:
        c, name = self._c, f"{state.name}_sigma"
        if state.role is Role.CHARGE:
            return c.tables.setting("initial_soc_sigma", state.sigma, 0.5)
        if state.role is Role.RELAXATION:
            parts = (
                self.table(f"{state.name}_start_v"),
                self.start_mean(state),
                self.table("rc_noise_v"),
            )
            share = root_sum_square(
                c.b, f"{name}_share", *(part / state.max_sigma for part in parts)
            )
            return c.b.minimum("", share, 0.5) * state.max_sigma
        return Expr.of(self._steady_sigma(state))
