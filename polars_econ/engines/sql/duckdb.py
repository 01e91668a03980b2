"""The DuckDB dialect. Queries run in the relation's own connection; only temporary tables are ever created."""

from __future__ import annotations

import re
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path
from types import FunctionType
from typing import Any
from uuid import uuid4

import duckdb
import polars as pl

from polars_econ.config import settings
from polars_econ.engines.polars.exprs import select_source
from polars_econ.engines.spill import BYTES_PER_VALUE
from polars_econ.engines.sql.duckdb_grouping import RowOrder
from polars_econ.engines.sql.duckdb_settings import GUARDED_OPERATORS, BorrowedSettings, Settings, read_setting
from polars_econ.engines.sql.duckdb_types import PolarsFrame, for_arrow, for_polars, is_zoned, model_column
from polars_econ.engines.sql.engine import STANDARD_OPERATORS, Query, SqlEngine
from polars_econ.errors import EconError
from polars_econ.expr.tree import Expr, count, node
from polars_econ.plan.tables import ROW_ORDER, Group, History, Source, Stage, Table, Values, source_stage

# A table of the user's that had one of our names would be read in place of ours.
_SOURCE = f"econ_source_{uuid4().hex[:8]}"
_LIMIT_SHARE = 0.6  # DuckDB's limit covers its buffers only, not scans, results or our own arrays
_KEPT_SHARE = 0.1  # for our own arrays beside it
_LEAST_LIMIT = 200 * 10**6  # below this DuckDB cannot hold its own blocks
_STREAM_ROWS = 250_000
_MAX_STREAMED_SHIFT = 2047  # DuckDB streams a LAG that is shorter than one vector
_BYTES_A_SHIFT = 300_000  # the vectors and the plan of one shifted column
_BYTES_A_JOINED_VALUE = 128  # in the join's and the grouping's hash tables, with room to spare
_CLOCK = node("clock")
_DISORDER = "DuckDB did not keep sorted rows in order. Fit on the Polars engine instead."
# Quoted text, or else the name of a function. COALESCE is syntax, and a name after AS is an alias.
_QUOTED_OR_CALLED = re.compile(r"""'[^']*'|"[^"]*"|(?<![\w.])(?<!AS )(?!coalesce\()([a-z]\w*)(?=\()""")
_SLOW_RULE = "partial_aggregate_pushdown"  # inlines our shared columns above a join: exponential in their depth
_GREGORIAN_CALENDARS = ("gregorian", "iso8601", "buddhist", "japanese", "roc")


