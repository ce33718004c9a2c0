"""The C beside the twin, bit for bit, and beside the reference, within tolerances."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bms_codegen.embedded.assemble import Embedded
from bms_codegen.embedded.covariance.storage import Storage
from bms_codegen.layout import WordLayout, Words
from bms_codegen.program.ir import Field, Place
from bms_core.estimator.base import Outputs
from bms_core.estimator.gauge import LEAST_MEAN_C
from bms_core.estimator.outputs import Signal, outputs
from bms_core.estimator.status import SENSOR_FAULTS, Status
from bms_core.reference.supervisor.history import History
from bms_core.support.compiled import kernel
from bms_core.support.numeric import Floats

SOC_TOLERANCE = {"fixed": 1e-4, "float32": 1e-4, "float64": 1e-9}
SIGMA_TOLERANCE = {"fixed": 0.01, "float32": 0.01, "float64": 1e-6}

# These follow from a threshold on an estimate, which rounding may cross a step sooner or later.
_THRESHOLD_OUTPUTS = ("bleed", "limiting_cell_index")
_SHARED_FLAGS = int(SENSOR_FAULTS | Status.RESTARTED | Status.COVARIANCE_REPAIRED)


@dataclass(frozen=True)
class Mismatch:
    step: int  # from 0
    cell: int | None  # from 1; None for the pack
    signal: str
    against: str  # "twin" or "reference"
    in_c: float
    expected: float
    tolerance: float = 0.0

    def __str__(self) -> str:
        where = f"step {self.step}, {f'cell {self.cell}' if self.cell else 'pack'}, {self.signal}"
        allowed = f"{self.tolerance:.3g} allowed" if self.tolerance else "they must be equal"
        return f"{where}: C has {self.in_c!r}, the {self.against} has {self.expected!r} ({allowed})"


class Pair(NamedTuple):
    """One signal by [step, cell], or by [step, 1] for the pack."""

    name: str
    per_cell: bool
    in_c: Floats
    expected: Floats
    tolerance: Floats | float


def first_difference(
    layout: WordLayout, in_c: Words, twin: Words, first_step: int
) -> Mismatch | None:
    if np.array_equal(in_c, twin):
        return None
    step = int((in_c != twin).any(axis=1).argmax())
    slots = list(layout.slots())
    # The state is nearer the cause than the outputs are.
    differing = [slots[word] for word in np.flatnonzero(in_c[step] != twin[step])]
    field, cell, _ = min(differing, key=lambda slot: slot[0].place is not Place.STATE)
    values = (layout.value(words[step : step + 1], field)[0, cell].item() for words in (in_c, twin))
    name = f"{field.place.name.lower()} {field.name}"
    return Mismatch(first_step + step, cell + 1 if field.per_cell else None, name, "twin", *values)


@kernel
def measure(in_c: Floats, expected: Floats, tolerance: Floats) -> tuple[float, float, int]:
    """The largest difference, the largest share of its tolerance, and the first index past it."""
    largest, share, first = 0.0, 0.0, -1
    for at in range(len(in_c)):
        difference = abs(in_c[at] - expected[at])
        largest = max(largest, difference)
        if not difference <= share * tolerance[at]:
            share = max(share, difference / tolerance[at])
            if first < 0 and not difference <= tolerance[at]:
                first = at
    return largest, share, first


class Comparison:
    """Pairs each of the C's words with the reference's value for it."""

    def __init__(self, embedded: Embedded, layout: WordLayout) -> None:
        self._model, self._filter, self._layout = embedded.model, embedded.filter, layout
        arith = self._model.config.arith
        self._soc, self._sigma = SOC_TOLERANCE[arith], SIGMA_TOLERANCE[arith]

    def pairs(
        self, words: Words, in_c: Outputs, expected: Outputs, history: History
    ) -> Iterator[Pair]:
        per_cell, states = self._filter.per_cell, self._model.states
        sigmas = np.ascontiguousarray(history.sigma.transpose(2, 0, 1))
        for at, state in enumerate(states):
            scale = max(state.high, self._model.limit_v / 4 * (state.unit == "V"))
            tolerance = self._soc * scale + self._sigma * sigmas[at] if at else self._soc
            field, expected_x = self._filter.x.fields[state.name], history.x[:, :, at]
            value = np.broadcast_to(self._value(words, field), expected_x.shape)
            yield Pair(
                f"state {state.name}", per_cell and field.per_cell, value, expected_x, tolerance
            )
        first = 0
        for covariance in self._filter.covariances:
            yield from self._covariances(
                words, covariance.storage, history.covariance[:, :, first:, first:]
            )
            first += covariance.size
        parameters = self._filter.parameters
        for names, field in parameters.D.items() if parameters else ():
            # A sensitivity matters as far as it moves the state when its parameter moves.
            i, j = map(self._model.index, names)
            tolerance = (self._soc * states[i].high + self._sigma * sigmas[i]) / sigmas[j]
            in_reference = history.sensitivity[:, :, i, j]
            yield Pair(
                f"state {field.name}", per_cell, self._value(words, field), in_reference, tolerance
            )
        for signal in outputs(self._model.config):
            if signal.name not in _THRESHOLD_OUTPUTS:
                yield self._output(signal, in_c[signal.name], expected[signal.name])

    def _value(self, words: Words, field: Field) -> Floats:
        value = self._layout.value(words, field)
        if field.remainder:
            value += self._layout.value(words, field.remainder) * (
                2.0 ** -(field.frac + 32) if field.frac else 1
            )
        return value

    def _covariances(self, words: Words, storage: Storage, P: Floats) -> Iterator[Pair]:
        units, sigmas = [], []
        for i, exponent in enumerate(storage.exponents):
            doublings = self._layout.raw(words, exponent) if isinstance(exponent, Field) else 0
            units.append(np.ldexp(storage.units[i], -doublings))
            # No arithmetic here resolves a sigma below a millionth of its cap.
            sigmas.append(np.sqrt(P[:, :, i, i] + (1e-6 * storage.max_sigmas[i]) ** 2))
        rows = {(i, j): self._value(words, f) * units[i] for (i, j), f in storage.entries.items()}
        for (i, j), field in storage.entries.items():
            if storage.is_factor:  # its entries are judged by the covariance that they make
                value = np.sum([rows[i, k] * rows[j, k] for k in range(j + 1)], axis=0)
            else:
                value = rows[i, j] * units[j]
            tolerance = 2 * self._sigma * sigmas[i] * sigmas[j]
            yield Pair(
                f"state {field.name}", self._filter.per_cell, value, P[:, :, i, j], tolerance
            )

    def _output(self, signal: Signal, in_c: Floats, expected: Floats) -> Pair:
        in_c, expected = (values.reshape(len(values), -1) for values in (in_c, expected))
        name, per_cell, count = f"output {signal.name}", signal.each == "cell", 1 / signal.scale
        if signal.name == "status":
            flags = (np.asarray(values, np.int64) & _SHARED_FLAGS for values in (in_c, expected))
            return Pair(name, per_cell, *(values.astype(float) for values in flags), 0.0)  # type: ignore[call-arg]
        cell, limits = self._model.cell, self._model.cell.limits
        # Outputs that are made from other outputs inherit their rounding to whole counts.
        soc = max(self._soc, 2e-6)
        if signal.name == "soc":
            return Pair(name, per_cell, in_c, expected, max(self._soc, 0.501 * count))
        if signal.name.endswith("_sigma"):
            return Pair(name, per_cell, in_c, expected, self._sigma * expected + count)
        if signal.name == "cycle_count":
            return Pair(name, per_cell, in_c.astype(float), expected.astype(float), 1.0)
        if signal.name.startswith("time_to"):
            # The mean current may cross the least that gives a time a step sooner or later.
            turns = (in_c < 0) != (expected < 0)
            turns[1:] &= ~(turns[1:] & turns[:-1])
            least_c = max(self._model.guards.stopped_ua / 1e6 / cell.capacity_ah, LEAST_MEAN_C)
            tolerance = 2 + 0.01 * np.abs(expected) + 10 * soc * 3600 / least_c
            tolerance[(in_c < 0) != (expected < 0)] = 0.5
            in_c = np.where(turns, expected, in_c)
            return Pair(name, per_cell, in_c.astype(float), expected.astype(float), tolerance)
        cells, top_a = self._model.config.cells, max(limits.max_discharge_a, limits.max_charge_a)
        full_scale = {
            "": 1 if signal.stem in ("min_soc", "mean_soc", "max_soc") else 10,
            "v": 2.5 * limits.max_voltage_v,
            "a": 100 * top_a,
            "w": 100 * top_a * limits.max_voltage_v * cells,
            "ah": 10 * cell.capacity_ah,
            "wh": 2 * cell.capacity_ah * limits.max_voltage_v * cells,
        }.get(signal.unit or "", 100 * np.abs(expected))
        return Pair(name, per_cell, in_c, expected, soc * full_scale + count)
