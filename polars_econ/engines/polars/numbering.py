"""The ways to give a key its codes: by offset, through its sorted levels, or by the runs of rows that share a value."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import polars as pl

from polars_econ.engines.polars.codes import KeyCodes
from polars_econ.engines.polars.key_sizes import Key, Run


class Numbering(NamedTuple):
    """A key's codes, and the function that gives them for some rows."""

    codes: KeyCodes
    of: Callable[[pl.DataFrame], pl.Series]


def by_offset(key: Key, name: str, column: pl.Series, span: range) -> Numbering:
    """For whole numbers with few gaps. `column` is an empty one of the key's name and type."""
    levels = pl.int_range(span.start, span.stop, eager=True).cast(column.dtype).to_frame(column.name)
    # Wrapping skips a check of the range, and the difference is the same.
    code = pl.col(column.name).cast(pl.UInt32, wrap_numerical=True) - pl.lit(span.start % 2**32, pl.UInt32)
    return Numbering(KeyCodes.of(key, name, levels), lambda rows: rows.select(code.alias(name)).to_series())


def by_levels(key: Key, name: str, levels: pl.DataFrame, run: Run) -> Numbering:
    levels = levels.sort(levels.columns)
    numbered = levels.with_row_index(name).lazy()

    def codes_of(rows: pl.DataFrame) -> pl.Series:
        keys = rows.select(levels.columns).lazy()
        joined = keys.join(numbered, on=levels.columns, how="left", maintain_order="left", build_side="force_right")
        return run([joined.select(name)])[0].to_series()

    return Numbering(KeyCodes.of(key, name, levels), codes_of)


def with_codes(rows: pl.DataFrame, numberings: Sequence[Numbering], kept: Collection[str] = ()) -> pl.DataFrame:
    """The rows with codes in place of the numbered keys, but for the columns that are `kept`."""
    replaced = {column for numbering in numberings for column in numbering.codes.schema if column not in kept}
    codes = [numbering.of(rows) for numbering in numberings]
    return pl.DataFrame([*(column for column in rows if column.name not in replaced), *codes])


class Runs(NamedTuple):
    """Rows in which those of each level are together and have its number from zero, and the levels."""

    rows: pl.DataFrame
    levels: pl.DataFrame


def sorted_into_runs(rows: pl.DataFrame, columns: list[str], name: str) -> Runs:
    groups = rows.select(columns).with_row_index("_row").group_by(columns).agg("_row")
    starts = groups["_row"].list.len().cum_sum().head(max(groups.height - 1, 0))
    codes = pl.zeros(rows.height, pl.UInt32, eager=True).scatter(starts, 1).cum_sum().alias(name)
    order = groups["_row"].explode().drop_nulls()
    values = [column.gather(order) for column in rows if column.name not in columns]
    return Runs(pl.DataFrame([*values, codes]), groups[columns])


def existing_runs(rows: pl.DataFrame, column: str, name: str) -> Runs:
    """For rows that are in the order of the column already."""
    key = rows[column]
    return Runs(
        rows.drop(column).with_columns(key.rle_id().alias(name)), key.rle().struct.field("value").to_frame(column)
    )
