"""The cell model: every state's equations, for steps, sleep, the start and power limits alike.

Current is positive on discharge. A state whose option is off counts as zero, and the parameters
capacity, r0, r and tau are relative changes from the cell file. Over an interval of length t:

    i           = measured current - current_bias
    soc'        = soc - (1 + capacity) efficiency i t / Q
    rc'         = rc + (1 - exp(-(1 + tau) t / RC)) ((1 + r) R i - rc)        for each RC pair
    hysteresis' = hysteresis + (1 - exp(-rate |i| t / Q)) (-sign(i) - hysteresis)
    error'      = exp(-t / T) error                                     and so for resistance

    drop        = R0 i + R_kinetic i / sqrt(1 + (i / I_kinetic)^2)
    voltage     = OCV(soc) + M hysteresis + E error + voltage_bias
                  - (1 + resistance) ((1 + r0) drop + the sum of rc)

The OCV is read at each state vector's own SOC. The other tables are read once per interval, at the
SOC that the estimate is predicted to reach, and are constants to f and h.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from bms_core.estimator.discrete import MAX_SOC_DRIFT_VARIANCE, MIN_RATE_FACTOR, DiscreteModel
from bms_core.reference.constants import Settings, StateConstants, settings_of, state_constants
from bms_core.reference.matrices import clip, fill, set_zero
from bms_core.reference.tables import (
    Circuit,
    Noise,
    Table,
    Tables,
    read,
    read_circuit,
    read_noise,
    read_slope_v,
    read_start,
    tables_of,
)
from bms_core.support.compiled import inlined, part, with_methods
from bms_core.support.numeric import Floats

SOC = 0


class Positions(NamedTuple):
    """Where each state is in x, or -1 if its option is off. The RC voltages lie in a row."""

    current_bias: int
    resistance: int
    rc1: int
    hysteresis: int
    error: int
    voltage_bias: int
    capacity: int
    r0: int
    r1: int
    r2: int
    r3: int
    tau1: int
    tau2: int
    tau3: int


class CellType(NamedTuple):
    """All that no step changes."""

    tables: Tables
    settings: Settings
    states: Sequence[StateConstants]
    at: Positions


def cell_type_of(model: DiscreteModel) -> CellType:
    at = Positions(*map(model.index, Positions._fields))
    return CellType(tables_of(model), settings_of(model), state_constants(model), at)


class Interval(NamedTuple):
    """The inputs of f and h."""

    current_a: float  # as measured
    temperature_c: float
    awake_s: float  # negative for an early sample, which only gives charge back
    asleep_s: float  # no current flows in sleep, whatever the sensor reads afterwards
    is_step: bool  # then the decays come from tables


@inlined
def entry(x: Floats, position: int) -> float:
    return float(x[position]) if position >= 0 else 0.0


@inlined
def _set(row: Floats, position: int, value: float) -> None:
    if position >= 0:
        row[position] = value


@inlined
def _current_a(at: Positions, interval: Interval, x: Floats) -> float:
    return 0.0 if interval.asleep_s > 0 else interval.current_a - entry(x, at.current_bias)


@inlined
def _soc_per_a(settings: Settings, interval: Interval, current_a: float) -> float:
    """SOC drawn by one ampere over the interval, at the rated capacity."""
    efficiency = settings.coulombic_efficiency if current_a < 0 else 1.0
    return efficiency * interval.awake_s / (3600 * settings.capacity_ah)


@inlined
def _next_soc(settings: Settings, at: Positions, interval: Interval, x: Floats) -> float:
    current_a = _current_a(at, interval, x)
    drawn = _soc_per_a(settings, interval, current_a) * current_a
    return float(x[SOC]) - (1 + entry(x, at.capacity)) * drawn


@with_methods
class CellModel(NamedTuple):
    """The `System` for one interval."""

    settings: Settings
    states: Sequence[StateConstants]
    at: Positions
    interval: Interval
    ocv: Table
    circuit: Circuit
    noise: Noise
    hysteresis_v: float
    model_error_v: float

    def f(self, x: Floats, x_next: Floats) -> None:
        x_next[SOC] = _next_soc(self.settings, self.at, self.interval, x)
        for i in range(1, len(x)):
            decay, target, _ = self.lag(x, i)
            x_next[i] = x[i] + decay * (target - x[i])

    def lag(self, x: Floats, i: int) -> tuple[float, float, float]:
        """Every state but SOC is a first-order lag: its decay, its target and its steady sigma."""
        at, interval, state, pair = self.at, self.interval, self.states[i], i - self.at.rc1
        current_a = _current_a(at, interval, x)
        if 0 <= pair < self.settings.rc_pairs:
            r_factor = 1 + entry(x, (at.r1, at.r2, at.r3)[pair])
            target_v = r_factor * self.limited(self.circuit.r_ohm[pair] * current_a)
            return self.rc_decay(x, pair), target_v, self.noise.rc_noise_v
        if i == at.hysteresis:
            decay = -math.expm1(-self.hysteresis_per_a() * abs(current_a))
            return decay, 1.0 if current_a < 0 else -1.0, self.settings.hysteresis_sigma
        decay = state.step_decay
        if not interval.is_step:
            decay = -math.expm1(-self.elapsed_s() / state.fade_time_s)
        return decay, 0.0, self.noise.resistance_sigma if i == at.resistance else state.sigma

    def f_jacobian(self, x: Floats, F: Floats) -> None:
        at, current_a = self.at, _current_a(self.at, self.interval, x)
        current_by_bias = 0.0 if self.interval.asleep_s > 0 else -1.0
        soc_per_a = _soc_per_a(self.settings, self.interval, current_a)
        set_zero(F)
        F[SOC, SOC] = 1.0
        _set(F[SOC], at.capacity, -soc_per_a * current_a)
        _set(F[SOC], at.current_bias, -(1 + entry(x, at.capacity)) * soc_per_a * current_by_bias)
        for i in range(1, len(x)):
            (decay, target, _), pair = self.lag(x, i), i - at.rc1
            F[i, i] = 1 - decay
            if 0 <= pair < self.settings.rc_pairs:
                r, tau = (at.r1, at.r2, at.r3)[pair], (at.tau1, at.tau2, at.tau3)[pair]
                r_ohm = self.circuit.r_ohm[pair]
                target_by_current = (1 + entry(x, r)) * r_ohm * self.is_within(r_ohm * current_a)
                decay_by_tau = (1 - decay) * self.elapsed_s() * self.circuit.rate_per_s[pair]
                _set(F[i], r, decay * self.limited(r_ohm * current_a))
                _set(F[i], tau, decay_by_tau * (target - x[i]))
                _set(F[i], at.current_bias, decay * target_by_current * current_by_bias)
            elif i == at.hysteresis:
                decay_by_current = (1 - decay) * self.hysteresis_per_a() * -target
                _set(F[i], at.current_bias, decay_by_current * (target - x[i]) * current_by_bias)

    def process_noise(self, x: Floats, Q: Floats) -> None:
        """A lag gets the noise that keeps its sigma steady. Only SOC drifts in sleep."""
        steps = max(self.interval.awake_s, 0.0) / self.settings.dt_s
        days_asleep = self.interval.asleep_s / 86400
        drift = self.noise.soc_noise**2 * steps
        drift += self.settings.sleep_noise_per_sqrt_day**2 * days_asleep
        Q[SOC] = min(drift, MAX_SOC_DRIFT_VARIANCE)
        for i in range(1, len(x)):
            decay, _, sigma = self.lag(x, i)
            Q[i] = sigma**2 * decay * (2 - decay) + self.states[i].walk_sigma ** 2 * steps

    def h(self, x: Floats) -> float:
        at = self.at
        return (
            read(self.ocv, x[SOC], self.interval.temperature_c)
            + self.hysteresis_v * entry(x, at.hysteresis)
            + self.noise.error_state_gain * self.model_error_v * entry(x, at.error)
            + entry(x, at.voltage_bias)
            - self.overpotential_v(x)
            - entry(x, at.resistance) * self.scaled_by_resistance_v(x)
        )

    def h_jacobian(self, x: Floats, H: Floats) -> None:
        at, current_a = self.at, _current_a(self.at, self.interval, x)
        rc_factor = 1 + entry(x, at.resistance)
        drop_factor = 1.0 if self.settings.r0_is_learnt_alone else rc_factor
        fill(H, 0.0)
        H[SOC] = self.ocv_slope_v(x)
        for pair in range(self.settings.rc_pairs):
            H[at.rc1 + pair] = -rc_factor
        _set(H, at.hysteresis, self.hysteresis_v)
        _set(H, at.error, self.noise.error_state_gain * self.model_error_v)
        _set(H, at.voltage_bias, 1.0)
        if at.resistance >= 0:
            H[at.resistance] = -self.scaled_by_resistance_v(x)
        if at.r0 >= 0:
            H[at.r0] = -drop_factor * self.limited(self.drop_v(current_a))
        if at.current_bias >= 0 and self.interval.asleep_s == 0:
            drop_by_current = self.drop_slope_ohm(current_a) * self.is_within(
                self.drop_v(current_a)
            )
            H[at.current_bias] = drop_factor * (1 + entry(x, at.r0)) * drop_by_current

    def measurement_noise(self) -> float:
        """R: the sensor's noise, and the part of the model's error that is taken as white."""
        noise = self.noise
        return noise.voltage_noise_v**2 + (noise.error_noise_gain * self.model_error_v) ** 2

    # The terms of the equations above.

    def elapsed_s(self) -> float:
        return max(self.interval.awake_s, 0.0) + self.interval.asleep_s

    def rc_decay(self, x: Floats, pair: int) -> float:
        tau = (self.at.tau1, self.at.tau2, self.at.tau3)[pair]
        if self.interval.is_step and tau < 0:
            return self.circuit.decay[pair]
        rate_per_s = self.circuit.rate_per_s[pair] * max(1 + entry(x, tau), MIN_RATE_FACTOR)
        return -math.expm1(-self.elapsed_s() * rate_per_s)

    def hysteresis_per_a(self) -> float:
        hours = max(self.interval.awake_s, 0.0) / 3600
        return self.settings.hysteresis_per_soc * hours / self.settings.capacity_ah

    def ocv_slope_v(self, x: Floats) -> float:
        """From a smooth table of its own, as the exact slope jumps at each breakpoint."""
        return read_slope_v(self.ocv, x[SOC], self.interval.temperature_c)

    def ohmic_ohm(self, current_a: float) -> float:
        return self.circuit.r0_ohm + (self.circuit.r0_charge_extra_ohm if current_a < 0 else 0.0)

    def kinetic_share(self, current_a: float) -> float:
        """The kinetic resistance falls with the current, as Butler-Volmer kinetics do."""
        if self.circuit.r_kinetic_ohm == 0:
            return 0.0
        return 1 / math.sqrt(1 + (current_a / self.settings.kinetic_current_a) ** 2)

    def drop_v(self, current_a: float) -> float:
        kinetic_ohm = self.circuit.r_kinetic_ohm * self.kinetic_share(current_a)
        return (self.ohmic_ohm(current_a) + kinetic_ohm) * current_a

    def drop_slope_ohm(self, current_a: float) -> float:
        kinetic_ohm = self.circuit.r_kinetic_ohm * self.kinetic_share(current_a) ** 3
        return self.ohmic_ohm(current_a) + kinetic_ohm

    def rc_sum_v(self, x: Floats) -> float:
        total_v = 0.0
        for pair in range(self.settings.rc_pairs):
            total_v += x[self.at.rc1 + pair]
        return total_v

    def overpotential_v(self, x: Floats) -> float:
        """Without the model's errors."""
        drop_v = self.limited(self.drop_v(_current_a(self.at, self.interval, x)))
        return (1 + entry(x, self.at.r0)) * drop_v + self.rc_sum_v(x)

    def scaled_by_resistance_v(self, x: Floats) -> float:
        return self.rc_sum_v(x) if self.settings.r0_is_learnt_alone else self.overpotential_v(x)

    def limited(self, voltage_v: float) -> float:
        """Only an absurd current reaches this limit, which fixed point needs for its ranges."""
        return clip(voltage_v, -self.settings.limit_v, self.settings.limit_v)

    def is_within(self, voltage_v: float) -> bool:
        return abs(voltage_v) < self.settings.limit_v


