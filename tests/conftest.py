import gc
import os
import shutil
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, settings

from bms_cli.main import main
from bms_core import load_simulation, read_log, resample, simulate

gc.set_threshold(200_000)  # as the command does: generating C is then a third faster

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("BMS_DATA") or ROOT.parent / "shared" / "data").resolve()
os.environ["BMS_DATA"] = str(DATA)  # the examples and the manual name it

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
        _missing(f"the measured data is not at {DATA}; see docs/data.md")
    return DATA


@pytest.fixture(scope="session")
def realistic_drive(request):
    """A measured drive from full at 200 ms or, without the data, a simulated one."""

    def drive(cell, pattern):
        if DATA.is_dir() or os.environ.get("CI"):
            (path,) = (request.getfixturevalue("data") / cell / "score").glob(pattern)
            return resample(read_log(path), 0.2)
        described = load_simulation(
            cell=cell,
            cells=1,
            dt_s=0.2,
            plant={"resistance_scale": 1.1, "diffusion": {"soc_lag": 0.01, "tau_s": 200}},
            sensors={"voltage_v": {"noise": 0.001}},
            load=[{"kind": "dst", "c_rate": 4, "until_soc": 0.15}],
        )
        log = simulate(described)
        return replace(log, drawn_ah=(1 - log.true_soc[:, 0]) * described.cell.capacity_ah)

    return drive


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
