"""The default filter of docs/model.md, written again from the cell file and run by filterpy.

The estimator keeps running sums and chains its Jacobians by hand. This keeps each step since the
last turn, and differentiates a replay of them.
"""

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from oracle import Circuit, differences

ERRORS = ["error", "resistance", "polarisation"]
CORRECTED = ["soc", "current_bias", "capacity", "impedance", "voltage_bias", *ERRORS, "hysteresis"]
SOC, BIAS, CAPACITY = range(3)
TURN_S = 4.8
STEP = 1e-5  # of the differences; with less their rounding shows, and with more the curvature


class LifeCircuit(Circuit):
    """One step. The RC voltages are held outside the state vector."""

    def __init__(self, config, current_a, temperature_c, soc):
        names = CORRECTED[: None if config.cell.hysteresis else -1]
        super().__init__(config, names, current_a, temperature_c, soc)
        self.sensors, self.life = config.sensors, self.cell.life
        self.mean_ocv_v = self.ocv()[1].mean()

    def named(self, x):
        x, current_a = super().named(x)
        return x | {f"rc{n}": 0.0 for n in self.pairs}, current_a

    def counted(self, x):
        """Only SOC and the hysteresis move between turns."""
        return np.where(np.isin(self.names, ["soc", "hysteresis"]), self.f(x), x)

    def relaxed(self, rc_v, current_a):
        lags = self.lags(current_a, 0.0)
        kept, target_v, _ = np.transpose([lags[f"rc{n}"] for n in self.pairs])
        return kept * rc_v + (1 - kept) * target_v

    def sudden_ohm(self):
        impedance = self.cell.impedance
        tables = impedance.r0_ohm, impedance.r_kinetic_ohm, impedance.rc[0].r_ohm
        return sum(self.read(impedance, table) for table in tables)

    def steady_sigmas(self, rc_v, misfit_v):
        life, error = self.life, self.cell.model_error
        at_25_v = [np.interp(25, error.temperature_c, row) for row in np.transpose(error.voltage_v)]
        lasting_v = life.lasting_error_gain * np.interp(0.6, error.soc, at_25_v)
        return {
            "voltage_bias": np.hypot(self.sensors.voltage_offset_v / 2, lasting_v),
            "error": 1.0,
            "resistance": life.resistance_error_gain * self.model_error_v() / self.mean_ocv_v,
            "polarisation": 2.8e-4 * self.mean_ocv_v
            + life.polarisation_gain * abs(misfit_v)
            + life.polarisation_share * abs(sum(rc_v)),
            "hysteresis": life.hysteresis_sigma,
        }

    def voltage_v(self, x, overpotential_v):
        life, x, law = self.life, self.named(x)[0], self.cell.hysteresis
        half_gap_v = self.read(law, law.voltage_v) if law else 0.0
        error_v = life.error_state_gain * self.model_error_v()
        error_v += life.error_soc * self.ocv_slope_v(self.soc)
        error_v += life.error_hysteresis_share * half_gap_v
        voltage_v = self.on_ocv_axes(self.ocv()[1], x["soc"]) + half_gap_v * x["hysteresis"]
        voltage_v += error_v * x["error"] + x["polarisation"] + x["voltage_bias"]
        return voltage_v - (1 + x["resistance"]) * (1 + x["impedance"]) * overpotential_v

    def flatter_slope_v(self, soc_sigma):
        """The OCV's slope gives way to the flatter chord while SOC is unsure."""
        inside = np.interp(self.soc, [0.03, 0.08, 0.85, 0.9], [0, 1, 1, 0])
        reach = 2.5 * max(soc_sigma - 0.03, 0) * inside
        ocv_v = [self.on_ocv_axes(self.ocv()[1], self.soc + side * reach) for side in (-1, 0, 1)]
        slopes_v = self.ocv_slope_v(self.soc), np.diff(ocv_v).min() / max(reach, 1e-12)
        return min(slopes_v[0], np.average(slopes_v, weights=[0.01, reach]))

    def start(self, soc0, voltage_v):
        """The RC voltages, and the states' sigmas."""
        life, impedance, capacity_ah = self.life, self.cell.impedance, self.cell.capacity_ah
        r_ohm = np.array([self.read(impedance, pair.r_ohm) for pair in impedance.rc])
        rc_v = self.measured_a * r_ohm / [2 + pair.tau_s / 60 for pair in impedance.rc]
        self.soc = soc0
        at_1c_v = np.linalg.norm(capacity_ah * r_ohm)
        below_limit_v = self.cell.limits.max_voltage_v - voltage_v
        unseen_v = np.clip(below_limit_v / 4, life.initial_load_c * at_1c_v, 0.7 * at_1c_v)
        sigmas = self.steady_sigmas(rc_v, 0.0) | {
            "soc": min(self.cell.tuning.initial_soc_sigma, 0.3),
            "current_bias": capacity_ah / 200,
            "capacity": np.hypot(life.capacity_sigma, 0.01),
            "impedance": life.impedance_sigma,
            "polarisation": np.linalg.norm([unseen_v, rc_v.sum(), 2.8e-4 * self.mean_ocv_v]),
            "hysteresis": 1.0,
        }
        return rc_v, np.array([sigmas[name] for name in self.names])


