"""Writing CSV files, a block at a time."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from bms_core.logs.log import Log
from bms_core.support.files import StrPath, atomic_writer
from bms_core.support.numeric import Floats

_BLOCK_VALUES = 1 << 20


def write_columns(chunks: Iterable[Mapping[str, NDArray[Any]]], path: StrPath) -> None:
    """Write chunks of named columns as one table. Numbers read back to the same bits."""
    with atomic_writer(Path(path)) as file:
        header: list[str] = []
        for chunk in chunks:
            if header and list(chunk) != header:
                raise ValueError(f"the columns changed from {header} to {list(chunk)}")
            # Python does the writing, so that a full disk raises an ordinary OSError.
            frame = pl.DataFrame(dict(chunk))
            rows = max(1, _BLOCK_VALUES // frame.width)
            for start in range(0, max(1, frame.height), rows):
                file.write(frame.slice(start, rows).write_csv(include_header=not header).encode())
                header = list(chunk)


def write_log(
    log: Log, path: StrPath, *, counter: bool = False, cell_temperatures: bool = False
) -> None:
    """Write the plain log, whose one temperature is the mean of the cells'.

    `counter` adds `drawn_ah`, and `cell_temperatures` gives each cell of a pack its own column.
    """

    def chunks() -> Iterator[dict[str, Floats]]:
        block = max(1, _BLOCK_VALUES // log.cells)
        for start in range(0, len(log.time_s), block):
            rows = slice(start, start + block)
            # Adding zero turns the -0.0 of a flipped sign into 0.0.
            chunk = {"time_s": log.time_s[rows], "current_a": log.current_a[rows] + 0.0}
            chunk |= _per_cell("voltage{}_v", log.voltage_v[rows])
            if log.temperature_c is not None:
                each_c = log.temperature_c[rows]
                chunk |= _per_cell(
                    "temperature{}_c", each_c if cell_temperatures else _mean(each_c)
                )
            if counter and log.drawn_ah is not None:
                chunk["drawn_ah"] = log.drawn_ah[rows] + 0.0
            if log.true_soc is not None:
                chunk |= _per_cell("true_soc{}", log.true_soc[rows])
            yield chunk

    write_columns(chunks(), path)


def _mean(values: Floats) -> Floats:
    """The mean of each row, as an offset from its first value so that equal values stay exact."""
    mean: Floats = values[:, :1] + np.mean(values - values[:, :1], axis=1, keepdims=True)
    return mean


def _per_cell(pattern: str, values: Floats) -> dict[str, Floats]:
    if values.shape[1] == 1:
        return {pattern.format(""): values[:, 0]}
    return {pattern.format(f"_{cell}"): column for cell, column in enumerate(values.T, 1)}
