import csv
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from bms_core import Log, load_simulation, simulate
from bms_core.analysis.ageing.cycles import HealthOptions
from bms_core.analysis.ageing.life import assess_health
from bms_core.logs.write import write_log

LIFE = Path(__file__).parents[2] / "examples" / "simulate-life.toml"


def cycling(capacities_ah, rested_v=4.18, current_a=1.0, empty_v=3.0):
    """A made-up log: for each cycle a charge, a rest, a discharge and a rest."""
    steps = []
    for ah, full_v, load_a, end_v in np.broadcast(capacities_ah, rested_v, current_a, empty_v):
        steps += [
            (3600 * ah, -1.0, 3.4, 4.2),
            (1800, 0.0, full_v + 0.01, full_v),
            (3600 * ah / load_a, load_a, 4.1, end_v),
            (600, 0.0, 3.2, 3.3),
        ]
    seconds, amperes, from_v, to_v = np.array(steps).T
    along = np.linspace(0, 1, 8)
    time_s = (np.cumsum(seconds) - seconds)[:, None] + seconds[:, None] * along
    voltage_v = from_v[:, None] + (to_v - from_v)[:, None] * along
    time_s = np.maximum.accumulate(time_s.ravel())
    return Log(time_s, amperes.repeat(len(along)), voltage_v.reshape(-1, 1))


def head(log, rows):
    return Log(log.time_s[:rows], log.current_a[:rows], log.voltage_v[:rows])


def assess(*logs, **options):
    return assess_health(logs, HealthOptions(**options))


def test_a_straight_fade_is_found_exactly():
    age = np.arange(20)
    health = assess(cycling(2 - 0.004 * age, 4.18 - 1e-4 * age))
    assert [cycle.capacity_ah for cycle in health.cycles] == pytest.approx(2 - 0.004 * age)
    assert health.capacity.slope()[0] == pytest.approx(-0.004)
    assert health.voltage.slope()[0] == pytest.approx(-1e-4)
    assert health.end_of_life.cycle == pytest.approx(101)
    assert assess(cycling(2 - 0.004 * age), rated_ah=2.2).end_of_life.cycle == pytest.approx(61)


@pytest.mark.parametrize(
    "loss",
    [lambda n: n / 400, lambda n: np.sqrt(n / 400), lambda n: n / 800 + (n / 400) ** 2 / 2],
    ids=["line", "square root", "knee"],
)
def test_the_interval_covers_the_true_cycle_under_scatter(loss):
    random, fade_ah = np.random.default_rng(0), 2 - 0.4 * loss(np.arange(1, 101))
    logs = (cycling(fade_ah + random.normal(0, 0.004, 100)) for _ in range(40))
    ends = [assess(log, rated_ah=2.0).end_of_life for log in logs]
    assert sum(end.earliest <= 400 <= end.latest for end in ends) >= 36
    assert min(end.earliest for end in ends) > 200


def test_the_interval_covers_a_simulated_life():
    log = simulate(load_simulation(LIFE, repeat=560))
    whole = assess(log)
    assert (whole.outcome, len(whole.used)) == ("reached", 560)
    for cycles in (50, 100, 200, 400):
        end = assess(
            head(log, np.searchsorted(log.time_s, whole.cycles[cycles].start_s))
        ).end_of_life
        assert end.earliest <= whole.end_of_life.cycle <= end.latest


def test_noise_an_offset_and_regeneration_split_no_cycle():
    loads = [{"kind": "dst"}, {"kind": "cccv"}, {"kind": "rest", "duration_s": 900}]
    sensors = {"current_a": {"noise": 0.01, "bias": 0.02}, "voltage_v": {"noise": 0.001}}
    log = simulate(load_simulation(cells=2, dt_s=4, repeat=6, load=loads, sensors=sensors))
    health = assess(log)
    assert len(health.used) == 6
    assert health.used[0].capacity_ah == pytest.approx(2.9 * np.ptp(log.true_soc), rel=0.05)
    assert [cycle.rested_voltage_v for cycle in health.used[1:]] == pytest.approx([4.17] * 5, 0.01)


def test_unlike_cycles_are_named_and_left_out():
    capacity_ah, current_a, empty_v = 2 - 0.004 * np.arange(20), np.ones(20), np.full(20, 3.0)
    capacity_ah[[3, 6, 9]], current_a[6], empty_v[3] = (1.0, 1.9, 1.7), 3.0, 3.6
    health = assess(cycling(capacity_ah, current_a=current_a, empty_v=empty_v))
    assert {cycle.cycle: cycle.left_out for cycle in health.cycles if cycle.left_out} == {
        4: "not to empty",
        7: "another current",
        10: "unlike its neighbours",
    }
    assert health.end_of_life.cycle == pytest.approx(101)


def test_a_cold_log_and_a_cut_discharge_are_left_out():
    logs = [cycling([2.0] * 5), cycling([1.8]), head(cycling([2.0]), 23)]
    warm = [
        replace(log, temperature_c=np.full_like(log.voltage_v, degrees_c))
        for log, degrees_c in zip(logs, (25, 0, 25), strict=True)
    ]
    reasons = [cycle.left_out for cycle in assess(*warm).cycles]
    assert reasons == [""] * 5 + ["another temperature", "not to empty"]