class LifeFilter:
    def __init__(self, config, soc0, current_a, voltage_v, temperature_c):
        first = LifeCircuit(config, current_a, temperature_c, 0.5)
        self.rc_v, sigma = first.start(soc0, voltage_v)
        self.config, self.names, self.life = config, first.names, first.life
        self.kf = ExtendedKalmanFilter(len(sigma), 1)
        self.kf.x, self.kf.P = soc0 * np.eye(len(sigma))[SOC], np.diag(sigma**2)
        self.misfit_v = self.excitation_v = self.by_sag = 0.0
        self.begin_interval(temperature_c)
        self.first_overpotential_v = self.circuit.drop_v(current_a) + self.rc_v.sum()

    def begin_interval(self, temperature_c):
        """Until the next turn, the circuit is that of this SOC and temperature."""
        self.circuit = LifeCircuit(self.config, 0.0, temperature_c, self.kf.x[SOC])
        self.soc_sigma = max(np.sqrt(self.kf.P[SOC, SOC]), self.by_sag)
        self.steps, self.voltages_v, self.overpotentials_v = [], [], []

    def add_step(self, measured_a, voltage_v, temperature_c):
        step = LifeCircuit(self.config, measured_a, temperature_c, self.kf.x[SOC])
        step.settle_on(self.kf.x)
        self.circuit.loudness, current_a = step.loudness, measured_a - self.kf.x[BIAS]
        self.rc_v = self.circuit.relaxed(self.rc_v, current_a)
        self.steps.append(step)
        self.voltages_v.append(voltage_v)
        self.overpotentials_v.append(self.circuit.drop_v(current_a) + self.rc_v.sum())

    def replay(self, x):
        """The states after each step since the last turn."""
        return np.array([x := step.counted(x) for step in self.steps])

    def settle(self, measured_a, voltage_v, temperature_c):
        """A turn on the first sample, which counts as a second's worth, while no time passes."""
        self.now = LifeCircuit(self.config, 0.0, temperature_c, self.kf.x[SOC])
        self.path, self.length_s, self.drawn, self.loudness = self.kf.x[None], 1.0, 0.0, 0.0
        self.voltages_v, self.overpotentials_v = [voltage_v], [self.first_overpotential_v]
        self.end_turn(measured_a, temperature_c)

    def begin_turn(self):
        kf, temperature_c = self.kf, self.steps[-1].temperature_c
        self.path = self.replay(kf.x)
        self.now = LifeCircuit(self.config, 0.0, temperature_c, self.path[-1, SOC])
        self.length_s = len(self.steps) * self.config.dt_s
        self.drawn = sum(step.drawn for step in self.steps)
        self.loudness = self.now.loudness_at(
            self.drawn * self.now.cell.capacity_ah * 3600 / self.length_s
        )
        self.predict()
        self.misfit_v *= self.kept(self.life.misfit_time_s)

    def end_turn(self, current_a, temperature_c):
        self.current_a = current_a
        self.correct(self.path)
        self.begin_interval(temperature_c)

    def kept(self, time_s):
        return np.exp(-self.length_s / time_s)

    def predict(self):
        kf, life = self.kf, self.life
        kept = {
            "voltage_bias": self.kept(30 * 86400),
            "error": np.exp(-abs(self.drawn) / life.error_span_soc),
            "resistance": self.kept(life.resistance_time_s),
            "polarisation": self.kept(life.polarisation_time_s),
        }

        def f(x):
            return self.replay(x)[-1] * [kept.get(name, 1.0) for name in self.names]

        kf.F, kf.Q = differences(f, kf.x, STEP), self.Q(kept)
        kf.F[SOC, CAPACITY] *= self.loudness  # noise teaches no capacity
        # The offset counts in full, even on charge.
        kf.F[SOC, BIAS] = (1 + kf.x[CAPACITY]) * self.length_s / 3600 / self.now.cell.capacity_ah
        kf.predict_x = lambda _: setattr(kf, "x", f(kf.x))
        kf.predict()

    def Q(self, kept):
        now, life, hours, cycles = self.now, self.life, self.length_s / 3600, abs(self.drawn) / 2
        excess_v = max(abs(self.misfit_v) - life.misfit_limit * now.model_error_v(), 0)
        doubt = min(excess_v / (0.2 * now.mean_ocv_v), 0.25)
        miscount = now.sensors.current_noise_a * now.dt_s / 3600 / now.cell.capacity_ah
        variances = {
            "soc": life.soc_noise_per_sqrt_h**2 * hours
            + life.soc_noise_per_sqrt_cycle**2 * cycles
            + miscount**2 * len(self.steps)
            + doubt**2 * self.length_s / 600,
            "current_bias": (0.02 * now.cell.capacity_ah / 100) ** 2 * hours,
            "capacity": life.capacity_noise_per_sqrt_cycle**2 * cycles * self.loudness,
            "impedance": life.impedance_noise_per_sqrt_cycle**2 * cycles * self.loudness,
        }
        kept = kept | {"hysteresis": np.exp(-now.hysteresis_rate(2) * abs(self.drawn))}
        for name, sigma in now.steady_sigmas(self.rc_v, self.misfit_v).items():
            variances[name] = sigma**2 * (1 - kept[name] ** 2)
        return np.diag([variances[name] for name in self.names])

    def doubt_capacity(self, innovation_v):
        """A sag in a discharge widens the capacity, and each state by its regression on that."""
        P, error_v = self.kf.P, self.now.model_error_v()
        sag, surprise = -self.misfit_v / error_v, abs(innovation_v) / error_v
        hint = min(sag - 0.7, *(2 * self.life.misfit_limit - np.array([sag, surprise])))
        variance = np.interp(hint, [0, 3], [0, 0.51]) ** 2 * max(self.drawn, 0) * self.loudness
        regression = P[CAPACITY] / P[CAPACITY, CAPACITY]
        self.kf.P = P + variance * np.outer(regression, regression)

    def correct(self, path):
        """The measurement is the interval's mean voltage, with SOC taken to move evenly."""
        kf, now, count = self.kf, self.now, len(path)
        overpotential_v, voltage_v = np.mean(self.overpotentials_v), np.mean(self.voltages_v)
        to_mean = (path.mean(axis=0) - path[-1]) * np.isin(self.names, "hysteresis")
        slope_v = now.flatter_slope_v(self.soc_sigma)
        earlier_v = slope_v * np.linspace(0, self.drawn, count + 1)[:-1].mean()

        def h(x):
            return np.array([now.voltage_v(x + to_mean, overpotential_v) + earlier_v])

        self.doubt_capacity(voltage_v - h(kf.x)[0])
        circuit_alone = np.where(np.isin(self.names, ERRORS), 0, kf.x)
        share = 1 - self.kept(self.life.misfit_time_s)
        self.misfit_v += share * (voltage_v - h(circuit_alone)[0])
        sag_v = max(-self.misfit_v - 0.15 * now.model_error_v(), 0)
        self.by_sag = min(0.9 * sag_v / max(slope_v, 0.2 * now.mean_ocv_v), 0.02)
        # A backlash: the Jacobian's overpotential follows only what exceeds the current's noise.
        gap_v = overpotential_v - self.excitation_v
        play_v = self.circuit.sudden_ohm() * now.quiet_a
        self.excitation_v += np.sign(gap_v) * max(abs(gap_v) - play_v, 0)
        kf.update(np.array([voltage_v]), self.H, h, self.R(overpotential_v))
        kf.x[len(CORRECTED) - 1 :] = kf.x[len(CORRECTED) - 1 :].clip(-1, 1)

    def H(self, at):
        drop_v = self.circuit.drop_v

        def voltage_v(x):
            by_offset_v = drop_v(self.current_a + at[BIAS] - x[BIAS]) - drop_v(self.current_a)
            return np.array([self.now.voltage_v(x, self.excitation_v + by_offset_v)])

        H = differences(voltage_v, at, STEP)
        H[0, SOC] = self.now.flatter_slope_v(self.soc_sigma)
        return H

    def R(self, overpotential_v):
        now, life, worn = self.now, self.life, 1 + self.now.named(self.kf.x)[0]["impedance"]
        white_v = [
            3e-4 * now.mean_ocv_v,
            life.error_noise_gain * now.model_error_v(),
            life.overpotential_noise_gain * worn * overpotential_v,
            life.slope_error * now.flatter_slope_v(self.soc_sigma) * self.soc_sigma,
        ]
        ripple_v = now.sensors.current_noise_a * np.median(now.cell.impedance.r0_ohm)
        per_sample = now.sensors.voltage_noise_v**2 + ripple_v**2
        return (np.sum(np.square(white_v)) + per_sample * now.dt_s) / self.length_s


