"""The default filter of docs/model.md, written again from the cell file and run by filterpy."""

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from oracle import Circuit, differences

ERRORS = ["error", "resistance", "polarisation"]
CORRECTED = ["soc", "current_bias", "capacity", "impedance", "voltage_bias", *ERRORS, "hysteresis"]


class LifeCircuit(Circuit):
    """The RC voltages and the misfit are held outside the state vector."""

    def __init__(self, config, current_a, temperature_c, soc, rc_v, misfit_v):
        names = CORRECTED[: None if config.cell.hysteresis else -1]
        super().__init__(config, names, current_a, temperature_c, soc)
        self.config, self.life, self.rc_v, self.misfit_v = config, self.cell.life, rc_v, misfit_v
        self.mean_ocv_v = self.ocv()[1].mean()

    def kept(self, time_s):
        return np.exp(-self.dt_s / time_s)

    def shares_kept(self):
        return {
            "voltage_bias": self.kept(30 * 86400),
            "error": np.exp(-self.moved / self.life.error_span_soc),
            "resistance": self.kept(self.life.resistance_time_s),
            "polarisation": self.kept(self.life.polarisation_time_s),
        }

    def f(self, x):
        moved = dict(zip(self.names, super().f(x), strict=True))
        moved |= {name: kept * self.named(x)[0][name] for name, kept in self.shares_kept().items()}
        return np.array(list(moved.values()))

    def named(self, x):
        x, current_a = super().named(x)
        return x | {f"rc{n}": 0.0 for n in self.pairs}, current_a

    def steady_sigmas(self):
        life, sensors, error = self.life, self.config.sensors, self.cell.model_error
        typical_v = np.interp(
            0.6,
            error.soc,
            [
                np.interp(25, error.temperature_c, column)
                for column in np.transpose(error.voltage_v)
            ],
        )
        return {
            "voltage_bias": np.hypot(
                sensors.voltage_offset_v / 2, life.lasting_error_gain * typical_v
            ),
            "error": 1.0,
            "resistance": life.resistance_error_gain * self.model_error_v() / self.mean_ocv_v,
            "polarisation": 2.8e-4 * self.mean_ocv_v
            + life.polarisation_gain * abs(self.misfit_v)
            + life.polarisation_share * abs(sum(self.rc_v)),
            "hysteresis": life.hysteresis_sigma,
        }

    def Q(self, x):
        life, hours, cycles = self.life, self.dt_s / 3600, self.moved / 2
        excess_v = max(abs(self.misfit_v) - life.misfit_limit * self.model_error_v(), 0)
        doubt = min(excess_v / (0.2 * self.mean_ocv_v), 0.25)
        growth = np.sqrt(2) * 0.15 * np.clip(self.named(x)[0]["capacity"], 0, 0.1)
        variances = {
            "soc": life.soc_noise_per_sqrt_h**2 * hours
            + life.soc_noise_per_sqrt_cycle**2 * cycles
            + doubt**2 * self.dt_s / 600,
            "current_bias": (0.02 * self.cell.capacity_ah / 100) ** 2 * hours,
            "capacity": (life.capacity_noise_per_sqrt_cycle + growth) ** 2 * cycles,
            "impedance": life.impedance_noise_per_sqrt_cycle**2 * cycles,
        }
        kept = self.shares_kept() | {"hysteresis": np.exp(-self.hysteresis_rate(2) * self.moved)}
        variances |= {
            name: s**2 * (1 - kept[name] ** 2) for name, s in self.steady_sigmas().items()
        }
        return np.diag([variances[name] for name in self.names])

    def overpotential_v(self, x):
        """The plain circuit's ohmic and kinetic drop, and the RC voltages, on a worn cell."""
        (x, current_a), impedance = self.named(x), self.cell.impedance
        ohm = self.read(impedance, impedance.r0_charge_ohm if current_a < 0 else impedance.r0_ohm)
        knee = np.hypot(1, current_a / impedance.kinetic_current_a)
        ohm += self.read(impedance, impedance.r_kinetic_ohm) / knee
        return (1 + x["impedance"]) * (ohm * current_a + sum(self.rc_v))

    def h(self, x):
        life, named, law = self.life, self.named(x)[0], self.cell.hysteresis
        half_gap_v = self.read(law, law.voltage_v) if law else 0.0
        error_v = life.error_state_gain * self.model_error_v()
        error_v += (
            life.error_soc * self.ocv_slope_v(self.soc) + life.error_hysteresis_share * half_gap_v
        )
        voltage_v = self.on_ocv_axes(self.ocv()[1], named["soc"]) + half_gap_v * named["hysteresis"]
        voltage_v += error_v * named["error"] + named["polarisation"] + named["voltage_bias"]
        return np.array([voltage_v - (1 + named["resistance"]) * self.overpotential_v(x)])

    def H(self, x):
        """The OCV's slope gives way to the flatter chord while SOC is unsure."""
        H = super().H(x)
        H[0, 0] = self.flatter_slope_v(x[0])
        return H

    def flatter_slope_v(self, soc):
        reach = (
            2.5
            * max(self.soc_sigma - 0.03, 0)
            * np.interp(soc, [0.03, 0.08, 0.85, 0.9], [0, 1, 1, 0])
        )
        ocv_v = [self.on_ocv_axes(self.ocv()[1], soc + side * reach) for side in (-1, 0, 1)]
        slopes_v = self.ocv_slope_v(soc), np.diff(ocv_v).min() / max(reach, 1e-12)
        return min(slopes_v[0], np.average(slopes_v, weights=[0.01, reach]))

    def R(self, x, soc_variance):
        life = self.life
        white_v = [
            3e-4 * self.mean_ocv_v,
            life.error_noise_gain * self.model_error_v(),
            life.overpotential_noise_gain * self.overpotential_v(x),
            life.slope_error * self.flatter_slope_v(x[0]) * np.sqrt(soc_variance),
        ]
        return np.sum(np.square(white_v)) / self.dt_s + self.config.sensors.voltage_noise_v**2

    def start(self, soc0, voltage_v):
        """Sets the RC voltages, and gives the states' sigmas."""
        life, impedance, capacity_ah = self.life, self.cell.impedance, self.cell.capacity_ah
        r_ohm = np.array([self.read(impedance, pair.r_ohm) for pair in impedance.rc])
        self.rc_v = self.measured_a * r_ohm / [2 + pair.tau_s / 60 for pair in impedance.rc]
        self.soc = soc0
        steady, at_1c_v = self.steady_sigmas(), np.linalg.norm(capacity_ah * r_ohm)
        below_limit_v = self.cell.limits.max_voltage_v - voltage_v
        unseen_v = np.clip(below_limit_v / 4, life.initial_load_c * at_1c_v, 0.7 * at_1c_v)
        sigmas = steady | {
            "soc": min(self.cell.tuning.initial_soc_sigma, 0.3),
            "current_bias": capacity_ah / 200,
            "capacity": np.hypot(life.capacity_sigma, 0.01),
            "impedance": life.impedance_sigma,
            "polarisation": np.linalg.norm([unseen_v, self.rc_v.sum(), 2.8e-4 * self.mean_ocv_v]),
            "hysteresis": 1.0,
        }
        return np.array([sigmas[name] for name in self.names])


