"""Flags that several commands share."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

LogArgument = Annotated[Path, Argument(metavar="LOG", help="A plain log or a cycler's export.")]
JsonFlag = Annotated[bool, Option("--json", help="Print the result as JSON, for scripts.")]
ReportFlag = Annotated[
    Path | None, Option("--report", metavar="FILE.html", help="Also write an HTML report.")
]
JunitFlag = Annotated[
    Path | None, Option("--junit", metavar="FILE.xml", help="Also write JUnit XML.")
]
CodeFlag = Annotated[
    Path | None,
    Option("--code", metavar="DIR", help="Test this generated folder, by its own config."),
]


def flags_in_panel(panel: str) -> Callable[[str, str, str], Any]:
    """A function of (name, metavar, help) that makes flags, which `--help` lists together."""
    return lambda name, metavar, text: Option(
        name, metavar=metavar, help=text, rich_help_panel=panel
    )


def with_flag_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Spread each dataclass parameter into one flag per field, which Typer cannot do itself."""
    flags: list[inspect.Parameter] = []
    groups: dict[str, Any] = {}
    for name, parameter in inspect.signature(command).parameters.items():
        if dataclasses.is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            flags += inspect.signature(groups[name]).parameters.values()
        else:
            flags.append(parameter)

    @functools.wraps(command)
    def spread(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(**{f.name: given.pop(f.name) for f in dataclasses.fields(group)})
        command(**given)

    signature = inspect.Signature([flag.replace(kind=flag.KEYWORD_ONLY) for flag in flags])
    spread.__signature__ = signature  # type: ignore[attr-defined]
    spread.__annotations__ = {flag.name: flag.annotation for flag in flags}
    return spread
