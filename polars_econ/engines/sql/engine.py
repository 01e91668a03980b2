"""Running plans as SQL. A dialect supplies its operators, its way to read the source, and its way to keep a table."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import polars as pl

from polars_econ.engines.base import Request, Snapshot, inputs, provided, still_useful
from polars_econ.engines.partitions import Split, partition_count
from polars_econ.engines.polars.exprs import hash_of
from polars_econ.engines.sql import history, windows
from polars_econ.engines.sql.query import Query
from polars_econ.engines.sql.writer import SqlWriter
from polars_econ.engines.store import Store
from polars_econ.engines.workspace import BYTES_PER_VALUE
from polars_econ.expr.tree import Expr, count
from polars_econ.plan.tables import (
    ROW_ORDER,
    Coded,
    Filter,
    Group,
    History,
    Source,
    Stage,
    Table,
    grouping_of,
    source_stage,
)
from polars_econ.plan.windows import Windows

_MAX_ROLLED_UP = 150  # a sum by group is slower, and more of them would cost more than a scan
#: The aggregate of the groups' aggregates that gives the whole table's.
_ROLLED_UP_BY = {"sum": "sum", "count": "sum", "min": "min", "max": "max"}
_MAX_BATCH_VALUES = 16_000_000
_BATCH_COPIES = 3  # as fetched, as dealt, and as the caller's arrays
_LEAST_BATCH_ROWS = 16


class SqlEngine(SqlWriter):
    """Plans in a database. A stage is a temporary table, and a look-up is a join."""

    def __init__(self, source: Source, *, snapshot: Snapshot | None = None) -> None:
        super().__init__(source, snapshot=snapshot)
        self._kept: WeakKeyDictionary[Table, Query] = WeakKeyDictionary()
        self._row_counts: WeakKeyDictionary[Table, int] = WeakKeyDictionary()

    @abstractmethod
    def _fetch(self, query: Query, final: str) -> pl.DataFrame:
        """Run a query with a small result."""

    @abstractmethod
    def _stream(self, query: Query, final: str, rows: int) -> Iterator[pl.DataFrame]:
        """Run a query and yield its result in pieces of about `rows` rows."""

    @abstractmethod
    def _keep(self, query: Query, exprs: Sequence[Expr], owner: Table) -> Query:
        """Compute the columns into a temporary table that lasts as long as `owner` and the session."""

    @abstractmethod
    def _lazy(self, query: Query, final: str, names: Sequence[str]) -> Any:
        """The query as the library's own lazy object, with its columns given these names."""

    def collect(self, table: Table, exprs: Sequence[Expr], limit: int | None = None) -> pl.DataFrame:
        query = self.frame(table, exprs)
        final = self.final_select(query, exprs)
        if limit is not None:
            final += f" LIMIT {limit}"
        return self._received(self._fetch(query, final), exprs)

    def _received(self, frame: pl.DataFrame, exprs: Sequence[Expr]) -> pl.DataFrame:
        """A result as callers get it, with columns "0", "1", ..."""
        frame.columns = [str(i) for i in range(frame.width)]
        return frame

    def _row_count(self, table: Table) -> int:
        if table not in self._row_counts:
            self._row_counts[table] = int(self.collect(table.group(), [count()]).item())
        return self._row_counts[table]

    def batches(self, requests: Sequence[Request], keys: Sequence[Expr] = ()) -> Iterator[list[pl.DataFrame]]:
        room = min(self.workspace.working_bytes / (_BATCH_COPIES * BYTES_PER_VALUE), _MAX_BATCH_VALUES)
        if keys:
            return self._batches_by_key(requests, keys, room)
        (request,) = requests
        return ([piece] for piece in self._pieces(request, room))

    def _batches_by_key(
        self, requests: Sequence[Request], keys: Sequence[Expr], room: float
    ) -> Iterator[list[pl.DataFrame]]:
        """Each result is streamed once and dealt into partitions here: a query for each would read all of it again."""
        rows = self._row_count(source_stage(grouping_of(requests[0].table).child) or self.source)
        most_values = 2 * rows * len(requests)  # a key and a sum for each row
        split = Split(keys[0], partition_count(most_values, room))
        stores = [Store(self.workspace, request.exprs, split) for request in requests]
        for request, store in zip(requests, stores, strict=True):
            hashed = hash_of(*(pl.nth(list(request.exprs).index(key)) for key in keys))
            for piece in self._pieces(request, room / 2):
                if split.count == 1:
                    store.add(piece)
                else:
                    store.deal(piece.with_columns(_partition=split.partition(hashed)))
        if all(store.rows for store in stores):
            for partition in range(split.count):
                yield [store.take(partition) for store in stores]

    def _pieces(self, request: Request, values: float) -> Iterator[pl.DataFrame]:
        """The request's rows in pieces of about this many values."""
        query = self.frame(request.table, request.exprs)
        rows = max(int(values / len(request.exprs)), _LEAST_BATCH_ROWS)
        pieces = self._stream(query, self.final_select(query, request.exprs), rows)
        return (self._received(piece, request.exprs) for piece in pieces)

    def together(self, requests: Sequence[Request]) -> None:
        """Sums over all rows are taken within a few groups that are wanted anyway, and added up from there."""
        if not requests or requests[0].table.keys:
            return
        whole, *others = requests
        sums = provided(whole.table, whole.exprs)
        if len(sums) > _MAX_ROLLED_UP or not all(aggregate.op in _ROLLED_UP_BY for aggregate in sums):
            return
        few = next(filter(self._suits_rolling_up, others), None)
        if few is None:
            return
        columns = list(dict.fromkeys([*few.table.keys, *provided(few.table, few.exprs), *sums]))
        groups = self.frame(few.table, columns)
        if not groups.is_stored:
            groups = self._keep(groups, columns, few.table)
        added = ", ".join(map(self._rolled_up, sums))
        self._kept[few.table] = groups
        self._kept[whole.table] = self.step("totals", f"SELECT {added} FROM {groups.name}", sums, groups)

    def _rolled_up(self, aggregate: Expr) -> str:
        name = self.name(aggregate)
        return f"{self.operators[_ROLLED_UP_BY[aggregate.op]].format(name)} AS {name}"

    def _suits_rolling_up(self, request: Request) -> bool:
        return request.is_few

    def export(self, table: Table, columns: Mapping[str, Expr]) -> Any:
        exprs = list(columns.values())
        if table.is_source_rows and self._restores_order(exprs):
            query = self.frame(table, [*exprs, ROW_ORDER])
            if self._may_reorder(query):
                ordered = f"{self.final_select(query, exprs)} ORDER BY {self.name(ROW_ORDER)} ASC"
                return self._lazy(query, ordered, list(columns))
        query = self.frame(table, exprs)
        return self._lazy(query, self.final_select(query, exprs), list(columns))

    def _may_reorder(self, query: Query) -> bool:
        return "joined" in query.roles

    def _restores_order(self, exprs: Sequence[Expr]) -> bool:
        """Whether exported rows are sorted back into the source's order after a join."""
        return True

    def _kept_with(self, table: Table, columns: Sequence[Expr]) -> Query | None:
        """The table as it was kept, if that has these columns."""
        kept = self._kept.get(table)
        return kept if kept and kept.have.issuperset(columns) else None

    def _group(self, table: Group, aggregates: list[Expr], hint: None) -> Query:
        return self._kept_with(table, aggregates) or self._grouped(table, aggregates or [count()])

    def _grouped(self, table: Group, aggregates: list[Expr]) -> Query:
        rows = self.frame(table.child, inputs(table, aggregates))
        keys = self.sql(table.keys, rows.have)
        # An aggregate may also be a column of the rows, when those are groups too. So only its arguments are read.
        values = [self._apply(aggregate, self.sql(aggregate.args, rows.have)) for aggregate in aggregates]
        columns = [*table.keys, *aggregates]
        named = zip([*keys, *values], map(self.name, columns), strict=True)
        select = ",\n    ".join(f"{text} AS {name}" for text, name in named)
        text = f"SELECT {select}\n  FROM {rows.name}"
        if keys:
            return self.step("groups", f"{text}\n  GROUP BY {', '.join(keys)}", columns, rows)
        return self.step("totals", text, columns, rows)

    def _stage(self, table: Stage, needed: list[Expr], hint: None) -> Query:
        if _is_filter_on_kept_rows(table):
            return self.frame(table.child, needed)
        if kept := self._kept_with(table, needed):
            return kept
        earlier = still_useful(self._kept[table].have) if table in self._kept else []
        columns = list(dict.fromkeys([*table.keys, *table.exprs, *needed, *earlier]))
        query = self.frame(table.child, columns)
        if isinstance(table.child, Group) and query.is_stored and query.have.issuperset(columns):
            self._kept[table] = query
        elif self._is_worth_keeping(table, query):
            self._kept[table] = self._keep(query, columns, table)
        else:
            return self.frame(table.child, needed)
        return self._kept[table]

    def _is_worth_keeping(self, table: Table, query: Query) -> bool:
        """Whether a table that will be read again, and that `query` computes, should be stored."""
        return True

    def _history(self, table: History, needed: list[Expr]) -> Query:
        sums = [expr for expr in needed if expr.op == "past"]
        carried = [*(expr for expr in needed if expr.op != "past"), *provided(table.child, [table.weight])]
        summed = [past.args[0] for past in sums]
        columns = list(dict.fromkeys([*carried, *table.within, table.period, *summed]))
        rows = self.only(self.frame(table.child, columns), columns)
        if self._suits_window(table, len(columns)):
            return history.by_window(self, table, self._window(table, rows), sums)
        return history.by_join(self, table, rows, sums)

    def _windows(self, table: Windows, needed: list[Expr]) -> Query:
        return windows.window_sums(self, table, needed)

    def _suits_window(self, table: History, width: int) -> bool:
        return table.reach <= history.MAX_SHIFTS

    def _window(self, table: History, rows: Query) -> history.Window:
        return history.ordered_window(self, table, rows)


def _is_filter_on_kept_rows(table: Stage) -> bool:
    """A sample is a filter on the stage below it, and the rows that are counted for it are kept only once."""
    below = table.child.child if isinstance(table.child, Filter) else table.child
    return isinstance(table, Coded) or (table.is_transient and isinstance(below, Stage))
