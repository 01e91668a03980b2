"""Sums over a moving window of periods, as a lazy Polars query.

The rows are sorted, and summed forwards and backwards within each block. A window then reads the forward sums at its
last row, and the backward sums at its first.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import reduce

import polars as pl

from polars_econ.engines.partitions import Parts, partition_count
from polars_econ.engines.polars.exprs import hash_of
from polars_econ.engines.polars.steps import PolarsSteps
from polars_econ.expr.tree import Expr
from polars_econ.plan.windows import WindowColumns, WindowPart, Windows

_COPIES = 2  # of each result: as a running sum, and as read by a window


class Windowing(PolarsSteps):
    def _windows(self, table: Windows, needed: list[Expr]) -> Parts:
        columns = table.columns_for(needed)
        rows = self._only(self.frame(table.child, columns.read), columns.read).joined()
        if table.within:
            # A query for the user can keep no partitions on disk, so each share of the series reads the source again.
            width = len(columns.read) + _COPIES * len(columns.results)
            shares = partition_count(self.sizes.rows(table.child), self.sizes.rows_that_fit(width))
            rows = rows.divided(hash_of(*(pl.col(self.name(key)) for key in table.within)), shares)
        return rows.map(_WindowQuery(table, columns, self.name).of, needed)


class _WindowQuery:
    def __init__(self, table: Windows, columns: WindowColumns, name: Callable[[Expr], str]) -> None:
        self._table = table
        self._columns = columns
        self._name = name
        self._included = self._column(table.included)
        self._period = self._column(table.period)

    def of(self, rows: pl.LazyFrame) -> pl.LazyFrame:
        table = self._table
        columns = self._columns
        rows = self._with_bounds(rows.sort(list(dict.fromkeys(map(self._name, [*table.within, table.time])))))
        rows = rows.with_columns(self._origin(part, x) for part in table.parts for x in columns.centred)
        rows = rows.with_columns(self._deviation(part, x) for part in table.parts for x in columns.centred)
        rows = rows.with_columns(self._addend(expr) for expr in columns.results if expr.op != "part_origin")
        rows = rows.with_columns(self._running(expr) for expr in columns.results if expr.op != "part_origin")
        kept = pl.col("_ends_time")
        rows = rows.select(
            *(self._column(expr).filter(kept) for expr in columns.carried),
            *(self._read(expr, kept) for expr in columns.results),
        )
        return rows

    def _column(self, expr: Expr) -> pl.Expr:
        return pl.col(self._name(expr))

    def _with_bounds(self, rows: pl.LazyFrame) -> pl.LazyFrame:
        """The sorted rows with their blocks numbered, and the numbers of the first and last rows of their windows."""
        table = self._table
        row = pl.int_range(pl.len(), dtype=pl.get_index_type())

        def starts(*keys: Expr) -> pl.Expr:
            return pl.any_horizontal(
                row == 0, *(self._column(key).ne_missing(self._column(key).shift()) for key in keys)
            )

        def ends(is_start: pl.Expr) -> pl.Expr:
            return is_start.shift(-1, fill_value=True)

        rows = rows.with_columns(_starts_series=starts(*table.within))
        starts_series = pl.col("_starts_series")
        starts_block = starts_series if table.block is None else starts_series | starts(table.block)
        rows = rows.with_columns(
            _block=starts_block.cum_sum().set_sorted(),
            _period=(starts_series | starts(table.period)).cum_sum(),
            _ends_time=ends(starts_series | starts(table.time)),
            _last=pl.when(ends(starts_series | starts(table.period))).then(row).backward_fill(),
        )
        period_of_included = pl.when(self._included).then("_period")
        rows = rows.with_columns(_opens_period=period_of_included.forward_fill().shift().ne_missing(pl.col("_period")))
        if table.length is None:
            return rows
        # One clock for all the series, which jumps out of reach between them.
        tick = pl.when(starts_series).then(table.length).otherwise(self._period.diff().clip(upper_bound=table.length))
        rows = rows.with_columns(_clock=tick.cast(pl.Int64).cum_sum())
        rows = rows.with_columns(_first=pl.col("_clock").search_sorted(pl.col("_clock") - table.length, side="right"))
        return rows.with_columns(_first=pl.when(pl.col("_block").gather("_first") != pl.col("_block")).then("_first"))

    def _origin(self, part: WindowPart, x: Expr) -> pl.Expr:
        values = pl.when(self._included).then(self._column(x))
        nearest = values.first(ignore_nulls=True) if part is WindowPart.RECENT else values.last(ignore_nulls=True)
        return nearest.over("_block").alias(self._name(part.origin(x)))

    def _deviation(self, part: WindowPart, x: Expr) -> pl.Expr:
        deviation = self._column(x) - self._column(part.origin(x))
        return pl.when(self._included).then(deviation).otherwise(0.0).alias(self._deviation_name(part, x))

    def _deviation_name(self, part: WindowPart, x: Expr) -> str:
        return f"_{part.value}_{self._name(x)}"

    def _addend(self, expr: Expr) -> pl.Expr:
        if expr.op == "part_periods":
            return (self._included & pl.col("_opens_period")).cast(pl.Float64).alias(self._name(expr))
        weight, *factors = expr.args
        deviations = [pl.col(self._deviation_name(expr.value, x)) for x in factors]
        weight_or_zero = pl.when(self._included).then(self._column(weight)).otherwise(0.0)
        return reduce(operator.mul, deviations, weight_or_zero).alias(self._name(expr))

    def _running(self, expr: Expr) -> pl.Expr:
        return self._column(expr).cum_sum(reverse=expr.value is WindowPart.EARLIER).over("_block")

    def _read(self, expr: Expr, kept: pl.Expr) -> pl.Expr:
        """A result for each window. One that starts within its own block has no earlier part."""
        end = pl.col("_last" if expr.value is WindowPart.RECENT else "_first")
        values = self._column(expr).gather(end.filter(kept))
        return values if expr.op == "part_origin" else values.fill_null(0.0)
