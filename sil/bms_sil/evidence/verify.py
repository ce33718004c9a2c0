"""All parts of the evidence for one generated folder."""

import tempfile
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from bms_codegen.firmware import Firmware
from bms_codegen.folder import generate
from bms_core.estimator.config import Config
from bms_core.support.documents import suggestion
from bms_core.support.errors import BmsError
from bms_sil.evidence.coverage import LEAST_BRANCHES, LEAST_LINES, measure_coverage
from bms_sil.evidence.equivalence import check_equivalence
from bms_sil.evidence.misra import check_misra
from bms_sil.evidence.part import MissingToolError, Outcome, Part, Subject
from bms_sil.evidence.proof import prove
from bms_sil.evidence.timing import measure_timing
from bms_sil.run import Progress, source_hashes
from bms_sil.target import Target, load_target

TITLES = {
    "equivalence": "Equivalence",
    "coverage": "Coverage of the C",
    "proof": "No run-time error",
    "misra": "MISRA C:2012",
    "timing": "Worst step and stack",
}


@dataclass(frozen=True)
class Evidence:
    sha256: dict[str, str]
    parts: dict[str, Part]

    def has(self, outcome: Outcome) -> bool:
        return any(part.outcome is outcome for part in self.parts.values())

    @property
    def passed(self) -> bool:
        return not (self.has(Outcome.FAILED) or self.has(Outcome.NOT_RUN))


def _attempt(check: Callable[[], Part]) -> Part:
    """One part's trouble does not cost the others' results."""
    try:
        return check()
    except (MissingToolError, BmsError) as error:
        return Part(Outcome.NOT_RUN, str(error))


def verify(
    config: Config,
    code: Path | None = None,
    target: Target | None = None,
    skip: Collection[str] = (),
    least_coverage: tuple[float, float] = (LEAST_LINES, LEAST_BRANCHES),
    progress: Progress = lambda stage, done: None,
) -> Evidence:
    """Of the folder `code`, or else of the config's C. `target` stands for all but the host."""
    for name in set(skip) - set(TITLES):
        hint = suggestion(name, list(TITLES))
        raise BmsError(f"--skip: {name!r} is none of {', '.join(TITLES)}{hint}")
    if set(skip) == set(TITLES):
        raise BmsError("--skip: no part is left to run")
    with tempfile.TemporaryDirectory(prefix="bms-", ignore_cleanup_errors=True) as folder:
        if code is None:
            generate(config, code := Path(folder), split=True)
        subject, prefix = Subject(Firmware(config), code.resolve()), config.prefix
        hashes = source_hashes(code, prefix, (code / f"{prefix}_self_test.c").is_file())
        checks: dict[str, Callable[[], Part]] = {
            "equivalence": lambda: check_equivalence(subject, [target] if target else []),
            "coverage": lambda: measure_coverage(subject, *least_coverage),
            "proof": lambda: prove(subject),
            "misra": lambda: check_misra(subject),
            "timing": lambda: measure_timing(subject, target or load_target("ppc")),
        }
        parts = {name: Part(Outcome.SKIPPED, "as you asked") for name in TITLES}
        with ThreadPoolExecutor(1) as pool:  # the proof takes as long as the rest together
            proving = None if "proof" in skip else pool.submit(_attempt, checks["proof"])
            for number, name in enumerate(n for n in TITLES if n not in (*skip, "proof")):
                progress(TITLES[name], number / len(TITLES))
                parts[name] = _attempt(checks[name])
            if proving:
                progress(TITLES["proof"], 1 - 1 / len(TITLES))
                parts["proof"] = proving.result()
    return Evidence(hashes, parts)
