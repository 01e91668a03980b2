"""The DuckDB dialect. Queries run in the relation's own connection; only temporary tables are ever created."""

from __future__ import annotations

import weakref
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import duckdb
import polars as pl

from polars_econ.config import settings
from polars_econ.engines.base import Snapshot
from polars_econ.engines.polars.exprs import select_source
from polars_econ.engines.sql import duckdb_history
from polars_econ.engines.sql.duckdb_connection import SOURCE, Connection, OwnConnection, UserConnection, unique_name
from polars_econ.engines.sql.duckdb_operators import GUARDED_OPERATORS, OPERATORS
from polars_econ.engines.sql.duckdb_settings import quote_text, require_gregorian
from polars_econ.engines.sql.duckdb_types import (
    ArrowStream,
    PolarsFrame,
    for_arrow,
    for_polars,
    is_zoned,
    model_column,
    stored_type,
)
from polars_econ.engines.sql.engine import SqlEngine
from polars_econ.engines.sql.history import Window
from polars_econ.engines.sql.query import Query
from polars_econ.engines.workspace import BYTES_PER_VALUE
from polars_econ.expr.tree import Expr
from polars_econ.plan.tables import ROW_ORDER, History, Source, Table, Values

_LIMIT_SHARE = 0.6  # DuckDB's limit covers its buffers only, not scans, results or our own arrays
_KEPT_SHARE = 0.1  # for our own arrays beside it
_LEAST_LIMIT = 200 * 10**6  # below this DuckDB cannot hold its own blocks


