"""Totals over rows on both sides of a filter, taken from the batches in which the kept rows are staged."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import polars as pl

from polars_econ.engines.polars.grouping import Grouping


class SideTotals(NamedTuple):
    """The totals as they simplify where the filter is known to hold, or known not to."""

    grouping: Grouping
    #: The totals, from the grouping's columns.
    totals: Sequence[pl.Expr]

    def of(self, rows: pl.DataFrame) -> pl.LazyFrame:
        return self.grouping.hashed(rows.lazy()).select(self.totals)


class FilteredTotals:
    """`whole` is the grouping that gives the totals as they were asked for, and `condition` names the filter."""

    def __init__(
        self,
        whole: Grouping,
        condition: str,
        sides: tuple[SideTotals, SideTotals],
        run: Callable[[list[pl.LazyFrame]], list[pl.DataFrame]],
    ) -> None:
        self._whole, self._condition, self._run = whole, condition, run
        self._on_kept, self._on_dropped = sides
        self._subtotals: list[pl.DataFrame] = []

    def kept(self, batch: pl.DataFrame) -> pl.DataFrame:
        """Add a batch to the totals, and give its rows that pass the filter."""
        passes = batch[self._condition]
        if batch.is_empty():
            self._subtotals += self._run([self._whole.hashed(batch.lazy())])
            return batch
        kept = batch if passes.all() else batch.filter(passes)
        queries = [self._on_kept.of(kept)] if kept.height else []
        if kept.height < batch.height:
            queries.append(self._on_dropped.of(batch.filter(~passes)))
        self._subtotals += self._run(queries)
        return kept

    def result(self) -> pl.DataFrame:
        return self._whole.merged(self._subtotals)
