"""The estimator beside the rival that every BMS already has: a count of charge."""

import numpy as np

from bms_cli.estimating import Digest
from bms_cli.report.charts import figure, peaks
from bms_cli.report.page import ReportSection
from bms_core.estimator.config import Config
from bms_core.evaluation.metrics import counted_soc
from bms_core.logs.log import Log
from bms_core.logs.trials import Trial, record
from bms_core.logs.true_soc import RestCurve, charge_ends
from bms_core.support.envelope import Envelope
from bms_core.support.numeric import rms


def counter_section(config: Config, log: Log, digest: Digest) -> ReportSection:
    """For a simulated log at the config's step, and the digest of its estimate."""
    assert log.true_soc is not None
    cell, minutes = config.cell, config.dt_s / 60
    ends = charge_ends(record(Trial(log), config.dt_s), cell.capacity_ah, RestCurve.of(cell))
    error = np.empty_like(log.true_soc)
    for start in (0, *(ends[:, 1] - 1)):
        truth, current_a = log.true_soc[start:], log.current_a[start:]
        counted = [counted_soc(config, current_a, soc0) for soc0 in truth[0]]
        error[start:] = np.column_stack(counted) - truth
    traces = [
        peaks(name, curve, column, minutes, 100, number) | {"showlegend": column == 0}
        for name, curve, number in (
            ("counter", Envelope.of(error), 1),
            ("bms", digest.curves["error"], 0),
        )
        for column in range(log.cells)
    ]
    paragraphs = [
        f"The SOC's RMSE is {100 * rms(digest.errors.rmse):.1f} %,"
        f" against {100 * rms(error):.1f} % for a counter.",
        "The counter is told each cell's true SOC at the start, and again after the charge. The"
        " estimator has only the sensors. Neither is told that the cells are worn.",
    ]
    plot = figure("Each cell's error", "minutes", "estimate less truth, % of SOC", traces)
    return ReportSection("Against a counter", paragraphs, None, [plot])
