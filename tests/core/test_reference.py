from typing import get_args

import numpy as np
import pytest

from bms_core import BmsError, Estimator, load_cell
from bms_core.estimator import discrete
from bms_core.estimator.filters import Filter
from cells import config_for, drive, plain_cell, rich_cell, samples

LINEAR = {"soc": [0.0, 1.0], "voltage_v": [3.1, 4.15]}


@pytest.mark.parametrize("name", ["ukf", "cdkf", "sr-spkf"])
def test_sigma_points_give_the_ekf_on_a_linear_model(name):
    cell = plain_cell(ocv=LINEAR, soc_noise_per_sqrt_h=0.02, initial_soc_sigma=0.1)
    log = drive(config_for(cell), soc0=0.6)
    ekf, other = (
        Estimator(config_for(cell, filter=f), 0.5).run(*samples(log)) for f in ("ekf", name)
    )
    assert other.soc == pytest.approx(ekf.soc, abs=1e-11)
    assert other.soc_sigma == pytest.approx(ekf.soc_sigma, rel=1e-9)


@pytest.mark.parametrize("learning", ["dual", "joint"])
def test_sigma_points_see_the_parameters_curvature_on_a_straight_ocv(learning):
    """The model is still a product of parameters and states, and exponential in 1 / tau."""
    cell = plain_cell(ocv=LINEAR, initial_soc_sigma=0.1)
    log = drive(config_for(cell), soc0=0.6, resistance_scale=1.3)
    adapt = {"parameters": ["capacity", "r1", "tau1"]}
    ekf, ukf = (
        Estimator(config_for(cell, filter=f"{learning}-{f}", adapt=adapt), 0.5).run(*samples(log))
        for f in ("ekf", "ukf")
    )
    assert np.abs(ukf.soc - ekf.soc).max() > 1e-6
    assert ukf.soc[-1] == pytest.approx(log.true_soc[-1], abs=3 * ukf.soc_sigma[-1, 0])


@pytest.mark.parametrize("name", [name for name in get_args(Filter) if name != "cc"])
def test_every_filter_finds_each_cell_from_a_wrong_start(name):
    config = config_for(rich_cell(), cells=3, filter=name)
    log = drive(config, soc0=[0.9, 0.7, 0.5], ambient_c=[25, 5, -10], hysteresis0=-1)
    found = Estimator(config, [0.4, 0.95, 0.5]).run(*samples(log))
    error = (found.soc - log.true_soc)[600:]
    assert np.abs(error).max() < 0.015
    assert np.all(np.abs(error) < 3 * found.soc_sigma[600:])
    assert not found.status.any()


def test_coulomb_counting_counts_and_grows_unsure():
    config = config_for(rich_cell(), filter="cc")
    log = drive(config)
    found = Estimator(config, 0.8).run(*samples(log))
    assert found.soc == pytest.approx(log.true_soc - 0.1, abs=1e-9)
    assert np.all(np.diff(found.soc_sigma[:, 0]) > 0)


def test_stepping_gives_what_a_run_gives():
    config = config_for(rich_cell(), cells=2, filter="dual-ukf", adapt={"every_steps": 7})
    log = drive(config, soc0=[0.9, 0.8])
    whole, stepper = Estimator(config).run(*samples(log, slice(200))), Estimator(config)
    for row in range(200):
        one = stepper.step(*samples(log, row))
        assert all(np.array_equal(one[name], whole[name][row]) for name in whole)


@pytest.mark.parametrize("name", ["life-ekf", "ekf"])
@pytest.mark.parametrize("cell", ["panasonic-18650pf", "a123-26650"])
def test_tables_of_sixteen_bits_cost_next_to_nothing(cell, name, monkeypatch):
    config = config_for(load_cell(cell), filter=name)
    log = drive(config)
    rounded = Estimator(config, 0.7).run(*samples(log))
    monkeypatch.setattr(discrete, "sixteen_bits", lambda grid: grid)
    exact = Estimator(config, 0.7).run(*samples(log))
    assert 0 < np.abs(rounded.soc - exact.soc).max() < 5e-4
    assert rounded.predicted_voltage_v == pytest.approx(exact.predicted_voltage_v, abs=2e-4)


def test_cells_do_not_affect_each_other():
    log = drive(config_for(cells=3), soc0=[0.9, 0.7, 0.5])
    together = Estimator(config_for(cells=3)).run(*samples(log))
    alone = Estimator(config_for()).run(log.current_a, log.voltage_v[:, 1])
    assert np.array_equal(together.soc[:, 1], alone.soc[:, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: Estimator(c, 85), "write 85 % as 0.85"),
        (lambda c: Estimator(c, [0.5, 0.5]), r"one per cell \(3\); got 2"),
        (
            lambda c: Estimator(c).run([1, 1], 3.7, sleep_s=[0, np.nan]),
            r"sleep_s: the value at \[1\]",
        ),
        (lambda c: Estimator(c).run([1, 1], np.ones((2, 2))), "2 steps by 3 cells"),
        (lambda c: Estimator(c).run([1], [3.7], bleeding=1), "must set pack.bleed_ohm"),
    ],
)
def test_bad_arrays_are_named(call, message):
    with pytest.raises(BmsError, match=message):
        call(config_for(cells=3))
