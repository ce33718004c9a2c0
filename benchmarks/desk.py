"""Speed and memory on the desk, for docs/cost.md: python benchmarks/desk.py [PART...]"""

import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from bms_codegen import Twin
from bms_core import Estimator, Log, load_config
from bms_core.logs.write import write_log

ROOT = Path(__file__).parent.parent
BASELINE = ROOT / "examples/baseline.toml"
sys.path.insert(0, str(ROOT / "tests"))


def best_s(work, rounds=9):
    def once():
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    return min(once() for _ in range(rounds))


def wave(steps):
    time_s = np.arange(steps) * 0.2
    current_a = 3 * np.sin(time_s / 7) + np.sin(time_s / 300)
    voltage_v = 3.7 - 0.04 * current_a + 0.01 * np.cos(time_s / 300)
    return Log(
        time_s.round(1), current_a.round(4), voltage_v.round(5)[:, None], np.full((steps, 1), 22.0)
    )


def cell_step_s(kind, config, steps=100_000):
    log = wave(steps)
    estimator = kind(config, 0.5)
    return best_s(lambda: estimator.run(log.current_a, log.voltage_v, 22.0)) / steps / config.cells


def against_filterpy():
    from filterpy_peer import FilterpyPeer

    from cells import QUIET, config_for

    log = wave(3000)
    for name in ("ekf", "ukf"):
        config = config_for(cells=6, dt_s=0.2, filter=name, firmware=QUIET)
        peer = FilterpyPeer(config, 0.5, 0.0)
        theirs = best_s(lambda o=peer: [*map(o.step, log.current_a, log.voltage_v[:, 0])]) / 3000
        ours = cell_step_s(Estimator, config)
        print(f"{name}: {ours * 1e9:.0f} ns a cell-step, {theirs / ours:.0f} times filterpy")


def twin():
    for name, path in (("baseline", BASELINE), ("default", None)):
        reference, copy = (cell_step_s(kind, load_config(path)) for kind in (Estimator, Twin))
        print(f"{name}: reference {reference * 1e9:.0f} ns, twin {copy / reference:.1f} times that")


def cores():
    log, config, count = wave(100_000), load_config(), os.cpu_count()

    def run(_):
        Estimator(config).run(log.current_a, log.voltage_v)

    with ThreadPoolExecutor(count) as pool:
        gain = best_s(lambda: [*map(run, range(count))]) / best_s(
            lambda: [*pool.map(run, range(count))]
        )
    print(f"{count} logs on {count} threads: {gain:.1f} times as fast as in turn")


def command(*arguments):
    """Wall time and peak memory of `bms`."""
    start = time.perf_counter()
    process = subprocess.Popen(
        [Path(sys.executable).with_name("bms"), *map(str, arguments)],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return f"{time.perf_counter() - start:.2f} s, {usage.ru_maxrss / 1024:.0f} MB"


def commands():
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "out.csv")
        logs = {steps: Path(folder, f"{steps}.csv") for steps in (18_000, 10**5, 10**6, 10**7)}
        for steps, path in logs.items():
            subprocess.run([sys.executable, __file__, "write", str(steps), path], check=True)
        command("sil", logs[18_000])
        print("--help:", command("--help"))
        for steps in (18_000, 10**6, 10**7):
            print(f"estimate, {steps:,} rows:", command("estimate", logs[steps], "-o", out))
        for steps in (10**5, 10**6):
            print(f"sil, {steps:,} six-cell steps:", command("sil", logs[steps], "--cells", 6))
        print("sil, 1,000,000 baseline steps:", command("sil", logs[10**6], "--config", BASELINE))


if __name__ == "__main__":
    if sys.argv[1:2] == ["write"]:  # in a process of its own, whose memory no child inherits
        write_log(wave(int(sys.argv[2])), sys.argv[3])
    else:
        for part in sys.argv[1:] or ("commands", "against_filterpy", "twin", "cores"):
            globals()[part]()