@pytest.mark.parametrize(
    ("capacities_ah", "words"),
    [
        ([2.0, 1.9, 1.8], "Too few cycles"),
        ([2.0] * 12, "No fade"),
        (2 + np.random.default_rng(1).normal(0, 0.005, 30), "No fade"),
        (np.linspace(2, 2.1, 12), "No fade"),
        (np.linspace(2, 1.5, 12), "down to 80 % by cycle 10"),
    ],
)
def test_the_verdict_is_plain(capacities_ah, words, bms):
    write_log(cycling(capacities_ah), "log.csv")
    done = bms("health", "log.csv", "--report", "health.html")
    assert (done.code, words in done.out) == (0, True)
    assert words in Path("health.html").read_text()


def test_logs_take_their_cycle_numbers_and_names_stay_text(bms):
    names = ["=new.csv", "<b>old.csv"]
    write_log(cycling([2.0, 1.999, 1.998]), names[0])
    write_log(cycling([1.9, 1.899, 1.898]), names[1])
    outputs = "-o", "cycles.csv", "--report", "health.html", "--json"
    found = json.loads(bms("health", *names, "--first-cycles", "1,101", *outputs).out)
    assert found["end_of_life"]["cycle"] == pytest.approx(401)
    rows = list(csv.DictReader(Path("cycles.csv").read_text().splitlines()))
    assert [row["cycle"] for row in rows] == ["1", "2", "3", "101", "102", "103"]
    assert rows[0]["log"] == "'=new.csv"
    assert "<b>old" not in Path("health.html").read_text()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["log.csv", "-o", "log.csv"], "is also an input"),
        (["log.csv", "--threshold", "80"], "threshold"),
        (["log.csv", "--cutoff-v", "5"], "--cutoff-v"),
        (["log.csv", "--first-cycles", "1,2"], "one number per log"),
        (["log.csv", "later.csv", "--first-cycles", "5,6"], "between cycles 7 and"),
        (["charge.csv"], "charge.csv: no discharge"),
    ],
)
def test_bad_input_is_refused(arguments, words, bms):
    write_log(cycling([2.0, 2.0]), "log.csv")
    write_log(cycling([1.9, 1.9]), "later.csv")
    write_log(head(cycling([2.0]), 16), "charge.csv")
    done = bms("health", *arguments)
    assert (done.code, words in done.err) == (2, True)


def test_logs_are_put_in_order_of_date_and_a_cycle_counts_once():
    def dated(name, day, log):
        return replace(log, source=name, started_s=(1e9 + 86400 * day,) * 2)

    new, old = cycling([2.0, 1.99, 1.98]), cycling([1.8, 1.79])
    logs = (
        dated("a", 30, old),
        dated("part", 0, head(new, 56)),
        dated("b", 0, new),
        dated("c", 30, old),
    )
    health = assess(*logs)
    assert [cycle.capacity_ah for cycle in health.cycles] == pytest.approx(
        [2, 1.99, 1.98, 1.8, 1.79]
    )
    assert [w.split(";")[0] for w in health.about_logs] == [
        "part is a duplicate of b",
        "c is a duplicate of a",
    ]
    assert "in the order given" in assess(old, new).about_logs[0]


def test_workbooks_named_by_dates_that_do_not_sort(bms, data):
    logs = [data / f"calce-cs2/CS2_37_{day}_10.xlsx" for day in ("10_05", "8_18", "8_19")]
    cycles = json.loads(bms("health", *logs, "--json").out)["cycles"]
    assert [Path(cycle["log"]) for cycle in cycles[:3]] == [logs[1], logs[2], logs[0]]


def test_measured_discharges_take_the_voltage_of_the_charge_before(bms, data):
    logs = sorted((data / "panasonic-18650pf" / "other").glob("*[12].mat"))
    found = json.loads(bms("health", *logs, "--json").out)
    assert found["outcome"] == "too few cycles"
    capacities_ah = [cycle["capacity_ah"] for cycle in found["cycles"]]
    assert capacities_ah == pytest.approx([2.80, 2.75, 2.43, 2.35], abs=0.005)
    rested_v = [cycle["rested_voltage_v"] for cycle in found["cycles"]]
    assert rested_v == pytest.approx([None, 4.190, None, 4.183], abs=0.001)


def test_measured_cycling_with_a_coarse_counter(bms, data):
    log = data / "nissan-leaf" / "cell" / "NissanLeaf-cell-Cycling-10C-24C-40C.csv"
    cycles = json.loads(bms("health", log, "--json").out)["cycles"]
    assert [cycle["capacity_ah"] for cycle in cycles] == pytest.approx([29.75] * 7, abs=0.4)
    assert [cycle["rested_voltage_v"] for cycle in cycles] == pytest.approx([4.168] * 7, abs=0.007)