def quote(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


class DuckDBDialect(SqlEngine):
    """Runs every plan as it is given. `DuckDBEngine` adds the choices that make that faster."""

    operators: Mapping[str, str] = OPERATORS

    def __init__(self, source: Source, *, snapshot: Snapshot | None = None) -> None:
        super().__init__(source, snapshot=snapshot)
        self.workspace.kept_share = _KEPT_SHARE
        self._table_names: WeakKeyDictionary[Table, str] = WeakKeyDictionary()
        self._sort_keys: WeakKeyDictionary[Table, Expr] = WeakKeyDictionary()
        self._connection = self._connect()
        self._guarded = GUARDED_OPERATORS if self._connection.settings.raises_outside_domains else {}
        self._defined |= self._guarded.keys()

    def _connect(self) -> Connection:
        if self.source.kind == "polars":
            return OwnConnection(self.cleanup, self._memory, self.workspace.folder / "duckdb")
        return UserConnection(self.source.native, self.cleanup, memory=None if self.exporting else self._memory)

    @property
    def _memory(self) -> int:
        return max(int(_LIMIT_SHARE * self.workspace.limit), _LEAST_LIMIT)

    # Expressions

    def children(self, expr: Expr) -> Sequence[Expr]:
        return (self._guarded[expr.op](*expr.args),) if expr.op in self._guarded else super().children(expr)

    def _quote_text(self, text: str) -> str:
        return quote_text(text)

    def _apply(self, expr: Expr, args: list[str]) -> str:
        if expr.op in ("days", "months"):
            args = [self._wall_clock(expr.args[0], args[0])]
        return super()._apply(expr, args)

    def _wall_clock(self, time: Expr, text: str) -> str:
        """Days and months begin in a Polars column's own zone. A relation's times have only the session's."""
        dtype = stored_type(self.source, time)
        zone = dtype.time_zone if isinstance(dtype, pl.Datetime) else None
        if zone or (time.op == "col" and self.source.kind == "duckdb" and is_zoned(self._kinds[time.value])):
            require_gregorian(self._connection.native)
        return f"timezone({self.literal(zone)}, {text})" if zone else text

    # Reading

    def _read(self, source: Source, needed: list[Expr], hint: None) -> Query:
        names = [self.name(expr) for expr in needed]
        if source.kind == "polars":
            stream = unique_name("stream")
            frame, selected = self._for_arrow(select_source(source, needed, names))
            return self.step("source", f"SELECT {selected} FROM {stream}", needed, **{stream: ArrowStream(frame)})
        columns = [f"{self._relation_column(expr)} AS {name}" for expr, name in zip(needed, names, strict=True)]
        return self.step("source", f"SELECT {', '.join(columns) or '1 AS one'} FROM {SOURCE}", needed)

    def _relation_column(self, expr: Expr) -> str:
        if expr is ROW_ORDER:
            return "row_number() OVER ()"
        column = self._references[expr.value]
        return model_column(column, self._kinds[expr.value]) if expr.op == "col" else column

    @cached_property
    def _references(self) -> dict[str, str]:
        """Each column of a relation by its name, or by its position where SQL could not tell the names apart."""
        names = list(self.source.schema)
        is_ambiguous = len({name.casefold() for name in names}) < len(names)
        return {name: f"#{i}" if is_ambiguous or not name else quote(name) for i, name in enumerate(names, start=1)}

    @cached_property
    def _kinds(self) -> dict[str, Any]:
        """DuckDB's own type of each column of a relation."""
        return dict(zip(self.source.schema, self.source.native.types, strict=True))

    def _values(self, table: Values, needed: list[Expr]) -> Query:
        name = unique_name("values")
        frame, selected = self._for_arrow(table.select(needed, self.name))
        return self.step("levels", f"SELECT {selected} FROM {name}", needed, **{name: ArrowStream(frame)})

    def _for_arrow(self, frame: PolarsFrame) -> tuple[PolarsFrame, str]:
        return for_arrow(frame, durations_as_counts=self.source.kind == "polars")

    def _received(self, frame: pl.DataFrame, exprs: Sequence[Expr]) -> pl.DataFrame:
        """Times in their own types again: DuckDB gives them all in the session's zone, and durations as counts."""
        frame = super()._received(frame, exprs)
        if self.source.kind != "polars":
            return frame
        stored = {str(i): stored_type(self.source, expr) for i, expr in enumerate(exprs)}
        times = [frame[name].cast(dtype) for name, dtype in stored.items() if dtype and dtype.is_temporal()]
        return frame.with_columns(times) if times else frame

    # Running

    def _prepare(self, text: str) -> str:
        """Make ready to run a statement, and log it."""
        self._connection.prepare()
        self.record(lambda: text)
        return text

    def _fetch(self, query: Query, final: str) -> pl.DataFrame:
        result, read = for_polars(self._connection.bind(self._prepare(query.text(final)), query.bindings))
        return self._connection.interruptibly(read, result)

    def _fetch_row(self, query: Query, final: str) -> tuple[Any, ...]:
        return self._connection.row(self._prepare(query.text(final)), query.bindings)

    def _stream(self, query: Query, final: str, rows: int) -> Iterator[pl.DataFrame]:
        result, read = for_polars(self._connection.bind(self._prepare(query.text(final)), query.bindings))
        reader = self._connection.interruptibly(result.to_arrow_reader, rows)
        while (batch := self._connection.interruptibly(next, reader, None)) is not None:
            yield read(batch)

    def _keep(self, query: Query, exprs: Sequence[Expr], owner: Table) -> Query:
        name = self._connection.new_table()
        create = f"CREATE TEMP TABLE {name} AS\n{self._select(query, exprs)}"
        if owner in self._sort_keys:
            create += f"\nORDER BY {self.name(self._sort_keys[owner])} ASC"
        self._connection.run(self._prepare(create), query.bindings)
        self._table_names[owner] = name
        weakref.finalize(owner, self._connection.unused.append, name)
        return self.step("staged", f"SELECT * FROM temp.main.{name}", exprs)

    def _select(self, query: Query, exprs: Sequence[Expr]) -> str:
        return query.text(f"SELECT {self.select_list(exprs, query.have) or '1 AS one'}\nFROM {query.name}")

    def _lazy(self, query: Query, final: str, names: Sequence[str]) -> duckdb.DuckDBPyRelation:
        renamed = ", ".join(f"out{i} AS {quote(name)}" for i, name in enumerate(names))
        return self._connection.bind(query.text(final), query.bindings).project(renamed)

    def _restores_order(self, exprs: Sequence[Expr]) -> bool:
        # That sorts every row, under the connection's limit and not ours. Rows that carry their own columns can do
        # without it.
        if not settings().memory_limit or not any(expr.op == "raw" for expr in exprs):
            return True
        size = BYTES_PER_VALUE * self._row_count(self.source) * len(exprs)
        return size <= max(self.workspace.working_bytes, _LEAST_LIMIT)

    def _may_reorder(self, query: Query) -> bool:
        return not self._connection.settings.preserve_insertion_order or super()._may_reorder(query)

    # Sums over earlier periods

    def _suits_window(self, table: History, width: int) -> bool:
        """Also for long lags, if the rows are many: a self-join that outgrows memory spills every pair of rows."""
        if super()._suits_window(table, width):
            return True
        if not duckdb_history.shifts_fit(table.reach, width, self._memory):
            return False
        return duckdb_history.join_would_spill(self._row_count(table.child), width, self._memory)

    def _window(self, table: History, rows: Query) -> Window:
        if self._connection.settings.preserve_insertion_order:
            return duckdb_history.streamed_window(self, table, rows)
        return super()._window(table, rows)
