"""The Spark dialect. Queries run in the DataFrame's own session, whose settings are read and never set."""

from __future__ import annotations

import math
import re
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import polars as pl

from polars_econ.engines.base import Match, Snapshot
from polars_econ.engines.session import session
from polars_econ.engines.sql.engine import SqlEngine
from polars_econ.engines.sql.query import Query
from polars_econ.engines.sql.spark_operators import GUARDED_OPERATORS, OPERATORS
from polars_econ.engines.sql.spark_types import dataframe_schema, is_collated, upload
from polars_econ.expr.tree import Expr, col
from polars_econ.plan.tables import ROW_ORDER, History, Source, Table, Values

_BROADCAST_VALUES = 100_000
_LAZY_SCANS = 8  # a table of levels that needs more is computed once, not left to an exported query
_BOUND_NAME = re.compile(r"\becon_[a-z]+_\d+\b")


class SparkEngine(SqlEngine):
    is_local = False
    operators: Mapping[str, str] = OPERATORS

    def __init__(self, source: Source, *, snapshot: Snapshot | None = None) -> None:
        super().__init__(source, snapshot=snapshot)
        self._spark = source.native.sparkSession
        self._uploaded: WeakKeyDictionary[Values, Any] = WeakKeyDictionary()
        self._heights: WeakKeyDictionary[Any, int] = WeakKeyDictionary()
        self._stored: set[int] = set()
        self._unused: list[int] = []
        self._defined |= GUARDED_OPERATORS.keys()
        self.cleanup.callback(lambda: self._release(list(self._stored)))

    def children(self, expr: Expr) -> Sequence[Expr]:
        return (GUARDED_OPERATORS[expr.op](*expr.args),) if expr.op in GUARDED_OPERATORS else super().children(expr)

    def _quote_text(self, text: str) -> str:
        # Settings decide what a backslash, a doubled quote and ${name} mean in a string. Bytes mean one thing.
        is_plain = re.fullmatch(r"[\w .,:/+-]*", text) and not _BOUND_NAME.search(text)
        return f"'{text}'" if is_plain else f"CAST(X'{text.encode().hex()}' AS STRING)"

    def _bind(self, query: Query, text: str) -> Any:
        # Spark makes a view of each DataFrame in braces, and drops it once the query is analysed.
        template = _BOUND_NAME.sub(lambda name: f"{{{name[0]}}}" if name[0] in query.bindings else name[0], text)
        return self._spark.sql(template, **query.bindings)

    def _run(self, query: Query, final: str) -> Any:
        self._release(self._unused)
        text = query.text(final)
        self.record(lambda: text)
        return self._bind(query, text)

    def _fetch(self, query: Query, final: str) -> pl.DataFrame:
        return pl.DataFrame(self._run(query, final).toArrow())

    def _stream(self, query: Query, final: str, rows: int) -> Iterator[pl.DataFrame]:
        numbered = self._run(query, final).selectExpr("*", "monotonically_increasing_id() AS position")
        kept, height = self._store(numbered, owner=numbered)
        pieces = math.ceil(height / rows)
        for i in range(pieces):
            yield pl.DataFrame(kept.filter(f"pmod(xxhash64(position), {pieces}) = {i}").drop("position").toArrow())

    def _keep(self, query: Query, exprs: Sequence[Expr], owner: Table) -> Query:
        frame = self._run(query, f"SELECT {self.select_list(exprs, query.have) or '1 AS one'}\nFROM {query.name}")
        kept, self._heights[owner] = self._store(frame, owner)
        name = f"econ_staged_{next(self._serial)}"
        return self.step("staged", f"SELECT * FROM {name}", exprs, **{name: kept})

    def _store(self, frame: Any, owner: object | None) -> tuple[Any, int]:
        """The rows, kept on the executors, and their number. With no `owner`, Spark releases them once unreachable.

        A cache would keep the plan too, which in an iteration grows with every step. A checkpoint cuts it.
        """
        kept = frame.localCheckpoint(eager=False)
        if not hasattr(kept, "_jdf"):  # Spark Connect releases a checkpoint with its DataFrame
            return kept, kept.count()
        blocks = kept._jdf.queryExecution().logical().rdd()
        if owner is not None:
            self._stored.add(blocks.id())
            weakref.finalize(owner, self._unused.append, blocks.id())
        # A checkpoint still has its plan's estimated size, an unbounded integer that every join squares.
        plain = self._spark._jsparkSession.internalCreateDataFrame(blocks, kept._jdf.schema(), False)
        return type(kept)(plain, self._spark), blocks.count()

    def _release(self, checkpoints: list[int]) -> None:
        while checkpoints:
            number = checkpoints.pop()
            self._stored.discard(number)
            # The RDD's own unpersist() logs a warning each time. A session that has stopped holds nothing.
            with suppress(Exception):
                self._spark.sparkContext._jsc.sc().unpersistRDD(number, False)

    def _pinned(self, match: Match) -> Match:
        """An exported query computes its tables of levels itself, unless they come from a long iteration."""
        match = super()._pinned(match)
        if not self.exporting or match.table.is_source_rows:
            return match
        counter = _ScanCounter(self.source, snapshot=self._snapshot)
        counter.frame(match.table, match.needs)
        return self._computed(match) if counter.has_too_many else match

    def _computed(self, match: Match) -> Match:
        with session(match.table.source) as engine:
            assert isinstance(engine, SparkEngine)
            query = engine.frame(match.table, match.needs)
            kept, _ = engine._store(engine._run(query, engine.final_select(query, match.needs)), owner=None)
        stored = dict(zip(match.needs, map(col, kept.columns), strict=True))
        return match._replace(
            table=Source(kept, dataframe_schema(kept), "spark", "spark"),
            keys=tuple(stored[key] for key in match.keys),
            columns={new: stored[column] for new, column in match.columns.items()},
        )

    def _join_hint(self, match: Match) -> str:
        # Spark does not know the size of a kept table, and would shuffle the rows to join even a tiny one.
        is_small = self._heights.get(match.table, math.inf) * len(match.needs) <= _BROADCAST_VALUES
        return "/*+ BROADCAST(r) */ " if is_small and self._may_broadcast else ""

    @cached_property
    def _may_broadcast(self) -> bool:
        return not self._spark.conf.get("spark.sql.autoBroadcastJoinThreshold").startswith("-")

    def _suits_window(self, table: History, width: int) -> bool:
        # A window over one long series would run in a single task.
        return bool(table.within) and super()._suits_window(table, width)

    def _lazy(self, query: Query, final: str, names: Sequence[str]) -> Any:
        return self._bind(query, query.text(final)).toDF(*names)

    def _read(self, source: Source, needed: list[Expr], hint: None) -> Query:
        names = _plain_names(list(source.schema))
        stored = dict(zip(source.schema, names, strict=True))
        columns = [f"{_source_column(source, expr, stored)} AS {self.name(expr)}" for expr in needed]
        name = f"econ_source_{next(self._serial)}"
        # Dropping a view drops the cache of its plan, so one more column sets ours apart from the user's DataFrame.
        bound = {name: source.native.toDF(*names).selectExpr("*", "1 AS econ_marker")}
        return self.step("source", f"SELECT {', '.join(columns) or '1 AS one'} FROM {name}", needed, **bound)

    def _values(self, table: Values, needed: list[Expr]) -> Query:
        place = {expr: f"value{i}" for i, expr in enumerate(table.exprs)}
        if table not in self._uploaded:
            self._uploaded[table] = upload(self._spark, table.select(list(place), place.__getitem__))
        name = f"econ_values_{next(self._serial)}"
        columns = ", ".join(f"{place[expr]} AS {self.name(expr)}" for expr in needed) or "1 AS one"
        return self.step("levels", f"SELECT {columns} FROM {name}", needed, **{name: self._uploaded[table]})


