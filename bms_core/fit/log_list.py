"""The log list: a TOML file that names logs and says what the files themselves do not."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from bms_core.fit.options import FitOptions
from bms_core.logs.joining import joined
from bms_core.logs.log import Log
from bms_core.logs.options import ReadOptions
from bms_core.logs.read import log_parts, read_log
from bms_core.logs.trials import Trial
from bms_core.support.documents import Section, read_toml, validate
from bms_core.support.errors import BmsError
from bms_core.support.files import StrPath


class Entry(ReadOptions):
    path: str = Field(pattern=r"^[^\x00]+$")
    ocv: bool = False
    soc0: float | None = Field(None, ge=0, le=1)
    soc_end: float | None = Field(None, ge=0, le=1)
    weight: float = Field(1.0, ge=0.001, le=1000)
    capacity_ah: Annotated[float, Field(ge=1e-4, le=1e4)] | Literal["fit"] | None = None
    follows: bool = False  # this file goes on where the entry before it ends

    @model_validator(mode="after")
    def _check_follower(self) -> Self:
        given = sorted({"ocv", "soc0", "weight", "capacity_ah"} & self.model_fields_set)
        if self.follows and given:
            raise ValueError(
                f"{given[0]} belongs to the first of the files that follow one another"
            )
        return self


class LogList(Section):
    format_version: Literal[1] = 1
    cell: FitOptions = FitOptions()
    log: list[Entry] = Field(min_length=1)


@dataclass(frozen=True, eq=False)
class Campaign:
    """Tests of one cell type, what the lists say of it, and every file that was read."""

    trials: tuple[Trial, ...]
    options: FitOptions
    files: tuple[Path, ...]


def load_campaign(
    paths: Sequence[StrPath], ocv_paths: Sequence[StrPath] = (), defaults: ReadOptions | None = None
) -> Campaign:
    """Read logs and `.toml` log lists. A list's keys take precedence over `defaults`."""
    defaults = defaults or ReadOptions()
    options = FitOptions()
    trials: list[Trial] = []
    files: list[Path] = []
    for path, ocv in [(Path(p), False) for p in paths] + [(Path(p), True) for p in ocv_paths]:
        files.append(path)
        if path.suffix.lower() != ".toml":
            trials += [Trial(log, ocv) for log in _read(path, defaults, ocv)]
            continue
        listing = validate(LogList, read_toml(path), path)
        options = options.replace(**listing.cell.model_dump(exclude_unset=True))
        listed: list[Trial] = []
        for number, entry in enumerate(listing.log, 1):
            files.append(_locate(path.parent, entry.path))
            given = entry.model_dump(include=set(ReadOptions.model_fields), exclude_none=True)
            try:
                logs = _read(files[-1], defaults.replace(**given), ocv or entry.ocv)
                _add(listed, logs, entry, ocv or entry.ocv)
            except BmsError as error:
                raise BmsError(f"{path}: log[{number}]: {error}") from None
        trials += listed
    return Campaign(tuple(trials), options, tuple(files))


def _add(trials: list[Trial], logs: Sequence[Log], entry: Entry, ocv: bool) -> None:
    ends = entry.soc0, entry.soc_end
    if len(logs) > 1 and (entry.follows or ends != (None, None)):
        raise BmsError("soc0, soc_end and follows need a struct: the file holds several tests")
    if not entry.follows:
        trials += [Trial(log, ocv, *ends, entry.weight, entry.capacity_ah) for log in logs]
    elif not trials:
        raise BmsError("follows: there is no log before this one")
    elif trials[-1].soc_end is not None:
        raise BmsError("follows: soc_end belongs to the last of the files that follow one another")
    else:
        trials[-1] = replace(trials[-1], log=joined(trials[-1].log, logs[0]), soc_end=entry.soc_end)


def _locate(folder: Path, written: str) -> Path:
    """Accept backslashes, so that a list made on Windows works elsewhere too."""
    return folder / written.replace("\\", "/")


def _read(path: Path, options: ReadOptions, ocv: bool) -> list[Log]:
    """A slow test may keep its discharge and its charge in separate structs: take both."""
    several = ocv and options.struct is None and path.suffix.lower() == ".mat"
    parts = log_parts(path) if several else []
    if len(parts) < 2:
        return [_named(path, options)]
    logs = [_named(path, options.replace(struct=part)) for part in parts]
    swings = [np.ptp(np.cumsum(log.current_a[:-1] * np.diff(log.time_s))) for log in logs]
    return [log for log, swing in zip(logs, swings, strict=True) if swing >= 0.5 * max(swings)]


def _named(path: Path, options: ReadOptions) -> Log:
    """Read a log, with its struct or sheet in its name to tell it from others in the file."""
    part = options.struct or options.sheet
    log = read_log(path, options)
    return replace(log, source=f"{log.source}:{part}") if part else log
