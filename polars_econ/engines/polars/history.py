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
    # One clock for all the groups, which jumps out of reach between them.
    is_new = pl.any_horizontal(pl.lit(False), *(pl.col(key) != pl.col(key).shift() for key in within))
    tick = pl.when(~is_new).then(pl.col(period).diff().clip(upper_bound=reach + 1)).fill_null(reach + 1)
    clock = rows.select(tick.cum_sum().cast(pl.Float64)).to_series()
    deepest = (pl.int_range(len(clock), eager=True) - clock.search_sorted(clock - reach)).max() if reach > 1 else 1
    shifts = range(1, deepest + 1 if isinstance(deepest, int) else 1)
    # A shifted column is a view into a padded one, so nothing is copied for it.
    columns = {"_clock": clock, **{value: rows[value] for value in sums.values()}}
    padded = {name: pl.zeros(len(shifts), eager=True).append(column).rechunk() for name, column in columns.items()}
    frame = rows.with_columns(*(pl.lit(0.0).alias(name) for name in sums), _clock=clock).lazy()
    for start in range(0, len(shifts), _SHIFTS_AT_ONCE):
        block = shifts[start : start + _SHIFTS_AT_ONCE]
        views = [
            column.slice(len(shifts) - shift, len(clock)).alias(f"{name}-{shift}")
            for shift in block
            for name, column in padded.items()
        ]
        done = frame.collect()
        frame = done.hstack(views).lazy()
        for shift in block:
            frame = frame.with_columns((pl.col("_clock") - pl.col(f"_clock-{shift}")).alias(distance))
            frame = frame.with_columns(
                pl.when(pl.col(distance) <= reach).then(weight).otherwise(0.0).alias(f"_w{shift}")
            )
        added = (
            sum((pl.col(f"_w{shift}") * pl.col(f"{value}-{shift}") for shift in block), pl.col(name))
            for name, value in sums.items()
        )
        frame = frame.with_columns(added).select(done.columns)
    return frame
