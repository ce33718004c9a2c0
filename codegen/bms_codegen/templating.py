"""The Jinja environment, and the filters that keep users' text inert."""

import re
import textwrap
from functools import cache
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined


def inert(text: str) -> str:
    """Text that cannot end a comment or a string, splice a line, or form a trigraph."""
    return re.sub(r"[^A-Za-z0-9 _.,:;()+=%-]", "_", text)


def rows(items: list[str], indent: int = 4) -> str:
    words = " ".join(f"{item}," for item in items)
    text = textwrap.fill(words, 100 - indent, break_on_hyphens=False, break_long_words=False)
    return textwrap.indent(text, " " * indent)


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
    jinja.filters |= {"inert": inert, "rows": rows}
    return jinja
