"""Sums over a moving window of periods, as a lazy Polars query.

The rows are sorted, and summed forwards and backwards within each block. A window then reads the forward sums at its
last row, and the backward sums at its first.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from functools import reduce

import polars as pl
from polars.io.plugins import register_io_source

from polars_econ.engines.partitions import Parts, partition_count
from polars_econ.engines.polars.exprs import hash_of
from polars_econ.engines.polars.steps import PolarsSteps
from polars_econ.expr.tree import ONE, Expr
from polars_econ.plan.windows import WindowColumns, WindowPart, Windows

_COPIES = 2  # of each result: as a running sum, and as read by a window
#: The column with the number of the row at which each part ends, away from the cut.
_OUTER_ROW = {WindowPart.RECENT: "_last", WindowPart.EARLIER: "_first"}


class Windowing(PolarsSteps):
    def _windows(self, table: Windows, needed: list[Expr]) -> Parts:
        columns = table.columns_for(needed)
        rows = self._only(self.frame(table.child, columns.read), columns.read).joined()
        if table.within:
            # A query for the user can keep no partitions on disk, so each share of the series reads the source again.
            width = len(columns.read) + _COPIES * len(columns.results)
            shares = partition_count(self.sizes.rows(table.child), self.sizes.rows_that_fit(width))
            rows = rows.divided(hash_of(*(pl.col(self.name(key)) for key in table.within)), shares)
        windows = rows.map(_WindowQuery(table, columns, self.name).of, needed)
        return windows if windows.count == 1 else Parts(lambda _: _in_turn(windows), windows.have)


def _in_turn(parts: Parts) -> pl.LazyFrame:
    """The parts as one query. Polars would compute those of a `concat` all at once."""

    def batches(
        columns: list[str] | None, predicate: pl.Expr | None, rows_left: int | None, batch_size: int | None
    ) -> Iterator[pl.DataFrame]:
        for i in range(parts.count):
            batch = parts.part(i).collect()
            if rows_left is not None:
                batch = batch.head(rows_left)
                rows_left -= batch.height
            batch = batch if predicate is None else batch.filter(predicate)
            yield batch if columns is None else batch.select(columns)
            if rows_left == 0:
                return

    return register_io_source(batches, schema=parts.part(0).collect_schema())


class _WindowQuery:
    def __init__(self, table: Windows, columns: WindowColumns, name: Callable[[Expr], str]) -> None:
        self._table = table
        self._columns = columns
        self._name = name
        self._included = self._column(table.included)
        self._period = self._column(table.period)

    def of(self, rows: pl.LazyFrame) -> pl.LazyFrame:
        table = self._table
        centred = [(part, x) for part in table.parts for x in self._columns.centred]
        sums = [expr for expr in self._columns.results if expr.op != "part_origin"]

        rows = rows.sort(list(dict.fromkeys(map(self._name, [*table.within, table.time]))))
        rows = self._with_marks(rows)
        if table.length is not None:
            rows = self._with_first_rows(rows, table.length)
        rows = rows.with_columns(self._origin(part, x) for part, x in centred)
        rows = rows.with_columns(self._deviation(part, x) for part, x in centred)
        rows = rows.with_columns(map(self._addend, sums))
        return self._windows(self._running(rows, sums))

    def _column(self, expr: Expr) -> pl.Expr:
        return pl.col(self._name(expr))

    def _with_marks(self, rows: pl.LazyFrame) -> pl.LazyFrame:
        """The sorted rows with their blocks and periods numbered, and the number of each window's last row."""
        table = self._table
        starts_series = pl.col("_starts_series")

        def changes(key: Expr) -> pl.Expr:
            return self._column(key).ne_missing(self._column(key).shift())

        def ends(key: Expr) -> pl.Expr:
            return (starts_series | changes(key)).shift(-1, fill_value=True)

        rows = rows.with_row_index("_row")
        rows = rows.with_columns(_starts_series=pl.any_horizontal(pl.col("_row") == 0, *map(changes, table.within)))
        starts_block = starts_series if table.block is None else starts_series | changes(table.block)
        rows = rows.with_columns(
            _block=starts_block.cum_sum(),
            _period=(starts_series | changes(table.period)).cum_sum(),
            _ends_time=ends(table.time),
            _last=pl.when(ends(table.period)).then("_row").backward_fill(),
        )
        return rows.with_columns(
            _opens_period=self._is_first_included("_period"),
            _opens_block=self._is_first_included("_block"),
            _closes_block=self._is_last_included("_block"),
        )

    def _is_first_included(self, run: str) -> pl.Expr:
        previous = pl.when(self._included).then(run).forward_fill().shift()
        return self._included & previous.ne_missing(pl.col(run))

    def _is_last_included(self, run: str) -> pl.Expr:
        following = pl.when(self._included).then(run).backward_fill().shift(-1)
        return self._included & following.ne_missing(pl.col(run))

    def _with_first_rows(self, rows: pl.LazyFrame, length: int) -> pl.LazyFrame:
        """With the number of each window's first row, if that lies in the block before."""
        # One clock for all the series, which jumps out of reach between them.
        tick = pl.when("_starts_series").then(length).otherwise(self._period.diff().clip(upper_bound=length))
        rows = rows.with_columns(_clock=tick.cast(pl.Int64).cum_sum())
        rows = rows.with_columns(_first=pl.col("_clock").search_sorted(pl.col("_clock") - length, side="right"))
        return rows.with_columns(_first=pl.when(pl.col("_block").gather("_first") != pl.col("_block")).then("_first"))

    def _origin(self, part: WindowPart, x: Expr) -> pl.Expr:
        if part is WindowPart.RECENT:
            origin = pl.when("_opens_block").then(self._column(x)).forward_fill()
        else:
            origin = pl.when("_closes_block").then(self._column(x)).backward_fill()
        return origin.alias(self._name(part.origin(x)))

    def _deviation(self, part: WindowPart, x: Expr) -> pl.Expr:
        deviation = self._column(x) - self._column(part.origin(x))
        return pl.when(self._included).then(deviation).otherwise(0.0).alias(self._deviation_name(part, x))

    def _deviation_name(self, part: WindowPart, x: Expr) -> str:
        return f"_{part.value}_{self._name(x)}"

    def _addend(self, expr: Expr) -> pl.Expr:
        if expr.op == "part_periods":
            return pl.col("_opens_period").cast(pl.Float64).alias(self._name(expr))
        weight, *factors = expr.args
        deviations = [pl.col(self._deviation_name(expr.value, x)) for x in factors]
        if weight is ONE and deviations:  # which are zero already on rows that are not included
            return reduce(operator.mul, deviations).alias(self._name(expr))
        weight_or_zero = pl.when(self._included).then(self._column(weight)).otherwise(0.0)
        return reduce(operator.mul, deviations, weight_or_zero).alias(self._name(expr))

    def _running(self, rows: pl.LazyFrame, sums: list[Expr]) -> pl.LazyFrame:
        """The addends summed outwards from each cut. One grouping takes half the time of an `over` for each sum."""
        running = [self._column(expr).cum_sum(reverse=expr.value is WindowPart.EARLIER) for expr in sums]
        origins = [expr for expr in self._columns.results if expr.op == "part_origin"]
        passed_on = [*map(self._name, [*self._columns.carried, *origins]), "_ends_time"]
        passed_on += [_OUTER_ROW[part] for part in self._table.parts]
        blocks = rows.set_sorted("_block").group_by("_block", maintain_order=True).agg(*passed_on, *running)
        return blocks.drop("_block").explode(pl.selectors.all())

    def _windows(self, rows: pl.LazyFrame) -> pl.LazyFrame:
        """A row for each time, with each part's results as they stand at its outer row."""
        results = self._columns.results
        is_kept = pl.col("_ends_time")

        def read(part: WindowPart) -> pl.Expr:
            names = [self._name(expr) for expr in results if expr.value is part]
            return pl.struct(names).gather(pl.col(_OUTER_ROW[part]).filter(is_kept)).alias(part.value)

        carried = [self._column(expr).filter(is_kept) for expr in self._columns.carried]
        windows = rows.select(*carried, *map(read, self._table.parts)).unnest(
            [part.value for part in self._table.parts]
        )
        # A window that starts within its own block has no earlier part.
        earlier = [self._name(expr) for expr in results if expr.value is WindowPart.EARLIER]
        return windows.with_columns(pl.col(name).fill_null(0.0) for name in earlier)
