"""Singular and broken covariances, and the square-root forms."""

from itertools import product

import numpy as np
import pytest

from bms_core import Estimator, Status
from bms_core.reference.cell.plain import STEPS_PER_FACTORISATION
from cells import config_for, drive, rich_cell, samples

DENSE = ["ekf", "ukf", "cdkf", "dual-ekf", "dual-ukf", "joint-ekf", "joint-ukf"]
ROOTED = ["sr-spkf", "dual-sr-spkf"]
FIRST, REST = slice(100), slice(100, None)


@pytest.fixture(scope="module")
def log():
    return drive(config_for())


def started(log, name, **keys):
    estimator = Estimator(config_for(filter=name, **keys), soc0=0.7)
    estimator.run(*samples(log, FIRST))
    return estimator


def halves(estimator):
    """The first cell's Kalman filters: a dual filter has two."""
    kf = estimator._filter.kf
    return [kf.states, kf.parameters] if hasattr(kf, "states") else [kf.kf]


def matrix(kf):
    return kf.P if hasattr(kf, "P") else kf.L


def freeze(kf, at, value):
    matrix(kf)[at, :] = matrix(kf)[:, at] = 0.0
    kf.x[at] = value


def repairs(out):
    return np.flatnonzero(out.status[:, 0] & Status.COVARIANCE_REPAIRED)


def last_error(out, log):
    return abs(out.soc[-1, 0] - log.true_soc[-1, 0])


@pytest.mark.parametrize("name", DENSE + ROOTED)
def test_a_state_without_noise_only_grows_surer(log, name):
    tuning = {"current_bias_noise_c_per_sqrt_h": 0.0}
    estimator = started(log, name, bias={"current": True}, tuning=tuning)
    at = estimator._model.index("current_bias")
    sigmas = []
    for start in range(100, 1500, 100):
        assert not estimator.run(*samples(log, slice(start, start + 100))).status.any()
        sigmas.append(halves(estimator)[0].covariance(at, at) ** 0.5)
    assert np.all(np.diff(sigmas) < 0)


@pytest.mark.parametrize("name", DENSE + ROOTED)
def test_a_frozen_state_stays_put_while_the_others_work(log, name):
    tuning = {"current_bias_noise_c_per_sqrt_h": 0.0}
    estimator = started(log, name, bias={"current": True}, tuning=tuning)
    at = estimator._model.index("current_bias")
    freeze(halves(estimator)[0], at, 0.001)
    if name.startswith("dual"):  # nor may it follow the parameters
        estimator._filter.kf.D[at] = 0.0
    out = estimator.run(*samples(log, REST))
    assert np.all(out["current_bias_a"] == 0.001)
    assert not out.status.any()
    assert last_error(out, log) < 0.005


@pytest.mark.parametrize("name", ["dual-ekf", "dual-sr-spkf", "joint-ukf"])
def test_a_frozen_parameter_stays_put(log, name):
    estimator = started(log, name, tuning={"capacity_noise_per_sqrt_h": 0.0})
    freeze(halves(estimator)[-1], -2, 0.0)  # capacity is last but for r0
    out = estimator.run(*samples(log, REST))
    assert np.all(out["capacity_ah"] == 3.0)
    assert np.ptp(out["r0_ohm"]) > 0
    assert not out.status.any()


@pytest.mark.parametrize("name", ["ukf", "dual-ukf", "joint-ukf"])
@pytest.mark.parametrize("ukf", [{"alpha": 0.1}, {"alpha": 0.001}, {"kappa": -2.0, "beta": 0.0}])
def test_a_negative_centre_weight_does_no_harm(log, name, ukf):
    estimator = Estimator(config_for(filter=name, ukf=ukf), soc0=0.7)
    assert halves(estimator)[0].points.Wm[0] < 0
    out = estimator.run(*samples(log))
    assert not repairs(out).size
    assert last_error(out, log) < min(0.005, 3 * out.soc_sigma[-1, 0])


def negative_variance(p):
    p[0, 0] = -1e-3


def impossible_correlation(p):
    p[0, 1] = p[1, 0] = 0.01


def not_a_number(p):
    p[1, 1] = np.nan


def negative_last_variance(p):
    p[-1, -1] = -1.0


def slight_excess_correlation(p):
    p[1, 2] = p[2, 1] = 2 * np.sqrt(p[1, 1] * p[2, 2])


HIDDEN = [slight_excess_correlation]  # every variance looks sound, so only a factorisation tells


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        *product(DENSE, [negative_variance, impossible_correlation, negative_last_variance]),
        *product(DENSE + ROOTED, [not_a_number]),
        *product(DENSE, [slight_excess_correlation]),
    ],
)
def test_a_broken_covariance_is_repaired_and_flagged(log, name, damage):
    estimator = started(log, name)
    damage(matrix(halves(estimator)[-(damage is negative_last_variance)]))
    out = estimator.run(*samples(log, REST))
    (repaired,) = repairs(out)
    assert repaired < (STEPS_PER_FACTORISATION if damage in HIDDEN else 1)
    assert np.isfinite(out.soc_sigma).all()
    assert last_error(out, log) < 0.01
    if name in DENSE:
        assert all(np.linalg.eigvalsh(kf.P).min() > 0 for kf in halves(estimator))


def test_the_covariance_is_factorised_at_the_same_steps_however_the_log_is_cut(log):
    whole, pieces = started(log, "ekf"), started(log, "ekf")
    for estimator in (whole, pieces):
        slight_excess_correlation(halves(estimator)[0].P)
    expected = whole.run(*samples(log, slice(100, 170))).status
    found = [pieces.run(*samples(log, slice(k, k + 7))).status for k in range(100, 170, 7)]
    assert np.array_equal(np.concatenate(found), expected)
    assert np.flatnonzero(expected).tolist() == [4 * STEPS_PER_FACTORISATION - 100]


@pytest.mark.parametrize(("rooted", "plain"), [("sr-spkf", "cdkf"), ("dual-sr-spkf", "dual-ukf")])
def test_square_root_forms_agree_with_the_plain_ones(rooted, plain):
    config = config_for(rich_cell(), filter=rooted, bias={"current": True})
    log = drive(config, capacity_scale=0.9, resistance_scale=1.2, ambient_c=10.0)
    estimator = Estimator(config, soc0=0.6)
    # These make the unscented points and weights those of central differences.
    ukf = {"alpha": 1.0, "beta": 0.0, "kappa": 3.0 - estimator._model.state_filter_size}
    expected = Estimator(config.replace(filter=plain, ukf=ukf), soc0=0.6).run(*samples(log))
    for key, values in estimator.run(*samples(log)).items():
        np.testing.assert_allclose(values, expected[key], rtol=1e-8, atol=1e-10, err_msg=key)
