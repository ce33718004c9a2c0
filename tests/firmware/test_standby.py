"""Idle weeks, sleep and reboots are ordinary time."""

import numpy as np
import pytest

from bms_codegen import Twin
from bms_core import Status, load_config
from cells import samples
from field import CELLS, LFP, NCA, constant, in_service, rest, silent_error

DAY_S = 86400
CYCLE = [constant(1, until_soc=0.2), rest(900), constant(-0.5, until_soc=0.8), rest(900)]


def twin_of(cell, dt_s=1.0, soc0=None, **keys):
    return Twin(load_config(cell=cell, cells=1, dt_s=dt_s, **keys), soc0)


@pytest.mark.parametrize(("dt_s", "days"), [(2.0, 28), (30.0, 183)])
@pytest.mark.parametrize("cell", CELLS)
def test_standby_with_a_noisy_current_teaches_no_health(cell, dt_s, days):
    twin, random = twin_of(cell, dt_s), np.random.default_rng(4)
    log = in_service(cell, [rest(600), *CYCLE, rest(4 * 3600)], 1.0, dt_s)
    before, steps = twin.run(*samples(log)), round(days * DAY_S / dt_s)
    current_a = random.normal(0, twin.config.sensors.current_noise_a, steps)
    voltage_v = log.voltage_v[-100:].mean() + random.normal(0, 0.001, steps)
    after = twin.run(current_a, voltage_v)
    assert after["soh_resistance"] == pytest.approx(before["soh_resistance"][-1, 0], rel=0.03)
    assert after["soh_capacity"][::100] == pytest.approx(before["soh_capacity"][-1, 0], abs=0.01)
    assert silent_error(after, log.true_soc[-1]) == 0
    assert not after.status.any()


@pytest.mark.parametrize(
    ("record", "load", "most"),
    [
        ("", [rest(20_000)], 1e-4),
        ("", 3 * CYCLE, 1e-3),
        ("_short", [rest(20_000)], 0.005),
        ("_short", 3 * CYCLE, 0.005),
    ],
)
@pytest.mark.parametrize("cell", CELLS)
def test_a_thousand_reboots_change_little(cell, load, record, most):
    steady, rebooted = twin_of(cell), twin_of(cell)
    log = in_service(cell, [rest(600), constant(0.5, until_soc=0.6), *load], 1.0)
    expected, first = steady.run(*samples(log)), len(log.time_s) - 19_000
    rebooted.run(*samples(log, slice(first)))
    for start in range(first, len(log.time_s), 19):
        assert getattr(rebooted, "restore" + record)(getattr(rebooted, "save" + record)())
        found = rebooted.run(*samples(log, slice(start, start + 19)))
        for name in ("soc", "soh_capacity"):
            assert found[name][-1] == pytest.approx(expected[name][start + 18], abs=most), start
        assert silent_error(found, log.true_soc[start : start + 19]) == 0


def test_a_display_that_wakes_every_ten_minutes_follows_the_gauge():
    log = in_service(NCA, [rest(600), constant(0.01, until_soc=0.25)], 0.9, 600.0)
    found = twin_of(NCA).run(0 * log.current_a, log.voltage_v, sleep_s=599.0)
    assert found["display_soc"] == pytest.approx(found["remaining_ah"] / found["full_ah"], abs=0.03)
    assert np.ptp(found.soc) > 0.5


def test_with_no_current_sensor_long_steps_give_what_short_ones_give():
    log = in_service(NCA, [rest(600), constant(0.1, until_soc=0.2)], 0.95)
    keys = {"sensors": {"current_offset_a": 1.0}}
    every = twin_of(NCA, **keys).run(0 * log.current_a, log.voltage_v)
    rows = slice(9, None, 10)
    some = twin_of(NCA, **keys).run(0 * log.current_a[rows], log.voltage_v[rows], elapsed_s=10.0)
    assert some.soc[100:] == pytest.approx(every.soc[rows][100:], abs=0.02)


@pytest.mark.parametrize("sleep_s", [3600, DAY_S, 30 * DAY_S])
@pytest.mark.parametrize(
    ("cell", "asleep", "awake"),
    [(LFP, 1.0, 0.5), (LFP, 1.0, 0.85), (LFP, 0.5, 1.0), (LFP, 0.05, 0.6), (NCA, 0.5, 0.65)],
)
def test_a_change_during_sleep_is_found_or_doubted(cell, asleep, awake, sleep_s):
    def reaching(soc):
        if soc == 1:
            return in_service(cell, [rest(60), {"kind": "cccv"}, rest(3600)], 0.9)
        return in_service(cell, [rest(60), constant(0.5, until_soc=soc), rest(3600)], 1.0)

    twin, log, rows = twin_of(cell), reaching(awake), slice(-600, None)
    twin.run(*samples(reaching(asleep)))
    found = twin.run(*samples(log, rows), sleep_s=np.r_[sleep_s, np.zeros(599)])
    assert silent_error(found, log.true_soc[rows]) == 0
    assert not (found.status[1:] & Status.RESTARTED).any()


@pytest.mark.parametrize("record", ["", "_short"])
def test_a_cell_that_was_never_read_is_still_a_guess_after_a_reboot(record):
    twin, voltage_v = Twin(load_config(cells=2)), np.tile([4.1, 0.0], (50, 1))
    before = twin.run(np.zeros(50), voltage_v)
    assert getattr(twin, "restore" + record)(getattr(twin, "save" + record)())
    after = twin.run(np.zeros(50), voltage_v)
    assert np.all(after.status == [0, Status.NOT_STARTED | Status.VOLTAGE_RANGE])
    assert after["remaining_ah"][-1] == pytest.approx(before["remaining_ah"][-1], abs=0.01)


def test_a_pack_of_two_hundred_cells_restores_its_record():
    twin = Twin(load_config(cells=200))
    twin.step(0, np.linspace(3.5, 4.1, 200))
    record = twin.save()
    expected = twin.step(1, np.linspace(3.5, 4.1, 200) - 0.03)
    assert twin.restore(record)
    assert twin.step(1, np.linspace(3.5, 4.1, 200) - 0.03).soc == pytest.approx(expected.soc)
