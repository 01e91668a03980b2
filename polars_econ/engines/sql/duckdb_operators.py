"""DuckDB's operators, and their IEEE results for a connection whose settings make 1 / 0 or ln(0) an error."""

from __future__ import annotations

import math
from collections.abc import Callable

from polars_econ.engines.sql.writer import standard_operators
from polars_econ.expr.tree import Expr, is_finite, node, where


def _infinity_signed_as(zero: Expr) -> Expr:
    return where(node("signbit", zero), -math.inf, math.inf)


def _divide(a: Expr, b: Expr) -> Expr:
    quotient = node("strict_div", a, b)
    if b.op == "lit" and b.value:
        return quotient
    return where(b.eq(0.0), node("mul", a, _infinity_signed_as(b)), quotient)


def _remainder(a: Expr, b: Expr) -> Expr:
    remainder = node("strict_mod", a, b)
    return remainder if b.op == "lit" and b.value else where(b.eq(0.0), math.nan, remainder)


def _power(a: Expr, b: Expr) -> Expr:
    return where(a.eq(0.0) & (b < 0.0), math.inf, node("strict_pow", a, b))


def _log(x: Expr) -> Expr:
    return where(x <= 0.0, where(x < 0.0, math.nan, -math.inf), node("strict_log", x))


#: Operators with their IEEE results spelled out, over DuckDB's own as `strict_...`.
GUARDED_OPERATORS: dict[str, Callable[..., Expr]] = {
    "div": _divide,
    "mod": _remainder,
    "pow": _power,
    "log": _log,
    "sqrt": lambda x: where(x < 0.0, math.nan, node("strict_sqrt", x)),
    "sin": lambda x: where(~is_finite(x), math.nan, node("strict_sin", x)),
    "cos": lambda x: where(~is_finite(x), math.nan, node("strict_cos", x)),
}

_STANDARD = standard_operators("DOUBLE")
OPERATORS = _STANDARD | {
    "int": "TRY_CAST({0} AS BIGINT)",
    "floordiv": "({0} // {1})",
    "is_nan": "isnan({0})",
    "is_finite": "isfinite({0})",
    "signbit": "signbit({0})",
    "hash": "CAST(hash({0}) AS DOUBLE)",
    "hash_remainder": "(hash({0}) % {1})",
    "distinct": "CAST(approx_count_distinct({0}) AS DOUBLE)",
    "days": "date_diff('day', DATE '1970-01-01', CAST({0} AS DATE))",
    "months": "(CAST(year({0}) AS BIGINT) * 12 + month({0}))",
    "microseconds": "epoch_us({0})",
    **{f"strict_{op}": _STANDARD[op] for op in GUARDED_OPERATORS},
}