@inlined
def model_at(cell: CellType, interval: Interval, soc: float) -> CellModel:
    """With the tables read at this SOC."""
    tables, temperature_c = cell.tables, interval.temperature_c
    return CellModel(
        cell.settings,
        cell.states,
        cell.at,
        interval,
        tables.ocv,
        read_circuit(tables.circuit, soc, temperature_c),
        read_noise(tables.noise, temperature_c),
        read(tables.hysteresis, soc, temperature_c),
        read(tables.error, soc, temperature_c),
    )


@inlined
def model_over(cell: CellType, interval: Interval, x: Floats) -> CellModel:
    """With the tables read at the SOC to which the interval takes `x`."""
    return model_at(cell, interval, _next_soc(cell.settings, cell.at, interval, x))


@part
def start_state(cell: CellType, now: Interval, soc: float, x: Floats, sigma: Floats) -> None:
    """Each state's mean and sigma at a start. `x` keeps its parameters and sensor biases."""
    at, current_a, limit_v = cell.at, _current_a(cell.at, now, x), cell.settings.limit_v
    noise = read_noise(cell.tables.noise, now.temperature_c)
    per_a_ohm, unseen_v = read_start(cell.tables.start, now.temperature_c)
    for i in range(len(x)):
        state, pair = cell.states[i], i - at.rc1
        x[i] = x[i] if state.survives_restart else 0.0
        sigma[i] = noise.resistance_sigma if i == at.resistance else state.sigma
        if 0 <= pair < cell.settings.rc_pairs:
            x[i] = clip(per_a_ohm[pair] * current_a, -limit_v, limit_v)
            variance = x[i] ** 2 + unseen_v[pair] ** 2 + noise.rc_noise_v**2
            sigma[i] = min(math.sqrt(variance), state.max_sigma / 2)
    x[SOC] = soc
