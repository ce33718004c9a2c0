"""Sensors that are only imperfect cost little and leave no flag. Thresholds follow the cell."""

import numpy as np
import pytest

from bms_codegen import Twin
from bms_core import Status, load_config
from cells import config_for, drive, rich_cell
from field import CELLS, NCA, constant, estimate, in_service, rest, silent_error

LOAD = [rest(300), {"kind": "dst", "c_rate": 2.0, "until_soc": 0.4}, constant(-0.5, duration_s=900)]


def late(values, steps):
    return values[np.maximum(np.arange(len(values)) - steps, 0)]


def held(values, steps):
    return values[np.arange(len(values)) // steps * steps]


IMPERFECTIONS = {
    "a late voltage": lambda i, v, t: (i, late(v, 3)),
    "a late current": lambda i, v, t: (late(i, 3), v),
    "a held voltage": lambda i, v, t: (i, held(v, 5)),
    "a held current": lambda i, v, t: (held(i, 3), v),
    "a coarse voltage": lambda i, v, t: (i, np.round(v / 0.005) * 0.005),
    "a dead band": lambda i, v, t: (i * (np.abs(i) > 0.1), v),
    "ripple": lambda i, v, t: (i * (1 + 0.4 * np.sin(7.3 * t)), v),
}


@pytest.mark.parametrize("cell", CELLS)
def test_an_imperfect_sensor_leaves_no_lasting_flag(cell):
    log = in_service(cell, [*LOAD, rest(600)], 1.0, 0.2)
    clean = estimate(cell, log, kind=Twin)
    for name, spoil in IMPERFECTIONS.items():
        current_a, voltage_v = spoil(log.current_a, log.voltage_v, log.time_s)
        found = estimate(cell, log, kind=Twin, current_a=current_a, voltage_v=voltage_v)
        assert np.mean(found.status != 0) < 0.01, name
        assert not found.status[-2000:].any(), name
        assert found.soc[3000:] == pytest.approx(clean.soc[3000:], abs=0.015), name


@pytest.mark.parametrize("cell", CELLS)
def test_a_loose_tap_never_throws_the_count_away(cell):
    log, random = in_service(cell, LOAD, 1.0), np.random.default_rng(5)
    is_loose = held(random.random(len(log.time_s)) < 0.5, 20) & (log.time_s > 1500)
    voltage_v = log.voltage_v[:, 0] - is_loose * random.uniform(0.1, 0.8, len(is_loose))
    found = estimate(cell, log, kind=Twin, voltage_v=voltage_v)
    assert found.soc[600:] == pytest.approx(log.true_soc[600:], abs=0.04)
    assert np.mean(found.status[is_loose] != 0) > 0.5
    assert not (found.status & Status.RESTARTED).any()


@pytest.mark.parametrize("capacity_ah", [0.04, 280.0])
def test_a_dead_current_sensor_is_found_whatever_the_cells_size(capacity_ah):
    sensors = {"current_offset_a": capacity_ah / 200, "current_noise_a": capacity_ah / 500}
    config = config_for(rich_cell(capacity_ah), filter=load_config().filter, sensors=sensors)
    log = drive(config, [{"kind": "dst", "c_rate": 2.0, "duration_s": 3000}])
    is_dead = log.time_s > 1000
    assert not Twin(config).run(log.current_a, log.voltage_v).status.any()
    found = Twin(config).run(log.current_a * ~is_dead, log.voltage_v)
    assert np.mean(found.status[is_dead] & Status.CURRENT_IMPLAUSIBLE != 0) > 0.9
    assert silent_error(found, log.true_soc) < 0.02


def test_after_a_gap_in_the_current_the_bounds_allow_for_the_unseen_load():
    load = [rest(60), constant(0.6, duration_s=4000)]
    log = in_service(NCA, load, 1.0, ambient_c=10)
    current_a = np.where(abs(log.time_s - 1700) < 300, np.nan, log.current_a)
    assert silent_error(estimate(NCA, log, kind=Twin, current_a=current_a), log.true_soc) == 0


@pytest.mark.parametrize("first_s", range(1500, 1504))
def test_the_first_samples_of_a_stuck_current_teach_no_resistance(first_s):
    log = in_service(NCA, [rest(60), constant(0.5, duration_s=1800)], 1.0, noise_v=0.003)
    current_a = np.where(log.time_s >= first_s, 14.0, log.current_a)
    health = estimate(NCA, log, kind=Twin, current_a=current_a)["soh_resistance"]
    assert health[-1] == pytest.approx(health[1400], rel=0.02)


def test_without_the_checks_a_missing_voltage_is_left_out():
    config = load_config(cells=1, dt_s=1.0, firmware={"sensor_faults": False})
    voltage_v = np.r_[np.full(100, 3.8), np.full(600, -2147.0)]
    found = Twin(config).run(np.zeros(700), voltage_v)
    assert found.soc[-1] == pytest.approx(found.soc[99], abs=1e-3)
    assert found.status[-1] == Status.VOLTAGE_RANGE
