"""Operators written in terms of simpler ones, for the engines that lack them."""

from __future__ import annotations

from collections.abc import Callable

from polars_econ.algebra.expr import Expr, all_of, is_finite, log, where


def _log1p(expr: Expr) -> Expr:
    # The rounding error of 1 + x is the same in the logarithm and the divisor, and cancels.
    (x,) = expr.args
    u = 1.0 + x
    return where(u.eq(1.0) | ~is_finite(x), x, log(u) * (x / (u - 1.0)))


def _dummy(expr: Expr) -> Expr:
    value, *keys = expr.args
    return where(all_of(key.eq(level) for key, level in zip(keys, expr.value, strict=True)), value, 0.0)


DEFINITIONS: dict[str, Callable[[Expr], Expr]] = {"log1p": _log1p, "dummy": _dummy}
