"""Parquet files."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import polars as pl

from bms_core.logs.options import ReadOptions
from bms_core.logs.table import Table, check_size, numbered
from bms_core.support.errors import BmsError


@contextmanager
def _explained(source: str) -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise BmsError(f"{source}: the Parquet data is damaged or cut short: {error}") from error


def parquet_table(source: str, data: bytes, options: ReadOptions) -> Table:
    with _explained(source):
        scan = pl.scan_parquet(data)
        names = scan.collect_schema().names()
        rows = scan.select(pl.len()).collect().item()

    def blocks(wanted: Sequence[int]) -> Iterator[pl.DataFrame]:
        check_size(source, rows, len(wanted))
        with _explained(source):
            frame = scan.select(pl.nth(wanted)).collect()
        return numbered(dict(zip(wanted, frame, strict=True)), 1)

    return Table(source, "Parquet", options.renamed(names), blocks)