def run_life_filterpy(config, soc0, current_a, voltage_v, temperature_c):
    """SOC and its sigma after each step, for the default sensors and a SOC within 0 to 1."""
    model = LifeCircuit(config, current_a[0], temperature_c[0], 0.5, None, 0.0)
    sigma, kf, found = (
        model.start(soc0, voltage_v[0]),
        ExtendedKalmanFilter(len(model.names), 1),
        [],
    )
    kf.x, kf.P = soc0 * np.eye(len(sigma))[0], np.diag(sigma**2)
    for amps, volts, celsius in zip(current_a, voltage_v, temperature_c, strict=True):
        model = LifeCircuit(config, amps, celsius, kf.x[0], model.rc_v, model.misfit_v)
        model.moved, model.soc_sigma = 0.0, np.sqrt(kf.P[0, 0])
        model.settle_on(kf.x)
        kf.Q, kf.F = model.Q(kf.x), differences(model.f, kf.x)
        lags = model.lags(amps - kf.x[1], 0.0)
        rc_lags = zip(model.rc_v, (lags[f"rc{n}"] for n in model.pairs), strict=True)
        model.rc_v = [kept * rc_v + (1 - kept) * target_v for rc_v, (kept, target_v, _) in rc_lags]
        kf.predict_x = lambda _, model=model: setattr(kf, "x", model.f(kf.x))
        kf.predict()

        circuit_alone = np.where(np.isin(model.names, ERRORS), 0, kf.x)
        kept = model.kept(model.life.misfit_time_s)
        model.misfit_v = kept * model.misfit_v + (1 - kept) * (volts - model.h(circuit_alone)[0])
        kf.update(np.array([volts]), model.H, model.h, model.R(kf.x, kf.P[0, 0]))
        kf.x[len(CORRECTED) - 1 :] = kf.x[len(CORRECTED) - 1 :].clip(-1, 1)
        found.append((kf.x[0], np.sqrt(kf.P[0, 0])))
    return np.transpose(found)
