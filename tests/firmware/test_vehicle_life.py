"""Sleep, late samples and faults of a cell's sensors. SIL shows that the C does the same."""

import numpy as np
import pytest

from bms_codegen import Twin
from bms_core import Status, load_cell, simulate
from bms_sil import run_sil
from cells import config_for, drive, rich_cell, samples, simulation_for

ARITHMETICS = ["fixed", "float32", "float64"]
CELL = rich_cell()


def in_c_too(config, *inputs, soc0=None, **optional):
    result = run_sil(config, *inputs, soc0=soc0, **optional)
    assert result.passed, result.failure
    return Twin(config, soc0).run(*inputs, **optional)


def with_a_sleep(config, during, soc0=0.9):
    """Drive for 1000 s, switch off for what `during` lasts, then rest for a minute."""
    rest = {"kind": "rest", "duration_s": 60}
    log = drive(
        config, [{"kind": "constant", "c_rate": 1, "duration_s": 1000}, *during, rest], soc0
    )
    steps = len(log.time_s)
    awake, sleep_s = np.r_[:1000, steps - 60 : steps], np.zeros(1060)
    sleep_s[1000] = steps - 1060
    return in_c_too(config, *samples(log, awake), sleep_s=sleep_s), log.true_soc[awake]


@pytest.mark.parametrize("sleep_s", [20, 8 * 3600])
def test_soc_does_not_jump_on_waking(sleep_s):
    found, _ = with_a_sleep(config_for(CELL), [{"kind": "rest", "duration_s": sleep_s}])
    assert np.abs(found.soc[1000:] - found.soc[999]).max() < found.soc_sigma[999, 0] / 4
    assert not found.status.any()


def test_sleep_widens_the_uncertainty_and_relaxes_the_rc_pairs():
    config = config_for(CELL)
    log, twin = drive(config, [{"kind": "constant", "c_rate": 1, "duration_s": 1000}]), Twin(config)
    before = twin.run(*samples(log))
    after = twin.step(0, np.nan, sleep_s=100 * 86400)
    assert after.soc_sigma[0] == pytest.approx(np.hypot(before.soc_sigma[-1, 0], 0.05), rel=0.01)
    rested_v = CELL.ocv.grid().at("voltage_v", after.soc[0], 25) - 0.01  # less the hysteresis
    assert after.predicted_voltage_v[0] == pytest.approx(rested_v, abs=0.002)


@pytest.mark.parametrize("cell", [CELL, load_cell("panasonic-18650pf")])
def test_a_cell_charged_during_sleep_is_noticed(cell):
    during = [
        {"kind": "constant", "c_rate": -0.5, "duration_s": 3000},
        {"kind": "rest", "duration_s": 3000},
    ]
    found, true_soc = with_a_sleep(config_for(cell), during, soc0=0.7)
    assert np.flatnonzero(found.status).tolist() == [1000]
    assert found.status[1000, 0] == Status.RESTARTED
    assert np.abs(found.soc - true_soc)[1000:].max() < 0.025
    assert found["display_soc"][1000] == pytest.approx(true_soc[1000, 0], abs=0.025)


def test_the_wake_check_waits_for_a_sensor_that_is_not_ready():
    voltage_v, sleep_s = np.repeat([3.5, 0.0, 4.1], [600, 5, 10]), np.zeros(615)
    sleep_s[600] = 8 * 3600
    found = in_c_too(config_for(CELL), np.zeros(615), voltage_v, sleep_s=sleep_s)
    assert found.status[600:607, 0].tolist() == [Status.VOLTAGE_RANGE] * 5 + [Status.RESTARTED, 0]
    assert CELL.ocv.grid().at("voltage_v", found.soc[605, 0], 25) == pytest.approx(4.1, abs=0.002)


def test_a_cold_start_allows_for_the_load_and_is_unsure():
    config, sigmas = config_for(load_cell("panasonic-18650pf")), []
    for c_rate in (1e-3, 2.0, -1.0):
        log = drive(config, [{"kind": "constant", "c_rate": c_rate, "duration_s": 60}], soc0=0.6)
        found = in_c_too(config, *samples(log))
        unloaded = Twin(config).step(0, log.voltage_v[-1]).soc - log.true_soc[-1]
        assert np.abs(found.soc - log.true_soc).max() < max(abs(unloaded[0]) / 3, 0.005)
        assert np.all(np.abs(found.soc - log.true_soc) < 3 * found.soc_sigma)
        sigmas.append(found.soc_sigma[-1, 0])
    assert min(sigmas[1:]) > sigmas[0]


