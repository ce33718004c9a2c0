"""How the 10 s discharge limit compares with measured pulses.

python tests/pack/pulses.py CELL LOG...
"""

import sys

import numpy as np

from bms_core import Estimator, load_cell, load_config, read_log


def limit_over_current(cell, path):
    """For each whole pulse, with the cut-off set to the voltage that it reached. 1 is exact."""
    log, shares = read_log(path), []
    edges = np.flatnonzero(np.diff(log.current_a > 0.5)) + 1
    for first, after in zip(edges[::2], edges[1::2], strict=False):
        if not 9.5 < log.time_s[after - 1] - log.time_s[first] < 10.5:
            continue
        limits = cell.limits.replace(
            min_voltage_v=float(log.voltage_v[after - 1, 0]), max_discharge_a=40.0
        )
        power = {"limits": True, "horizons_s": [10.0]}
        config = load_config(cell=cell.replace(limits=limits), cells=1, dt_s=10.0, power=power)
        rested = np.zeros(60), log.voltage_v[first - 1, 0], log.temperature_c[first, 0]
        limit_a = Estimator(config).run(*rested)["discharge_limit_a"][-1, 0]
        shares.append(limit_a / np.median(log.current_a[first:after]))
    return np.array(shares)


if __name__ == "__main__":
    for name in sys.argv[2:]:
        shares = limit_over_current(load_cell(sys.argv[1]), name)
        figures = len(shares), np.mean(shares <= 1), np.median(shares), shares.max()
        print("{} pulses, {:.0%} safe, median {:.2f}, most {:.2f}:".format(*figures), name)
