"""How DuckDB groups staged rows by a key with very many levels.

Each thread builds a hash table of the groups that it meets. If a key's rows lie far apart, every thread meets nearly
every group, and the tables outgrow the rows themselves. While the rows fit in memory, a few passes each take a share
of the groups. Past that, one sort costs less than spilling every row for each grouping again.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from polars_econ.expr.tree import Expr

_STATE_BYTES = 16  # of one sum
_GROUP_BYTES = 48  # a group's key, hash and slots
_VALUE_BYTES = 9  # of a staged value, on average
_CACHED_SHARE = 0.2  # of the memory: groups that fit in it are added up wherever their rows lie
_SAMPLED_ROWS = 200_000
_FEW_LEVELS = 500
_MOSTLY_NEW = 0.5  # of the first rows: if fewer bring a new level, the levels are few or their rows lie together
_SMALL_TABLES = 450 * 10**6  # bytes of hash tables that are not worth a second pass
_TABLES_SHARE = 0.6  # of the staged rows' size: what the hash tables of one pass may take
_MAX_PASSES = 4  # each costs about a tenth of the grouping's time
_TABLES = 2  # with more threads than this, DuckDB keeps their tables small and partitions the rows instead

#: About how many distinct values a key has among the first so many rows, or with None among all.
CountLevels = Callable[[Expr, int | None], int]


class GroupingPlanner:
    """Decisions about one staged table of `rows` rows and `width` columns. A key is measured only if it may matter."""

    def __init__(self, rows: int, width: int, memory: int) -> None:
        self._rows = rows
        self._width = width
        self._memory = memory
        self._sampled_rows = min(_SAMPLED_ROWS, rows)
        self._counted: dict[tuple[Expr, int | None], int] = {}
        self._is_order_settled = False

    def key_to_sort_by(self, keys: Sequence[Expr], sums: int, count_levels: CountLevels) -> Expr | None:
        """The first key with too many groups settles the order: its own, unless its rows are together already."""
        group_bytes = max(sums, self._width) * _STATE_BYTES
        if self._is_order_settled or self._rows * group_bytes <= self._memory:
            return None
        for key in keys:
            if self._levels(key, count_levels) * group_bytes > _CACHED_SHARE * self._memory:
                self._is_order_settled = True
                return key if self._is_scattered(key, count_levels) else None
        return None

    def passes(self, key: Expr, sums: int, count_levels: CountLevels) -> int:
        """How many passes a grouping by the key should take."""
        group_bytes = _GROUP_BYTES + sums * _STATE_BYTES
        room = max(_SMALL_TABLES, _TABLES_SHARE * self._rows * self._width * _VALUE_BYTES)
        if self._is_order_settled or self._rows * group_bytes <= room:
            return 1
        if self._levels(key, count_levels, self._sampled_rows) < _MOSTLY_NEW * self._sampled_rows:
            return 1
        groups = min(_TABLES * self._levels(key, count_levels), self._rows)
        return min(math.ceil(groups * group_bytes / room), _MAX_PASSES)

    def has_few_levels(self, key: Expr, count_levels: CountLevels) -> bool:
        """Whether the key's groups stay in the processor's cache. The first rows can show cheaply that they do not."""
        return all(self._levels(key, count_levels, rows) <= _FEW_LEVELS for rows in (self._sampled_rows, None))

    def _is_scattered(self, key: Expr, count_levels: CountLevels) -> bool:
        """Rows that lie together bring new levels at the rate of the whole table."""
        rate_at_first = self._levels(key, count_levels, self._sampled_rows) / self._sampled_rows
        return rate_at_first > 2 * self._levels(key, count_levels) / self._rows

    def _levels(self, key: Expr, count_levels: CountLevels, first_rows: int | None = None) -> int:
        if (key, first_rows) not in self._counted:
            self._counted[key, first_rows] = count_levels(key, first_rows)
        return self._counted[key, first_rows]
