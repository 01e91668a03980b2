"""How many values the keys of some stored rows have."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import Any

import polars as pl

from polars_econ.engines.polars.exprs import hash_of
from polars_econ.engines.store import Store
from polars_econ.expr.tree import Expr

Key = tuple[Expr, ...]
Run = Callable[[list[pl.LazyFrame]], list[pl.DataFrame]]

_SLACK = 1000  # whole numbers are compact if they span at most twice their count, and this many more


class KeySizes:
    """Estimates within a few percent, from one scan of the keys. `name` gives an expression's column."""

    def __init__(self, rows: Store, keys: Collection[Key], name: Callable[[Expr], str], run: Run) -> None:
        self._rows, self._keys, self._name, self._run = rows, keys, name, run
        self._columns = list(dict.fromkeys(column for key in keys for column in key))
        self._spans = self._spans_of_whole_numbers()
        self._counts = self._count_values()

    def count(self, key: Key) -> int:
        return self._counts[key]

    @cached_property
    def largest(self) -> Key:
        return max(self._keys, key=self.count)

    @property
    def by_column(self) -> dict[Expr, int]:
        return {column: self.count((column,)) for column in self._columns}

    def compact_span(self, key: Key) -> range | None:
        """From the least to the greatest value, if the key is whole numbers with few gaps."""
        span = self._spans.get(key[0]) if len(key) == 1 else None
        return span if span and span.stop - span.start <= 2 * self.count(key) + _SLACK else None

    def _spans_of_whole_numbers(self) -> dict[Expr, range]:
        whole = [column for column in self._columns if self._rows.schema[self._name(column)].is_integer()]
        values = [pl.col(self._name(column)) for column in whole]
        extremes = self._measured([*(value.min() for value in values), *(value.max() for value in values)])
        ends = zip(whole, extremes[: len(whole)], extremes[len(whole) :], strict=True)
        return {column: range(low, high + 1) for column, low, high in ends if max(-low, high) < 2**62}

    def _count_values(self) -> dict[Key, int]:
        narrow = {column: span for column, span in self._spans.items() if span.stop - span.start <= _SLACK}
        counts: dict[Key, int] = {(column,): len(span) for column, span in narrow.items()}
        keys = [key for key in dict.fromkeys([*self._keys, *zip(self._columns)]) if key not in counts]
        hashes = [hash_of(*(pl.col(self._name(column)) for column in key)) for key in keys]
        return counts | dict(zip(keys, self._measured([value.approx_n_unique() for value in hashes]), strict=True))

    def _measured(self, aggregates: Sequence[pl.Expr]) -> tuple[Any, ...]:
        if not aggregates:
            return ()
        numbered = (aggregate.alias(str(i)) for i, aggregate in enumerate(aggregates))
        return self._run([self._rows.parts().whole().select(numbered)])[0].row(0)
