"""An estimate's error against the true SOC, and against its own sigma."""

import numpy as np

from bms_core.support.numeric import Floats, Ints, rms_by_column

ERROR_BINS = np.linspace(-6, 6, 61)  # in sigmas
_MIN_SIGMA = 1e-6


def error_counts(error: Floats, sigma: Floats) -> Ints:
    """The histogram of error over sigma. The end bins also take what lies beyond them."""
    in_sigmas = error / np.maximum(sigma, _MIN_SIGMA)
    return np.histogram(in_sigmas.clip(ERROR_BINS[0], ERROR_BINS[-1]), ERROR_BINS)[0]


class SocErrors:
    """Each cell's error figures over a run that comes in blocks, in constant memory."""

    def __init__(self, cells: int) -> None:
        self.rmse = np.zeros(cells)
        self.counts = np.zeros(len(ERROR_BINS) - 1, np.int64)  # of all cells together
        self._steps, self._steps_inside = 0, np.zeros(cells)

    def add(self, soc: Floats, soc_sigma: Floats, true_soc: Floats) -> Floats:
        """Take in the next block, by [step, cell], and return its error."""
        error = soc - true_soc
        # The RMS of a whole is the RMS of its parts' RMS values, weighted by their lengths.
        parts = np.array([self.rmse, rms_by_column(error)])
        self.rmse = rms_by_column(parts, weights=np.array([self._steps, len(error)]))
        self.counts += error_counts(error, soc_sigma)
        self._steps += len(error)
        self._steps_inside += (np.abs(error) <= 3 * soc_sigma).sum(axis=0)
        return error

    @property
    def within_3_sigma(self) -> Floats:
        return self._steps_inside / self._steps
