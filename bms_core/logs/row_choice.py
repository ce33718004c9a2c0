"""One battery's rows, from a table that holds several."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import polars as pl

from bms_core.logs.columns import given_position
from bms_core.logs.headings import names_a_battery
from bms_core.logs.numbers import as_text
from bms_core.logs.table import Table
from bms_core.support.errors import BmsError

_INTERLEAVED = 0.1  # the share of rows at which the battery changes


def one_battery(table: Table, where: str | None) -> Table:
    """The rows that `where`, as COLUMN=VALUE, chooses. Without it, a mixed table is refused."""
    if where is None or table.is_chosen:
        return _refusing_a_mix(table)
    name, _, value = where.rpartition("=")
    position, value = given_position(table.source, "--where", name, table.headings), value.strip()
    number = pl.Series([value]).cast(pl.Float64, strict=False)[0]

    def blocks(wanted: Sequence[int]) -> Iterator[pl.DataFrame]:
        found, seen = False, set()
        for block in table.blocks(sorted({*wanted, position})):
            cells = as_text(block[str(position)])
            chosen = cells == value if number is None else _numbers(cells) == number
            found |= bool(chosen.any())
            seen |= set(cells.drop_nulls().unique().head(8))
            yield block.filter(chosen)
        if not found:
            listed = ", ".join(sorted(seen)[:8])
            raise BmsError(f"{table.source}: --where: no row has {value!r} there, but {listed}")

    return replace(table, blocks=blocks)


def _numbers(cells: pl.Series) -> pl.Series:
    return cells.cast(pl.Float64, strict=False)


def _refusing_a_mix(table: Table) -> Table:
    positions = [n for n, heading in enumerate(table.headings) if names_a_battery(heading)]

    def blocks(wanted: Sequence[int]) -> Iterator[pl.DataFrame]:
        for block in table.blocks(sorted({*wanted, *positions})):
            for position in positions:
                cells, heading = (
                    as_text(block[str(position)]).drop_nulls(),
                    table.headings[position],
                )
                changes, count = (cells != cells.shift()).sum(), cells.n_unique()
                if changes > max(_INTERLEAVED * len(cells), 2 * count):
                    raise BmsError(
                        f"{table.source}: {count} batteries are interleaved, by {heading!r};"
                        f" choose one, as with --where '{heading}={cells[0]}'"
                    )
            yield block

    return replace(table, blocks=blocks) if positions else table
