import gc
import os
import shutil
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, settings

from bms_cli.main import main

gc.set_threshold(200_000)  # as the command does: generating C is then a third faster

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("BMS_DATA", ROOT.parent / "shared" / "data")).resolve()

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def _missing(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def data():
    """The folder of public measurements, which is not part of the repository."""
    if not DATA.is_dir():
        _missing(f"the measured data is not at {DATA}; BMS_DATA says where it is")
    return DATA


@pytest.fixture(scope="session")
def need():
    def check(*tools):
        for tool in tools:
            if not shutil.which(tool):
                _missing(f"{tool} is not installed")

    return check


class Finished(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def bms(capsys, tmp_path, monkeypatch):
    """Run the command in this process, from an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Finished(stop.value.code or 0, *capsys.readouterr())

    return run
