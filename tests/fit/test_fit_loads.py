"""The sustained loads that a tuning is searched on."""

from dataclasses import replace

import numpy as np
import pytest

from bms_core.estimator.config import load_config
from bms_core.evaluation.disturbances import Drive
from bms_core.evaluation.tuning.loads import sustained
from bms_core.reference.estimator import Estimator

CONFIG = load_config(cells=1, dt_s=1.0, filter="cc")
CHOPPY_A, HEAVY_A, STEADY_A = (np.resize(pair, 900) for pair in ([0, 1.0], [1, 7.0], [1.5, 1.5]))
MIXED_A = np.concatenate([CHOPPY_A, CHOPPY_A, HEAVY_A, CHOPPY_A, STEADY_A, CHOPPY_A, CHOPPY_A])


def modelled(current_a, soc0=1.0):
    temperature_c = np.full(len(current_a), 25.0)
    out = Estimator(CONFIG, soc0).run(current_a, np.full(len(current_a), 3.7), temperature_c)
    columns = current_a, out.predicted_voltage_v[:, 0], temperature_c, out.soc[:, 0]
    return Drive("drive", (), 2.9, np.arange(len(current_a), dtype=float), *columns)


def test_each_load_lasts_and_keeps_the_error_of_its_stretch():
    drive = modelled(MIXED_A)
    error_v = np.select([np.isin(MIXED_A, 7.0), MIXED_A == 1.5], [-0.04, 0.01])
    heavy, steady = sustained(CONFIG, replace(drive, voltage_v=drive.voltage_v + error_v))
    for load, mean_a, mean_v in ((heavy, 4.0, -0.02), (steady, 1.5, 0.01)):
        exact = modelled(load.current_a)
        assert load.current_a.mean() == pytest.approx(mean_a, rel=0.01)
        assert np.mean(load.voltage_v - exact.voltage_v) == pytest.approx(mean_v, rel=0.01)
        assert load.true_soc == pytest.approx(exact.true_soc)
        assert 1 - load.true_soc[-1] == pytest.approx(0.85 * (1 - drive.true_soc[-1]), rel=0.01)


@pytest.mark.parametrize("current_a", [HEAVY_A, MIXED_A / 10, -MIXED_A, 0 * MIXED_A])
def test_a_short_or_shallow_drive_or_a_charge_gives_none(current_a):
    assert sustained(CONFIG, modelled(current_a, 0.5)) == []
