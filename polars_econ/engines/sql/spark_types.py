"""Spark's types as Polars types, and Polars frames in types that Spark reads."""

from __future__ import annotations

from typing import Any

import polars as pl
from pyspark.sql.pandas.types import from_arrow_schema

from polars_econ.errors import EconError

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


def is_collated(kind: Any) -> bool:
    return getattr(kind, "collation", None) not in (None, "UTF8_BINARY")


def upload(spark: Any, frame: pl.DataFrame) -> Any:
    """A small frame as a DataFrame of that session."""
    kinds = pl.selectors
    arrow = frame.with_columns(
        kinds.by_dtype(pl.UInt64, pl.Int128).cast(pl.Decimal(38, 0)),
        kinds.by_dtype(pl.UInt8, pl.UInt16, pl.UInt32, pl.Null).cast(pl.Int64),
        (kinds.categorical() | kinds.enum()).cast(pl.String),
        kinds.datetime().dt.cast_time_unit("us"),
    ).to_arrow()
    return spark.createDataFrame(arrow, from_arrow_schema(arrow.schema, prefer_timestamp_ntz=True))
