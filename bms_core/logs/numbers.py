"""Numbers, however a locale or a spreadsheet spelt them."""

from collections.abc import Iterable

import polars as pl

from bms_core.logs.options import Decimal

_NO_VALUE = ["", "-", "--", "---", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "nat"]
_MAYBE_THOUSANDS = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"
_GROUPED = {
    "point": r"^[-+]?[1-9]\d{0,2}((,\d{3})+(\.\d*)?|([ '\u00a0\u202f\u2019]\d{3})+(\.\d*)?)$",
    "comma": r"^[-+]?[1-9]\d{0,2}((\.\d{3})+(,\d*)?|([ '\u00a0\u202f\u2019]\d{3})+(,\d*)?)$",
}


def as_text(cells: pl.Series) -> pl.Series:
    """Trimmed, without the ="..." that protects a cell from Excel, and null where empty."""
    if cells.dtype.is_nested() or cells.dtype in (pl.Binary, pl.Duration):
        return pl.Series([str(cells.dtype)] * len(cells), dtype=pl.String)
    text = cells.cast(pl.String).str.strip_chars(" \t\0\x1a\ufeff\u00a0\u200b\"'=")
    return text.set(text.str.to_lowercase().is_in(_NO_VALUE).fill_null(False), None)


def decimal_mark(columns: Iterable[pl.Series]) -> Decimal | None:
    """The mark that these cells use; None when all that have a comma read like 1,234."""
    texts = [cells for cells in columns if cells.dtype == pl.String]
    if not any(cells.str.contains(",", literal=True).any() for cells in texts):
        return "point"
    text = as_text(pl.concat(texts))
    sure = text.filter(~text.str.contains(_MAYBE_THOUSANDS))
    commas = sure.str.contains(r"^[^,:]*,\d+([eE][-+]?\d+)?$").sum()
    points = sure.str.contains(r"^[^.:]*\.\d+([eE][-+]?\d+)?$").sum()
    if commas == points:
        return None if text.str.contains(r"^[-+]?\d+,\d+$").any() else "point"
    return "comma" if commas > points else "point"


def to_numbers(cells: pl.Series, decimal: Decimal) -> pl.Series:
    """Float64, and null where a cell holds no number."""
    if cells.dtype.is_numeric():
        return cells.cast(pl.Float64).fill_nan(None)
    if decimal == "point" and cells.dtype == pl.String:
        numbers = cells.cast(pl.Float64, strict=False)
        if numbers.null_count() == cells.null_count():
            return numbers.fill_nan(None)
    text = as_text(cells).str.normalize("NFKC").str.replace("\N{MINUS SIGN}", "-", literal=True)
    grouped = text.str.contains(_GROUPED[decimal]).fill_null(False)
    if grouped.any():
        kept = "." if decimal == "point" else ","
        text = text.str.replace_all(rf"[^-\d{kept}]", "").zip_with(grouped, text)
    if decimal == "comma":
        # A point that groups no thousands has no place here, and must not pass for a decimal.
        text = text.str.replace(".", "?", literal=True).str.replace(",", ".", literal=True)
    return text.cast(pl.Float64, strict=False).fill_nan(None)
