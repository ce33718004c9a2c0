"""One measured cell from new to 80 % of its capacity."""

from datetime import date
from functools import reduce
from itertools import pairwise

import numpy as np

from bms_core import Estimator, load_config, read_log
from bms_core.evaluation.disturbances import Drive, at_worst
from bms_core.fitting.cell_fit import fit_cell
from bms_core.logs.joining import joined
from bms_core.logs.trials import Trial, record
from bms_core.logs.true_soc import RestCurve, charge_ends

DT_S = 10.0
EMPTY_V = 2.9


def day_of(path):
    month, day, year = map(int, path.stem.split("_")[2:])
    return date(2000 + year, month, day)


def life(data):
    """The cell, fitted on three cycles; its life; and its capacity in the last five cycles."""
    logs = [read_log(path) for path in sorted((data / "calce-cs2").glob("*.xlsx"), key=day_of)]
    cell = fit_cell([Trial(log) for log in logs[:3]]).cell
    steps = record(Trial(reduce(joined, logs)), DT_S)
    full = charge_ends(steps, cell.capacity_ah, RestCurve.of(cell))[:, 1] - 1
    true_soc, capacities_ah = np.full(len(steps.current_a), np.nan), []
    for start, stop in pairwise(full):
        drawn_ah = steps.drawn_ah[start:stop] - steps.drawn_ah[start]
        discharged_ah = np.diff(drawn_ah).clip(0).sum()
        # A cycle counts if it is one whole discharge, and one charge.
        if steps.voltage_v[start:stop].min() < EMPTY_V and discharged_ah < 1.01 * drawn_ah.max():
            capacities_ah.append(drawn_ah.max())
            true_soc[start:stop] = 1 - drawn_ah / drawn_ah.max()
    current_a = np.diff(steps.drawn_ah, prepend=0) * 3600 / DT_S
    columns = current_a, steps.voltage_v, steps.temperature_c, true_soc
    time_s = DT_S * np.arange(len(true_soc))
    drive = Drive("life", (), cell.capacity_ah, time_s, *columns, full_steps=tuple(full))
    return cell, drive, np.mean(capacities_ah[-5:])


def figures(cell, drive, last_ah, sensors, sign):
    """The RMSE, the share inside 3 sigma, the mean 3 sigma and the last capacity's error."""
    disturbance = at_worst("life", sensors, sign)
    config = disturbance.misinformed(load_config(cell=cell, cells=1, dt_s=DT_S))
    shown, _ = disturbance.apply(drive)
    out = Estimator(config).run(shown.current_a, shown.voltage_v, shown.temperature_c)
    known = np.isfinite(drive.true_soc)
    error, bound = (out.soc[:, 0] - drive.true_soc)[known], 3 * out.soc_sigma[known, 0]
    capacity_error = out["capacity_ah"][-1, 0] / disturbance.gain / last_ah - 1
    return (
        np.sqrt(np.mean(error**2)),
        np.mean(abs(error) <= bound),
        bound.mean(),
        abs(capacity_error),
    )
