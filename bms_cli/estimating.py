"""Running an estimator over a log into a CSV file, in constant memory."""

from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bms_cli.drive import samples
from bms_core.estimator.base import BaseEstimator, Estimate
from bms_core.estimator.outputs import outputs
from bms_core.estimator.status import MEANINGS, Status
from bms_core.logs.log import Log
from bms_core.logs.write import write_columns
from bms_core.support.envelope import Envelope

PLOTTED_CELLS = 12
ERROR_BINS = np.linspace(-6, 6, 61)
_CELL_STEPS_PER_BLOCK = 240_000


class Digest:
    """What is worth telling about a run."""

    def __init__(self, log: Log, cells: int, for_report: bool) -> None:
        self.log, self.cells, self._for_report = log, cells, for_report
        self.flagged: Counter[Status] = Counter()
        self.curves: dict[str, Envelope] = {}
        self.error_counts = np.zeros(len(ERROR_BINS) - 1)
        self._squared_error, self._inside = np.zeros(cells), np.zeros(cells)

    def add(self, rows: slice, found: Estimate) -> None:
        self.final_soc, self.final_sigma = found.soc[-1], found.soc_sigma[-1]
        flagged = found.status[found.status != 0]
        self.flagged += Counter({flag: int(np.count_nonzero(flagged & flag)) for flag in Status})
        curves = {}
        if self.log.true_soc is not None:
            error = curves["error"] = found.soc - self.log.true_soc[rows]
            self._squared_error += np.square(error).sum(axis=0)
            self._inside += (np.abs(error) <= 3 * found.soc_sigma).sum(axis=0)
            in_sigmas = error / np.maximum(found.soc_sigma, 1e-6)
            self.error_counts += np.histogram(in_sigmas.clip(-5.99, 5.99), ERROR_BINS)[0]
        if self._for_report:
            curves |= {
                "soc": found.soc,
                "residual_v": self.log.voltage_v[rows] - found.predicted_voltage_v,
            }
            curves |= {
                "lower": found.soc - 3 * found.soc_sigma,
                "upper": found.soc + 3 * found.soc_sigma,
            }
            for name, values in curves.items():
                empty = Envelope(len(self.log.time_s), min(self.cells, PLOTTED_CELLS))
                self.curves.setdefault(name, empty).add(values[:, :PLOTTED_CELLS])

    def per_cell(self) -> list[dict[str, float]]:
        steps, figures = (
            len(self.log.time_s),
            {"soc": self.final_soc, "soc_sigma": self.final_sigma},
        )
        if self.log.true_soc is not None:
            figures |= {
                "rmse": np.sqrt(self._squared_error / steps),
                "within_3_sigma": self._inside / steps,
            }
        return [{name: float(v[cell]) for name, v in figures.items()} for cell in range(self.cells)]

    def table(self) -> tuple[list[str], list[list[str]]]:
        cells = self.per_cell()
        heads = ["cell", "final SOC %", "sigma %", "RMSE %", "within 3 sigma %"][
            : 1 + len(cells[0])
        ]
        rows = [
            [str(n), *(f"{100 * v:.2f}" for v in cell.values())] for n, cell in enumerate(cells, 1)
        ]
        return heads, rows

    def warnings(self) -> list[str]:
        return [f"in {count:,} cell-steps {MEANINGS[flag]}" for flag, count in self.flagged.items()]


def estimate_to_csv(
    estimator: BaseEstimator,
    log: Log,
    path: Path,
    for_report: bool,
    progress: Callable[[str, float], None],
) -> Digest:
    config, steps = estimator.config, len(log.time_s)
    digest, size = (
        Digest(log, config.cells, for_report),
        max(_CELL_STEPS_PER_BLOCK // config.cells, 1),
    )
    # No log holds a request, so there is no allowed current to write.
    signals = [signal for signal in outputs(config) if signal.name != "allowed_current_a"]

    def blocks() -> Iterator[dict[str, NDArray[Any]]]:
        for start in range(0, steps, size):
            if steps > size:
                progress("Estimating", start / steps)
            rows = slice(start, start + size)
            found = estimator.run(*samples(log, rows))
            digest.add(rows, found)
            columns = {"time_s": log.time_s[rows].round(9)}
            for signal in signals:
                values = found[signal.name].reshape(len(found.soc), -1)
                columns |= zip(signal.columns(config), values.T, strict=True)
            yield columns

    write_columns(blocks(), path)
    return digest
