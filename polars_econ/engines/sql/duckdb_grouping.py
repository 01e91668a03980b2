"""When to sort a source before grouping it.

DuckDB adds up neighbouring rows before it partitions them. If a key's rows lie far apart it spills every row, for
each grouping again, and one sort costs less than that.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

from polars_econ.expr.tree import Expr

_STATE_BYTES = 16  # of one sum
_CACHED_SHARE = 0.2  # of the memory: groups that fit in it are added up wherever their rows lie
_SAMPLED_ROWS = 200_000


class RowOrder:
    """`measure(key, limit)` gives the number of rows and of distinct keys, among the first `limit` rows or in all."""

    def __init__(self, measure: Callable[[Expr | None, int | None], tuple[float, float]], memory: float) -> None:
        self._measure, self._memory = measure, memory
        self._distinct: dict[Expr, float] = {}
        self._is_settled = False
        self.key: Expr | None = None

    @cached_property
    def _rows(self) -> float:
        return self._measure(None, None)[0]

    def consider(self, keys: Sequence[Expr], width: int) -> None:
        """The first key with too many groups settles the order: its own, unless its rows are together already."""
        if self._is_settled or not keys or self._rows * width * _STATE_BYTES <= self._memory:
            return
        for key in keys:
            if key not in self._distinct:
                self._distinct[key] = self._measure(key, None)[1]
            if self._distinct[key] * width * _STATE_BYTES > _CACHED_SHARE * self._memory:
                rows, distinct = self._measure(key, _SAMPLED_ROWS)
                self.key = key if distinct / rows > 2 * self._distinct[key] / self._rows else None
                self._is_settled = True
                return
