"""Likelihoods in one index η, and mostly concave in it. Those can absorb effects, and be tested for separation."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import NamedTuple

from polars_econ.estimators.likelihood.base import Likelihood, Row
from polars_econ.expr.derivatives import derivatives
from polars_econ.expr.tree import ONE, ZERO, Expr, Operand, param, substitute, where

_OUTCOME = param("outcome")
_INDEX = param("index")
_CONVERGED = 2e-4  # after a step this short on every row, the weights are within about 2e-8 of their limit
_LONGEST_BINARY_STEP = 2.0  # in the index, for one level's effect


class Working(NamedTuple):
    """A row's ℓ, its score ℓ′, its curvature h = −ℓ″, and the working residual ℓ′/h."""

    loglik: Expr
    score: Expr
    weight: Expr
    residual: Expr


class Guess(NamedTuple):
    """Weighted least squares of `target` on the regressors and effects gives the starting η."""

    weight: Expr
    target: Expr


def at_most(x: Expr, most: float) -> Expr:
    return where(x > most, most, x)


def at_least(x: Expr, least: float) -> Expr:
    return where(x < least, least, x)


class GlmFamily(Likelihood):
    """Wherever a method takes `average`, that is the outcome's weighted mean."""

    #: The outcomes of a level that its effect fits perfectly, in words.
    extremes = ""
    #: Whether `effect_step` lands on the level's maximum, so that effects can be fitted one at a time.
    has_exact_effect_step = False
    #: Whether every row's ℓ is. If not, `working` has a positive stand-in for the curvature that is `observed`.
    is_concave = True
    is_binary = False
    #: Whether var(y) has a factor to estimate, from the `pearson` residuals.
    has_dispersion = False

    @abstractmethod
    def mean(self, row: Row) -> Expr: ...

    @abstractmethod
    def side(self, y: Expr) -> Expr:
        """+1 or −1 where ℓ rises for ever as η goes that way, and 0 where it has a maximum."""

    @abstractmethod
    def guess(self, y: Expr, average: Operand) -> Guess: ...

    def clipped(self, y: Expr, index: Expr, average: float) -> Expr:
        """η, held where h is down to about 1e-100.

        That changes no sum, and keeps a row that runs off visible in its step.
        """
        return index

    def working(self, y: Expr, index: Expr, average: float) -> Working:
        """From the exact derivatives of `log_density`. Beyond where η is clipped, ℓ goes on in a straight line."""
        loglik = self.log_density(Row(_OUTCOME, [_INDEX]))
        (score,) = derivatives([loglik], _INDEX)
        (weight,) = derivatives([-score], _INDEX)
        clipped = self.clipped(y, index, average)
        loglik, score, weight = substitute([loglik, score, weight], {_OUTCOME: y, _INDEX: clipped})
        return Working(loglik + score * (index - clipped), score, weight, residual=score / weight)

    def observed(self, y: Expr, index: Expr, average: float) -> Working:
        """`working` with the exact curvature."""
        return self.working(y, index, average)

    def index_unit(self, average: float) -> float:
        """The scale of η, where that depends on the outcome's units."""
        return 1.0

    def negligible_move(self, average: float) -> float:
        """A step that changes no row's η by more than this is the last but one."""
        return _CONVERGED

    def pearson(self, y: Expr, index: Expr) -> Expr:
        """The squared Pearson residual, for a family that `has_dispersion`."""
        raise NotImplementedError

    def effect_step(self, newton_step: Expr) -> Expr:
        """A safer step for one level's effect than Newton's, which it equals to first order."""
        return newton_step

    def saturated(self, y: Expr) -> Expr:
        """The highest ℓ that a row can have, less `constant`."""
        return ZERO

    def null_loglik(self, average: float) -> float:
        """An observation's average ℓ under a constant mean, less `constant`."""
        return math.nan


class Binary(GlmFamily):
    support = "0 or 1"
    is_binary = True
    extremes = "always 0 or always 1"
    #: About the index per unit of 2y − 1 in a model that fits moderately well.
    spread: float

    def is_allowed(self, y: Expr) -> Expr:
        return y.eq(0.0) | y.eq(1.0)

    def remedy(self, outcome: str) -> str:
        return f"Recode it, as in 'I({outcome} > 0) ~ ...'"

    def side(self, y: Expr) -> Expr:
        return 2.0 * y - 1.0

    def guess(self, y: Expr, average: Operand) -> Guess:
        return Guess(weight=ONE, target=self.spread * self.side(y))

    def effect_step(self, newton_step: Expr) -> Expr:
        return at_least(at_most(newton_step, _LONGEST_BINARY_STEP), -_LONGEST_BINARY_STEP)

    def null_loglik(self, average: float) -> float:
        return sum(share * math.log(share) for share in (average, 1 - average) if share > 0)
