"""The version and the checksum of the default calibration."""

import zlib
from typing import NamedTuple

import numpy as np

from bms_codegen.calibration import Entry
from bms_core.estimator.config import Config

_TYPES = {"fixed": "<i4", "float32": "<f4", "float64": "<f8"}
_NAMED = {"INT32_MIN": -(2**31), "INT32_MAX": 2**31 - 1}


class Seal(NamedTuple):
    version: int
    checksum: int
    offset_bytes: int


def seal(config: Config, entries: list[Entry]) -> Seal:
    """Stored calibrations rely on the version, so nothing of a release or its wording is in it."""
    meaning: list[str | float] = [config.arith, config.filter, config.dt_s, config.cell.capacity_ah]
    for entry in entries:
        meaning += [entry.name, *entry.shape, entry.count_is, entry.zero_is, entry.low, entry.high]
        meaning += [point for points in entry.axes.values() for point in points]
    # Few digits, since the last ones depend on the maths library.
    text = " ".join(item if isinstance(item, str) else f"{item + 0.0:.5g}" for item in meaning)
    version = zlib.crc32(text.encode()) % (2**32 - 2) + 1  # never that of erased memory
    literals = (literal for entry in entries for literal in entry.literals)
    values = [_NAMED.get(literal) or float(literal.removesuffix("f")) for literal in literals]
    stored = np.array(values).astype(_TYPES[config.arith]).tobytes()
    return Seal(version, zlib.crc32(stored + version.to_bytes(4, "little")), len(stored))
