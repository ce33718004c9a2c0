"""The cell model: every state's equations, for steps, sleep, the start and power limits alike.

Current is positive on discharge. A state whose option is off counts as zero, and the parameters
capacity, impedance, r0, r and tau are relative changes from the cell file. Over an interval of
length t, in which the SOC moves by m either way:

    i           = measured current - current_bias
    soc'        = soc - (1 + capacity) efficiency i t / Q
    rc'         = rc + (1 - exp(-(1 + tau) t / RC)) ((1 + r) R i - rc)        for each RC pair
    gap         = -sign(i) - hysteresis
    pace        = loudness / sqrt(1 + (gap / gap_limit)^2)
    hysteresis' = hysteresis + (1 - exp(-rate pace |i| t / Q)) gap
    error'      = exp(-t / T) error, or exp(-m / span) error     and so for each state that fades

    drop        = R0 i + R_kinetic i / sqrt(1 + (i / I_kinetic)^2)
    voltage     = OCV(soc) + M hysteresis + E error + polarisation + voltage_bias
                  - (1 + resistance) (1 + impedance) ((1 + r0) drop + the sum of rc)

The OCV is read at each state vector's own SOC. The other tables are read once per interval, at the
SOC that the estimate is predicted to reach, and are constants to f and h. So are m, and the
loudness that keeps a current sensor's noise from moving the hysteresis.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from bms_core.estimator.discrete import MAX_SOC_DRIFT_VARIANCE, MIN_RATE_FACTOR, DiscreteModel
from bms_core.estimator.guards import UNKNOWN_LOAD_C
from bms_core.estimator.life import (
    CHORD_FADE_SOC,
    CHORD_FROM_SIGMA,
    CHORD_SOCS,
    LEAST_CHORD_SOC,
    MAX_DOUBT_SOC,
    MAX_GROWN,
    LifeTerms,
)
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
    polarisation: int
    misfit: int
    voltage_bias: int
    capacity: int
    impedance: int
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
    life: LifeTerms
    states: Sequence[StateConstants]
    at: Positions


def cell_type_of(model: DiscreteModel) -> CellType:
    at = Positions(*map(model.index, Positions._fields))
    return CellType(tables_of(model), settings_of(model), model.life, state_constants(model), at)


class Interval(NamedTuple):
    """The inputs of f and h."""

    current_a: float  # as measured
    temperature_c: float
    awake_s: float  # negative for an early sample, which only gives charge back
    asleep_s: float  # no current flows in sleep, whatever the sensor reads afterwards
    is_step: bool  # then the decays come from tables
    unknown_s: float = 0.0  # for so long, the current has not been known
    soc_sigma: float = 0.0  # as it begins


@inlined
def entry(x: Floats, position: int) -> float:
    return float(x[position]) if position >= 0 else 0.0


@inlined
def _set(row: Floats, position: int, value: float) -> None:
    if 0 <= position < len(row):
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
def next_soc(settings: Settings, at: Positions, interval: Interval, x: Floats) -> float:
    current_a = _current_a(at, interval, x)
    drawn = _soc_per_a(settings, interval, current_a) * current_a
    return float(x[SOC]) - (1 + entry(x, at.capacity)) * drawn


@with_methods
class CellModel(NamedTuple):
    """The `System` for one interval."""

    settings: Settings
    life: LifeTerms
    states: Sequence[StateConstants]
    at: Positions
    interval: Interval
    ocv: Table
    circuit: Circuit
    noise: Noise
    hysteresis_v: float
    model_error_v: float
    soc_moved: float
    loudness: float  # 0 for a current that may be only noise, and 1 from twice that
    error_size_v: float  # E

    def f(self, x: Floats, x_next: Floats) -> None:
        x_next[SOC] = next_soc(self.settings, self.at, self.interval, x)
        for i in range(1, len(x)):
            decay, target = self.lag(x, i)
            x_next[i] = x[i] + decay * (target - x[i])

    def lag(self, x: Floats, i: int) -> tuple[float, float]:
        """Every state but SOC is a first-order lag: its decay and its target."""
        at, interval, state, pair = self.at, self.interval, self.states[i], i - self.at.rc1
        current_a = _current_a(at, interval, x)
        if 0 <= pair < self.settings.rc_pairs:
            r_factor = 1 + entry(x, (at.r1, at.r2, at.r3)[pair])
            target_v = r_factor * self.limited(self.circuit.r_ohm[pair] * current_a)
            return self.rc_decay(x, pair), target_v
        if i == at.hysteresis:
            target = 1.0 if current_a < 0 else -1.0
            swept = self.hysteresis_per_a() * abs(current_a)
            return -math.expm1(-swept * self.hysteresis_pace(target - x[i])), target
        if state.fade_soc < math.inf:
            return -math.expm1(-self.soc_moved / state.fade_soc), 0.0
        if interval.is_step:
            return state.step_decay, 0.0
        return -math.expm1(-self.elapsed_s() / state.fade_time_s), 0.0

    def steady_sigma(self, x: Floats, i: int) -> float:
        """What a lag's process noise keeps its sigma at."""
        at, life, state = self.at, self.life, self.states[i]
        if 0 <= i - at.rc1 < self.settings.rc_pairs:
            return self.noise.rc_noise_v
        if i == at.hysteresis:
            return self.settings.hysteresis_sigma
        if i == at.resistance:
            by_error = min(life.resistance_sigma_per_v * self.model_error_v, state.max_sigma / 1.5)
            return self.noise.resistance_sigma + by_error
        if i == at.polarisation:
            by_misfit_v = life.polarisation_gain * abs(entry(x, at.misfit))
            by_load_v = life.polarisation_share * abs(self.rc_sum_v(x))
            return min(state.sigma + by_misfit_v + by_load_v, state.max_sigma / 2)
        return state.sigma

    def f_jacobian(self, x: Floats, F: Floats) -> None:
        at, current_a = self.at, _current_a(self.at, self.interval, x)
        current_by_bias = 0.0 if self.interval.asleep_s > 0 else -1.0
        soc_per_a = _soc_per_a(self.settings, self.interval, current_a)
        set_zero(F)
        F[SOC, SOC] = 1.0
        _set(F[SOC], at.capacity, -soc_per_a * current_a)
        _set(F[SOC], at.current_bias, -(1 + entry(x, at.capacity)) * soc_per_a * current_by_bias)
        for i in range(1, len(F)):
            (decay, target), pair = self.lag(x, i), i - at.rc1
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
                gap, size_a = target - x[i], abs(current_a)
                pace, by_swept = self.hysteresis_pace(gap), (1 - decay) * gap
                by_size = by_swept * self.hysteresis_per_a() * pace
                F[i, i] += by_size * size_a * gap * (pace / self.settings.hysteresis_gap_limit) ** 2
                _set(F[i], at.current_bias, by_size * -target * current_by_bias)

    def process_noise(self, x: Floats, Q: Floats) -> None:
        """Random walks, and for a lag what keeps its sigma steady. Only SOC walks in sleep."""
        settings, life = self.settings, self.life
        steps = max(self.interval.awake_s, 0.0) / settings.filter_dt_s
        for i in range(len(Q)):
            state = self.states[i]
            by_charge = state.walk_per_sqrt_soc + state.walk_growth * clip(x[i], 0.0, MAX_GROWN)
            Q[i] = state.walk_sigma**2 * steps + by_charge**2 * self.soc_moved
            if i == self.at.hysteresis:  # even a quiet current may have moved it
                decay = -math.expm1(-settings.hysteresis_noise_per_soc * self.soc_moved)
            else:
                decay = 0.0 if i == SOC else self.lag(x, i)[0]
            Q[i] += self.steady_sigma(x, i) ** 2 * decay * (2 - decay)

        # A misfit that the model's error cannot explain means that the SOC may be wrong.
        excess_v = abs(entry(x, self.at.misfit)) - life.misfit_limit * self.model_error_v
        doubt = clip(excess_v * life.doubt_soc_per_v, 0.0, MAX_DOUBT_SOC)
        Q[SOC] += self.noise.soc_noise**2 * steps
        Q[SOC] += life.doubt_per_step * doubt**2 * self.interval.is_step
        # An unknown load keeps its value for a while, so SOC's sigma grows in step with the time.
        Q[SOC] += 2 * self.interval.unknown_s * settings.filter_dt_s * (UNKNOWN_LOAD_C / 3600) ** 2
        Q[SOC] += settings.sleep_noise_per_sqrt_day**2 * self.interval.asleep_s / 86400
        Q[SOC] = min(Q[SOC], MAX_SOC_DRIFT_VARIANCE)

    def h(self, x: Floats) -> float:
        return (
            read(self.ocv, x[SOC], self.interval.temperature_c)
            + self.hysteresis_v * entry(x, self.at.hysteresis)
            + entry(x, self.at.voltage_bias)
            - self.overpotential_v(x)
            + self.errors_v(x)
        )

    def errors_v(self, x: Floats) -> float:
        """What the states for the model's passing errors add to h."""
        added_v = self.error_size_v * entry(x, self.at.error) + entry(x, self.at.polarisation)
        return added_v - entry(x, self.at.resistance) * self.scaled_by_resistance_v(x)

    def h_jacobian(self, x: Floats, H: Floats) -> None:
        at, current_a = self.at, _current_a(self.at, self.interval, x)
        rc_factor = (1 + entry(x, at.resistance)) * (1 + entry(x, at.impedance))
        drop_factor = 1.0 if self.settings.r0_is_learnt_alone else rc_factor
        fill(H, 0.0)
        H[SOC] = self.ocv_slope_v(x)
        for pair in range(self.settings.rc_pairs):
            _set(H, at.rc1 + pair, -rc_factor)
        _set(H, at.hysteresis, self.hysteresis_v)
        _set(H, at.error, self.error_size_v)
        _set(H, at.polarisation, 1.0)
        _set(H, at.voltage_bias, 1.0)
        if at.resistance >= 0:
            H[at.resistance] = -self.scaled_by_resistance_v(x)
        if at.impedance >= 0:
            H[at.impedance] = -(1 + entry(x, at.resistance)) * self.new_overpotential_v(x)
        if at.r0 >= 0:
            H[at.r0] = -drop_factor * self.limited(self.drop_v(current_a))
        if at.current_bias >= 0 and self.interval.asleep_s == 0:
            drop_by_current = self.drop_slope_ohm(current_a) * self.is_within(
                self.drop_v(current_a)
            )
            H[at.current_bias] = drop_factor * (1 + entry(x, at.r0)) * drop_by_current

    def measurement_noise(self, overpotential_v: float) -> float:
        """R: the sensor's noise, and the part of the model's error that is taken as white."""
        by_table_v = self.noise.error_noise_gain * self.model_error_v
        by_load_v = self.life.overpotential_noise_gain * overpotential_v
        return self.noise.voltage_noise_v**2 + by_table_v**2 + by_load_v**2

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
        return self.loudness * self.settings.hysteresis_per_soc * hours / self.settings.capacity_ah

    def hysteresis_pace(self, gap: float) -> float:
        return 1 / math.sqrt(1 + (gap / self.settings.hysteresis_gap_limit) ** 2)

    def ocv_slope_v(self, x: Floats) -> float:
        """From a smooth table of its own, as the exact slope jumps at each breakpoint.

        The life filter takes the flatter chord to either side instead, if that is flatter still.
        """
        soc, temperature_c = x[SOC], self.interval.temperature_c
        slope_v = read_slope_v(self.ocv, soc, temperature_c)
        if not self.life.chord_sigmas:
            return slope_v
        inside = clip(min(soc - CHORD_SOCS[0], CHORD_SOCS[1] - soc) / CHORD_FADE_SOC, 0.0, 1.0)
        reach = self.life.chord_sigmas * max(self.interval.soc_sigma - CHORD_FROM_SIGMA, 0) * inside
        ocv_v = read(self.ocv, soc, temperature_c)
        above_v = read(self.ocv, soc + reach, temperature_c) - ocv_v
        below_v = ocv_v - read(self.ocv, soc - reach, temperature_c)
        rise_v = max(min(above_v, below_v), 0.0) + LEAST_CHORD_SOC * slope_v
        return min(slope_v, rise_v / (reach + LEAST_CHORD_SOC))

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
        return (1 + entry(x, self.at.impedance)) * self.new_overpotential_v(x)

    def new_overpotential_v(self, x: Floats) -> float:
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
def model_at(cell: CellType, interval: Interval, soc: float, current_a: float) -> CellModel:
    """With the tables read at this SOC, for this estimate of the true current."""
    tables, life, temperature_c = cell.tables, cell.life, interval.temperature_c
    noise = read_noise(tables.noise, temperature_c)
    hysteresis_v = read(tables.hysteresis, soc, temperature_c)
    model_error_v = read(tables.error, soc, temperature_c)
    error_size_v = noise.error_state_gain * model_error_v
    error_size_v += life.error_hysteresis_share * hysteresis_v
    if life.error_soc:
        error_size_v += life.error_soc * read_slope_v(tables.ocv, soc, temperature_c)
    return CellModel(
        cell.settings,
        life,
        cell.states,
        cell.at,
        interval,
        tables.ocv,
        read_circuit(tables.circuit, soc, temperature_c),
        noise,
        hysteresis_v,
        model_error_v,
        clip(_soc_per_a(cell.settings, interval, current_a) * abs(current_a), 0.0, 1.0),
        clip(abs(current_a) / cell.settings.quiet_current_a - 1, 0.0, 1.0),
        error_size_v,
    )


