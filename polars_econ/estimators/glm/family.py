"""Each model's log-likelihood as a function of its index η, and what Newton's method needs of it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

from polars_econ.expr.special import expit, inverse_mills, lgamma, log1p, mills_gap, norm_cdf, norm_logcdf
from polars_econ.expr.tree import ONE, ZERO, Expr, exp, log, where

# Weights stop falling near 1e-100. That changes no sum, and keeps a row that runs off visible in its step.
_FAR_LOG, _FAR_NORMAL = 230.0, 21.0


class Working(NamedTuple):
    """ℓ, its curvature h = −ℓ″, and the working residual ℓ′/h."""

    loglik: Expr
    weight: Expr
    residual: Expr

    @property
    def score(self) -> Expr:
        return self.weight * self.residual


def _at_most(x: Expr, most: float) -> Expr:
    return where(x > most, most, x)


class Family(ABC):
    name: str
    #: The outcomes allowed, and those of a level that its effect fits perfectly, for messages.
    support: str
    extremes: str

    @abstractmethod
    def is_allowed(self, y: Expr) -> Expr: ...

    @abstractmethod
    def side(self, y: Expr) -> Expr:
        """+1 or −1 where ℓ rises for ever as η goes that way, and 0 where it has a maximum."""

    @abstractmethod
    def mean(self, index: Expr) -> Expr: ...

    @abstractmethod
    def working(self, y: Expr, index: Expr, average: float) -> Working:
        """Less `constant`. `average` is the outcome's."""

    @abstractmethod
    def guess(self, y: Expr, average: float) -> tuple[Expr, Expr]:
        """A weight and a target for η, from which least squares gives the start."""

    @abstractmethod
    def damped(self, step: Expr) -> Expr:
        """A safer step for one level's effect than Newton's, which it equals to first order."""

    @abstractmethod
    def null_loglik(self, average: float) -> float:
        """An observation's average ℓ under a constant mean, less `constant`."""

    def constant(self, y: Expr) -> Expr:
        return ZERO

    def saturated(self, y: Expr) -> Expr:
        """The highest ℓ that a row can have, less `constant`."""
        return ZERO


class Binary(Family):
    support, extremes = "0 or 1", "always 0 or always 1"
    #: About the index per unit of 2y − 1 in a model that fits moderately well.
    spread: float

    def is_allowed(self, y: Expr) -> Expr:
        return y.eq(0.0) | y.eq(1.0)

    def side(self, y: Expr) -> Expr:
        return 2.0 * y - 1.0

    def guess(self, y: Expr, average: float) -> tuple[Expr, Expr]:
        return ONE, self.spread * self.side(y)

    def damped(self, step: Expr) -> Expr:
        return where(step < -2.0, -2.0, _at_most(step, 2.0))

    def null_loglik(self, average: float) -> float:
        return sum(share * math.log(share) for share in (average, 1 - average) if share > 0)


class Logit(Binary):
    name, spread = "Logit", 2.5

    def mean(self, index: Expr) -> Expr:
        return expit(index)

    def working(self, y: Expr, index: Expr, average: float) -> Working:
        signed = self.side(y) * index
        odds, is_wrong = exp(-_at_most(abs(index), _FAR_LOG)), signed < 0.0
        whole = 1.0 + odds
        residual = self.side(y) * whole / where(is_wrong, odds, 1.0)
        return Working(where(is_wrong, signed, 0.0) - log(whole), odds / (whole * whole), residual)


class Probit(Binary):
    name, spread = "Probit", 1.5

    def mean(self, index: Expr) -> Expr:
        return norm_cdf(index)

    def working(self, y: Expr, index: Expr, average: float) -> Working:
        signed = _at_most(self.side(y) * index, _FAR_NORMAL)
        gap = mills_gap(signed)
        return Working(norm_logcdf(signed), inverse_mills(signed) * gap, self.side(y) / gap)


class Poisson(Family):
    name, support, extremes = "Poisson", "zero or more", "always 0"

    def is_allowed(self, y: Expr) -> Expr:
        return y >= 0.0

    def side(self, y: Expr) -> Expr:
        return where(y > 0.0, 0.0, -1.0)

    def mean(self, index: Expr) -> Expr:
        return exp(index)

    def working(self, y: Expr, index: Expr, average: float) -> Working:
        least = math.log(average) - _FAR_LOG / 2
        mean = exp(where(index < least, least, index))
        return Working(y * index - mean, mean, y / mean - 1.0)

    def guess(self, y: Expr, average: float) -> tuple[Expr, Expr]:
        mean = 0.5 * (y + average)
        return mean, log(mean) + y / mean - 1.0

    def damped(self, step: Expr) -> Expr:
        """Exact: the level's fitted total becomes its actual one."""
        return log1p(where(step < -0.999999, -0.999999, step))

    def null_loglik(self, average: float) -> float:
        return average * (math.log(average) - 1)

    def constant(self, y: Expr) -> Expr:
        return -lgamma(y + 1.0)

    def saturated(self, y: Expr) -> Expr:
        return where(y > 0.0, y * (log(y) - 1.0), 0.0)


FAMILIES: dict[str, Family] = {"logit": Logit(), "probit": Probit(), "poisson": Poisson()}
