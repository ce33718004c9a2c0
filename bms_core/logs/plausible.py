"""Whether a log can have come from a given cell."""

from typing import TYPE_CHECKING

import numpy as np

from bms_core.logs.log import Log
from bms_core.support.errors import BmsError

if TYPE_CHECKING:
    from bms_core.cell.schema import Cell

_SAMPLE_ROWS = 200_000
_VOLTAGE_MARGIN = 1.3
_TIMES_THE_CURRENT_LIMIT = 10
_TIMES_THE_CAPACITY = 20
_TEMPERATURE_RANGE_C = (-80, 150)


def check_against(log: Log, cell: "Cell") -> None:
    """Refuse wrong units. Judged on medians, so that faulty samples and a dead channel pass."""
    rows = slice(None, None, 1 + len(log.time_s) * log.cells // _SAMPLE_ROWS)
    _check_voltage(log, cell, rows)
    _check_current(log, cell, rows)
    if log.temperature_c is not None:
        typical_c = np.median(log.temperature_c[rows], axis=0)
        low_c, high_c = _TEMPERATURE_RANGE_C
        if not np.any((low_c < typical_c) & (typical_c < high_c)):
            raise BmsError(
                f"{log.source}: the temperature is typically {np.median(typical_c):.4g} °C;"
                " if that is in another unit, give --temperature-unit"
            )


def _check_voltage(log: Log, cell: "Cell", rows: slice) -> None:
    low_v, high_v = cell.limits.min_voltage_v, cell.limits.max_voltage_v
    channels_v = np.median(log.voltage_v[rows], axis=0)

    def fits(scale: float) -> bool:
        scaled_v = channels_v * scale
        good = (scaled_v > max(low_v, high_v / 10) / 2) & (scaled_v < high_v * _VOLTAGE_MARGIN)
        return bool(2 * good.sum() >= log.cells)

    if fits(1):
        return
    typical_v = float(np.median(channels_v))
    if fits(1e-3):
        advice = "it looks like millivolts: give --voltage-unit mV"
    elif fits(1e-6):
        advice = "it looks like microvolts: give --voltage-unit uV"
    elif typical_v > high_v:
        series = max(2, round(typical_v / (0.3 * low_v + 0.7 * high_v)))
        advice = (
            f"it looks like a pack of about {series} cells: name the cells' own voltages with"
            " --voltage-columns"
        )
    else:
        advice = "check --voltage-columns, --voltage-unit and the choice of cell"
    raise BmsError(
        f"{log.source}: the voltage is typically {typical_v:.4g} V, but the cell works between"
        f" {low_v:g} and {high_v:g} V; {advice}"
    )


def _check_current(log: Log, cell: "Cell", rows: slice) -> None:
    size_a = np.abs(log.current_a[rows])
    limit_a = max(cell.limits.max_discharge_a, cell.limits.max_charge_a)
    advice = "if it is in milliamperes, give --current-unit mA; else check the choice of cell"
    # The upper quartile, since a pulse test mostly rests.
    typical_a = float(np.quantile(size_a, 0.75, method="lower"))
    if typical_a > _TIMES_THE_CURRENT_LIMIT * limit_a:
        raise BmsError(
            f"{log.source}: the current is often {typical_a:.4g} A, but the cell's limit is"
            f" {limit_a:g} A; {advice}"
        )
    # A slow test in mA looks like a fast one in A, except that it moves far too much charge.
    size_a = np.minimum(size_a, np.quantile(size_a, 0.95, method="lower"))
    step_s = np.diff(log.time_s[rows])
    step_s = np.minimum(step_s, np.quantile(step_s, 0.95, method="lower") if step_s.size else 0)
    moved_ah = np.cumsum(np.copysign(size_a, log.current_a[rows])[:-1] * step_s) / 3600
    swing_ah = float(np.ptp(moved_ah)) if moved_ah.size else 0.0
    # A sensor's offset can move as much charge over a long log, so the current must be large too.
    if swing_ah > _TIMES_THE_CAPACITY * cell.capacity_ah and size_a.max() > max(
        limit_a, _TIMES_THE_CAPACITY * cell.capacity_ah
    ):
        raise BmsError(
            f"{log.source}: the current moves {swing_ah:.4g} Ah one way, but the cell holds"
            f" {cell.capacity_ah:g} Ah; {advice}"
        )
