import numpy as np
import pytest

from bms_codegen import Twin
from bms_core import load_config, read_log, resample
from bms_core.plant.simulation import simulate_truth
from cells import config_for, rich_cell, samples, simulation_for


def panasonic(data, pattern):
    (path,) = (data / "panasonic-18650pf").glob(pattern)
    return resample(read_log(path), 1.0)


@pytest.mark.parametrize("share", [0.8, 1.0])
@pytest.mark.parametrize("name", ["25degC_Cycle_3", "25degC_US06", "25degC_HWFT"])
def test_capacity_is_found_in_one_drive(name, share, data):
    log = panasonic(data, f"score/*{name}*")
    twin = Twin(load_config(filter="dual-ekf", cells=1, dt_s=1.0))
    found = twin.run(share * log.current_a, log.voltage_v, log.temperature_c)
    health, sigma = found["soh_capacity"][-1, 0], found["soh_capacity_sigma"][-1, 0]
    assert health == pytest.approx(share, rel=0.03)
    assert abs(health - share) < 3 * sigma < 0.12
    assert found["capacity_ah"][-1, 0] == pytest.approx(2.9 * health, abs=1e-5)


def test_a_really_aged_cell(data):
    """A 1 C discharge, a charge and a second discharge, early and late in the cell's campaign."""
    found = {}
    for test in (3349, 4020):
        twin = Twin(load_config(filter="dual-ekf", cells=1, dt_s=1.0))
        for part in ("Dis1C_1", "Charge2", "Dis1C_2"):
            log = panasonic(data, f"other/*{test}_{part}*")
            last = found[test] = {k: v[-1] for k, v in twin.run(*samples(log)).items()}
        delivered_ah = last["capacity_ah"][0] * (1 - last["soc"][0])
        assert delivered_ah == pytest.approx(log.drawn_ah.max(), rel=0.03)
    for health in ("soh_capacity", "soh_resistance"):
        assert found[4020][health] < 0.95 * found[3349][health]


def test_five_hundred_cycles_bring_no_drift_and_no_windup():
    config = config_for(rich_cell(), dt_s=10.0, filter="dual-ekf")
    cycle = [
        {"kind": "dst", "c_rate": 3.0, "until_soc": 0.15},
        {"kind": "rest", "duration_s": 900},
        {"kind": "cccv", "c_rate": 0.7},
        {"kind": "rest", "duration_s": 900},
    ]
    ageing = {"capacity_loss_per_cycle": 0.0005, "resistance_rise_per_cycle": 0.0008}
    truth = simulate_truth(simulation_for(config, cycle, ageing=ageing).replace(repeat=500))
    found = Twin(config).run(truth.current_a, truth.voltage_v, truth.temperature_c)
    later = slice(len(truth.current_a) // 100, None)
    assert truth.true_capacity_ah[-1, 0] < 0.82 * 3
    assert np.abs(found["capacity_ah"] / truth.true_capacity_ah - 1)[later].max() < 0.02
    assert np.abs(found["soh_resistance"] * truth.true_resistance_scale - 1)[later].max() < 0.05
    assert np.abs(found.soc - truth.true_soc)[later].max() < 0.01
    assert found["soh_capacity_sigma"][later].max() < 0.02
    assert not found.status.any()
