"""The first rows of a Parquet source, kept decoded. Decoding is half the work of a scan."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from polars_econ.algebra.expr import Expr
from polars_econ.engines.plan import Source

_MOST_BYTES = 320_000_000
_LIMIT_SHARE = 1 / 16
_LEAST_PART = 1 / 3  # of the rows: holding fewer saves too little time for the memory


class HeldRows(NamedTuple):
    frame: pl.DataFrame
    is_whole: bool

    def stand_in(self, rows: pl.LazyFrame, start: int, length: int | None) -> pl.LazyFrame:
        """A stretch of `rows`, which are some of our columns, read from the files only as far as it is not held."""
        held = self.frame.select(rows.collect_schema().names()).slice(start, length)
        if self.is_whole or held.height == length:
            return held.lazy()
        rest = rows.slice(start + held.height, None if length is None else length - held.height)
        return pl.concat([held.lazy(), rest]) if held.height else rest


def rows_to_hold(source: Source, columns: Sequence[Expr], height: int, limit: int) -> int:
    """0 unless the columns are of fixed width and enough of them fit."""
    dtypes = [source.schema[column.value] if column.op == "col" else pl.Object() for column in columns]
    if not dtypes or not all(dtype.is_numeric() or dtype.is_temporal() or dtype == pl.Boolean for dtype in dtypes):
        return 0
    plan = source.native.lazy().explain(optimized=False)
    if "Parquet SCAN" not in plan:
        return 0
    room = int(min(_MOST_BYTES, _LIMIT_SHARE * limit) / (8 * len(columns)))
    # The rows that follow a filter cannot be reached without decoding those before them.
    return min(room, height) if room >= height * (1 if "FILTER" in plan else _LEAST_PART) else 0