class _ScanCounter(SparkEngine):
    """Goes through the writing of a query only to count how often it would read the source."""

    scans = 0

    @property
    def has_too_many(self) -> bool:
        return self.scans > _LAZY_SCANS

    def frame(self, table: Table, exprs: Sequence[Expr], hint: None = None) -> Query:
        # The query doubles in length with each step of an iteration, so it is followed only until the answer is known.
        return self._placeholder(exprs) if self.has_too_many else super().frame(table, exprs)

    def _pinned(self, match: Match) -> Match:
        return SqlEngine._pinned(self, match)

    def _read(self, source: Source, needed: list[Expr], hint: None) -> Query:
        self.scans += 1
        return self._placeholder(needed)

    def _values(self, table: Values, needed: list[Expr]) -> Query:
        return self._placeholder(needed)

    def _placeholder(self, columns: Sequence[Expr]) -> Query:
        return self.step("unwritten", "", columns)


def _plain_names(names: list[str]) -> list[str]:
    """The columns' own names, unless one needs quoting, looks like ours, or differs from another only in case."""
    plain = {name.lower() for name in names if re.fullmatch(r"(?!econ_)\w+", name.lower(), re.ASCII)}
    return names if len(plain) == len(names) else [f"column{i}" for i in range(len(names))]


def _source_column(source: Source, expr: Expr, stored: Mapping[str, str]) -> str:
    if expr is ROW_ORDER:
        return "monotonically_increasing_id()"
    column = f"`{stored[expr.value]}`"
    if expr.op == "col" and source.schema[expr.value] in (pl.Int64, pl.Null):
        return f"CAST({column} AS BIGINT)"  # so that arithmetic on periods cannot overflow
    if expr.op == "col" and is_collated(source.native.schema[expr.value].dataType):
        return f"collate({column}, 'UTF8_BINARY')"  # levels are matched byte by byte on the driver
    return column