@inlined
def model_over(cell: CellType, interval: Interval, x: Floats) -> CellModel:
    """With the tables read at the SOC to which the interval takes `x`."""
    soc = next_soc(cell.settings, cell.at, interval, x)
    return model_at(cell, interval, soc, _current_a(cell.at, interval, x))


@part
def start_state(
    cell: CellType, now: Interval, voltage_v: float, soc: float, x: Floats, sigma: Floats
) -> None:
    """Each state's mean and sigma at a start. `x` keeps its parameters and sensor biases."""
    at, current_a, limit_v = cell.at, _current_a(cell.at, now, x), cell.settings.limit_v
    model = model_at(cell, now, soc, 0.0)
    per_a_ohm, unseen_v = read_start(cell.tables.start, now.temperature_c)
    for i in range(len(x)):
        state, pair = cell.states[i], i - at.rc1
        x[i] = x[i] if state.survives_restart else 0.0
        sigma[i] = model.steady_sigma(x, i) if i == at.resistance else state.sigma
        if 0 <= pair < cell.settings.rc_pairs:
            x[i] = clip(per_a_ohm[pair] * current_a, -limit_v, limit_v)
            variance = x[i] ** 2 + unseen_v[pair] ** 2 + model.noise.rc_noise_v**2
            sigma[i] = min(math.sqrt(variance), state.max_sigma / 2)
    if at.polarisation >= 0:  # it stands for what is not known of all the RC voltages
        state, life = cell.states[at.polarisation], cell.life
        most_v = math.sqrt(unseen_v[0] ** 2 + unseen_v[1] ** 2 + unseen_v[2] ** 2)
        most_v = min(most_v, state.max_sigma / 2)
        possible_v = life.unseen_per_v * (life.max_voltage_v - voltage_v)
        left_v = clip(possible_v, life.least_unseen_share * most_v, most_v)
        variance = model.rc_sum_v(x) ** 2 + state.sigma**2 + left_v**2
        sigma[at.polarisation] = min(math.sqrt(variance), state.max_sigma / 2)
    x[SOC] = clip(soc, 0.0, 1.0)
