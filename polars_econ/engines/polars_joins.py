"""Joins that stream the left side and hold only the right."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import polars as pl

from polars_econ.engines.polars_exprs import comparable, dense_position


def join_frames(
    right: pl.DataFrame | pl.LazyFrame, at: Sequence[pl.Expr], *, is_lookup: bool, ordered: bool = False
) -> Callable[[pl.LazyFrame], pl.LazyFrame]:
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
                # As one struct, so that the positions are checked once and not for each column.
                found = pl.lit(right.select(values).rechunk().to_struct()).gather(position)
                return left.with_columns(_found=found).unnest("_found")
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
