"""The display, the charges, the times and the cycle count, against the plant and measured logs."""

import numpy as np
import pytest

from bms_codegen import Twin
from bms_core import load_config, read_log, resample
from cells import samples
from field import CELLS, LFP, NCA, constant, estimate, in_service, rest

CHARGE = {"kind": "cccv", "c_rate": 0.5, "taper_c_rate": 0.05}


def last_run(flowing):
    """The rows of the last unbroken stretch."""
    return slice(*np.flatnonzero(np.diff(flowing, prepend=False, append=False))[-2:])


def still_to_come_ah(current_a, dt_s=1.0):
    return (current_a.sum() - np.cumsum(current_a)) * dt_s / 3600


@pytest.mark.parametrize(
    ("c_rate", "ambient_c", "health"), [(0.5, 25, 0.96), (1, 5, 0.96), (0.5, 25, 0.85)]
)
@pytest.mark.parametrize("cell", CELLS)
def test_the_charge_and_the_time_left_until_cut_off(cell, c_rate, ambient_c, health):
    load = [rest(600), *3 * [constant(c_rate), rest(1800), CHARGE, rest(1800)], constant(c_rate)]
    log = in_service(cell, load, 1.0, 2.0, ambient_c=ambient_c, capacity_scale=health)
    found, rows = estimate(cell, log), last_run(log.current_a > 0.1)
    left_ah = still_to_come_ah(log.current_a[rows], 2.0)
    whole_ah, limit = left_ah[0], 0.02 if health > 0.9 else 0.03
    assert found["display_soc"][rows] == pytest.approx(left_ah / whole_ah, abs=limit)
    assert found["remaining_ah"][rows] == pytest.approx(left_ah, abs=0.04 * whole_ah)
    assert found["full_ah"][rows] == pytest.approx(whole_ah, rel=0.04)
    left_s = log.time_s[rows][-1] - log.time_s[rows]
    assert found["time_to_empty_s"][rows][90:] == pytest.approx(left_s[90:], abs=0.04 * left_s[0])
    assert np.all(found["time_to_full_s"][rows] == -1)
    drawn = log.current_a.clip(0).sum() * 2 / 3600 / load_config(cell=cell).cell.capacity_ah
    assert found["cycle_count"][-1] == int(drawn) > 1


@pytest.mark.parametrize("gain", [0.95, 1.05])
@pytest.mark.parametrize("cell", CELLS)
def test_the_display_is_smooth_and_reaches_both_ends(cell, gain):
    load = [
        {"kind": "dst", "c_rate": 2.0, "until_soc": 0.4},
        CHARGE,
        rest(600),
        constant(1),
        rest(300),
    ]
    log = in_service(cell, load, [0.8, 0.79], cells=2)
    shown = estimate(cell, log, kind=Twin, current_a=gain * log.current_a)["display_soc"]
    moves, current_a = np.diff(shown), log.current_a[1:]
    assert np.abs(moves).max() <= 0.005001
    assert moves[current_a > 0.1].max() <= 0 <= moves[current_a < -0.1].min()
    assert shown[last_run(log.current_a < -0.1)][-1] == 1
    assert shown[-300] < 0.02
    assert shown[-1] == 0


@pytest.mark.parametrize("c_rate", [0.2, 1.0])
@pytest.mark.parametrize(("cell", "held_v"), [(NCA, 4.1), (LFP, 3.45), (LFP, 3.5)])
def test_a_charger_that_stops_below_the_limit_gives_a_full_display(cell, held_v, c_rate):
    charge = CHARGE | {"c_rate": c_rate, "max_voltage_v": held_v}
    log = in_service(cell, [rest(60), charge, rest(3600)], 0.5)
    assert np.all(estimate(cell, log)["display_soc"][-3600:] > 0.995)


@pytest.mark.parametrize("cell", CELLS)
def test_a_sag_to_cut_off_does_not_empty_the_display(cell):
    crank = {"kind": "constant", "c_rate": 9, "duration_s": 3, "at_limit": "ignore"}
    log = in_service(cell, [rest(600), crank, constant(0.05, duration_s=1800)], 0.9, ambient_c=-15)
    shown = estimate(cell, log)["display_soc"]
    assert shown[599] - shown[-1] < 0.08


