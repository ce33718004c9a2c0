"""A log in memory, in the product's units and sign."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from bms_core.logs.notes import Note
from bms_core.support.numeric import Floats, Ints


@dataclass(frozen=True, eq=False)
class Log:
    """Samples in time order. Current is positive on discharge."""

    time_s: Floats  # [row]
    current_a: Floats  # [row]
    voltage_v: Floats  # [row, cell]
    temperature_c: Floats | None = None  # [row, cell]
    drawn_ah: Floats | None = None  # [row]: the cycler's net counter, 0 at the first row
    true_soc: Floats | None = None  # [row, cell]: from a simulation
    source: str = "log"
    notes: tuple[Note, ...] = ()  # how the file was read, and what was mended
    gaps: Literal["sleep", "hold"] | None = None  # what long gaps are; None judges each
    sleep_s: Floats | None = None  # [row]: the sleep before it, if `resample` has skipped any
    # The wall clock at the first row, in seconds since 1970: read day first, and month first.
    started_s: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        # A caller may give plain strings.
        notes = tuple(note if isinstance(note, Note) else Note(note) for note in self.notes)
        object.__setattr__(self, "notes", notes)

    def at_rows(self, rows: Ints | slice) -> "Log":
        arrays: dict[str, Any] = {name: getattr(self, name)[rows] for name in self.columns_held()}
        return replace(self, **arrays)

    def columns_held(self) -> list[str]:
        """The names of the arrays that have a value for each row."""
        return [name for name, value in vars(self).items() if isinstance(value, np.ndarray)]

    @property
    def cells(self) -> int:
        return int(self.voltage_v.shape[1])
