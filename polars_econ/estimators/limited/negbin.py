"""The negative binomial: E(y) = μ = exp(η), and var(y) = μ + α·μ²."""

from __future__ import annotations

import math

from polars_econ.absorb.design import Design
from polars_econ.estimators.likelihood.base import Equation, Likelihood, Limits, Parameter, Row
from polars_econ.expr.special import lgamma, log1p, softplus
from polars_econ.expr.tree import Expr, exp, log, where

_NO_OVERDISPERSION = 1e-6  # α·μ at the average count: the share by which the variance exceeds the mean
_STIRLING_FROM = 100.0  # three terms of the series are then exact to rounding
_NOT_OVERDISPERSED = (
    "The dispersion alpha is zero: given the regressors, the outcome varies no more than a Poisson count. The model "
    "is then Poisson's, so use poisson(), with vcov='HC1' if the outcome varies less."
)


class NegativeBinomial(Likelihood):
    name = "Negative binomial"
    support = "zero or more"
    separated = "are all zero"

    def is_allowed(self, y: Expr) -> Expr:
        return y >= 0.0

    def equations(self, design: Design) -> list[Equation]:
        in_place_of_zero = min(_average(design), 1.0) / 2
        return [Equation(design.coding.exogenous, target=log(design.outcome.expr + in_place_of_zero))]

    def parameters(self, design: Design) -> list[Parameter]:
        least = math.log(_NO_OVERDISPERSION / max(_average(design), 1.0))
        return [Parameter("alpha", start=0.0, transform=exp, limits=Limits(least, math.inf, _NOT_OVERDISPERSED))]

    def log_density(self, row: Row) -> Expr:
        y = row.outcome
        (alpha,) = row.parameters
        size = 1.0 / alpha
        return _log_rising_ratio(size, y) + y * row.index - (y + size) * softplus(row.index + log(alpha))

    def constant(self, y: Expr) -> Expr:
        return -lgamma(y + 1.0)

    def mean(self, row: Row) -> Expr:
        return exp(row.index)


def _average(design: Design) -> float:
    sample = design.sample
    total_weight, total_outcome = sample.sums(sample.weight, sample.weight * design.outcome.expr)
    return float(total_outcome / total_weight)


def _log_rising_ratio(size: Expr, y: Expr) -> Expr:
    """log Γ(size + y) − log Γ(size) − y·log(size), whose terms cancel as α nears zero."""
    direct = lgamma(size + y) - lgamma(size) - y * log(size)
    stirling = (size + y - 0.5) * log1p(y / size) - y + _stirling_remainder(size + y) - _stirling_remainder(size)
    return where(size < _STIRLING_FROM, direct, stirling)


def _stirling_remainder(z: Expr) -> Expr:
    inverse = 1.0 / z
    square = inverse * inverse
    return inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260)))
