"""Smoothing kernels as expressions. Each integrates to one."""

from __future__ import annotations

import math
from collections.abc import Callable

from polars_econ.expr.tree import ONE, Expr, exp, where

_COSINE_TERMS = 10  # the next is below 10⁻¹⁶ up to a right angle


def _cosine(angle: Expr) -> Expr:
    """By its series, in Horner's form."""
    square = angle * angle
    value = ONE
    for k in range(_COSINE_TERMS, 0, -1):
        value = 1.0 - square * value * (1 / (2 * k * (2 * k - 1)))
    return value


def _compact(shape: Callable[[Expr], Expr]) -> Callable[[Expr], Expr]:
    return lambda u: where(abs(u) < 1.0, shape(u), 0.0)


SHAPES: dict[str, Callable[[Expr], Expr]] = {
    "gaussian": lambda u: exp(-0.5 * (u * u)) * (1 / math.sqrt(2 * math.pi)),
    "uniform": lambda u: where(abs(u) <= 1.0, 0.5, 0.0),
    "triangle": _compact(lambda u: 1.0 - abs(u)),
    "epanechnikov": _compact(lambda u: (1.0 - u * u) * (3 / 4)),
    "quartic": _compact(lambda u: (1.0 - u * u) ** 2.0 * (15 / 16)),
    "triweight": _compact(lambda u: (1.0 - u * u) ** 3.0 * (35 / 32)),
    "cosine": _compact(lambda u: abs(_cosine(u * (math.pi / 2))) * (math.pi / 4)),
}