def run_life_filterpy(config, soc0, current_a, voltage_v, temperature_c):
    """SOC and its sigma after each step, for the default offsets and a SOC within 0 to 1."""
    turn_steps = max(TURN_S // config.dt_s, 1) if config.firmware.take_turns else 1
    first = max(int(1 / config.dt_s), 1) if turn_steps > 1 and config.dt_s < 1 else 0
    readings = current_a[0], voltage_v[0], temperature_c[0]
    life = LifeFilter(config, soc0, *readings)
    for _ in range(3 * (turn_steps > 1)):
        life.settle(*readings)
    if abs(life.kf.x[SOC] - soc0) < 0.06:
        life = LifeFilter(config, soc0, *readings)
    life.kf.x[BIAS] = 0.0  # settling leaves the string's offset alone
    found, waits = [], False
    for k, (measured_a, sample_v, sample_c) in enumerate(
        zip(current_a, voltage_v, temperature_c, strict=True)
    ):
        load_a = measured_a - life.kf.x[BIAS]  # a new offset counts from the step after
        if waits:
            life.end_turn(load_a, sample_c)
        life.add_step(load_a + life.kf.x[BIAS], sample_v, sample_c)
        soc, waits = life.replay(life.kf.x)[-1, SOC], k >= first and (k - first) % turn_steps == 0
        if waits:
            life.begin_turn()
        if turn_steps == 1:
            life.end_turn(load_a, sample_c)
            soc, waits = life.kf.x[SOC], False
        found.append((soc, life.soc_sigma))
    return np.transpose(found)
