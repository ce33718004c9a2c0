"""The model of docs/model.md, written again from the cell file alone, and run by filterpy.

It takes nothing from the estimator, so it shares none of its mistakes.
"""

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter


def look_up(section, table, soc, temperature_c):
    """A number, a list over one axis, or rows by temperature."""
    table, socs = np.array(table, float), getattr(section, "soc", None)
    if table.ndim and socs:
        table = np.array([np.interp(soc, socs, row) for row in np.atleast_2d(table)])
    return (
        table.item() if table.size == 1 else np.interp(temperature_c, section.temperature_c, table)
    )


def differences(function, x, step=1e-6):
    """The Jacobian, by central differences."""
    columns = [(function(x + d) - function(x - d)) / (2 * step) for d in step * np.eye(len(x))]
    return np.transpose(columns)


class Circuit:
    """f, h, Q and R for one step, with the tables read at one SOC."""

    def __init__(self, config, names, current_a, temperature_c, soc):
        self.cell, self.dt_s, self.names = config.effective_cell(), config.dt_s, names
        self.measured_a, self.temperature_c, self.soc = current_a, temperature_c, soc
        self.pairs = dict(enumerate(self.cell.impedance.rc, 1))
        self.quiet_a = max(self.cell.capacity_ah / 100, 4 * config.sensors.current_noise_a)

    def read(self, section, table):
        return look_up(section, table or 0.0, self.soc, self.temperature_c)

    def tuning(self, name):
        return self.read(self.cell.tuning, getattr(self.cell.tuning, name))

    def hysteresis_rate(self, gap):
        law = self.cell.hysteresis
        return law.rate_per_soc / np.hypot(1, gap / (law.gap_limit or np.inf)) if law else 0.0

    def loudness_at(self, current_a):
        return np.interp(abs(current_a) / self.quiet_a, [1, 2], [0, 1])

    def settle_on(self, x):
        """Fix what f and h take as constants, at the estimate."""
        current_a, cell = self.named(x)[1], self.cell
        self.loudness = self.loudness_at(current_a)
        stored_a = current_a * (cell.coulombic_efficiency if current_a < 0 else 1)
        self.drawn = stored_a * self.dt_s / 3600 / cell.capacity_ah
        self.soc = self.f(x)[0]

    def named(self, x):
        absent = ["current_bias", "resistance", "hysteresis", "error", "capacity", "r0"]
        x = dict.fromkeys(absent, 0.0) | dict(zip(self.names, x, strict=True))
        return x, self.measured_a - x["current_bias"]

    def lags(self, current_a, hysteresis):
        """By state: the share that a step keeps, the target and the steady sigma."""
        cell, tuning, impedance = self.cell, self.cell.tuning, self.cell.impedance
        side = -np.sign(current_a)
        moved = self.loudness * abs(current_a) * self.dt_s / 3600 / cell.capacity_ah
        kept = np.exp(-self.hysteresis_rate(side - hysteresis) * moved)
        lags = {
            "hysteresis": (kept, side, tuning.hysteresis_sigma),
            "error": (np.exp(-self.dt_s / tuning.error_time_s), 0.0, 1.0),
            "resistance": (
                np.exp(-self.dt_s / tuning.resistance_time_s),
                0.0,
                self.tuning("resistance_sigma"),
            ),
        }
        for n, pair in self.pairs.items():
            kept = np.exp(-self.dt_s * self.read(impedance, (1 / np.array(pair.tau_s)).tolist()))
            target_v = self.read(impedance, pair.r_ohm) * current_a
            lags[f"rc{n}"] = kept, target_v, self.tuning("rc_noise_v")
        return lags

    def f(self, x):
        x, current_a = self.named(x)
        stored = current_a * (self.cell.coulombic_efficiency if current_a < 0 else 1)
        x["soc"] -= (1 + x["capacity"]) * stored * self.dt_s / 3600 / self.cell.capacity_ah
        for name, (kept, target, _) in self.lags(current_a, x["hysteresis"]).items():
            x[name] = kept * x[name] + (1 - kept) * target
        return np.array([x[name] for name in self.names])

    def Q(self, x):
        tuning, hours = self.cell.tuning, self.dt_s / 3600
        variances = {
            "soc": self.tuning("soc_noise_per_sqrt_h") ** 2 * hours,
            "capacity": tuning.capacity_noise_per_sqrt_h**2 * hours,
            "r0": tuning.impedance_noise_per_sqrt_h**2 * hours,
            "current_bias": (tuning.current_bias_noise_c_per_sqrt_h * self.cell.capacity_ah) ** 2
            * hours,
        }
        for name, (kept, _, sigma) in self.lags(0.0, 0.0).items():
            if name == "hysteresis":
                kept = np.exp(-self.hysteresis_rate(2) * abs(self.drawn))
            variances[name] = sigma**2 * (1 - kept**2)
        return np.diag([variances[name] for name in self.names])

    def model_error_v(self):
        error = self.cell.model_error
        return self.read(error, error.voltage_v) if error else 0.01

    def ocv(self):
        """Its breakpoints, and its rows by temperature."""
        ocv = self.cell.ocv
        if ocv.polynomial_v:
            socs = np.linspace(0, 1, 101)
            return socs, np.polyval(ocv.polynomial_v[::-1], socs)[None]
        return np.array(ocv.soc), np.atleast_2d(ocv.voltage_v)

    def on_ocv_axes(self, rows, soc):
        by_temperature = [np.interp(soc, self.ocv()[0], row) for row in rows]
        return np.interp(self.temperature_c, self.cell.ocv.temperature_c or [0], by_temperature)

    def ocv_slope_v(self, soc):
        """At each breakpoint, the harmonic mean of the segments either side."""
        socs, rows = self.ocv()
        sides = np.pad(np.diff(rows) / np.diff(socs), ((0, 0), (1, 1)), mode="edge") + 1e-30
        return self.on_ocv_axes(2 / (1 / sides[:, :-1] + 1 / sides[:, 1:]), soc)

    def drop_v(self, current_a):
        impedance = self.cell.impedance
        ohm = self.read(impedance, (current_a < 0 and impedance.r0_charge_ohm) or impedance.r0_ohm)
        if impedance.r_kinetic_ohm:
            knee = np.hypot(1, current_a / impedance.kinetic_current_a)
            ohm += self.read(impedance, impedance.r_kinetic_ohm) / knee
        return ohm * current_a

    def h(self, x):
        (x, current_a), cell = self.named(x), self.cell
        scale = 1 + x["resistance"]
        voltage_v = self.on_ocv_axes(self.ocv()[1], x["soc"])
        voltage_v -= (1 + x["r0"] if "r0" in self.names else scale) * self.drop_v(current_a)
        voltage_v -= scale * sum(x[f"rc{n}"] for n in self.pairs)
        if cell.hysteresis:
            voltage_v += x["hysteresis"] * self.read(cell.hysteresis, cell.hysteresis.voltage_v)
        return np.array(
            [voltage_v + x["error"] * self.tuning("error_state_gain") * self.model_error_v()]
        )

    def H(self, x):
        H = differences(self.h, x)
        H[0, 0] = self.ocv_slope_v(x[0])
        return H

    def R(self, soc, soc_variance):
        white_v = self.tuning("error_noise_gain") * self.model_error_v()
        slope_v = self.cell.tuning.slope_error * self.ocv_slope_v(soc)
        return (
            self.tuning("voltage_noise_v") ** 2 + white_v**2 + slope_v**2 * soc_variance
        ) / self.dt_s

    def start(self, soc0):
        """The mean and the sigma of each state."""
        tuning, impedance = self.cell.tuning, self.cell.impedance
        starts = {
            "soc": (soc0, tuning.initial_soc_sigma),
            "current_bias": (0.0, tuning.current_bias_sigma_c * self.cell.capacity_ah),
            "resistance": (0.0, self.tuning("resistance_sigma")),
            "hysteresis": (0.0, 1.0),
            "error": (0.0, 1.0),
            "capacity": (0.0, tuning.capacity_sigma),
            "r0": (0.0, tuning.impedance_sigma),
        }
        for n, pair in self.pairs.items():
            r_ohm, tau_s = (self.read(impedance, table) for table in (pair.r_ohm, pair.tau_s))
            mean_v = self.measured_a * r_ohm / (2 + tau_s / 60)
            unseen_v = tuning.initial_load_c * self.cell.capacity_ah * r_ohm
            starts[f"rc{n}"] = mean_v, np.linalg.norm([mean_v, unseen_v, self.tuning("rc_noise_v")])
        return np.transpose([starts[name] for name in self.names])


