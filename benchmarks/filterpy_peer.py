"""The tests' plain cell in filterpy, written to be as quick as filterpy allows."""

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter


class FilterpyPeer:
    def __init__(self, config, soc0, first_current_a):
        cell, dt_s = config.effective_cell(), config.dt_s
        tuning, grid = cell.tuning, cell.ocv.grid()
        self._soc, self._ocv_v = grid.soc, grid.columns["voltage_v"][0]
        sides = np.pad(np.diff(self._ocv_v) / np.diff(self._soc), 1, mode="edge")
        self._slope_v = 2 / (1 / sides[:-1] + 1 / sides[1:])
        self._r0_ohm = cell.impedance.r0_ohm
        r_ohm, tau_s = np.array([(pair.r_ohm, pair.tau_s) for pair in cell.impedance.rc]).T
        kept = np.exp(-dt_s / tau_s)
        self._f = np.diag([1, *kept])
        self._b = np.array([-dt_s / 3600 / cell.capacity_ah, *(r_ohm * (1 - kept))])
        self._ukf = config.filter != "ekf"
        if self._ukf:
            points = MerweScaledSigmaPoints(
                3, config.ukf.alpha, config.ukf.beta, config.ukf.kappa or 0
            )
            self.filter = UnscentedKalmanFilter(3, 1, dt_s, self._voltage, self._advance, points)
        else:
            self.filter = ExtendedKalmanFilter(3, 1)
            self.filter.F, self.filter.B = self._f, self._b
        start_v = first_current_a * r_ohm / (2 + tau_s / 60)
        unseen_v = tuning.initial_load_c * cell.capacity_ah * r_ohm
        rc_variance = start_v**2 + unseen_v**2 + tuning.rc_noise_v**2
        soc_variance = tuning.soc_noise_per_sqrt_h**2 * dt_s / 3600
        self.filter.x = np.array([soc0, *start_v])
        self.filter.P = np.diag([tuning.initial_soc_sigma**2, *rc_variance])
        self.filter.Q = np.diag([soc_variance, *(tuning.rc_noise_v**2 * (1 - kept**2))])
        self.filter.R = np.array([[tuning.voltage_noise_v**2 / dt_s]])

    def _advance(self, x, dt, current_a):
        return self._f @ x + self._b * current_a

    def _voltage(self, x, current_a):
        ocv_v = np.interp(x[0], self._soc, self._ocv_v)
        return np.array([ocv_v - x[1] - x[2] - self._r0_ohm * current_a])

    def _jacobian(self, x):
        return np.array([[np.interp(x[0], self._soc, self._slope_v), -1, -1]])

    def step(self, current_a, voltage_v):
        kf, measured = self.filter, np.array([voltage_v])
        if self._ukf:
            kf.predict(current_a=current_a)
            # filterpy would reuse the points from before the process noise was added.
            kf.sigmas_f = kf.points_fn.sigma_points(kf.x, kf.P)
            kf.update(measured, current_a=current_a)
        else:
            kf.predict(current_a)
            kf.update(measured, self._jacobian, self._voltage, hx_args=current_a)
        return kf.x[0], np.sqrt(kf.P[0, 0])
