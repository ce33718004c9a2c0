import numpy as np
import pytest
from plant_helpers import constant, rest, run, small_cell

from bms_core.plant.loads import Vehicle
from bms_core.plant.profiles import battery_power_w
from bms_core.plant.traces import read_trace
from bms_core.support.errors import BmsError

approx = pytest.approx
HALF = {"soc0": 0.5}


def test_the_weakest_cell_ends_a_discharge_just_above_the_limit():
    out = run(constant(2.0), cells=2, plant={"capacity_scale": [1.0, 0.8]})
    assert 3 <= out.voltage_v[-1, 1] < 3.001 < out.voltage_v[-1, 0]
    assert set(out.current_a) == {2}


def test_an_empty_cell_ends_a_discharge_that_the_voltage_would_not():
    assert run(constant(2.0, min_voltage_v=1.0)).true_soc[-1, 0] == approx(0, abs=1 / 3500)


def test_cccv_holds_the_highest_cell_at_the_limit_until_the_taper():
    out = run({"kind": "cccv", "c_rate": 1.0}, cells=2, plant={"soc0": [0.3, 0.4]})
    held = out.current_a > -2
    assert 500 < held.argmax() < len(held) - 500
    assert out.voltage_v.max() <= 4
    assert out.voltage_v[held, 1] == approx(4, abs=1e-6)
    assert out.current_a[-1] == approx(-0.1, abs=0.001)


def test_a_reversing_load_swings_between_the_limits():
    out = run(constant(2.0, 20000.0, at_limit="reverse"))
    assert len(out.time_s) == 20000
    assert set(out.current_a) == {2, -2}
    assert np.count_nonzero(np.diff(out.current_a)) == 7
    assert (out.voltage_v.min(), out.voltage_v.max()) == approx((3, 4), abs=0.001)


def test_chained_loads_repeat_and_set_the_ambient():
    loads = constant(2.0, until_soc=0.4), rest(60.0, ambient_c=5.0), constant(-1.0, until_soc=0.5)
    out = run(*loads, repeat=3, dt_s=10.0, plant=HALF)
    assert out.current_a.tolist() == ([2] * 36 + [0] * 6 + [-1] * 72) * 3
    assert np.array_equal(out.temperature_c[:, 0], np.where(out.current_a, 25, 5))


def test_a_run_is_the_same_across_block_boundaries():
    one, many = (run({"kind": "dst"}, cells=cells, dt_s=7.0) for cells in (1, 500))
    assert np.array_equal(one.voltage_v[:, 0], many.voltage_v[:, -1])


@pytest.mark.parametrize("dt_s", [0.2, 0.9, 45.0])
def test_dst_draws_an_eighth_of_its_peak_at_any_step(dt_s):
    out = run({"kind": "dst", "current_a": 4.0, "cycles": 2}, dt_s=dt_s, plant=HALF)
    assert len(out.time_s) * dt_s == approx(720)
    assert out.current_a.mean() == approx(0.5)


def test_a_full_module_trims_regeneration_and_carries_on():
    out = run({"kind": "dst"})
    assert out.voltage_v.max() == approx(4, abs=1e-6)
    assert out.true_soc[-1, 0] < 0.3


def test_square_and_pulse_shapes():
    square = run({"kind": "square", "period_s": 4.0, "cycles": 2}, plant=HALF)
    assert square.current_a.tolist() == [2, 2, -2, -2] * 2
    pulse = run({"kind": "pulse", "rest_s": 20.0, "cycles": 1}, dt_s=10.0, plant=HALF)
    assert pulse.current_a.tolist() == [2, 0, 0, 0, 0, -2, 0, 0, 0, 0] + [2] * 36 + [0, 0]


@pytest.mark.parametrize("power_w", [30.0, -12.0])
def test_power_is_delivered_until_a_limit(power_w):
    out = run({"kind": "constant", "power_w": power_w}, cells=3, plant=HALF)
    assert out.current_a * out.voltage_v.sum(axis=1) == approx(power_w, rel=1e-6)
    assert out.voltage_v[-1] == approx(3 if power_w > 0 else 4, abs=0.001)


