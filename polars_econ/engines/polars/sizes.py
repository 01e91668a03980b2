"""How large a Polars plan is, and how to partition it when it is too large to hold."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from weakref import WeakKeyDictionary, WeakSet

import polars as pl

from polars_econ.engines.base import provided
from polars_econ.engines.partitions import Split, partition_count
from polars_econ.engines.store import Store
from polars_econ.engines.workspace import TYPICAL_COLUMNS, Workspace
from polars_econ.expr.tree import Expr, node
from polars_econ.plan.tables import Checked, Coded, Derived, Group, Join, Source, Stage, Table, Values

_SMALL_ROWS = 20_000


class Sizes:
    def __init__(self, source: Source, workspace: Workspace, collect: Callable[..., pl.DataFrame]) -> None:
        self.stores: WeakKeyDictionary[Table, Store] = WeakKeyDictionary()
        self._source, self._workspace, self._collect = source, workspace, collect
        self._distinct: WeakKeyDictionary[Expr, float] = WeakKeyDictionary()
        self._coded: WeakSet[Expr] = WeakSet()
        self._partitions: WeakKeyDictionary[Expr, int] = WeakKeyDictionary()

    def learn(self, distinct: Mapping[Expr, float], split: Split | None) -> None:
        """What staging a sample found out: how many values its keys have, and how it is partitioned."""
        self._distinct.update(distinct)
        self._coded.update(distinct)
        if split:
            self._partitions[split.key] = split.count

    @cached_property
    def is_small(self) -> bool:
        """Whether the source is known, without a scan, to be a few rows in memory."""
        native = self._source.native
        if isinstance(native, pl.LazyFrame) and not re.fullmatch(r"DF \[.*COLUMNS", native.explain(optimized=False)):
            return False
        return self._source_rows <= _SMALL_ROWS

    @cached_property
    def _source_rows(self) -> int:
        native = self._source.native
        return native.height if isinstance(native, pl.DataFrame) else native.select(pl.len()).collect().item()

    def rows(self, table: Table) -> float:
        """An upper estimate."""
        if table in self.stores:
            return self.stores[table].rows
        match table:
            case Checked():
                return table.rows
            case Values():
                return table.frame.height
            case Group():
                rows = self.rows(table.child) if table.keys else 1
                if self.fits(rows, TYPICAL_COLUMNS) or not table.keys:
                    return rows
                return self.groups(table)
            case Join():
                return self.rows(table.child) * (10 if table.on else self.rows(table.right))
            case Derived():
                return self.rows(table.child)
        return self._source_rows

    def groups(self, table: Group) -> float:
        """An upper estimate from the keys' numbers of values, which may take a scan of each."""
        return min(self.rows(table.child), math.prod(self.distinct(table.child, key) for key in table.keys))

    def known_rows(self, table: Table) -> float:
        """An upper bound that takes no scan, or infinity."""
        while isinstance(table, Derived) and not isinstance(table, Checked | Join) and table not in self.stores:
            table = table.child
        return self.rows(table) if isinstance(table, Checked | Values) or table in self.stores else math.inf

    def is_staged_by(self, split: Split) -> bool:
        return any(store.split == split for table, store in self.stores.items() if isinstance(table, Coded))

    def can_index(self, keys: Sequence[Expr], sums: int) -> bool:
        """Whether the keys have codes, and there is room for the sums of every combination of them."""
        has_codes = bool(keys) and all(key in self._coded for key in keys)
        return has_codes and self.fits(math.prod(self._distinct[key] for key in keys), sums + 1)

    def fits(self, rows: float, columns: int) -> bool:
        return rows <= self.rows_that_fit(columns)

    def rows_that_fit(self, columns: int) -> int:
        return self._workspace.rows_that_fit(columns)

    def distinct(self, table: Table, key: Expr) -> float:
        if key not in self._distinct:
            counted = self._collect(self._lowest(table, key).group(), [node("distinct", key)])
            self._distinct[key] = counted.item()
        return self._distinct[key]

    def is_varied(self, table: Table, key: Expr) -> bool:
        """Whether the key has enough values for its partitions to be of about equal size."""
        return self.distinct(table, key) * self.rows_that_fit(TYPICAL_COLUMNS) > 4 * self.rows(table)

    def split(self, table: Table, keys: Sequence[Expr], columns: int) -> Split:
        """A partitioning on the most varied of the keys. A key keeps its partitions, so tables on it line up."""
        key = max(keys, key=lambda key: self.distinct(table, key))
        rows = max(self.rows(table), self.rows(self._lowest(table, key)))
        needed = max(partition_count(rows, self.rows_that_fit(max(columns, TYPICAL_COLUMNS))), 2)
        if self._partitions.get(key, 0) * 2 < needed:
            self._partitions[key] = needed
        return Split(key, self._partitions[key])

    def _lowest(self, table: Table, key: Expr) -> Table:
        """The cheapest table that has every value of the key: filters and groupings only cost time here."""
        while isinstance(table, Derived) and table not in self.stores and not _is_kept(table):
            if any(e.op in ("other", "past", "rank", "lag") for e in provided(table, [key])):
                break
            if isinstance(table, Group) and not set(provided(table, [key])) <= set(table.keys):
                break
            table = table.child
        return table


def _is_kept(table: Table) -> bool:
    """Whether the table is a stage of rows. A stage of groups is not computed just to be measured."""
    return isinstance(table, Stage) and not table.is_transient and not table.keys
