"""Versioned TOML documents, validated by pydantic, with errors that name the key."""

import difflib
import logging
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Self, TypeVar, get_args

import tomlkit
from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic_core import ErrorDetails
from tomlkit.items import Array

from bms_core.support.errors import BmsError
from bms_core.support.files import decode, read_bytes

MAX_DOCUMENT_MB = 5
FORMAT_VERSION = 1
_ITEMS_PER_LINE = 8


class Section(BaseModel):
    """A table of a document. Immutable, and an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    def differences(self, other: Self) -> list[str]:
        """The keys whose values differ."""
        mine, theirs = self.model_dump(), other.model_dump()
        return [key for key in mine if mine[key] != theirs[key]]

    def replace(self, **changes: Any) -> Self:
        """Return a validated copy with the given keys changed."""
        given = {key: value for key, value in self if key in self.model_fields_set}
        return validate(type(self), given | changes, type(self).__name__)


_S = TypeVar("_S", bound=Section)


def read_toml(path: Path) -> dict[str, Any]:
    saved = read_bytes(path, MAX_DOCUMENT_MB)
    text = decode(saved)
    # Text that is not Unicode is read as Windows-1252. That guess may garble names, so say so.
    guessed = 0 not in saved[:8] and "\ufffd" in saved.decode("utf-8", "replace")
    advice = "it is not UTF-8, so it was read as Windows-1252; save it as UTF-8"
    try:
        data = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        cause = f"{error}{_quoted_line(text, str(error))}" + f"; {advice}" * guessed
        raise BmsError(f"{path}: not valid TOML: {cause}") from error
    if guessed and not str(data).isascii():
        logging.getLogger("bms").warning("warning: %s: %s", path, advice)
    version = data.get("format_version")
    if version is None:
        raise BmsError(f"{path}: format_version is missing; add `format_version = 1` at the top")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise BmsError(f"{path}: format_version {version} needs a newer release of bms")
    return data


def _quoted_line(text: str, message: str) -> str:
    """The line that the parser stopped at, in a form that shows invisible characters."""
    found = re.search(r"at line (\d+)", message)
    line = text.split("\n")[int(found[1]) - 1] if found else ""
    hint = "; retype its no-break space" * ("\xa0" in line)
    if re.search(r'"[^"]*\\[^"]*"', line):
        hint += "; write a Windows path in single quotes, or with / in place of each backslash"
    return f": {line[:80]!r}{hint}" if line else ""


def validate(model: type[_S], data: Mapping[str, Any], source: object) -> _S:
    try:
        return model.model_validate(data)
    except ValidationError as error:
        # A misspelt key is both unknown and missing. Unknown helps more, so it comes first.
        problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        lines = [f"{source}: {_explain(model, problem)}" for problem in problems[:5]]
        raise BmsError("\n".join(lines)) from None


def _explain(model: type[Section], problem: ErrorDetails) -> str:
    steps = (f"[{step + 1}]" if isinstance(step, int) else f".{step}" for step in problem["loc"])
    key = "".join(steps).lstrip(".")
    cause = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "extra_forbidden":
        cause = "unknown key" + suggestion(str(problem["loc"][-1]), list(_keys(model)))
    elif problem["type"] == "missing":
        cause = "this key is required"
    elif not isinstance(problem["input"], dict | list | BaseModel):
        cause += f", got {problem['input']!r:.40}"
    return f"{key}: {cause}" if key else cause


def _keys(annotation: Any) -> Iterator[str]:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        for name, field in annotation.model_fields.items():
            yield name
            yield from _keys(field.annotation)
    for argument in get_args(annotation):
        yield from _keys(argument)


def suggestion(word: str, known: list[str]) -> str:
    if word in known:
        return "; it belongs in another section"
    close = difflib.get_close_matches(word.lower(), known, n=1)
    return f"; did you mean {close[0]}?" if close else ""


def to_toml(document: Section, heading: str) -> str:
    """Lay a document out for people: a heading comment, and a line per table row."""
    comment = "".join(f"# {line}\n" for line in heading.splitlines())
    return comment + tomlkit.dumps(_laid_out(document.model_dump(exclude_none=True)))


def _laid_out(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _laid_out(item) for key, item in value.items() if item not in ({}, "")}
    if not isinstance(value, list) or not value:
        return value
    if isinstance(value[0], dict):
        return [_laid_out(item) for item in value]
    per_line = 1 if isinstance(value[0], list) else _ITEMS_PER_LINE
    if len(value) <= per_line:
        return value
    array: Array = tomlkit.array()
    for start in range(0, len(value), per_line):
        array.add_line(*value[start : start + per_line])
    array.add_line(indent="")
    return array
