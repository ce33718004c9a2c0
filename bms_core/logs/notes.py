"""Notes on how a log was read: text for the user, and a kind for the program."""

from enum import StrEnum, auto
from typing import Self


class NoteKind(StrEnum):
    # How the file was read. The name is the note's topic.
    FORMAT = auto()
    PART = auto()  # which of several sheets or structs
    ROWS = auto()  # rows of text that were skipped
    NUMBERS = auto()
    TIME = auto()
    CURRENT = auto()
    VOLTAGE = auto()
    TEMPERATURE = auto()
    SIGN = auto()
    COUNTER = auto()

    # What was mended or is in doubt. The topic is "warning".
    GAP = auto()
    PAUSE = auto()  # of the test, which only the wall clock shows
    SPARSE_ROWS = auto()  # so that the integral of the current strays from the charge counter
    EMPTY_VALUES = auto()
    DROPPED_ROWS = auto()
    COARSE_TIME = auto()
    BACKWARDS_TIME = auto()
    DOUBTFUL_DATES = auto()
    DOUBTFUL_UNIT = auto()
    DOUBTFUL_SIGN = auto()
    DOUBTFUL_CHANNELS = auto()
    UNUSED_OPTION = auto()

    OTHER = auto()  # a plain string that a caller put in a `Log`

    @property
    def is_warning(self) -> bool:
        return self in _WARNINGS

    def note(self, detail: str) -> "Note":
        """A note of this kind, which reads `topic: detail`."""
        return Note(f"{'warning' if self.is_warning else self.value}: {detail}", self)


_WARNINGS = frozenset(
    {
        NoteKind.GAP,
        NoteKind.PAUSE,
        NoteKind.SPARSE_ROWS,
        NoteKind.EMPTY_VALUES,
        NoteKind.DROPPED_ROWS,
        NoteKind.COARSE_TIME,
        NoteKind.BACKWARDS_TIME,
        NoteKind.DOUBTFUL_DATES,
        NoteKind.DOUBTFUL_UNIT,
        NoteKind.DOUBTFUL_SIGN,
        NoteKind.DOUBTFUL_CHANNELS,
        NoteKind.UNUSED_OPTION,
    }
)


class Note(str):
    """A string that also has a kind. It prints, compares and hashes as its text."""

    kind: NoteKind

    # Pickle and copy call this with the text alone, and restore the kind afterwards.
    def __new__(cls, text: str, kind: NoteKind = NoteKind.OTHER) -> Self:
        note = super().__new__(cls, text)
        note.kind = kind
        return note