def state_names(config):
    """In the estimator's order, on which a Cholesky factor's sigma points depend."""
    cell = config.effective_cell()
    present = {
        "soc": True,
        "current_bias": config.bias.current,
        "resistance": np.any(cell.tuning.resistance_sigma),
        **{f"rc{n + 1}": True for n in range(len(cell.impedance.rc))},
        "hysteresis": cell.hysteresis,
        "error": np.any(cell.tuning.error_state_gain),
        **dict.fromkeys(["capacity", "r0"], config.filter.startswith("joint")),
    }
    return [name for name, is_on in present.items() if is_on]


def run_filterpy(config, soc0, current_a, voltage_v, temperature_c):
    """SOC and its sigma after each step."""
    names, is_ekf = state_names(config), config.filter.endswith("ekf")
    size, ukf = len(names), config.ukf
    kf = ExtendedKalmanFilter(size, 1)
    if not is_ekf:
        kappa = 3 - size if ukf.kappa is None else ukf.kappa
        points = MerweScaledSigmaPoints(size, ukf.alpha, ukf.beta, kappa)
        kf = UnscentedKalmanFilter(size, 1, config.dt_s, None, None, points)
    kf.x, sigma = Circuit(config, names, current_a[0], temperature_c[0], 0.5).start(soc0)
    kf.P, found = np.diag(sigma**2), []
    limits = np.array([1.0 if name == "hysteresis" else np.inf for name in names])
    for amps, volts, celsius in zip(current_a, voltage_v, temperature_c, strict=True):
        model = Circuit(config, names, amps, celsius, kf.x[0])
        model.settle_on(kf.x)
        kf.Q = model.Q(kf.x)
        if is_ekf:
            kf.F = differences(model.f, kf.x)
            kf.predict_x = lambda _, model=model: setattr(kf, "x", model.f(kf.x))
            kf.predict()
            kf.update(np.array([volts]), model.H, model.h, model.R(kf.x[0], kf.P[0, 0]))
        else:
            kf.predict(fx=lambda x, _, model=model: model.f(x))
            kf.x = np.clip(kf.x, -limits, limits)
            # filterpy would reuse the points from before the process noise was added.
            kf.sigmas_f = kf.points_fn.sigma_points(kf.x, kf.P)
            kf.update(np.array([volts]), model.R(kf.x[0], kf.P[0, 0]), hx=model.h)
        kf.x = np.clip(kf.x, -limits, limits)
        found.append((kf.x[0], np.sqrt(kf.P[0, 0])))
    return np.transpose(found)