def quote(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


class _ArrowStream:
    """A lazy frame that DuckDB can scan again and again. Given the frame itself, it would collect it."""

    def __init__(self, frame: pl.LazyFrame) -> None:
        self._frame = frame

    def __arrow_c_schema__(self) -> object:
        return self._frame.collect_schema().__arrow_c_schema__()

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        batches = self._frame.collect_batches(chunk_size=_STREAM_ROWS, lazy=True)
        return batches.__arrow_c_stream__(requested_schema)  # type: ignore[attr-defined]


def _query(relation: duckdb.DuckDBPyRelation, alias: str, text: str) -> Any:
    return relation.query(alias, text)


def _with_builtins(text: str) -> str:
    """The SQL with each function named in full, since a user's macro hides a built-in function of the same name."""
    return _QUOTED_OR_CALLED.sub(lambda match: f"system.main.{match[1]}" if match[1] else match[0], text)


def _unique_name(role: str) -> str:
    return f"econ_{role}_{uuid4().hex[:12]}"


class DuckDBEngine(SqlEngine):
    operators: Mapping[str, str] = STANDARD_OPERATORS | {
        "floordiv": "({0} // {1})",
        "is_finite": "isfinite({0})",
        "hash": "CAST(hash({0}) AS DOUBLE)",
        "days": "date_diff('day', DATE '1970-01-01', CAST({0} AS DATE))",
        "microseconds": "epoch_us({0})",
        "signbit": "signbit({0})",
        **{f"strict_{op}": STANDARD_OPERATORS[op] for op in GUARDED_OPERATORS},
    }

    def __init__(self, source: Source, *, exporting: bool = False) -> None:
        super().__init__(source, exporting=exporting)
        self.workspace.kept_share = _KEPT_SHARE
        self._unused: list[str] = []
        self._tables: set[str] = set()
        self._orders: dict[Stage, RowOrder] = {}
        if source.kind == "polars":
            self._connection = self.cleanup.enter_context(duckdb.connect())
        else:
            self._connection = source.native._con  # a relation has no public way to its connection
        self._settings = Settings.of(self._connection)
        self._guarded = GUARDED_OPERATORS if self._settings.raises_outside_domains else {}
        self._defined |= self._guarded.keys()

    @cached_property
    def _relation(self) -> duckdb.DuckDBPyRelation:
        """The relation that every query is run through."""
        if self.source.kind == "polars":
            self._configure_own_connection()
            return self._connection.sql("SELECT 1")
        if not self.exporting:
            self._borrow_settings()
            self.cleanup.callback(lambda: self._drop(list(self._tables)))
        return self.source.native

    @property
    def _memory(self) -> int:
        return max(int(_LIMIT_SHARE * self.workspace.limit), _LEAST_LIMIT)

    def _configure_own_connection(self) -> None:
        folder = self.literal(str(self.workspace.folder / "duckdb"))
        self._connection.execute(
            f"SET enable_progress_bar = false; SET memory_limit = '{self._memory}B'; SET temp_directory = {folder}"
        )
        with suppress(duckdb.Error):
            self._connection.execute(f"SET disabled_optimizers = '{_SLOW_RULE}'")

    def _borrow_settings(self) -> None:
        """A user's connection keeps its own limit unless `pe.Config` has set one."""
        borrowed = BorrowedSettings(self._connection, self._settings, self.cleanup)
        if settings().memory_limit:
            borrowed.change("memory_limit", f"{self._memory}B")
        # DuckDB never leaves a folder that it has spilled to, so a connection that has its own is not moved.
        if (folder := settings().temp_dir) and not self._settings.temp_directory:
            borrowed.change("temp_directory", str(Path(folder).absolute() / _unique_name("duckdb")))
        disabled = self._settings.disabled_optimizers
        if _SLOW_RULE not in disabled:
            with suppress(duckdb.Error):
                borrowed.change("disabled_optimizers", f"{disabled},{_SLOW_RULE}".strip(","))

    def children(self, expr: Expr) -> Sequence[Expr]:
        return (self._guarded[expr.op](*expr.args),) if expr.op in self._guarded else super().children(expr)

    def _apply(self, expr: Expr, args: list[str]) -> str:
        if expr.op in ("days", "months"):
            args = [self._wall_clock(expr.args[0], args[0])]
        return super()._apply(expr, args)

    def _wall_clock(self, time: Expr, text: str) -> str:
        """Days and months begin in a Polars column's own zone. A relation's times have only the session's."""
        if zone := self._zone_of(time):
            text = f"timezone({self.literal(zone)}, {text})"
        if zone or (time.op == "col" and self.source.kind == "duckdb" and is_zoned(self._kinds[time.value])):
            self._require_gregorian()
        return text

    def _require_gregorian(self) -> None:
        calendar = read_setting(self._connection, "Calendar")
        if calendar not in _GREGORIAN_CALENDARS:
            raise EconError(
                f"DuckDB's Calendar setting is {calendar!r}, and every= counts Gregorian days and months. "
                "Run SET Calendar = 'gregorian', or cast the time column to DATE."
            )

    def _zone_of(self, expr: Expr) -> str | None:
        return getattr(self._stored_type(expr), "time_zone", None)

    def _stored_type(self, expr: Expr) -> pl.DataType | None:
        """The type of the source's column that an expression takes its values from, if there is one."""
        while expr.op in ("min", "max", "lag", "other"):
            expr = expr.args[0]
        if expr.op == "native":
            return expr.value.dtype
        return self.source.schema.get(expr.value) if expr.op == "col" else None

    def _for_arrow(self, frame: PolarsFrame) -> tuple[PolarsFrame, str]:
        if self.source.kind == "polars":  # an interval has no nanoseconds
            frame = frame.cast({pl.selectors.duration(): pl.Int64})
        return for_arrow(frame)

    def _received(self, frame: pl.DataFrame, exprs: Sequence[Expr]) -> pl.DataFrame:
        """Times in their own types again: DuckDB gives them all in the session's zone, and durations as counts."""
        frame = super()._received(frame, exprs)
        if self.source.kind != "polars":
            return frame
        stored = {str(i): self._stored_type(expr) for i, expr in enumerate(exprs)}
        times = [frame[name].cast(dtype) for name, dtype in stored.items() if dtype and dtype.is_temporal()]
        return frame.with_columns(times) if times else frame

    @cached_property
    def _kinds(self) -> dict[str, Any]:
        """DuckDB's own type of each column of a relation."""
        return dict(zip(self.source.schema, self.source.native.types, strict=True))

    def _restores_order(self, exprs: Sequence[Expr]) -> bool:
        # That sorts every row, under the connection's limit and not ours. Rows that carry their own columns can do
        # without it.
        if not settings().memory_limit or not any(expr.op == "raw" for expr in exprs):
            return True
        rows = self.collect(self.source.group(), [count()]).item()
        return BYTES_PER_VALUE * rows * len(exprs) <= max(self.workspace.working_bytes, _LEAST_LIMIT)

    def _may_reorder(self, query: Query) -> bool:
        return not self._settings.preserve_insertion_order or super()._may_reorder(query)

    def _group(self, table: Group, aggregates: list[Expr], hint: None) -> Query:
        stage = source_stage(table.child)
        if stage and not self.exporting:
            order = self._orders.setdefault(stage, RowOrder(partial(self._measure, stage), self._memory))
            was_sorted = order.key is not None
            order.consider([key for key in table.keys if key in stage.exprs], max(len(aggregates), len(stage.exprs)))
            if order.key is not None and not was_sorted:
                self._kept.pop(stage, None)
        return super()._group(table, aggregates, hint)

    def _measure(self, table: Table, key: Expr | None, limit: int | None) -> tuple[float, float]:
        query = self.frame(table, [] if key is None else [key])
        rows = query.name if limit is None else f"(SELECT * FROM {query.name} LIMIT {limit})"
        distinct = "0" if key is None else f"approx_count_distinct({self.name(key)})"
        return self._fetch(query, f"SELECT count(*) AS n, {distinct} AS levels FROM {rows}").row(0)

    def _must_keep(self, table: Stage) -> bool:
        return self._sort_key(table) is not None or super()._must_keep(table)

    def _sort_key(self, owner: object) -> Expr | None:
        return self._orders[owner].key if isinstance(owner, Stage) and owner in self._orders else None

    def _suits_window(self, table: History, width: int) -> bool:
        """Also for long lags, if the rows are many: a self-join that outgrows memory spills every pair of rows."""
        if super()._suits_window(table, width):
            return True
        if table.reach > _MAX_STREAMED_SHIFT or table.reach * width * _BYTES_A_SHIFT > self._memory:
            return False
        rows, _ = self._measure(table.child, None, None)
        return rows * width * _BYTES_A_JOINED_VALUE > self._memory

    def _in_order(self, table: History, child: Query) -> tuple[Query, Expr, str]:
        """An empty window shifts whole vectors of sorted rows, at a quarter of the work of one with an order.

        SQL does not promise to keep a subquery's order, so each row checks it. The clock jumps between groups.
        """
        if not self._settings.preserve_insertion_order:
            return super()._in_order(table, child)
        period, keys, far = self.name(table.period), list(map(self.name, table.within)), table.reach + 1
        place = f"row({', '.join([*keys, period])})"
        order = ", ".join(f"{name} ASC NULLS LAST" for name in (*keys, period))
        rows = self._step("sorted", f"SELECT * FROM {child.name} ORDER BY {order}", child.have, child)
        same = " AND ".join(f"{key} IS NOT DISTINCT FROM lag({key}) OVER ()" for key in keys) or "TRUE"
        before = f"row({', '.join(f'lag({name}) OVER ()' for name in (*keys, period))})"
        tick = (
            f"CASE WHEN {place} <= {before} AND lag({period}) OVER () IS NOT NULL THEN error('{_DISORDER}')\n"
            f"    WHEN {same} THEN least({period} - lag({period}) OVER (), {far}) ELSE {far} END"
        )
        rows = self._step("ticks", f"SELECT *, CAST({tick} AS DOUBLE) AS tick FROM {rows.name}", rows.have, rows)
        clock = f"sum(tick) OVER (ROWS UNBOUNDED PRECEDING) AS {self.name(_CLOCK)}"
        return self._step("clocked", f"SELECT *, {clock} FROM {rows.name}", rows.have | {_CLOCK}, rows), _CLOCK, ""

    def _bind(self, query: Query, text: str) -> duckdb.DuckDBPyRelation:
        # DuckDB finds Python objects by name among its caller's globals. Unlike `register`, that adds nothing to
        # the catalog, and the relation keeps them alive.
        caller = FunctionType(_query.__code__, dict(query.bindings))
        try:
            return caller(self._relation, _SOURCE, _with_builtins(text))
        except duckdb.CatalogException as error:
            if not any(name in str(error) for name in query.bindings):
                raise
            raise EconError(
                "This model passes small tables to DuckDB, which this connection does not allow. "
                "Turn on its settings python_enable_replacements and enable_external_access."
            ) from error

    def _run(self, query: Query, text: str) -> duckdb.DuckDBPyRelation:
        self._drop(self._unused)
        self.record(lambda: text)
        return self._bind(query, text)

    def _interruptibly(self, work: Callable[..., Any], *args: Any) -> Any:
        """Wait for DuckDB from outside it: a thread that is running a query does not hear Ctrl-C."""
        with ThreadPoolExecutor(1) as pool:
            running = pool.submit(work, *args)
            try:
                while not wait([running], timeout=0.1).done:
                    pass
            except KeyboardInterrupt:
                while not wait([running], timeout=0.05).done:
                    self._connection.interrupt()
                raise
            return running.result()

    def _drop(self, tables: list[str]) -> None:
        while tables:
            name = tables.pop()
            self._tables.discard(name)
            # A failed transaction refuses this, and takes the table with it.
            with suppress(duckdb.Error):
                self._relation.query(_SOURCE, f"DROP TABLE IF EXISTS temp.main.{name}")

    def _fetch(self, query: Query, final: str) -> pl.DataFrame:
        result, read = for_polars(self._run(query, query.text(final)))
        return self._interruptibly(read, result)

    def _stream(self, query: Query, final: str, rows: int) -> Iterator[pl.DataFrame]:
        result, read = for_polars(self._run(query, query.text(final)))
        reader = self._interruptibly(result.to_arrow_reader, rows)
        while (batch := self._interruptibly(next, reader, None)) is not None:
            yield read(batch)

    def _keep(self, query: Query, exprs: Sequence[Expr], owner: object) -> Query:
        name = _unique_name("staged")
        self._tables.add(name)
        key = self._sort_key(owner)
        order = "" if key is None else f"\nORDER BY {self.name(key)} ASC"
        select = query.text(f"SELECT {self._columns(exprs, query.have)}\nFROM {query.name}{order}")
        self._interruptibly(self._run, query, f"CREATE TEMP TABLE {name} AS\n{select}")
        weakref.finalize(owner, self._unused.append, name)
        return self._step("staged", f"SELECT * FROM temp.main.{name}", exprs)

    def _lazy(self, query: Query, final: str, names: Sequence[str]) -> duckdb.DuckDBPyRelation:
        renamed = ", ".join(f"out{i} AS {quote(name)}" for i, name in enumerate(names))
        return self._bind(query, query.text(final)).project(renamed)

    def _read(self, source: Source, needed: list[Expr], hint: None) -> Query:
        names = [self.name(expr) for expr in needed]
        if source.kind == "polars":
            stream = _unique_name("stream")
            frame, selected = self._for_arrow(select_source(source, needed, names))
            return self._step("source", f"SELECT {selected} FROM {stream}", needed, **{stream: _ArrowStream(frame)})
        position = {name: i + 1 for i, name in enumerate(source.schema)}
        ambiguous = len({name.casefold() for name in position}) < len(position)
        columns = []
        for expr, name in zip(needed, names, strict=True):
            if expr is ROW_ORDER:
                column = "row_number() OVER ()"
            else:
                column = f"#{position[expr.value]}" if ambiguous or not expr.value else quote(expr.value)
                if expr.op == "col":
                    column = model_column(column, self._kinds[expr.value])
            columns.append(f"{column} AS {name}")
        return self._step("source", f"SELECT {', '.join(columns) or '1 AS one'} FROM {_SOURCE}", needed)

    def _values(self, table: Values, needed: list[Expr]) -> Query:
        name = _unique_name("values")
        frame, selected = self._for_arrow(table.select(needed, self.name))
        return self._step("levels", f"SELECT {selected} FROM {name}", needed, **{name: frame.to_arrow()})
