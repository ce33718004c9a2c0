import os
import sys
from typing import NamedTuple

import numba

from bms_core.support.compiled import with_methods
from c_tools import run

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


@with_methods
class Ours(NamedTuple):
    size: float

    def doubled(self):
        return 2 * self.size


class Theirs(NamedTuple):
    doubled: float


def test_our_methods_hide_no_field_of_another_tuple():
    assert numba.njit(lambda a, b: a.doubled() + b.doubled)(Ours(1.0), Theirs(10.0)) == 12
