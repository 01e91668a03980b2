"""DuckDB's types as Polars types, and the values that do not cross between the two as they stand."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import duckdb
import polars as pl

from polars_econ.errors import EconError
from polars_econ.expr.tree import Expr
from polars_econ.plan.tables import Source

PolarsFrame = TypeVar("PolarsFrame", pl.DataFrame, pl.LazyFrame)
_TYPES: dict[str, pl.DataType] = {
    "boolean": pl.Boolean(),
    "float": pl.Float32(),
    "double": pl.Float64(),
    "decimal": pl.Decimal(),
    "varchar": pl.String(),
    "uuid": pl.Categorical(),
    "date": pl.Date(),
    "time": pl.Time(),
    "time_ns": pl.Time(),
    "interval": pl.Duration(),
    "blob": pl.Binary(),
    "null": pl.Null(),
}
_ZONED = ("timestamp with time zone", "timestamptz_ns")
_WITH_INFINITY = ("date", "timestamp", "timestamp_s", "timestamp_ms", "timestamp with time zone")
_WIDE_INTEGERS: dict[Any, str] = {pl.Int128: "HUGEINT", pl.UInt128: "UHUGEINT"}
_STREAM_ROWS = 250_000


class ArrowStream:
    """A frame that DuckDB can scan again and again. Given a lazy frame itself, it would collect it."""

    def __init__(self, frame: pl.DataFrame | pl.LazyFrame) -> None:
        self._frame = frame

    def __arrow_c_schema__(self) -> object:
        return self._frame.collect_schema().__arrow_c_schema__()

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        rows: Any = self._frame
        if isinstance(rows, pl.LazyFrame):
            rows = rows.collect_batches(chunk_size=_STREAM_ROWS, lazy=True)
        return rows.__arrow_c_stream__(requested_schema)


class _Detour(NamedTuple):
    """A type that leaves DuckDB as `sql`, and becomes `dtype` in Polars."""

    sql: str
    dtype: pl.DataType


# Polars reads no Arrow interval, and the Arrow decimal that stands for a 128-bit integer holds only 38 digits.
_DETOURS = {
    "interval": _Detour("system.main.epoch_us({0})", pl.Duration("us")),
    "hugeint": _Detour("CAST({0} AS VARCHAR)", pl.Int128()),
    "uhugeint": _Detour("CAST({0} AS VARCHAR)", pl.UInt128()),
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


def is_zoned(kind: Any) -> bool:
    return kind.id in _ZONED


def stored_type(source: Source, expr: Expr) -> pl.DataType | None:
    """The type of the source's column that an expression takes its values from, if there is one."""
    while expr.op in ("min", "max", "lag", "other"):
        expr = expr.args[0]
    if expr.op == "native":
        return expr.value.dtype
    return source.schema.get(expr.value) if expr.op == "col" else None


def model_column(column: str, kind: Any) -> str:
    """A relation's column as a model reads it: values that DuckDB holds equal are then equal in Polars too."""
    if kind.id in ("varchar", "enum", "uuid"):
        # Neither the column's collation nor default_collation then applies.
        return f'CAST({column} AS VARCHAR) COLLATE "binary"'
    if kind.id in _WITH_INFINITY:
        # These are the dates that DuckDB's own client gives Python, which has no infinite one.
        last, first = (f"CAST('{day}' AS {kind})" for day in ("9999-12-31", "0001-01-01"))
        return f"CASE {column} WHEN 'infinity' THEN {last} WHEN '-infinity' THEN {first} ELSE {column} END"
    return column


def for_arrow(frame: PolarsFrame, *, durations_as_counts: bool) -> tuple[PolarsFrame, str]:
    """A frame with our own column names in types that DuckDB reads, and the SQL that selects it as it was."""
    schema = frame.collect_schema()
    wide = {name: _WIDE_INTEGERS[dtype] for name, dtype in schema.items() if dtype in _WIDE_INTEGERS}
    floats = [name for name, dtype in schema.items() if dtype in (pl.Null, pl.Float16)]
    casts: dict[Any, Any] = dict.fromkeys(wide, pl.String) | dict.fromkeys(floats, pl.Float64)
    if durations_as_counts:  # an interval has no nanoseconds
        casts |= {name: pl.Int64 for name, dtype in schema.items() if dtype == pl.Duration}
    restored = ", ".join(f"CAST({name} AS {kind}) AS {name}" for name, kind in wide.items())
    selected = f"* REPLACE ({restored})" if wide else "*"
    return (frame.cast(casts) if casts else frame), selected


def for_polars(result: duckdb.DuckDBPyRelation) -> tuple[duckdb.DuckDBPyRelation, Callable[[Any], pl.DataFrame]]:
    """A result with our own column names in types that Polars reads, and the reader of it or of its batches."""
    kinds = dict(zip(result.columns, (kind.id for kind in result.types), strict=True))
    detours = {name: _DETOURS[kind] for name, kind in kinds.items() if kind in _DETOURS}
    if detours:
        replaced = ", ".join(f"{detour.sql.format(name)} AS {name}" for name, detour in detours.items())
        result = result.project(f"* REPLACE ({replaced})")

    def read(arrow: Any) -> pl.DataFrame:
        frame = pl.DataFrame(arrow)
        restored = [frame[name].cast(detour.dtype) for name, detour in detours.items()]
        # Under arrow_lossless_conversion a boolean is an extension type.
        flags = (frame[name] for name, kind in kinds.items() if kind == "boolean")
        restored += [flag.ext.storage().cast(pl.Boolean) for flag in flags if flag.dtype != pl.Boolean]
        return frame.with_columns(restored) if restored else frame

    return result, read
