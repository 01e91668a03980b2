"""Tobit: y is η + σ·ε for a standard normal ε, but is seen only as far as the limits."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from polars_econ.absorb.design import Design
from polars_econ.aggregate.totals import sums
from polars_econ.errors import EconError
from polars_econ.estimators.likelihood.base import Equation, Likelihood, Limits, Parameter, Row
from polars_econ.expr.special import norm_cdf, norm_logcdf, norm_logpdf, norm_pdf
from polars_econ.expr.tree import FALSE, Expr, exp, log, where

_LEAST_SIGMA = 1e-9  # of the outcome's standard deviation
_EXACT_FIT = "sigma is zero: the terms fit the uncensored outcomes exactly. Use fewer terms, or more uncensored rows."


@dataclass(frozen=True)
class Tobit(Likelihood):
    left: float | None
    right: float | None

    name = "Tobit"
    separated = "are all censored"

    def equations(self, design: Design) -> list[Equation]:
        return [Equation(design.coding.exogenous, target=self._censored(design.outcome.expr).value)]

    def parameters(self, design: Design) -> list[Parameter]:
        sample = design.sample
        side, y = self._censored(design.outcome.expr)
        weight = sample.weight
        uncensored, total_weight, total_outcome = sums(sample.table, [1.0 - abs(side), weight, weight * y])
        if not uncensored:
            raise EconError(
                f"Every value of {design.outcome.name!r} is censored, at left={self.left} or right={self.right}, so "
                "its scale is unknown. Check the limits (None is no limit), or use probit()."
            )
        (variation,) = sums(sample.table, [weight * (y - total_outcome / total_weight) ** 2.0])
        start = math.log(variation / total_weight) / 2
        limits = Limits(start + math.log(_LEAST_SIGMA), math.inf, _EXACT_FIT)
        return [Parameter("sigma", start, transform=exp, limits=limits)]

    def log_density(self, row: Row) -> Expr:
        (sigma,) = row.parameters
        side, y = self._censored(row.outcome)
        error = (y - row.index) / sigma
        return abs(side) * norm_logcdf(side * error) + (1.0 - abs(side)) * (norm_logpdf(error) - log(sigma))

    def mean(self, row: Row) -> Expr:
        (sigma,) = row.parameters
        mean = row.index if self.left is None else self.left + _mean_excess(row.index - self.left, sigma)
        return mean if self.right is None else mean - _mean_excess(row.index - self.right, sigma)

    def counts(self, y: Expr) -> dict[str, Expr]:
        side = self._censored(y).side
        return {"n_left_censored": side > 0.0, "n_right_censored": side < 0.0}

    def _censored(self, y: Expr) -> _Censored:
        is_low = FALSE if self.left is None else y <= self.left
        is_high = FALSE if self.right is None else y >= self.right
        side = where(is_low, 1.0, where(is_high, -1.0, 0.0))
        return _Censored(side, value=where(is_low, self.left or 0.0, where(is_high, self.right or 0.0, y)))


class _Censored(NamedTuple):
    #: 1 at the left limit, −1 at the right one, and 0 between them.
    side: Expr
    #: The outcome, held within the limits.
    value: Expr


def _mean_excess(mean: Expr, sigma: Expr) -> Expr:
    """E max(z, 0), for a normal z."""
    return mean * norm_cdf(mean / sigma) + sigma * norm_pdf(mean / sigma)
