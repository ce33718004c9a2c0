"""A unit's saved record, for the commands that take one."""

from pathlib import Path

from bms_cli.console import note
from bms_codegen.record_file import Record, read_record
from bms_codegen.replay import Replay
from bms_core.estimator.config import Config
from bms_core.logs.api_log import ApiLog
from bms_core.logs.log import Log
from bms_core.support.errors import BmsError

OTHER_CONFIG = (
    "was written by another config or release, so only SOC, health and the gauge carry over;"
    " name the unit's own with --code or --config"
)


def opened(path: Path) -> Record:
    record, notes = read_record(path)
    for text in notes:
        note(f"{path}: {text}")
    return record


def replay(path: Path, config: Config, log: Log, has_rebooted: bool) -> Replay:
    """The twin as the unit was before the log's first step."""
    twin = Replay(config, opened(path), path)
    if not has_rebooted:
        if not twin.is_whole:
            what = "is a short record" if twin.record.is_short else OTHER_CONFIG
            raise BmsError(f"--no-reboot: needs the unit's whole state, but {path} {what}")
        twin.run_on()
    if not twin.is_whole and not twin.record.is_short:
        note(f"warning: {path} {OTHER_CONFIG}")
    if not isinstance(log, ApiLog):
        note(f"warning: {log.source} is resampled, so the replay is not bit for bit")
    return twin
