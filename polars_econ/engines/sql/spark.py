"""The Spark dialect. Queries run in the DataFrame's own session, whose settings are read and never set."""

from __future__ import annotations

import math
import re
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import polars as pl
from pyspark.sql.pandas.types import from_arrow_schema

from polars_econ.engines.base import Match
from polars_econ.engines.session import session
from polars_econ.engines.sql.engine import SqlEngine
from polars_econ.engines.sql.query import Query
from polars_econ.engines.sql.writer import standard_operators
from polars_econ.errors import EconError
from polars_econ.expr.tree import Expr, col, node, where
from polars_econ.plan.tables import ROW_ORDER, History, Source, Table, Values

_BROADCAST_VALUES = 100_000
_LAZY_SCANS = 8  # a table of levels that needs more is computed once, not left to an exported query
_BOUND_NAME = re.compile(r"\becon_[a-z]+_\d+\b")
_TYPES: dict[str, pl.DataType] = {
    **dict.fromkeys(["byte", "short", "integer", "long"], pl.Int64()),
    **dict.fromkeys(["string", "char", "varchar"], pl.String()),
    **dict.fromkeys(["timestamp", "timestamp_ntz"], pl.Datetime()),
    "boolean": pl.Boolean(),
    "float": pl.Float32(),
    "double": pl.Float64(),
    "decimal": pl.Decimal(),
    "date": pl.Date(),
    "daytimeinterval": pl.Duration(),
    "binary": pl.Binary(),
    "void": pl.Null(),
}


def dataframe_schema(frame: Any) -> dict[str, pl.DataType]:
    if frame.isStreaming:
        raise EconError("A streaming DataFrame cannot be scanned twice. Write it to a table, and fit on that.")
    names = frame.columns
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise EconError(f"The DataFrame has two columns named {repeated!r}. Select or rename one of them.")
    return {field.name: _TYPES.get(field.dataType.typeName(), pl.Object()) for field in frame.schema}


def _is_collated(kind: Any) -> bool:
    return getattr(kind, "collation", None) not in (None, "UTF8_BINARY")


def _divide(a: Expr, b: Expr) -> Expr:
    quotient = node("try_divide", a, b)
    # The power is an infinity with the sign of the zero.
    return quotient if b.op == "lit" and b.value else where(b.eq(0.0), node("mul", a, b**-1.0), quotient)


def _log(x: Expr) -> Expr:
    return where(x <= 0.0, where(x < 0.0, math.nan, -math.inf), node("ln", x))


def _log1p(x: Expr) -> Expr:
    return where(x <= -1.0, where(x < -1.0, math.nan, -math.inf), node("ln1p", x))


def _floor(x: Expr) -> Expr:
    nearest = node("rint", x)
    return where(nearest > x, nearest - 1.0, nearest)


#: Spark raises on a zero divisor, or gives null, as its ANSI setting says. Its logarithm is null outside the domain,
#: and its floor is a 64-bit integer. These give the IEEE result under any settings.
_IEEE: dict[str, Callable[..., Expr]] = {"div": _divide, "log": _log, "log1p": _log1p, "floor": _floor}


class _TooManyScans(Exception):
    pass


