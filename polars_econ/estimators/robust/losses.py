"""Losses of the standardised residual u, each through its weight ψ(u)/u and its curvature ψ′(u)."""

from __future__ import annotations

from typing import NamedTuple

from polars_econ.expr.tree import Expr, where

HUBER_THRESHOLD = 1.345
LEAST_RESIDUAL = 1e-8  # in scales: powers below two are rounded off within this distance of zero


class Huber(NamedTuple):
    threshold: float

    def weight(self, u: Expr) -> Expr:
        return where(abs(u) <= self.threshold, 1.0, self.threshold / abs(u))

    def curvature(self, u: Expr) -> Expr:
        return where(abs(u) <= self.threshold, 1.0, 0.0)


class Biweight(NamedTuple):
    threshold: float

    def weight(self, u: Expr) -> Expr:
        return where(abs(u) >= self.threshold, 0.0, (1.0 - (u / self.threshold) ** 2.0) ** 2.0)

    def curvature(self, u: Expr) -> Expr:
        square = (u / self.threshold) ** 2.0
        return where(abs(u) >= self.threshold, 0.0, (1.0 - square) * (1.0 - 5.0 * square))


class Power(NamedTuple):
    p: float
    #: Below p = 2, ψ′ is infinite at zero, and its mean is taken from differences of ψ over ± this.
    window: float

    def weight(self, u: Expr) -> Expr:
        return (u * u + LEAST_RESIDUAL**2) ** (self.p / 2 - 1)

    def curvature(self, u: Expr) -> Expr:
        if self.p >= 2:
            return (self.p - 1) * self.weight(u)
        upper = u + self.window
        lower = u - self.window
        return (upper * self.weight(upper) - lower * self.weight(lower)) / (2 * self.window)


Loss = Huber | Biweight | Power


def difference_window(nobs: int) -> float:
    """In scales, the half-width over which a ψ′ that is infinite at zero is averaged."""
    return 2 * nobs ** (-1 / 3)