def test_a_power_beyond_reach_is_at_worst_a_short_circuit():
    out = run({"kind": "constant", "power_w": 1e4, "at_limit": "ignore", "duration_s": 20.0})
    assert out.voltage_v == approx(0, abs=1e-6)
    assert 50 < out.current_a.min() < out.current_a.max() < 80


def test_a_log_is_followed_by_current_or_by_power(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text("time_s,current_a,voltage_v\n5,1,3.5\n6,2,3.4\n6.5,0,3.6\n7,-1,3.7\n9,0,3.6\n")
    load = {"kind": "log", "file": str(path), "duration_s": 4.0}
    assert run(load | {"scale": 2.0}, plant=HALF).current_a.tolist() == [2, 2, -2, -2]
    out = run(load | {"follow": "power"}, cells=2, plant=HALF)
    assert out.current_a * out.voltage_v[:, 0] == approx([3.5, 3.4, -3.7, -3.7])


def test_a_profile_takes_its_units_from_the_headings(tmp_path):
    path = tmp_path / "power.csv"
    path.write_text("Bench 4\n\nTime (min);Power [kW]\n0;0,004\n0,5;-0,002\n", "utf-16")
    out = run({"kind": "profile", "file": str(path)}, dt_s=15.0, plant=HALF)
    assert out.current_a * out.voltage_v[:, 0] == approx([4, 4, -2, -2])


def test_road_load_by_hand():
    power_w = battery_power_w(Vehicle(), np.array([0.0, 10, 20, 30]), np.array([0.0, 20, 20, 0]))
    wheel_w = [10 * (3200 + 156.96 + 39), 20 * (156.96 + 156), 10 * (-3200 + 156.96 + 39)]
    assert power_w == approx(np.multiply(wheel_w, [1 / 0.88, 1 / 0.88, 0.6]) + 300)


def test_every_public_speed_trace_drives_the_module(data):
    folder = data / "speed-traces"
    published_km = {"udds": 11.99, "us06": 12.89, "hwfet": 16.51, "wltc_3b": 23.27, "NEDC": 10.97}
    traces = {name: (folder / f"{name}.csv", None, None) for name in list(published_km)[:4]}
    for name in (folder / "car.csv").read_text().splitlines()[0].split(";")[1:]:
        traces[name] = folder / "car.csv", name, "km/h"
    assert len(traces) == 18
    cell = small_cell(impedance={"r0_ohm": 0.01, "rc": [{"r_ohm": 0.01, "tau_s": 10.0}]})
    for name, (path, column, unit) in traces.items():
        trace = read_trace(path, column, unit, speed=True)
        km = np.trapezoid(trace.values, trace.time_s) / 1000
        assert km == approx(published_km.get(name, km), rel=0.01)
        load = {"kind": "speed", "file": str(path), "column": column, "unit": unit}
        out = run(load, cell=cell, plant={"soc0": 0.8})
        assert len(out.time_s) == np.ptp(trace.time_s)
        pack_wh = (out.current_a @ out.voltage_v[:, 0]) / 3600 * 40000 / 7
        assert 80 < pack_wh / km < 250, name


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time_s,speed\n0,0\n1,2\n", "give the unit of 'speed'"),
        ("time_s,a,b\n0,0,0\n1,2,2\n", "choose a column among a, b"),
        ("time_s,mph\n0,0\n1,x\n2,1\n", "line 3: mph is 'x'"),
        ("time_s,mph\n0,0\n1,\n2,1\n", "line 3: mph is ''"),
        ("time_s,mph\n0,0\n\n0,1\n", "line 4: time_s is '0', but time must rise"),
        ("time_s,mps\n0,0\n1,200\n", "line 3: .* outside 0 to 150 m/s"),
        ("time_s,mph\n0,0\n1,2,5\n", "line 3: 3 cells under 2 headings"),
        ("time_s,mph\n", "two samples or more"),
        ("0,0\n1,1\n", "no line of headings"),
    ],
)
def test_a_bad_trace_is_refused_by_place(tmp_path, text, message):
    path = tmp_path / "trace.csv"
    path.write_text(text)
    with pytest.raises(BmsError, match=f"trace.csv: .*{message}"):
        run({"kind": "speed", "file": str(path)})
