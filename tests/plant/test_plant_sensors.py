import numpy as np
import pytest
from plant_helpers import constant, rest, run
from scipy.stats import kurtosis


@pytest.mark.parametrize(("tail_dof", "heavy"), [(None, False), (5.0, True)])
def test_noise_has_its_sigma_whatever_its_tails(tail_dof, heavy):
    out = run(rest(50000.0), cells=2, sensors={"voltage_v": {"noise": 0.01, "tail_dof": tail_dof}})
    error_v = out.voltage_v - out.true_voltage_v
    assert error_v.std() == pytest.approx(0.01, rel=0.03)
    assert (kurtosis(error_v.ravel()) > 1) == heavy
    assert abs(np.corrcoef(error_v.T)[0, 1]) < 0.02


def test_gain_bias_resolution_and_range_apply_in_that_order():
    sensor = {"gain_error": 0.1, "bias": 0.03, "resolution": 0.05, "full_scale": 3.0}
    out = run(constant(2.0, 1.0), constant(4.0, 1.0), sensors={"current_a": sensor})
    assert (out.current_a.tolist(), out.true_current_a.tolist()) == ([2.25, 3], [2, 4])


def test_bias_and_noise_step_at_their_times():
    changes = [{"at_s": 10.0, "bias": [0.1, -0.2]}, {"at_s": 20.0, "noise": 0.01}]
    out = run(rest(5000.0), cells=2, sensors={"voltage_v": {"changes": changes}})
    error_v = out.voltage_v - out.true_voltage_v
    assert not error_v[:10].any()
    assert np.allclose(error_v[10:20], [0.1, -0.2])
    assert error_v[20:].mean(axis=0) == pytest.approx([0.1, -0.2], abs=0.001)
    assert error_v[20:].std(axis=0) == pytest.approx(0.01, rel=0.05)


def test_the_seed_decides_the_noise():
    sensors = {"temperature_c": {"noise": 1.0}}
    first, again, other = (run(rest(9.0), seed=n, sensors=sensors).temperature_c for n in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
