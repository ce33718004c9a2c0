"""What is done to the templates' C after rendering: drop what is unused, align, add the prefix."""

import re
from collections import Counter
from itertools import groupby

from bms_core.support.errors import BmsError

_COMMENT = re.compile(r"/\*.*?\*/", re.S)
_WORD = re.compile(r"\b[A-Za-z_]\w*")
_NOTE = r"^(?:/\*(?! ----)(?:(?!\*/).)*?\*/\n)?"  # the comment just above, unless it is a heading
# Each definition at file scope, and its name.
_DEFINITIONS = [
    re.compile(pattern, re.M | re.S)
    for pattern in (
        _NOTE + r"static [^=;(]*?(\w+)\([^;{]*\)\n\{\n.*?^\}\n",
        _NOTE + r"(?:BMS_\w+ )?static const \w+ (\w+)(?:\[\w*\])? = [^;]*;[^\n]*\n",
        _NOTE + r"typedef struct \{\n[^}]*\} (\w+);\n",
        r"^typedef bms_\w+ (\w+);\n",
        r"^#define (?!BMS_)(\w+)(?:[^\n]*\\\n)*[^\n]*\n",
    )
]
_EMPTY_SECTION = re.compile(r"^/\* ---- [^\n]*\n\s*(?=/\* ---- |\Z)", re.M)
_MEMBER = re.compile(r"( +[\w *]+(?:\[\w+\])?;) +(/\*.*)")
_NOTED = re.compile(r"( *)(\S.*?) +(/\*.*\*/)")
_COLUMNS = 100
# What the C includes, and what glibc's headers include in turn.
_HEADERS = "stdint", "stdbool", "stddef", "float", "features"


def _words(text: str) -> Counter[str]:
    return Counter(_WORD.findall(_COMMENT.sub("", text)))


def without_unused(texts: dict[str, str]) -> dict[str, str]:
    """The files of one translation unit, less each definition that nothing needs.

    A template then needs no condition around a helper or a constant of one option.
    """
    found = [
        (name, match)
        for name, text in texts.items()
        for pattern in _DEFINITIONS
        for match in pattern.finditer(text)
    ]
    own = [_words(match[0]) for _, match in found]
    outside = _words("".join(texts.values()))
    for words in own:
        outside.subtract(words)
    wanted = set(+outside)
    kept: set[int] = set()
    while more := {at for at, (_, match) in enumerate(found) if match[1] in wanted} - kept:
        kept |= more
        wanted.update(word for at in more for word in own[at])
    left = dict(texts)
    unused = (each for at, each in enumerate(found) if at not in kept)
    for name, match in sorted(unused, key=lambda each: -each[1].start()):
        left[name] = left[name][: match.start()] + left[name][match.end() :]
    tidied = (_EMPTY_SECTION.sub("", text) for text in left.values())
    return {
        n: re.sub(r"\n{3,}", "\n\n", t).rstrip() + "\n" for n, t in zip(left, tidied, strict=True)
    }


def without_unrolling(text: str) -> str:
    """Less the hints that only an unrolled filter needs."""
    return re.sub(r"\bSHARED\b", "APART", text).replace("UNROLLED ", "")


def _wrapped(line: str) -> str:
    """The data decides a line's length. A long one has its comment above, or its value below."""
    if len(line) <= _COLUMNS:
        return line
    if noted := _NOTED.fullmatch(line):
        return f"{noted[1]}{noted[3]}\n{_wrapped(noted[1] + noted[2])}"
    return line.replace(" = {", " =\n    {", 1)


def aligned(text: str) -> str:
    """With the comments of neighbouring members in one column, and no line too long."""
    lines: list[str] = []
    for _, group in groupby(text.split("\n"), lambda line: line.startswith("    ")):
        pairs = [(line, _MEMBER.fullmatch(line)) for line in group]
        width = max((len(match[1]) for _, match in pairs if match), default=0)
        lines += [f"{match[1]:{width}} {match[2]}" if match else line for line, match in pairs]
    return "\n".join(map(_wrapped, lines))


def with_prefix(texts: dict[str, str], prefix: str) -> dict[str, str]:
    """The templates say bms. A private name that the prefix would make public gives way."""
    if prefix in _HEADERS:
        raise BmsError(f"prefix: {prefix}.h would hide C's own <{prefix}.h>; choose another")
    if prefix == "bms":
        return texts
    words = set(_WORD.findall("".join(texts.values())))
    new = {"bms": prefix, "BMS": prefix.upper()}
    names = {word: new[word[:3]] + word[3:] for word in words if word[:4] in ("bms_", "BMS_")}
    names |= {word: f"{word}_own" for word in words & set(names.values()) - set(names)}

    def renamed(text: str) -> str:
        text = _WORD.sub(lambda word: names.get(word[0], word[0]), text)
        return re.sub(r"\bbms(?=\.[ch]\b|\.dbc\b|/)", prefix, text)

    return {name: renamed(text) for name, text in texts.items()}
