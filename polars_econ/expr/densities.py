"""Error densities with a shape to estimate. Each is the standard normal at df = ∞, power = 2 and skew = 0."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from polars_econ.expr.special import lgamma, log1p
from polars_econ.expr.tree import Expr, Operand, log, param, where


class Shape(NamedTuple):
    """A parameter with its start and its bounds. With `is_inverted`, the one reported is its reciprocal."""

    name: str
    start: float
    lower: float
    upper: float
    is_inverted: bool = False

    @property
    def symbol(self) -> Expr:
        return param(self.name)


# In 1/df the likelihood stays curved all the way to the normal, where in df it flattens out.
TAIL = Shape("df", 0.2, 1e-3, 2.0, is_inverted=True)
# Below a power of one the likelihood has a local maximum at every exact fit to K rows.
POWER = Shape("power", 2.0, 1.0, 10.0)
SKEW = Shape("skew", 0.0, -0.95, 0.95)


def _generalised_t(size: Expr, power: Operand) -> Expr:
    """`size` is |u|^power."""
    tail = TAIL.symbol
    df = 1.0 / tail
    log_beta = lgamma(1.0 / power) + lgamma(df / power) - lgamma((df + 1.0) / power)
    return log(0.5 * power) + log(tail) / power - log_beta - (df + 1.0) / power * log1p(tail * size)


def _size(u: Expr, rounding: float) -> Expr:
    return (u * u + rounding**2) ** (0.5 * POWER.symbol)


def _generalised_error(u: Expr, rounding: float) -> Expr:
    power = POWER.symbol
    return -(math.log(2) + log(power) / power + lgamma(1.0 + 1.0 / power)) - _size(u, rounding) / power


def _skewed_t(u: Expr, rounding: float) -> Expr:
    return _generalised_t((u / (1.0 + where(u < 0.0, -1.0, 1.0) * SKEW.symbol)) ** 2.0, 2.0)


class Density(NamedTuple):
    """`log_density(u, rounding)` has |u| replaced by √(u² + rounding²), where a power of it would have a kink."""

    label: str
    shapes: tuple[Shape, ...]
    log_density: Callable[[Expr, float], Expr]


DENSITIES = {
    "t": Density("t", (TAIL,), lambda u, rounding: _generalised_t(u * u, 2.0)),
    "ged": Density("generalised error", (POWER,), _generalised_error),
    "gt": Density("generalised t", (TAIL, POWER), lambda u, rounding: _generalised_t(_size(u, rounding), POWER.symbol)),
    "skew-t": Density("skewed t", (TAIL, SKEW), _skewed_t),
}
