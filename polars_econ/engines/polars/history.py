"""Weighted sums over earlier periods, in Polars."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence

import polars as pl

from polars_econ.engines.base import provided
from polars_econ.engines.partitions import Parts, Split
from polars_econ.engines.polars.steps import PolarsSteps
from polars_econ.expr.tree import Expr, max_of, min_of
from polars_econ.plan.tables import DISTANCE, History

_SHIFTS_AT_ONCE = 32
_COPIES = 3  # of each column while it is shifted: as read, sorted and padded


class Histories(PolarsSteps):
    def _history(self, table: History, needed: list[Expr]) -> Parts:
        sums = [expr for expr in needed if expr.op == "past"]
        carried = [*(expr for expr in needed if expr.op != "past"), *provided(table.child, [table.weight])]
        columns = [*carried, *table.within, table.period, *(expr.args[0] for expr in sums)]
        width, rows = _COPIES * len(set(columns)), self.sizes.rows(table.child)
        child = self._only(self._split_frame(table.child, columns, self._series_split(table, width)), columns)
        add_sums, have = self._adding_sums(table, sums, child), child.have | set(sums)
        if child.split and child.split.key in table.within:
            # The partitions may have been sized for a lighter step.
            pieces = round(rows / child.count / self.sizes.rows_that_fit(width))
            return child.divided(pl.col(self.name(child.split.key)), pieces).map(add_sums, have)
        if self.sizes.fits(rows, width):
            return Parts(lambda _: add_sums(child.whole()), have)
        return self._in_stretches(table, child, add_sums, have, share=self.sizes.rows_that_fit(width) / rows)

    def _series_split(self, table: History, width: int) -> Split | None:
        """Partitions of whole series, if the rows need them and there are enough series."""
        if self.sizes.fits(self.sizes.rows(table.child), width):
            return None
        varied = [key for key in table.within if self.sizes.is_varied(table.child, key)]
        return self.sizes.split(table.child, varied, width) if varied else None

    def _adding_sums(self, table: History, sums: list[Expr], child: Parts) -> Callable[[pl.LazyFrame], pl.LazyFrame]:
        (weight,) = self._exprs([table.weight], child.have | {DISTANCE})
        return lambda rows: with_history(
            self._run([rows])[0],
            within=[self.name(key) for key in table.within],
            period=self.name(table.period),
            reach=table.reach,
            weight=weight,
            distance=self.name(DISTANCE),
            sums={self.name(expr): self.name(expr.args[0]) for expr in sums},
        )

    def _in_stretches(
        self,
        table: History,
        child: Parts,
        add_sums: Callable[[pl.LazyFrame], pl.LazyFrame],
        have: frozenset[Expr],
        share: float,
    ) -> Parts:
        """For a few long series: a `share` of the time at once, each stretch with the periods before it."""
        stored, period = self._store(child, None).parts(), pl.col(self.name(table.period))
        first, last = self.collect(table.child.group(), [min_of(table.period), max_of(table.period)]).row(0)
        length = max(math.ceil((last - first + 1) * share), 1)

        def stretch(i: int) -> pl.LazyFrame:
            start = first + i * length
            nearby = stored.whole().filter(period.is_between(start - table.reach, start + length - 1))
            return add_sums(nearby).filter(period >= start)

        return Parts(stretch, have, (last - first) // length + 1)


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
