"""Poisson: E(y) = exp(η)."""

import math

from polars_econ.estimators.glm.family import GlmFamily, Guess, at_least
from polars_econ.estimators.likelihood.base import Row
from polars_econ.expr.special import lgamma, log1p
from polars_econ.expr.tree import Expr, Operand, exp, log, where

_FAR = 115.0  # below the log of the average outcome: the mean is then about 1e-50 of that average
_GREATEST_FALL = 0.999999  # the share of a level's fitted total that one step may take away


class Poisson(GlmFamily):
    name = "Poisson"
    support = "zero or more"
    extremes = "always 0"
    has_exact_effect_step = True

    def log_density(self, row: Row) -> Expr:
        return row.outcome * row.index - exp(row.index)

    def constant(self, y: Expr) -> Expr:
        return -lgamma(y + 1.0)

    def mean(self, row: Row) -> Expr:
        return exp(row.index)

    def is_allowed(self, y: Expr) -> Expr:
        return y >= 0.0

    def side(self, y: Expr) -> Expr:
        return where(y > 0.0, 0.0, -1.0)

    def guess(self, y: Expr, average: Operand) -> Guess:
        mean = 0.5 * (y + average)
        return Guess(weight=mean, target=log(mean) + y / mean - 1.0)

    def clipped(self, y: Expr, index: Expr, average: float) -> Expr:
        return at_least(index, math.log(average) - _FAR)

    def effect_step(self, newton_step: Expr) -> Expr:
        """The level's fitted total becomes its actual one."""
        return log1p(at_least(newton_step, -_GREATEST_FALL))

    def saturated(self, y: Expr) -> Expr:
        return where(y > 0.0, y * (log(y) - 1.0), 0.0)

    def null_loglik(self, average: float) -> float:
        return average * (math.log(average) - 1)
