"""A voltage and a temperature for each cell, from whatever channels the file has."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from bms_core.logs.columns import ColumnMap, LogColumn, strange_unit
from bms_core.logs.headings import AMBIENT_RANK, Role
from bms_core.logs.notes import NoteKind
from bms_core.logs.options import ReadOptions
from bms_core.logs.raw_samples import RawSamples, scaled
from bms_core.logs.sense import channel_warnings, interleaving_warnings, without_balancing_marks
from bms_core.support.errors import BmsError
from bms_core.support.numeric import Floats

_HIGHEST_V = 1000.0
_PACK_MISMATCH = 0.1
_HIGHEST_C = 200.0


def typical(values: Floats) -> float:
    """The median of a sample of the rows; NaN if those are all empty."""
    some = values[:: 1 + len(values) // 10_000]
    some = some[~np.isnan(some)]
    return float(np.median(some)) if some.size else np.nan


def _labels(columns: Sequence[LogColumn]) -> str:
    if len(columns) > 3:
        return f"{columns[0].label} to {columns[-1].label}"
    return ", ".join(column.label for column in columns)


def _side_by_side(arrays: Sequence[Floats]) -> Floats:
    return arrays[0][:, None] if len(arrays) == 1 else np.column_stack(arrays)


def required(samples: RawSamples, column: LogColumn) -> Floats:
    values = samples.take(column)
    if values is None:
        raise BmsError(f"{samples.table.source}: there are no numbers under {column.label}")
    return values


def current_of_steps(step_ah: Floats, time_s: Floats) -> Floats:
    """The mean current over the interval that each row closes."""
    step_s = np.diff(time_s, prepend=np.nan)
    current_a = 3600 * step_ah / np.where(step_s > 0, step_s, np.nan)
    current_a[0] = np.nan if step_ah[0] else 0  # its interval is not known
    filled = pl.Series(current_a).fill_nan(None).forward_fill().backward_fill().fill_null(0)
    return filled.to_numpy(writable=True)


def _in_known_units(samples: RawSamples, columns: list[LogColumn]) -> list[LogColumn]:
    strange = [column for column in columns if column.meaning.strange_unit]
    if used := [
        column for column in strange if not np.isnan(samples.values[column.position]).all()
    ]:
        text = f"left out {_labels(used)}, in a unit that is not known"
        samples.notes.append(NoteKind.DOUBTFUL_CHANNELS.note(text))
    return [column for column in columns if column not in strange]


def _cell_columns(samples: RawSamples, column_map: ColumnMap) -> list[LogColumn]:
    """The numbered voltages if they add up to the main voltage, and otherwise the main one."""
    main, numbered = column_map.columns[Role.VOLTAGE], column_map.columns[Role.CELL_VOLTAGE]
    numbered = _in_known_units(samples, numbered)
    if not main or not numbered:
        return main or numbered
    pack_v, *each_v = (
        typical(np.abs(samples.values[column.position])) * column.unit.scale
        for column in main + numbered
    )
    if np.isnan(pack_v):
        return numbered
    live = [
        (column, v)
        for column, v in zip(numbered, each_v, strict=True)
        if v > 0.01 * np.nanmax([0, *each_v])
    ]
    if len(live) > 1:
        cell_v = np.median([v for _, v in live])
        # Either may be in millivolts with no unit given.
        cell_v *= 1e-3 if cell_v > pack_v else 1e3 if pack_v > 500 * len(each_v) * cell_v else 1
        # A channel near 0 V is unused, or a cell with a dead sensor. The pack voltage tells which.
        choices = [[column for column, _ in live], numbered]
        best = min(choices, key=lambda columns: abs(len(columns) * cell_v - pack_v))
        if abs(len(best) * cell_v - pack_v) < _PACK_MISMATCH * pack_v:
            return best
        samples.notes.append(
            NoteKind.DOUBTFUL_CHANNELS.note(
                f"left out {_labels(numbered)}, which do not add up to {main[0].label};"
                " --voltage-columns overrides"
            )
        )
    return main


def read_voltage(
    samples: RawSamples, column_map: ColumnMap, options: ReadOptions
) -> tuple[Floats, bool]:
    """Also gives whether it was found to be in millivolts."""
    columns = _cell_columns(samples, column_map)
    numbers = [column.meaning.number or 0 for column in columns]
    if not options.voltage_columns and numbers != list(range(numbers[0], numbers[-1] + 1)):
        samples.notes.append(
            NoteKind.DOUBTFUL_CHANNELS.note(
                f"the voltages are not numbered in sequence; read {len(columns)} cells"
            )
        )
    voltage_v = _side_by_side([required(samples, column) for column in columns])
    unit = columns[0].unit.name
    if not column_map.plain:
        samples.notes += without_balancing_marks(voltage_v)
    if unit == "V" and not (options.voltage_unit or column_map.plain):
        level = np.quantile([abs(typical(channel)) for channel in voltage_v.T], 0.9, method="lower")
        if level > _HIGHEST_V:
            unit = "mV"
            scaled(voltage_v, 1e-3)
            samples.notes.append(
                NoteKind.DOUBTFUL_UNIT.note(
                    f"the voltage is typically {level:.0f}, so it is read as millivolts;"
                    " --voltage-unit overrides"
                )
            )
    samples.notes.append(NoteKind.VOLTAGE.note(f"{_labels(columns)} in {unit}"))
    samples.notes += channel_warnings(voltage_v)
    samples.notes += [] if column_map.plain else interleaving_warnings(voltage_v)
    return voltage_v, unit != columns[0].unit.name


def _sensors(samples: RawSamples, column_map: ColumnMap, cells: int) -> list[LogColumn]:
    """The connected temperature sensors whose headings rank best: on the cell before in the air."""

    def connected(column: LogColumn) -> bool:
        values = samples.values[column.position]
        # A cycler logs zero for a channel with no sensor.
        return bool(np.any(~np.isnan(values) & ((values != 0) | column_map.plain)))

    known = _in_known_units(samples, column_map.columns[Role.TEMPERATURE])
    candidates = [column for column in known if connected(column)]
    if not candidates:
        if unused := known:
            samples.notes.append(
                NoteKind.DOUBTFUL_CHANNELS.note(
                    f"left out {_labels(unused)}: only zeros or no numbers"
                )
            )
        return []
    group = [column for column in candidates if column.meaning.rank == candidates[0].meaning.rank]
    if cells == 1:
        return group[:1]
    return [column for column in group if column.meaning.number is not None] or group[:1]


def read_temperature(
    samples: RawSamples, column_map: ColumnMap, options: ReadOptions, cells: int
) -> Floats | None:
    columns = column_map.columns[Role.TEMPERATURE]
    if options.temperature_columns is None:
        columns = _sensors(samples, column_map, cells)
    for column in columns:
        if column.meaning.strange_unit:
            raise strange_unit(samples.table.source, column)
    if not columns:
        if options.temperature_c is None:
            return None
        samples.notes.append(
            NoteKind.TEMPERATURE.note(f"{options.temperature_c:g} C throughout, as given")
        )
        return np.full((len(samples.places), cells), options.temperature_c)
    if options.temperature_c is not None:
        samples.notes.append(
            NoteKind.UNUSED_OPTION.note(
                "the log has its own temperature, so the constant is not used;"
                " --temperature-columns '' drops the log's"
            )
        )
    # A sensor may be named once for each cell that it serves.
    readings_c = {column: required(samples, column) for column in dict.fromkeys(columns)}
    sensors_c = [readings_c[column] for column in columns]
    detail = f"{_labels(columns)} in {columns[0].unit.name}"
    if columns[0].meaning.rank == AMBIENT_RANK:
        detail += ", which is the air's and not the cell's"
    if min(map(typical, sensors_c)) > _HIGHEST_C:
        samples.notes.append(
            NoteKind.DOUBTFUL_UNIT.note(
                f"the temperature is typically {typical(sensors_c[0]):.0f} C;"
                " --temperature-unit gives another unit"
            )
        )
    if len(sensors_c) > cells:
        detail += "; each cell has the mean of its share of the sensors"
        shares = np.array_split(np.array(sensors_c), cells)
        sensors_c = [share.mean(axis=0) for share in shares]
    elif 1 < len(sensors_c) < cells:
        detail += f"; {len(sensors_c)} sensors are spread in order over {cells} cells"
    samples.notes.append(NoteKind.TEMPERATURE.note(detail))
    return _side_by_side([sensors_c[cell * len(sensors_c) // cells] for cell in range(cells)])


def read_true_soc(samples: RawSamples, column_map: ColumnMap, cells: int) -> Floats | None:
    columns = column_map.columns[Role.TRUE_SOC]
    if not columns:
        return None
    if len(columns) not in (1, cells):
        raise BmsError(f"{samples.table.source}: {len(columns)} true SOCs for {cells} voltages")
    socs = [required(samples, column) for column in columns]
    return _side_by_side(socs * (cells // len(socs)))
