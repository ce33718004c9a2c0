"""Cells that take turns, against the filter that runs in every step."""

import numpy as np
import pytest

from bms_core import Estimator, Status, load_config
from cells import samples
from field import CELLS, NCA, in_service, rest

DRIVE = [rest(60), {"kind": "dst", "c_rate": 2.0, "duration_s": 2400}]


def run(cell, log, take_turns, dt_s=0.2, **shown):
    config = load_config(
        cell=cell,
        cells=log.voltage_v.shape[1],
        dt_s=dt_s,
        firmware={"take_turns": take_turns},
        power={"limits": True},
    )
    names = "current_a", "voltage_v", "temperature_c"
    return Estimator(config).run(**dict(zip(names, samples(log), strict=True)) | shown)


@pytest.mark.parametrize("cell", CELLS)
def test_turns_change_little_and_soc_moves_in_every_step(cell):
    log = in_service(cell, DRIVE, 1.0, 0.2, cells=7)
    turns, every = (run(cell, log, take_turns) for take_turns in (True, False))
    assert turns.soc[300:] == pytest.approx(every.soc[300:], abs=0.002)
    assert turns.soc_sigma[300:] == pytest.approx(every.soc_sigma[300:], rel=0.1)
    assert not turns.status.any()
    assert np.sqrt(np.mean((turns.predicted_voltage_v - log.voltage_v)[300:] ** 2)) < 0.012
    loaded = log.current_a[3001:] > 2
    assert np.mean(np.diff(turns.soc[3000:, 0])[loaded] < 0) > 0.95
    # A limit is what the other gave at some time in the last second.
    limit_a, fresh_a = (each["discharge_limit_a"][3000:, 2] for each in (turns, every))
    recent_a = np.lib.stride_tricks.sliding_window_view(fresh_a, 7).max(axis=1)
    assert np.all(limit_a[6:] <= 1.02 * recent_a)


@pytest.mark.parametrize("step", range(1000, 1006))
def test_a_spike_or_a_voltage_at_its_limit_counts_in_its_own_step(step):
    log = in_service(NCA, [rest(240)], 0.8, 0.2, cells=2)
    voltage_v = log.voltage_v.copy()
    voltage_v[step, 1] = 4.3
    found, clean = run(NCA, log, True, voltage_v=voltage_v), run(NCA, log, True)
    assert np.argwhere(found.status).tolist() == [[step, 1]]
    assert found.status[step, 1] == Status.VOLTAGE_SPIKE
    assert np.flatnonzero(~found["charge_limit_a"].all(axis=1)).tolist() == [step]
    assert found.soc == pytest.approx(clean.soc, abs=1e-4)


def test_a_clock_that_runs_slow_counts_the_real_charge():
    log = in_service(NCA, DRIVE, 1.0, 0.21)
    blind = {"voltage_v": np.where(log.time_s < 30, log.voltage_v[:, 0], np.nan)}
    found, exact = run(NCA, log, True, elapsed_s=0.21, **blind), run(NCA, log, True, 0.21, **blind)
    assert found.soc == pytest.approx(exact.soc, abs=5e-4)
    assert np.ptp(found.soc) > 0.1


def test_a_wrong_guess_is_mended_at_the_start_and_a_right_one_stays():
    config = load_config(cells=2)
    voltage_v = config.cell.ocv.grid().at("voltage_v", 0.8, 25)
    first = Estimator(config, [0.4, 0.77]).step(0.0, [voltage_v, voltage_v])
    assert first.soc[0] == pytest.approx(0.8, abs=0.05)
    assert (first.soc[1], first.soc_sigma[1]) == (0.77, 0.3)
