"""The Jinja environment, and the filters that keep users' text inert."""

import re
from functools import cache
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from bms_codegen.literals import int32, rows


def inert(text: str) -> str:
    """Text that cannot end a comment or a string, splice a line, or form a trigraph."""
    return re.sub(r"[^A-Za-z0-9 _.,:;()+=%-]", "_", text)


@cache
def environment() -> Environment:
    here = Path(__file__).parent
    # A wheel holds the templates inside the package; a checkout, at its top.
    folders = [here / "templates", here.parent.parent / "templates"]
    jinja = Environment(
        loader=FileSystemLoader(next(folder for folder in folders if folder.is_dir())),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        autoescape=lambda name: bool(name and name.endswith(".html.j2")),
    )
    jinja.filters |= {"int32": int32, "rows": rows}
    return jinja
