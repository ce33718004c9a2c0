"""What the user may say about a log, in place of the reader's guesses."""

from typing import Literal

from pydantic import Field

from bms_core.support.documents import Section

Sign = Literal["discharge-positive", "charge-positive"]
Decimal = Literal["point", "comma"]
DateOrder = Literal["dmy", "mdy"]
Backwards = Literal["join", "sort"]


class ReadOptions(Section):
    """Every key is optional. A column is given by its heading, or by its number from 1."""

    sign: Sign | None = None
    struct: str | None = None
    sheet: str | None = None
    temperature_c: float | None = Field(default=None, ge=-100, le=200)
    columns: list[str] | None = None
    time_column: str | None = None
    current_column: str | None = None
    voltage_columns: list[str] | None = Field(default=None, min_length=1)
    temperature_columns: list[str] | None = None
    state_column: str | None = None
    time_unit: Literal["us", "ms", "s", "min", "h", "d"] | None = None
    current_unit: Literal["uA", "mA", "A", "kA"] | None = None
    voltage_unit: Literal["uV", "mV", "V"] | None = None
    temperature_unit: Literal["C", "K", "F"] | None = None
    decimal: Decimal | None = None
    date_order: DateOrder | None = None
    backwards: Backwards | None = None
    gaps: Literal["sleep", "hold"] | None = None
    where: str | None = Field(default=None, pattern="^.+=.+$")
    dbc: str | None = Field(default=None, pattern=r"^[^\x00]+$")

    def renamed(self, headings: list[str]) -> list[str]:
        """The headings of a format that always has some, unless `columns` replaces them."""
        return (self.columns + [""] * len(headings))[: len(headings)] if self.columns else headings
