from pathlib import Path

import pytest

from bms_core import load_cell, save_cell
from cells import plain_cell

SCALE = "scale", "cell.toml", "--capacity-ah", 6, "-o", "out.toml"


def resaved(old, new, encoding="utf-8"):
    save_cell(plain_cell(), "cell.toml")
    text = Path("cell.toml").read_text().replace(old, new, 1)
    Path("cell.toml").write_bytes(text.encode(encoding))


@pytest.mark.parametrize(
    ("encoding", "warned"), [("utf-8", False), ("utf-16", False), ("cp1252", True)]
)
def test_a_guessed_code_page_is_told(encoding, warned, bms):
    resaved('"cell"', '"Zelle grün"', encoding)
    assert ("read as Windows-1252" in bms(*SCALE).err) == warned
    assert "Zelle grün" in load_cell("out.toml").name


def test_a_syntax_error_shows_its_line_and_what_cannot_be_seen(bms):
    resaved("capacity_ah = ", "capacity_ah =\xa0")
    done = bms(*SCALE)
    assert done.code == 2
    assert r"'capacity_ah =\xa03.0'; retype its no-break space" in done.err