@pytest.mark.parametrize("reading_a", [-0.001, 0.0, 0.02])
def test_the_display_follows_a_drain_that_the_sensor_cannot_see(reading_a):
    log = in_service(NCA, [rest(600), constant(0.001, duration_s=20 * 86400)], 0.8, 60.0)
    found = estimate(NCA, log, current_a=np.full(len(log.time_s), reading_a))
    assert found["display_soc"][-1] == pytest.approx(log.true_soc[-1, 0], abs=0.05)
    assert found["cycle_count"][-1] == 0


@pytest.mark.parametrize("unread", [slice(0, 1), slice(0, 100), slice(None), slice(100, None)])
def test_an_open_channel_does_not_move_the_display(unread):
    log = in_service(NCA, [constant(0.2, duration_s=600)], 0.9, cells=2)
    voltage_v = log.voltage_v.copy()
    voltage_v[unread, 1] = 0
    shown, clean = (
        estimate(NCA, log, voltage_v=v)["display_soc"] for v in (voltage_v, log.voltage_v)
    )
    assert shown == pytest.approx(clean, abs=0.02)


def measured(data, pattern):
    (path,) = data.glob(pattern)
    log = resample(read_log(path), 1.0)
    return log, Twin(load_config(cell=path.parts[-3], cells=1, dt_s=1.0)).run(*samples(log))


@pytest.mark.parametrize("pattern", [f"{NCA}/other/*4020_Charge2*", f"{LFP}/other/*CCCV_3C*"])
def test_the_display_ends_full_on_measured_charges(pattern, data):
    log, found = measured(data, pattern)
    assert found["display_soc"][np.flatnonzero(log.current_a < -0.02)[-1]] == 1


def test_the_display_ends_empty_on_the_first_discharge_of_a_worn_cell(data):
    log, found = measured(data, f"{NCA}/other/*4020_Dis1C_1*")
    assert found["display_soc"][np.flatnonzero(log.current_a > 0.02)[-1]] < 0.03
    assert found["remaining_ah"].min() == 0
    assert found["display_soc"][-1] == 0


def test_a_frozen_drive_that_sags_to_cut_off_keeps_its_display(data):
    log, found = measured(data, f"{NCA}/score/* n20degC_US06*")
    assert np.max(1 - log.drawn_ah / log.drawn_ah[-1] - found["display_soc"]) < 0.05


@pytest.mark.parametrize("pattern", [f"{NCA}/*/*3406_Charge2*", f"{LFP}/other/*CCCV_1C*"])
def test_the_time_to_full_of_a_measured_charge(pattern, data):
    log, found = measured(data, pattern)
    taper_a = load_config(cell=pattern.split("/")[0]).taper_a
    rows = np.flatnonzero(log.current_a < -taper_a)[120:]
    left_s = rows[-1] - rows
    assert found["time_to_full_s"][rows] == pytest.approx(left_s, abs=0.12 * left_s[0])
    assert np.all(found["time_to_empty_s"][rows] == -1)


@pytest.mark.parametrize(("on_s", "period_s"), [(6, 60), (30, 300), (120, 1200)])
def test_the_time_to_empty_under_a_duty_cycle(on_s, period_s):
    load = (5 * 3600 // period_s) * [constant(1, duration_s=on_s), rest(period_s - on_s)]
    log = in_service(NCA, load, 0.95)
    found, rows = estimate(NCA, log, kind=Twin), slice(3 * 3600, None)
    expected_s = 3600 * found["remaining_ah"][rows] / log.current_a.mean()
    assert found["time_to_empty_s"][rows] == pytest.approx(expected_s, rel=0.2)
    assert np.mean(found["time_to_empty_s"][rows] / expected_s) == pytest.approx(1, abs=0.02)


def test_the_display_is_never_far_short_on_a_measured_drive(data):
    paths = sorted((data / NCA / "score").glob("*.mat"))
    assert len(paths) >= 10
    for path in paths:
        log, found = measured(data, f"{NCA}/score/{path.name}")
        assert np.max(1 - log.drawn_ah / log.drawn_ah[-1] - found["display_soc"]) < 0.1, path.name
