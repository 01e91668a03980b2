"""Joins that stream the left side and hold only the right."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import polars as pl

from polars_econ.engines.polars.codes import KeyCodes
from polars_econ.engines.polars.exprs import comparable, dense_position, positions

Step = Callable[[pl.LazyFrame], pl.LazyFrame]


def join_frames(
    right: pl.DataFrame | pl.LazyFrame, at: Sequence[pl.Expr], *, is_lookup: bool, ordered: bool = False
) -> Step:
    """A step that adds the columns of `right`, whose first columns are the keys that `at` must equal.

    A look-up keeps every left row and expects at most one match; otherwise every matching pair is a row.
    """
    schema = right.collect_schema()
    keys, values = schema.names()[: len(at)], schema.names()[len(at) :]

    def step(left: pl.LazyFrame) -> pl.LazyFrame:
        if not at:
            return left.join(right.lazy(), how="cross", maintain_order="left" if ordered else None)
        dtypes = left.select(key.alias(name) for key, name in zip(at, keys, strict=True)).collect_schema()
        probes = [comparable(key, dtypes[name], schema[name]) for key, name in zip(at, keys, strict=True)]
        if is_lookup and values and isinstance(right, pl.DataFrame):
            position = dense_position(right[:, : len(keys)], probes)
            if position is not None:
                return _gathered(right.select(values), position)(left)
        keyed = left.with_columns(probe.alias(name) for probe, name in zip(probes, keys, strict=True))
        joined = keyed.join(
            right.lazy(),
            on=keys,
            how="left" if is_lookup else "inner",
            build_side="force_right",
            maintain_order="left" if ordered else None,
        )
        return joined.drop(keys)

    return step


def look_up_codes(table: pl.DataFrame, codes: KeyCodes, *, is_whole: bool) -> Step:
    """A look-up in a table whose first column holds the codes. Unless it `is_whole`, it is one partition of them."""
    own, values, position = table.to_series(), table[:, 1:], pl.col(codes.name)
    span = range(codes.size)
    if not is_whole:
        extremes: list[Any] = [own.min() or 0, own.max() or 0]
        span = range(extremes[0], extremes[1] + 1)
        position = pl.when(position.is_between(*extremes)).then(position - span.start)
    if len(own) < len(span) or not own.is_sorted():
        rows = pl.int_range(len(own), dtype=pl.UInt32, eager=True)
        values = _rows_at(values, pl.Series(dtype=pl.UInt32).clear(len(span)).scatter(own - span.start, rows))
    return _gathered(values, position)


def look_up_levels(table: pl.DataFrame, codes: KeyCodes) -> Step:
    """A look-up in a table that has the keys themselves. They are matched once for each level, not for each row."""
    levels, size = codes.levels, len(codes.keys)
    assert levels is not None
    keys, values = table[:, :size], table[:, size:]
    if keys.dtypes != levels.dtypes or not all(a.equals(b) for a, b in zip(keys, levels, strict=True)):
        values = _rows_at(values, positions(keys, levels))
    return _gathered(values, pl.col(codes.name))


def _rows_at(values: pl.DataFrame, rows: pl.Series) -> pl.DataFrame:
    return values.select(pl.all().gather(rows))


def _gathered(values: pl.DataFrame, position: pl.Expr) -> Step:
    if values.width == 1:
        return lambda rows: rows.with_columns(pl.lit(values.to_series().rechunk()).gather(position))
    # As one struct, so that the positions are computed and checked once and not for each column.
    matched = pl.lit(values.rechunk().to_struct()).gather(position)
    return lambda rows: rows.with_columns(_matched=matched).unnest("_matched")