class SparkEngine(SqlEngine):
    is_local = False
    operators: Mapping[str, str] = standard_operators("DOUBLE") | {
        "int": "TRY_CAST({0} AS BIGINT)",
        "distinct": "CAST(approx_count_distinct({0}) AS DOUBLE)",
        "months": "(CAST(year({0}) AS BIGINT) * 12 + month({0}))",
        "try_divide": "try_divide({0}, {1})",
        "ln": "ln({0})",
        "ln1p": "log1p({0})",
        "rint": "rint({0})",
        "floordiv": "({0} div {1})",
        # NaN equals itself and is above infinity. isnan() would be false for null, where we need null.
        "is_nan": "({0} = CAST('NaN' AS DOUBLE))",
        "is_finite": "(abs({0}) < CAST('Infinity' AS DOUBLE))",
        "hash": "CAST(xxhash64({0}) AS DOUBLE)",
        "days": "CAST(unix_date(CAST({0} AS DATE)) AS BIGINT)",
        # A date or a time without a zone must not pass through the session's zone, which may skip an hour.
        "microseconds": "CASE WHEN typeof({0}) = 'timestamp' THEN unix_micros(CAST({0} AS TIMESTAMP_LTZ)) ELSE "
        "CAST(CAST(CAST({0} AS TIMESTAMP_NTZ) - TIMESTAMP_NTZ '1970-01-01' AS DECIMAL(19, 6)) * 1000000 AS BIGINT) END",
    }

    def __init__(self, source: Source, *, exporting: bool = False) -> None:
        super().__init__(source, exporting=exporting)
        self._spark = source.native.sparkSession
        self._uploaded: WeakKeyDictionary[Values, Any] = WeakKeyDictionary()
        self._heights: WeakKeyDictionary[Any, int] = WeakKeyDictionary()
        self._stored: set[int] = set()
        self._unused: list[int] = []
        self._scans_left = math.inf
        self._defined |= _IEEE.keys()
        self.cleanup.callback(lambda: self._release(list(self._stored)))

    def children(self, expr: Expr) -> Sequence[Expr]:
        return (_IEEE[expr.op](*expr.args),) if expr.op in _IEEE else super().children(expr)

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
        if not self.exporting or match.table.is_source_rows or self._scans_left < math.inf:
            return match
        self._scans_left = _LAZY_SCANS
        try:
            self.frame(match.table, match.needs)
        except _TooManyScans:
            return self._computed(match)
        finally:
            self._scans_left = math.inf
        return match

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
        self._scans_left -= 1
        if self._scans_left < 0:
            raise _TooManyScans
        names = list(source.schema)
        if len({name.lower() for name in names if re.fullmatch(r"(?!econ_)\w+", name.lower(), re.ASCII)}) < len(names):
            names = [f"column{i}" for i in range(len(names))]
        stored, columns = dict(zip(source.schema, names, strict=True)), []
        for expr in needed:
            column = "monotonically_increasing_id()" if expr is ROW_ORDER else f"`{stored[expr.value]}`"
            if expr.op == "col" and source.schema[expr.value] in (pl.Int64, pl.Null):
                column = f"CAST({column} AS BIGINT)"  # so that arithmetic on periods cannot overflow
            if expr.op == "col" and _is_collated(source.native.schema[expr.value].dataType):
                column = f"collate({column}, 'UTF8_BINARY')"  # levels are matched byte by byte on the driver
            columns.append(f"{column} AS {self.name(expr)}")
        name = f"econ_source_{next(self._serial)}"
        # Dropping a view drops the cache of its plan, so one more column sets ours apart from the user's DataFrame.
        bound = {name: source.native.toDF(*names).selectExpr("*", "1 AS econ_marker")}
        return self.step("source", f"SELECT {', '.join(columns) or '1 AS one'} FROM {name}", needed, **bound)

    def _values(self, table: Values, needed: list[Expr]) -> Query:
        place = {expr: f"value{i}" for i, expr in enumerate(table.exprs)}
        if table not in self._uploaded:
            self._uploaded[table] = self._upload(table.select(list(place), place.__getitem__))
        name = f"econ_values_{next(self._serial)}"
        columns = ", ".join(f"{place[expr]} AS {self.name(expr)}" for expr in needed) or "1 AS one"
        return self.step("levels", f"SELECT {columns} FROM {name}", needed, **{name: self._uploaded[table]})

    def _upload(self, frame: pl.DataFrame) -> Any:
        kinds = pl.selectors
        arrow = frame.with_columns(
            kinds.by_dtype(pl.UInt64, pl.Int128).cast(pl.Decimal(38, 0)),
            kinds.by_dtype(pl.UInt8, pl.UInt16, pl.UInt32, pl.Null).cast(pl.Int64),
            (kinds.categorical() | kinds.enum()).cast(pl.String),
            kinds.datetime().dt.cast_time_unit("us"),
        ).to_arrow()
        return self._spark.createDataFrame(arrow, from_arrow_schema(arrow.schema, prefer_timestamp_ntz=True))
