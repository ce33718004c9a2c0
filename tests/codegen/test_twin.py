import copy
import pickle

import numpy as np
import pytest

from bms_codegen import Twin, library
from bms_core import BmsError
from cells import config_for, drive, samples

CONFIG = config_for(cells=2, filter="life-ekf")


@pytest.fixture
def bare(tmp_path, monkeypatch):
    """A computer with no compiler on its PATH, and no twin built yet."""
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(library, "_cache", lambda: tmp_path)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda twin: pickle.loads(pickle.dumps(twin))])
def test_a_copy_in_mid_run_goes_on_alike_and_apart(clone):
    log, twin = drive(CONFIG), Twin(CONFIG)
    twin.run(*samples(log, slice(700)))
    other = clone(twin)
    first, second = (each.run(*samples(log, slice(700, None))) for each in (twin, other))
    assert all(np.array_equal(first[name], second[name]) for name in first)
    assert twin.save() == other.save()


@pytest.mark.parametrize("arith", ["fixed", "float32"])
def test_it_gives_the_same_bits_without_a_system_compiler(arith, request, tmp_path):
    config = config_for(arith=arith)
    log, usual = drive(config), Twin(config)
    request.getfixturevalue("bare")
    twins = usual, Twin(config)
    assert len(list(tmp_path.glob("twin-*"))) == 1
    for twin in twins:
        twin.run(*samples(log))
    assert twins[0].save() == twins[1].save()


@pytest.mark.usefixtures("bare")
def test_where_it_cannot_be_built_the_message_says_why(bms, tmp_path, monkeypatch):
    monkeypatch.setattr(library, "zig", lambda: None)
    with pytest.raises(BmsError, match=r"no C compiler was found; .* pip install ziglang"):
        Twin(CONFIG)
    (tmp_path / "cc").write_text("#!/bin/sh\necho 'stdint.h: not found' >&2\nexit 3\n")
    (tmp_path / "cc").chmod(0o755)
    done = bms("generate", "--filter", "cc", "-o", "fw")
    assert (done.code, (tmp_path / "fw").exists()) == (2, False)
    assert "failed with code 3 stdint.h: not found" in " ".join(done.err.split())
