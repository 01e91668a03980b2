"""Numbers, text and times as SQL literals that keep their exact value."""

from __future__ import annotations

import math
from typing import Any

import polars as pl
from sqlglot import exp

from polars_econ.errors import EconError, listing, warn

Sql = Any  # a sqlglot expression

_NANOSECONDS = 1000  # in a microsecond, which is the finest time that Python and most databases have
_IGNORE_CASE_IN_TEXT = ("mysql", "tsql", "fabric")  # under their default collations
_NEED_NATIONAL_TEXT = ("tsql", "fabric")  # without N'...', a letter outside the code page becomes ?


def literal(value: Any, dialect: str = "") -> Sql:
    if isinstance(value, float):
        return _float(value)
    if isinstance(value, str):
        return _text(value, dialect)
    try:
        return exp.convert(value)
    except ValueError:
        raise EconError(f"The level {value!r} has no SQL literal. Cast its column to text or a number.") from None


def _float(value: float) -> Sql:
    if not math.isfinite(value):
        return exp.Null()
    # Without an exponent a number with a point would be a decimal.
    text = repr(abs(value))
    number = exp.Literal(this=text if "e" in text else f"{text}e0", is_string=False)
    return exp.Paren(this=exp.Neg(this=number)) if value < 0 else number


def _text(value: str, dialect: str) -> Sql:
    if "\0" in value:
        raise EconError(f"The level {value!r} has a NUL character, which ends SQL text. Remove it and fit again.")
    if "${" in value:  # Spark and Hive would substitute a variable, even inside quotes
        before, _, after = value.partition("${")
        return exp.Paren(this=exp.DPipe(this=_text(before + "$", dialect), expression=_text("{" + after, dialect)))
    if dialect in _NEED_NATIONAL_TEXT and not value.isascii():
        return exp.National(this=value)
    return exp.Literal.string(value)


def column_literals(levels: pl.Series, dialect: str) -> list[Sql]:
    """A column of keys. Python's own values would cut times to microseconds, and round decimals."""
    dtype = levels.dtype
    if dtype.is_decimal():
        return [exp.Literal.number(text) for text in levels.cast(pl.String)]
    counts_nanoseconds = dtype == pl.Time or getattr(dtype, "time_unit", None) == "ns"
    if not counts_nanoseconds or not (levels.to_physical() % _NANOSECONDS != 0).any():
        return [literal(level, dialect) for level in levels]
    if dialect != "duckdb" or dtype == pl.Duration:
        raise EconError(
            f"The level {levels.dt.to_string()[0]} is among times with nanoseconds, which have no literal in "
            f"{dialect}. Cast the column to whole numbers or to microseconds, and fit again."
        )
    if dtype == pl.Time:
        return _cast_from_text(levels, "TIME_NS", "%T%.9f")
    if isinstance(dtype, pl.Datetime) and dtype.time_zone:
        return _cast_from_text(levels, "TIMESTAMPTZ_NS", "%F %T%.9f%:z")
    return _cast_from_text(levels, "TIMESTAMP_NS", "%F %T%.9f")


def _cast_from_text(times: pl.Series, kind: str, form: str) -> list[Sql]:
    target = exp.DataType(this=exp.DataType.Type.USERDEFINED, kind=kind)
    return [exp.Cast(this=exp.Literal.string(text), to=target) for text in times.dt.to_string(form)]


def check_levels(name: str, levels: pl.Series, dialect: str) -> None:
    """Warn of text that the database would take for one level."""
    if dialect not in _IGNORE_CASE_IN_TEXT or levels.dtype != pl.String:
        return
    distinct = levels.unique().sort()
    twins = distinct.filter(distinct.str.to_lowercase().str.strip_chars_end(" ").is_duplicated())
    if len(twins):
        warn(
            f"{name!r} has the levels {listing(twins)}, which {dialect} takes as equal unless the column has a binary "
            "collation. Give it one, or recode the levels and fit again."
        )
