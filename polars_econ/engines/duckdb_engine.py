"""The DuckDB dialect. Queries run in the relation's own connection; only temporary tables are ever created."""

from __future__ import annotations

import re
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cached_property, partial
from types import FunctionType
from typing import Any
from uuid import uuid4

import duckdb
import polars as pl

from polars_econ.algebra.expr import Expr, count, node
from polars_econ.config import settings
from polars_econ.engines.plan import ROW_ORDER, Group, History, Source, Stage, Table, Values, source_stage
from polars_econ.engines.polars_exprs import select_source
from polars_econ.engines.polars_sizes import BYTES_PER_VALUE, frame_traits
from polars_econ.engines.sql import STANDARD_OPERATORS, Query, SqlEngine
from polars_econ.engines.sql_order import RowOrder
from polars_econ.errors import EconError

_SOURCE = "econ_source"
_LIMIT_SHARE = 0.6  # DuckDB's limit covers its buffers only, not scans, results or our own arrays
_KEPT_SHARE = 0.1  # for our own arrays beside it
_LEAST_LIMIT = 200 * 10**6  # below this DuckDB cannot hold its own blocks
_STREAM_ROWS = 250_000
_MAX_STREAMED_SHIFT = 2047  # DuckDB streams a LAG that is shorter than one vector
_BYTES_A_SHIFT = 300_000  # the vectors and the plan of one shifted column
_BYTES_A_JOINED_VALUE = 128  # in the join's and the grouping's hash tables, with room to spare
_CLOCK = node("clock")
_DISORDER = "DuckDB did not keep sorted rows in order. Fit on the Polars engine instead."
_COSTLY = re.compile(r"csv|json|join|group.by|window|order.by|top.n|cross.product|https?://|s3://", re.IGNORECASE)
_RANDOM = re.compile(r"\b(random|uuid\w*|gen_random_uuid)\"?\(|\b(using |table)sample\b", re.IGNORECASE)
_TYPES: dict[str, pl.DataType] = {
    "boolean": pl.Boolean(),
    "float": pl.Float32(),
    "double": pl.Float64(),
    "decimal": pl.Decimal(),
    "varchar": pl.String(),
    "uuid": pl.Categorical(),
    "date": pl.Date(),
    "time": pl.Time(),
    "interval": pl.Duration(),
    "blob": pl.Binary(),
    "null": pl.Null(),
}


def relation_schema(relation: duckdb.DuckDBPyRelation) -> dict[str, pl.DataType]:
    if len(set(relation.columns)) < len(relation.columns):
        repeated = next(name for name in relation.columns if relation.columns.count(name) > 1)
        raise EconError(f"The relation has two columns named {repeated!r}. Select or rename one of them.")
    return {name: _polars_type(kind) for name, kind in zip(relation.columns, relation.types, strict=True)}


def _polars_type(kind: Any) -> pl.DataType:
    if kind.id == "enum":
        return pl.Enum(kind.children[0][1])
    if kind.id.startswith("timestamp"):
        return pl.Datetime()
    return pl.Int64() if kind.id.endswith(("int", "integer")) else _TYPES.get(kind.id, pl.Object())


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


