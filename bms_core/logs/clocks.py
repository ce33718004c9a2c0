"""Times spelt as durations or as dates."""

from typing import Literal

import numpy as np
import polars as pl

from bms_core.logs.headings import Role, Unit, unit_named
from bms_core.logs.notes import Note, NoteKind
from bms_core.logs.numbers import as_text, to_numbers
from bms_core.logs.options import DateOrder, Decimal
from bms_core.support.numeric import Floats

Spelling = Literal["number", "duration", "date"]
DAY_S = 86400

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TIME_OF_DAY = (
    r"(?<hour>\d+):(?<minute>\d\d?)(?::(?<second>\d\d?(?:[.,]\d+)?)(?::(?<milli>\d{3}))?)?"
    r"\s*(?<half>[ap])?(?:\.?m\.?)?"
)
_DURATION = rf"^(?:(?<days>\d+)(?:\s*d(?:ays?)?,?\s*|[-. ]))?{_TIME_OF_DAY}$"
_DATE = (
    r"^(?:[a-z]{3,9},? )??(?<a>\d{1,4}|[a-z]{3,9})"
    r"[-/. ]+(?<b>\d\d?|[a-z]{3,9})[-/., ]+(?<c>\d{1,4})"
    rf"(?:[ t,_]+{_TIME_OF_DAY}\s*(?:z|utc|gmt)?(?:(?<zone>[-+]\d\d):?(?<zone_min>\d\d)?)?)?$"
)

_RESPELLINGS = (
    (
        r"^([a-z]{3} +[a-z]{3} +\d\d?) (\d\d:[\d:.]+)(?: [a-z]{1,5})? (\d{4})$",
        "$1 $3 $2",
    ),  # C, Java
    (r"([ t_]\d\d?)[.-](\d\d)[.-](\d\d(?:[.,]\d+)?(?: ?[ap]m)?)$", "$1:$2:$3"),  # 09.00.10.000
    (r"(:\d\d(?:[.,]\d+)?(?: ?[ap]m)?) [a-z]{2,4}t$", "$1"),  # a zone by its name
)
_UNIX_TIME_FROM = (("ns", 5e17), ("us", 5e14), ("ms", 5e11), ("s", 5e8))
_DAYS_BEFORE_1970 = 25_569, 719_529  # in Excel, and in MATLAB
_RISES_TO_A_FALL = 10
_CHANGE_MONTHS = 3, 4, 9, 10, 11  # in which some country moves its clocks
_CHANGE_BEFORE_S = 4 * 3600


def spelling_of(cells: pl.Series, decimal: Decimal) -> Spelling:
    if cells.dtype == pl.Duration:
        return "duration"
    cells = cells.drop_nulls().head(200)
    numbers = to_numbers(cells, decimal).count()
    if 2 * numbers >= len(cells):
        return "number"
    counts: dict[Spelling, int] = {
        "number": numbers,
        "duration": int(np.isfinite(durations_s(cells)).sum()),
        "date": int(np.isfinite(dates_s(cells)).any(axis=1).sum()),
    }
    return max(counts, key=counts.__getitem__)


def _field(parts: pl.DataFrame, name: str) -> Floats:
    return parts[name].str.replace(",", ".").cast(pl.Float64, strict=False).to_numpy()


def _time_of_day_s(parts: pl.DataFrame) -> Floats:
    hour, minute, second, milli = (
        np.nan_to_num(_field(parts, name)) for name in ("hour", "minute", "second", "milli")
    )
    afternoon = parts["half"].eq_missing("p").to_numpy()
    hour = np.where(parts["half"].is_null().to_numpy(), hour, hour % 12 + 12 * afternoon)
    seconds = 3600 * hour + 60 * minute + second + milli / 1000
    return np.where((minute < 60) & (second < 61), seconds, np.nan)


def durations_s(cells: pl.Series) -> Floats:
    """Read `3d 18:47:23.4`, `144:01:18`, `0:00:01:500` and `47:23.4`; NaN for anything else."""
    if cells.dtype == pl.Duration:
        return np.asarray(cells.dt.total_microseconds().cast(pl.Float64).to_numpy() / 1e6)
    text = as_text(cells).str.to_lowercase().str.replace(r"^(\d\d?:\d\d[.,]\d+)$", "0:$1")
    text = text.str.replace(r"^(\d+):(\d\d:\d\d:\d\d(?:[.,]\d+)?)$", "${1}d $2")
    parts = text.str.extract_groups(_DURATION).struct.unnest()
    seconds = DAY_S * np.nan_to_num(_field(parts, "days")) + _time_of_day_s(parts)
    # Without seconds, 12:30 could be hours or minutes.
    return np.where(parts["second"].is_null().to_numpy(), np.nan, seconds.round(9))


def _midnight_s(year: Floats, month: Floats, day: Floats) -> Floats:
    year = np.where(year < 100, year + 2000, year)
    months = (
        np.nan_to_num((year - 1970) * 12 + month - 1, posinf=0)
        .astype(np.int64)
        .astype("datetime64[M]")
    )
    first, following = (
        start.astype("datetime64[D]").astype(np.float64) for start in (months, months + 1)
    )
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (day <= following - first) & (year > 0)
    return np.where(valid, (first + day - 1) * DAY_S, np.nan)


