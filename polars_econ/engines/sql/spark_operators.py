"""Spark's operators, and IEEE results for those whose own depend on its settings."""

from __future__ import annotations

import math
from collections.abc import Callable

from polars_econ.engines.sql.writer import standard_operators
from polars_econ.expr.tree import Expr, node, where

OPERATORS = standard_operators("DOUBLE") | {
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
GUARDED_OPERATORS: dict[str, Callable[..., Expr]] = {"div": _divide, "log": _log, "log1p": _log1p, "floor": _floor}