@pytest.mark.parametrize("arith", ARITHMETICS)
def test_late_early_and_missed_samples_count_their_real_time(arith):
    fine = drive(
        config_for(CELL, dt_s=0.1), [{"kind": "constant", "c_rate": 1.5, "duration_s": 1200}]
    )
    gaps = np.random.default_rng(0).choice([7, 10, 10, 13, 20, 300], 180)
    rows = np.cumsum(gaps) - 1
    config = config_for(CELL, arith=arith, filter="cc")
    found = in_c_too(config, *samples(fine, rows), soc0=0.9, elapsed_s=gaps / 10)
    assert found.soc == pytest.approx(fine.true_soc[rows], abs=2e-6)
    settled = rows > 1500  # by when the guess at the starting RC voltages has died away
    assert found.predicted_voltage_v[settled] == pytest.approx(
        fine.voltage_v[rows[settled]], abs=0.005
    )


FAULTS = {
    "open wire": (Status.VOLTAGE_RANGE, 300, lambda v: 0 * v),
    "short to the next cell": (Status.VOLTAGE_RANGE, 300, lambda v: 2 * v),
    "spike": (Status.VOLTAGE_SPIKE, 1, lambda v: v - 0.4),
    "stuck": (Status.VOLTAGE_STUCK, 300, lambda v: 0 * v + v[0]),
}


@pytest.mark.parametrize("arith", ["fixed"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_cell_counts_charge_and_recovers_alone(fault, arith):
    config, (flag, steps, spoil) = config_for(CELL, 3, arith=arith), FAULTS[fault]
    log = drive(config)
    current_a, voltage_v, temperature_c = (values.copy() for values in samples(log))
    rows = slice(700, 700 + steps)
    voltage_v[rows, 1] = spoil(voltage_v[rows, 1])
    found, clean = (
        in_c_too(config, current_a, voltage_v, temperature_c),
        Twin(config).run(*samples(log)),
    )

    flagged = np.flatnonzero(found.status[:, 1] & flag)
    # The load rests for a minute more, and a reading may then be 35 s old and still be sound.
    assert flagged[0] <= (800 if fault == "stuck" else 700)
    assert flagged.tolist() == list(range(flagged[0], 700 + steps))
    counted = (found.soc - log.true_soc)[flagged[0] - 1 : flagged[-1] + 1, 1]
    assert np.ptp(counted) < 3e-6
    assert not found.status[720 + steps :].any()
    assert found.soc[-1, 1] == pytest.approx(clean.soc[-1, 1], abs=0.002)
    assert np.array_equal(found.soc[:, ::2], clean.soc[:, ::2])
    assert not found.status[:, ::2].any()


@pytest.mark.parametrize("name", ["panasonic-18650pf", "a123-26650"])
def test_rejecting_samples_never_locks_a_cell_out(name):
    """The cell is swapped for an almost empty one, with no word of it.

    That looks like a loose tap, which gets half an hour to come back.
    """
    config, load = (
        config_for(load_cell(name)),
        [{"kind": "square", "c_rate": 0.2, "duration_s": 3600}],
    )
    twin, swapped = Twin(config), drive(config, load, soc0=0.06)
    twin.run(*samples(drive(config, load, soc0=0.99)))
    found = twin.run(*samples(swapped))
    assert found.status[0, 0] == Status.VOLTAGE_SPIKE
    assert not found.status[1860:].any()
    assert (found.status == Status.RESTARTED).sum() == 1
    assert found.soc[-1] == pytest.approx(swapped.true_soc[-1], abs=0.05)


@pytest.mark.parametrize("arith", ["fixed", "float32"])
def test_a_drain_of_c_over_ten_thousand_is_counted(arith):
    config = config_for(dt_s=0.01, arith=arith, filter="cc")
    found = in_c_too(config, np.full(360_000, 3e-4), 3.9, soc0=0.9)
    assert found.soc[-1, 0] == pytest.approx(0.9 - 1e-4, abs=1.5e-6)


@pytest.mark.parametrize("arith", ["fixed"])
def test_a_year_with_a_biased_current_sensor(arith):
    config = config_for(load_cell("panasonic-18650pf"), dt_s=60.0, arith=arith)
    day = [
        {"kind": "dst", "c_rate": 2.0, "duration_s": 3600, "ambient_c": 10},
        {"kind": "rest", "duration_s": 9 * 3600},
        {"kind": "dst", "c_rate": 2.5, "duration_s": 3600, "ambient_c": 30},
        {"kind": "constant", "c_rate": -0.3, "until_soc": 0.85},
        {"kind": "rest", "duration_s": 11 * 3600},
    ]
    sensors = {"current_a": {"bias": 0.029, "noise": 0.01}, "voltage_v": {"noise": 0.001}}
    log = simulate(simulation_for(config, day, 0.85, sensors).replace(repeat=365))
    found = in_c_too(config, *samples(log))
    error, month = (found.soc - log.true_soc)[:, 0], len(found.soc) // 12
    first, last = slice(month // 10, month), slice(-month, None)
    assert np.abs(error[first.start :]).max() < 0.02
    assert error[last].mean() == pytest.approx(error[first].mean(), abs=5e-4)
    assert found.soc_sigma[last].mean() == pytest.approx(found.soc_sigma[first].mean(), rel=0.02)
    assert not found.status.any()