def dates_s(cells: pl.Series) -> Floats:
    """Seconds since 1970 as [row, 2]: read day first, and read month first. NaN if impossible."""
    text = as_text(cells)
    if text.str.contains(r"^\d{4}-").all():  # the usual spelling has a far quicker way
        iso = text.str.to_datetime("%F %T%.f", time_unit="us", strict=False, cache=False)
        if not iso.has_nulls():
            return np.repeat(iso.dt.epoch("us").to_numpy()[:, None] / 1e6, 2, axis=1)
    text = text.str.to_lowercase()
    for pattern, usual in _RESPELLINGS:
        text = text.str.replace(pattern, usual)
    parts = text.str.extract_groups(_DATE).struct.unnest()
    a, b, c = (_field(parts, name) for name in "abc")
    numbers = {name: float(number) for number, name in enumerate(_MONTHS, 1)}
    month_a, month_b = (
        parts[name].str.head(3).replace_strict(numbers, default=np.nan).to_numpy() for name in "ab"
    )
    named_a, named_b, year_first = np.isfinite(month_a), np.isfinite(month_b), a > 99
    a, b = np.where(named_a, month_a, a), np.where(named_b, month_b, b)
    day_first, month_first = _midnight_s(c, b, a), _midnight_s(c, a, b)
    orders = np.column_stack(
        [np.where(named_a, month_first, day_first), np.where(named_b, day_first, month_first)]
    )
    orders[year_first] = _midnight_s(a, b, c)[year_first, None]
    zone_h, zone_min = (np.nan_to_num(_field(parts, name)) for name in ("zone", "zone_min"))
    offset_s = 3600 * zone_h + 60 * np.copysign(zone_min, zone_h)
    seconds: Floats = orders + (_time_of_day_s(parts) - offset_s)[:, None]
    return seconds


def times_of(cells: pl.Series, spelling: Spelling, decimal: Decimal) -> Floats:
    if spelling == "number":
        return to_numbers(cells, decimal).to_numpy()
    return durations_s(cells) if spelling == "duration" else dates_s(cells)


def unit_of_dates(first: float, heading: str) -> Unit | None:
    """If numbers that start at `first` are dates."""
    name = next((name for name, least in _UNIX_TIME_FROM if least < first < 10 * least), None)
    is_serial_date = 3e4 < first < 7e4 or 7.3e5 < first < 7.7e5  # Excel's days, and MATLAB's
    if is_serial_date and "date" in heading.lower():
        name = "d"
    return unit_named(Role.TIME, name) if name else None


def numbered_dates_s(numbers: Floats, heading: str) -> Floats:
    """As `dates_s`, from Unix time or a count of days; NaN if they are neither."""
    first = next(iter(numbers[np.isfinite(numbers)]), np.nan)
    unit = unit_of_dates(first, heading)
    seconds = numbers * (unit.scale if unit else np.nan)
    if unit and unit.name == "d":
        seconds -= DAY_S * max(day for day in _DAYS_BEFORE_1970 if day < first)
    return np.column_stack([seconds, seconds])


def are_intervals(values: Floats) -> bool:
    """Whether each counts from the one before: they fall often, and about as far as they rise.

    A clock that starts again falls far but seldom, and one with rows out of order not far.
    """
    steps = np.diff(values[1:])  # the first has nothing to count from
    rises, falls = steps[steps > 0], -steps[steps < 0]
    often = steps.size > 1 and _RISES_TO_A_FALL * falls.size >= rises.size
    return bool(often and 2 * falls.sum() >= rises.sum())


def clock_changes_s(clock_s: Floats) -> Floats:
    """For each interval, how far a local clock was moved in it for summer time."""
    step_s = np.diff(clock_s)
    moved_s = np.zeros(len(step_s))
    for row in np.flatnonzero((step_s < 0) | (step_s > 3600))[:10_000]:
        around_s = np.delete(step_s[max(row - 2, 0) : row + 3], min(row, 2))
        jump_s, day = np.copysign(3600, step_s[row]), int(clock_s[row] // DAY_S)
        month = np.datetime64(day, "D").astype("datetime64[M]").astype(int) % 12 + 1
        at_night = month in _CHANGE_MONTHS and clock_s[row] % DAY_S < _CHANGE_BEFORE_S
        # A logger can also have stopped for an hour, but hardly then.
        on_the_day = jump_s < 0 or (day + 3) % 7 == 6
        if (
            at_night
            and on_the_day
            and 0 <= step_s[row] - jump_s <= 1.5 * around_s.max(initial=0) < 3600
        ):
            moved_s[row] = jump_s
    return moved_s


def choose_order(orders_s: Floats, given: DateOrder | None) -> tuple[Floats, list[Note]]:
    """Pick a column of `dates_s`, with a warning if the other would give another log."""
    if given:
        return orders_s[:, int(given == "mdy")], []
    valid = np.isfinite(orders_s).sum(axis=0)
    if np.ptp(valid):
        return orders_s[:, np.argmax(valid)], []
    # The wrong order makes the time jump by a month at each midnight.
    travel_s = np.nansum(np.abs(np.diff(orders_s, axis=0)), axis=0)
    best = int(np.argmin(travel_s))
    if np.ptp(travel_s) < 1:
        return orders_s[:, best], []
    warning = NoteKind.DOUBTFUL_DATES.note(
        f"the dates can be read both ways; took {('day', 'month')[best]} first, which"
        " makes the log shorter (--date-order overrides)"
    )
    return orders_s[:, best], [warning]
