"""Numbers, dates and columns of keys as strict JSON, which has no NaN, infinity or date."""

from __future__ import annotations

import datetime
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

_SIGNED = (pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.Int128)
_UNSIGNED = (pl.UInt8, pl.UInt16, pl.UInt32, pl.UInt64)
_TEMPORAL = (pl.Date, pl.Time, pl.Datetime, pl.Duration)
_OTHERS = (pl.Boolean, pl.String, pl.Binary, pl.Float32, pl.Float64, pl.Decimal)
_TYPES = {dtype.__name__: dtype for dtype in (*_SIGNED, *_UNSIGNED, *_TEMPORAL, *_OTHERS)}
_PARAMETERS = ("time_unit", "time_zone", "precision", "scale")


def plain(value: Any) -> Any:
    """In JSON's types. What it lacks is tagged, as in {"$float": "nan"}."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {_escaped(str(key)): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    return {"$date": value.isoformat()} if isinstance(value, datetime.date) else value


def _escaped(key: str) -> str:
    """A user's name that looks like one of the tags gets one more $."""
    return f"${key}" if key.startswith("$") else key


def restored(value: Any) -> Any:
    """The inverse of `plain`."""
    if isinstance(value, list):
        return [restored(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "$float" in value:
        return float(value["$float"])
    if "$date" in value:
        return datetime.date.fromisoformat(value["$date"])
    return {key.removeprefix("$"): restored(item) for key, item in value.items()}


def write_column(column: pl.Series) -> dict[str, Any]:
    """Times are stored as their whole-number counts, decimals as text and bytes as hexadecimal."""
    dtype = column.dtype
    parameters = {name: getattr(dtype, name) for name in _PARAMETERS if hasattr(dtype, name)}
    if dtype == pl.Binary:
        column = column.bin.encode("hex")
    values = column.cast(pl.String) if dtype.is_decimal() else column.to_physical()
    return {"type": type(dtype).__name__, "parameters": parameters, "values": values.to_list()}


def read_column(name: str, stored: Mapping[str, Any]) -> pl.Series:
    dtype = _TYPES[stored["type"]](**stored["parameters"])
    if dtype == pl.Binary:
        return pl.Series(name, stored["values"], pl.String).str.decode("hex")
    if dtype.is_decimal():
        return pl.Series(name, stored["values"], pl.String).cast(dtype)
    written = pl.Int64 if dtype.is_temporal() else dtype
    return pl.Series(name, stored["values"], written).cast(dtype)
