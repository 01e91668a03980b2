"""A second test of separation, for fits whose own steps do not settle it.

A likelihood's weights fall exponentially along a separating direction, so the fastest rows vanish from the sums
before the slowest have shown themselves. But which rows are separated depends only on the outcomes' sides. Under a
logarithmic barrier each step doubles the index of every separated row, and their weights fall together.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from polars_econ.estimators.glm.family import GlmFamily, Guess, Working
from polars_econ.estimators.glm.irls import Irls, Separated, SeparationChecks
from polars_econ.estimators.glm.steps import Problem
from polars_econ.estimators.likelihood.base import Row
from polars_econ.expr.tree import ONE, ZERO, Expr, Operand, log, sqrt, where
from polars_econ.formula.coding import Column

# The index for one unit of t. Newton's last step is then at most 1 in t, and any step below 2 rules out separation.
_UNIT = 2e-4


class Barrier(GlmFamily):
    """For t the index towards the outcome, ℓ′ = (√(t² + 4) − t)/2. A row that has no side gets ℓ = −t²/2."""

    def __init__(self, family: GlmFamily) -> None:
        self._family = family
        self.name = family.name

    def log_density(self, row: Row) -> Expr:
        return self.working(row.outcome, row.index, average=0.0).loglik

    def mean(self, row: Row) -> Expr:
        return row.index

    def side(self, y: Expr) -> Expr:
        return self._family.side(y)

    def guess(self, y: Expr, average: Operand) -> Guess:
        at_zero = self.working(y, ZERO, average=0.0)
        return Guess(weight=at_zero.weight, target=at_zero.residual)

    def working(self, y: Expr, index: Expr, average: float) -> Working:
        """Written out, in forms that do not cancel when t is large. The weight is the curvature in t."""
        side = self.side(y)
        t = index * (1 / _UNIT)
        root = sqrt(t * t + 4.0)
        larger = 0.5 * (root + abs(t))
        slope = where(side * t > 0.0, 1.0 / larger, larger)
        is_interior = side.eq(0.0)
        loglik = where(is_interior, -0.5 * (t * t), -log(slope) - 0.5 * (slope * slope))
        weight = where(is_interior, 1.0, slope / root)
        residual = where(is_interior, -index, side * root * _UNIT)
        return Working(loglik, weight * residual, weight, residual)


def separated_by_barrier(
    problem: Problem, columns: Sequence[Column], loses_rank: Callable[[Expr], bool]
) -> Separated | None:
    """The separated rows, if there are any. Weights and offsets have no bearing on them."""
    sample = replace(problem.sample, weight=ONE)
    barrier = replace(problem, sample=sample, family=Barrier(problem.family), offset=ZERO)
    ending = Irls(barrier, columns).run(SeparationChecks(loses_rank))
    return ending if isinstance(ending, Separated) else None
