"""Ordered logit and probit: P(y ≤ level j) = F(cut_j − η)."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass
from itertools import accumulate, pairwise
from statistics import NormalDist

from polars_econ.absorb.design import Design
from polars_econ.estimators.likelihood.base import Equation, Likelihood, Parameter, Row
from polars_econ.estimators.limited.levels import Levels
from polars_econ.expr.special import expit, log1p, norm_cdf, norm_logcdf, softplus
from polars_econ.expr.tree import ONE, Expr, call, dot, exp
from polars_econ.formula.coding import INTERCEPT, Column

_OUTERMOST_CUT = 1e30  # stands for infinity, below the first level and above the last


@dataclass(frozen=True, eq=False)
class Ordered(Likelihood):
    """F is symmetric about zero."""

    levels: Levels

    separated = "all have the lowest level, or all the highest"

    @abstractmethod
    def cdf(self, x: Expr) -> Expr: ...

    @abstractmethod
    def log_cdf(self, x: Expr) -> Expr: ...

    @abstractmethod
    def quantile(self, share: float) -> float: ...

    def equations(self, design: Design) -> list[Equation]:
        slopes = [column for column in design.coding.exogenous if column.name != INTERCEPT]
        return [Equation(slopes, implied=[Column(INTERCEPT, ONE)])]

    def parameters(self, design: Design) -> list[Parameter]:
        """Cuts out of order give no likelihood, so the search keeps them in order without a transform."""
        shares_below = accumulate(self.levels.shares[:-1].tolist())
        return [Parameter(f"cut{j}", self.quantile(share), is_term=True) for j, share in enumerate(shares_below, 1)]

    def log_density(self, row: Row) -> Expr:
        lower = dot(self.levels.flags, [-_OUTERMOST_CUT, *row.parameters]) - row.index
        upper = dot(self.levels.flags, [*row.parameters, _OUTERMOST_CUT]) - row.index
        # F(upper) − F(lower) is also F(−lower) − F(−upper). The form in the left tail does not cancel.
        larger = self.log_cdf(call("least", upper, -lower))
        smaller = self.log_cdf(call("least", lower, -upper))
        return larger + log1p(-exp(smaller - larger))

    def mean(self, row: Row) -> dict[str, Expr]:
        at_most = [self.cdf(cut - row.index) for cut in row.parameters]
        between = [upper - lower for lower, upper in pairwise(at_most)]
        chances = [at_most[0], *between, self.cdf(row.index - row.parameters[-1])]
        return dict(zip(map(str, self.levels.labels), chances, strict=True))


class OrderedLogit(Ordered):
    name = "Ordered logit"

    def cdf(self, x: Expr) -> Expr:
        return expit(x)

    def log_cdf(self, x: Expr) -> Expr:
        return -softplus(-x)

    def quantile(self, share: float) -> float:
        return math.log(share / (1 - share))


class OrderedProbit(Ordered):
    name = "Ordered probit"

    def cdf(self, x: Expr) -> Expr:
        return norm_cdf(x)

    def log_cdf(self, x: Expr) -> Expr:
        return norm_logcdf(x)

    def quantile(self, share: float) -> float:
        return NormalDist().inv_cdf(share)
