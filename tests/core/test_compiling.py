import os
import pickle
import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest

from bms_core import Estimator, load_config
from bms_core.support.compiled import with_methods
from c_tools import run
from cells import drive, samples

KERNEL = """
from bms_core.support.compiled import kernel
from piece import factor

@kernel
def scaled(x):
    return x * factor()
"""
PIECE = "from bms_core.support.compiled import part\n\n@part\ndef factor():\n    return {}\n"
SCRIPT = """
import logging, sys
logging.basicConfig(stream=sys.stdout, level="INFO", format="%(message)s")
from bms_kernel import scaled
print(scaled(2))
"""


def call(folder, home):
    names = {"PYTHONPATH": str(folder), "XDG_CACHE_HOME": str(home), "PYTHONDONTWRITEBYTECODE": "1"}
    env = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"} | names
    return run(sys.executable, "-c", SCRIPT, env=env).splitlines()


def test_only_the_first_run_compiles_even_from_a_read_only_install(tmp_path):
    (tmp_path / "bms_kernel.py").write_text(KERNEL)
    (tmp_path / "piece.py").write_text(PIECE.format(3))
    (tmp_path / "__pycache__").touch()  # a file in its place stops even root from writing there
    compiling = "Compiling, on this first run only ..."
    assert call(tmp_path, tmp_path / "home") == [compiling, "6"]
    assert call(tmp_path, tmp_path / "home") == ["6"]

    (tmp_path / "piece.py").write_text(PIECE.format(4))
    assert call(tmp_path, tmp_path / "home") == [compiling, "8"], "a change in another file counts"
    assert call(tmp_path, tmp_path / "piece.py") == [compiling, "8"], (
        "and no cache at all is no error"
    )


@pytest.mark.parametrize(
    ("imported", "factor", "constant"),
    [
        ("import bms_limits", "bms_limits.FACTOR", "FACTOR = {}"),
        ("from bms_limits import FACTORS", "FACTORS[1]", "FACTORS = 1, {}"),
    ],
)
def test_a_changed_constant_is_compiled_again(imported, factor, constant, tmp_path):
    (tmp_path / "bms_kernel.py").write_text(KERNEL)
    (tmp_path / "piece.py").write_text(f"{imported}\n{PIECE.format(factor)}")
    for value in 3, 4:
        (tmp_path / "bms_limits.py").write_text(constant.format(value))
        assert call(tmp_path, tmp_path / "home")[-1] == str(2 * value)


UNCOMPILED = """
import pickle, sys
from pathlib import Path
from bms_core import Estimator
from bms_core.reference.supervisor.string import run_steps
assert not hasattr(run_steps, "py_func")
path = Path(sys.argv[1])
config, inputs = pickle.loads(path.read_bytes())
path.write_bytes(pickle.dumps(dict(Estimator(config).run(*inputs))))
"""


@pytest.mark.parametrize(
    "keys",
    [{"power": {"limits": True}}, {"pack": {"bar_delta": True}}, {"filter": "dual-ukf"}],
    ids=["limits", "bar-delta", "dual-ukf"],
)
def test_plain_python_gives_what_the_compiled_code_gives(keys, tmp_path):
    """A debugger needs NUMBA_DISABLE_JIT."""
    config, path = load_config(cells=2, dt_s=1.0, **keys), tmp_path / "run.pickle"
    inputs = samples(drive(config, soc0=[0.9, 0.8]), slice(60))
    path.write_bytes(pickle.dumps((config, inputs)))
    run(
        sys.executable,
        "-W",
        "error::RuntimeWarning",
        "-c",
        UNCOMPILED,
        path,
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
    )
    found, compiled = pickle.loads(path.read_bytes()), Estimator(config).run(*inputs)
    assert found.keys() == compiled.keys()
    for name, values in found.items():
        np.testing.assert_allclose(values, compiled[name], rtol=1e-9, atol=1e-12, err_msg=name)


@with_methods
class Ours(NamedTuple):
    size: float

    def doubled(self):
        return 2 * self.size


class Theirs(NamedTuple):
    doubled: float


def test_our_methods_hide_no_field_of_another_tuple():
    assert numba.njit(lambda a, b: a.doubled() + b.doubled)(Ours(1.0), Theirs(10.0)) == 12
