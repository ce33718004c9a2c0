"""Software in the loop: the C, the twin and the reference take the same steps."""

import hashlib
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from bms_codegen.embedded.assemble import Embedded, build
from bms_codegen.folder import generate
from bms_codegen.layout import Words
from bms_codegen.twin.estimator import decode_outputs
from bms_codegen.twin.machine import Machine, seed_words
from bms_core.cell.tables import ROOM_TEMPERATURE_C
from bms_core.estimator.base import chunks
from bms_core.estimator.config import Config
from bms_core.estimator.inputs import Inputs, checked_inputs, starting_soc
from bms_core.estimator.status import SENSOR_FAULTS, Status
from bms_core.reference.estimator import Estimator
from bms_core.support.envelope import Envelope
from bms_core.support.errors import BmsError
from bms_core.support.files import StrPath
from bms_core.support.numeric import Floats
from bms_sil.compare import Comparison, Mismatch, Pair, first_difference, measure
from bms_sil.harness import Answer, CrashError, Harness
from bms_sil.target import Target, load_target


@dataclass
class Deviation:
    """The worst that a signal of the C strayed from the reference."""

    largest: float = 0.0
    share_of_tolerance: float = 0.0


@dataclass
class SilResult:
    target: str
    compiler: str
    sha256: dict[str, str]  # of the files that were tested
    soc_difference: Envelope  # the reference less the C, by cell
    steps: int = 0
    words_per_step: int = 0
    saturated_steps: int = 0
    faulty_steps: int = 0  # in which some sensor was faulty
    deviations: dict[str, Deviation] = field(default_factory=dict)
    twin_mismatch: Mismatch | None = None
    reference_mismatch: Mismatch | None = None
    crash: str | None = None

    @property
    def failure(self) -> str | None:
        """The first thing that went wrong."""
        found = [m for m in (self.twin_mismatch, self.reference_mismatch) if m]
        return str(min(found, key=lambda mismatch: mismatch.step)) if found else self.crash

    @property
    def passed(self) -> bool:
        return self.failure is None


def run_sil(
    config: Config,
    current_a: ArrayLike,
    voltage_v: ArrayLike,
    temperature_c: ArrayLike = ROOM_TEMPERATURE_C,
    *,
    soc0: ArrayLike | None = None,
    target: Target | StrPath = "host",
    code: StrPath | None = None,
    progress: Callable[[str, float], None] = lambda stage, done: None,
    **optional: ArrayLike,
) -> SilResult:
    """Check the config's C, or the folder `code`, at every step. Inputs are an estimator's."""
    inputs = checked_inputs(config, current_a, voltage_v, temperature_c, **optional)
    soc, embedded = starting_soc(soc0, config.cells), build(config)
    target = target if isinstance(target, Target) else load_target(target)
    compiler = " ".join(target.compile_command(config.arith))
    with tempfile.TemporaryDirectory(prefix="bms-") as name:
        progress("Building the C", 0.0)
        folder = Path(name)
        if code is None:
            generate(config, code := folder / "code")
        sources = [Path(code, config.prefix + suffix) for suffix in (".h", ".c")]
        for source in sources:
            if not source.is_file():
                raise BmsError(f"{source}: no such file; name a folder that bms generate wrote")
        hashes = {
            source.name: hashlib.sha256(source.read_bytes()).hexdigest() for source in sources
        }
        result = SilResult(
            target.name, compiler, hashes, Envelope(len(inputs.current_a), config.cells)
        )
        _Run(embedded, Harness(embedded, target, Path(code), folder), soc, result).over(
            inputs, progress
        )
    return result


class _Run:
    def __init__(
        self, embedded: Embedded, harness: Harness, soc: Floats | None, result: SilResult
    ) -> None:
        self._config, self._harness, self._result = embedded.model.config, harness, result
        self._twin = Machine(embedded.program, self._config.cells)
        self._reference = Estimator(self._config, soc)
        self._comparison = Comparison(embedded, harness.trace)
        self._soc_ppm = seed_words(soc, self._config.cells)
        result.words_per_step = harness.trace.size

    def over(self, inputs: Inputs, progress: Callable[[str, float], None]) -> None:
        result = self._result
        with ThreadPoolExecutor(2) as pool, self._harness.running() as session:
            for start, piece in chunks(inputs):
                progress("Comparing each step", start / len(inputs.current_a))
                words = self._harness.inputs.encode(piece)
                if not start:
                    self._twin.start(words[0], self._soc_ppm)
                twin = pool.submit(self._twin.steps, words, self._harness.trace)
                asked = pool.submit(session.ask, self._soc_ppm, words)
                expected, history = self._reference._trace(piece.rounded())
                try:
                    answer = asked.result()
                except CrashError as error:
                    result.crash = f"steps {start} to {start + len(words) - 1}: {error}"
                    return
                in_c = decode_outputs(self._config, self._harness.trace, answer.trace)
                with np.errstate(all="ignore"):  # faulty C can hold anything
                    for pair in self._comparison.pairs(answer.trace, in_c, expected, history):
                        self._check(pair, start)
                result.twin_mismatch = self._against_twin(answer, twin.result(), start)
                result.saturated_steps += int((in_c["status"] & Status.SATURATED).any(axis=1).sum())
                result.faulty_steps += int((in_c["status"] & SENSOR_FAULTS).any(axis=1).sum())
                result.steps += len(words)
                if not result.passed:
                    return
                self._power_cycle(answer.record)

    def _power_cycle(self, saved: bytes) -> None:
        """The harness saves and restores after each request, so the other two follow it."""
        if self._harness.record and (restored := self._harness.record.decode(saved)):
            self._twin.write_state(restored.words)
            self._reference._note_restored()

    def _against_twin(self, answer: Answer, twin: Words, start: int) -> Mismatch | None:
        mismatch, record = (
            first_difference(self._harness.trace, answer.trace, twin, start),
            self._harness.record,
        )
        if mismatch or not record:
            return mismatch
        last, expected = start + len(twin) - 1, record.encode(self._twin.read_state())
        for at, (found, wanted) in enumerate(zip(answer.record, expected, strict=True)):
            if found != wanted:
                return Mismatch(last, None, f"saved record, byte {at}", "twin", found, wanted)
        return None if answer.restored else Mismatch(last, None, "result of restore", "twin", 0, 1)

    def _check(self, pair: Pair, start: int) -> None:
        result, (in_c, expected) = self._result, (np.ravel(pair.in_c), np.ravel(pair.expected))
        tolerance = np.broadcast_to(pair.tolerance, pair.in_c.shape).flatten()
        largest, share, first = measure(in_c, expected, tolerance)
        worst = result.deviations.setdefault(pair.name, Deviation())
        worst.largest, worst.share_of_tolerance = (
            max(worst.largest, largest),
            max(worst.share_of_tolerance, share),
        )
        if pair.name == ("output soc" if self._config.pack.bar_delta else "state soc"):
            result.soc_difference.add(pair.expected - pair.in_c)
        step, column = divmod(first, pair.in_c.shape[1])
        if first >= 0 and not (
            result.reference_mismatch and result.reference_mismatch.step <= start + step
        ):
            values = in_c[first].item(), expected[first].item(), tolerance[first].item()
            cell = column + 1 if pair.per_cell else None
            result.reference_mismatch = Mismatch(
                start + step, cell, pair.name, "reference", *values
            )
