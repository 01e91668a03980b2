"""Weighted sums over earlier periods, in Polars."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import polars as pl

_SHIFTS_AT_ONCE = 32


def with_history(
    rows: pl.DataFrame,
    within: Sequence[str],
    period: str,
    reach: int,
    weight: pl.Expr,
    distance: str,
    sums: Mapping[str, str],
) -> pl.LazyFrame:
    """Add the columns `sums`: for each of its values, Σ weight · value over the group's last `reach` periods.

    In period order those rows are among the last `reach` rows, whatever the gaps; each shift is weighted by how
    many periods it really spans. `weight` reads that from the column `distance`.
    """
    rows = rows.sort([*within, period])
    group = pl.struct(within).rle_id() if len(within) > 1 else pl.col(within).rle_id() if within else pl.lit(0)
    rows = rows.with_columns(*(pl.lit(0.0).alias(name) for name in sums), _group=group)
    longest = rows["_group"].rle().struct.field("len").max() or 1
    assert isinstance(longest, int)
    shifts = range(1, min(reach, longest - 1) + 1)
    frame = rows.lazy()
    for start in range(0, len(shifts), _SHIFTS_AT_ONCE):
        frame = frame.collect().lazy()
        block = shifts[start : start + _SHIFTS_AT_ONCE]
        for shift in block:
            gap = (pl.col(period) - pl.col(period).shift(shift)).cast(pl.Float64)
            counts = (pl.col("_group") == pl.col("_group").shift(shift)) & (pl.col(distance) <= reach)
            frame = frame.with_columns(gap.alias(distance))
            frame = frame.with_columns(_weight=pl.when(counts).then(weight).otherwise(0.0))
            frame = frame.with_columns(
                pl.col(name) + pl.col("_weight") * pl.col(value).shift(shift, fill_value=0.0)
                for name, value in sums.items()
            )
    return frame
