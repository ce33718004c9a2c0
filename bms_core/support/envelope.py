"""A long series, thinned for plotting without losing its peaks, in constant memory."""

import numpy as np

from bms_core.support.numeric import Floats, Ints

_MAX_BUCKETS = 2000


class Envelope:
    """The least and the greatest value of each column in each bucket of steps."""

    def __init__(self, steps: int, columns: int, buckets: int = _MAX_BUCKETS) -> None:
        self.bucket_steps = -(-steps // buckets)
        shape = -(-steps // self.bucket_steps), columns
        self._low, self._high, self._added = np.full(shape, np.inf), np.full(shape, -np.inf), 0

    @classmethod
    def of(cls, values: Floats, buckets: int = _MAX_BUCKETS) -> "Envelope":
        table = values.reshape(len(values), -1)
        envelope = cls(len(table), table.shape[1], buckets)
        envelope.add(table)
        return envelope

    def add(self, values: Floats) -> None:
        """The next rows, by [step, column]."""
        first, size = self._added, self.bucket_steps
        self._added += len(values)
        rows = slice(first // size, (self._added - 1) // size + 1)
        starts = np.maximum(np.arange(rows.start, rows.stop) * size - first, 0)
        self._low[rows] = np.fmin(self._low[rows], np.fmin.reduceat(values, starts))
        self._high[rows] = np.fmax(self._high[rows], np.fmax.reduceat(values, starts))

    def buckets(self) -> tuple[Ints, Floats, Floats]:
        """Each filled bucket's first step, lows and highs."""
        steps = np.arange(0, self._added, self.bucket_steps)
        return steps, self._low[: len(steps)], self._high[: len(steps)]