class DuckDBEngine(SqlEngine):
    operators: Mapping[str, str] = STANDARD_OPERATORS | {
        "floordiv": "({0} // {1})",
        "is_finite": "isfinite({0})",
        "hash": "CAST(hash({0}) AS DOUBLE)",
        "days": "date_diff('day', DATE '1970-01-01', CAST({0} AS DATE))",
        "microseconds": "epoch_us({0})",
    }

    def __init__(self, source: Source, *, exporting: bool = False) -> None:
        super().__init__(source, exporting=exporting)
        self.workspace.kept_share = _KEPT_SHARE
        self._unused: list[str] = []
        self._tables: set[str] = set()
        self._orders: dict[Stage, RowOrder] = {}

    @cached_property
    def _relation(self) -> duckdb.DuckDBPyRelation:
        """The relation that every query is run through, which is the only handle on its connection."""
        if self.source.kind == "polars":
            connection = self.cleanup.enter_context(duckdb.connect())
            connection.execute("SET enable_progress_bar = false")
            zones = {t.time_zone for t in self.source.schema.values() if isinstance(t, pl.Datetime) and t.time_zone}
            if zones:  # so that days and months begin where Polars has them
                connection.execute(f"SET TimeZone = {self.literal(min(zones))}")
            relation = connection.sql("SELECT 1")
            self._apply_settings(relation, own=True)
            return relation
        if not self.exporting:
            self._apply_settings(self.source.native, own=False)
            self.cleanup.callback(lambda: self._drop(list(self._tables)))
        return self.source.native

    @property
    def _memory(self) -> int:
        return max(int(_LIMIT_SHARE * self.workspace.limit), _LEAST_LIMIT)

    def _apply_settings(self, relation: duckdb.DuckDBPyRelation, *, own: bool) -> None:
        """Settings for this operation. A user's connection keeps its own limits unless `pe.Config` has set one."""

        def change(name: str, value: Callable[[str], str]) -> None:
            before = _setting(relation, name)
            relation.query(_SOURCE, f"SET {name} = {self.literal(value(before))}")
            if not own:
                self.cleanup.callback(self._restore, relation, name, before)

        if own or settings().memory_limit:
            change("memory_limit", lambda _: f"{self._memory}B")
        if own or settings().temp_dir:
            # DuckDB refuses to move a temporary folder that it has used, and then goes on using it.
            with suppress(duckdb.NotImplementedException):
                change("temp_directory", lambda _: str(self.workspace.folder / "duckdb"))
        # This rule inlines our shared columns above a join, which makes planning exponential in their depth.
        with suppress(duckdb.Error):
            change("disabled_optimizers", lambda before: f"{before},partial_aggregate_pushdown".strip(","))

    def _restore(self, relation: duckdb.DuckDBPyRelation, name: str, before: str) -> None:
        # Sizes are shown rounded down, so the text that was read may not set the same size again.
        attempts = [f"RESET {name}", *(f"SET {name} = {self.literal(v)}" for v in (before, before.replace(" ", "5 ")))]
        for attempt in attempts[: 3 if name == "memory_limit" else 2]:
            with suppress(duckdb.Error):
                relation.query(_SOURCE, attempt)
                if _setting(relation, name) == before:
                    return

    @cached_property
    def _traits(self) -> tuple[bool, bool]:
        if self.source.kind == "polars":
            return frame_traits(self.source.native)
        plan = str(_query(self._relation, _SOURCE, f"EXPLAIN SELECT * FROM {_SOURCE}").fetchall())
        is_random = bool(_RANDOM.search(plan + self._relation.sql_query()))
        return is_random or bool(_COSTLY.search(plan)), is_random

    def describe_source(self) -> tuple[bool, bool]:
        return self._traits

    def _restores_order(self, exprs: Sequence[Expr]) -> bool:
        # That sorts every row, under the connection's limit and not ours. Rows that carry their own columns can do
        # without it.
        if not settings().memory_limit or not any(expr.op == "raw" for expr in exprs):
            return True
        rows = self.collect(self.source.group(), [count()]).item()
        return BYTES_PER_VALUE * rows * len(exprs) <= max(self.workspace.working_bytes, _LEAST_LIMIT)

    def _group(self, table: Group, aggregates: list[Expr], hint: None) -> Query:
        stage = source_stage(table.child)
        if stage and not self.exporting and (stage.when == "costly" or not self.describe_source()[0]):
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
            return caller(self._relation, _SOURCE, text)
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
        connection = getattr(self._relation, "_con", None)  # a relation has no public way to its connection
        if connection is None:
            return work(*args)
        with ThreadPoolExecutor(1) as pool:
            running = pool.submit(work, *args)
            try:
                while not wait([running], timeout=0.1).done:
                    pass
            except KeyboardInterrupt:
                while not wait([running], timeout=0.05).done:
                    connection.interrupt()
                raise
            return running.result()

    def _drop(self, tables: list[str]) -> None:
        while tables:
            name = tables.pop()
            self._tables.discard(name)
            # A failed transaction refuses this, and takes the table with it.
            with suppress(duckdb.Error):
                self._relation.query(_SOURCE, f"DROP TABLE IF EXISTS temp.{name}")

    def _fetch(self, query: Query, final: str) -> pl.DataFrame:
        return self._interruptibly(pl.DataFrame, self._run(query, query.text(final)))

    def _stream(self, query: Query, final: str, rows: int) -> Iterator[pl.DataFrame]:
        reader = self._interruptibly(self._run(query, query.text(final)).to_arrow_reader, rows)
        while (batch := self._interruptibly(next, reader, None)) is not None:
            yield pl.DataFrame(batch)

    def _keep(self, query: Query, exprs: Sequence[Expr], owner: object) -> Query:
        name = f"econ_{uuid4().hex[:12]}"
        self._tables.add(name)
        key = self._sort_key(owner)
        order = "" if key is None else f"\nORDER BY {self.name(key)}"
        select = query.text(f"SELECT {self._columns(exprs, query.have)}\nFROM {query.name}{order}")
        self._interruptibly(self._run, query, f"CREATE TEMP TABLE {name} AS\n{select}")
        weakref.finalize(owner, self._unused.append, name)
        return self._step("staged", f"SELECT * FROM temp.{name}", exprs)

    def _lazy(self, query: Query, final: str, names: Sequence[str]) -> duckdb.DuckDBPyRelation:
        renamed = ", ".join(f"out{i} AS {quote(name)}" for i, name in enumerate(names))
        return self._bind(query, query.text(final)).project(renamed)

    def _read(self, source: Source, needed: list[Expr], hint: None) -> Query:
        names = [self.name(expr) for expr in needed]
        if source.kind == "polars":
            stream = f"econ_stream_{next(self._serial)}"
            frame = select_source(source, needed, names).with_columns(
                pl.selectors.by_dtype(pl.Int128).cast(pl.Decimal(38, 0)),
                pl.selectors.by_dtype(pl.Null).cast(pl.Float64),
            )
            return self._step("source", f"SELECT * FROM {stream}", needed, **{stream: _ArrowStream(frame)})
        position = {name: i + 1 for i, name in enumerate(source.schema)}
        ambiguous = len({name.casefold() for name in position}) < len(position)
        columns = []
        for expr, name in zip(needed, names, strict=True):
            if expr is ROW_ORDER:
                column = "row_number() OVER ()"
            else:
                column = f"#{position[expr.value]}" if ambiguous or not expr.value else quote(expr.value)
                if expr.op == "col" and isinstance(source.schema[expr.value], pl.Enum | pl.Categorical):
                    column = f"CAST({column} AS VARCHAR)"
            columns.append(f"{column} AS {name}")
        return self._step("source", f"SELECT {', '.join(columns) or '1 AS one'} FROM {_SOURCE}", needed)

    def _values(self, table: Values, needed: list[Expr]) -> Query:
        name = f"econ_values_{next(self._serial)}"
        frame = table.select(needed, self.name)
        return self._step("levels", f"SELECT * FROM {name}", needed, **{name: frame.to_arrow()})


def _setting(relation: duckdb.DuckDBPyRelation, name: str) -> str:
    return _query(relation, _SOURCE, f"SELECT current_setting('{name}')").fetchall()[0][0]
