"""Counts by several whole-number keys. Where most rows are a cell of their own, sorting is faster than hashing."""

from __future__ import annotations

import polars as pl

from polars_econ.engines.polars_exprs import Packing


def count_cells(keys: pl.DataFrame, name: str) -> pl.LazyFrame:
    """The distinct rows of `keys`, and their counts as the float column `name`."""
    packing = Packing.of(keys)
    if packing is None:
        return keys.lazy().group_by(keys.columns).agg(pl.len().cast(pl.Float64).alias(name))
    codes = keys.lazy().select(packing.pack([pl.col(key) for key in keys.columns])).collect().to_series()
    runs = codes.sort().rle().struct.unnest().lazy()
    unpacked = zip(packing.unpack(pl.col("value")), keys.schema.items(), strict=True)
    return runs.select(
        *(key.cast(dtype).alias(own) for key, (own, dtype) in unpacked), pl.col("len").cast(pl.Float64).alias(name)
    )
