"""Least squares solved in expressions, so that an engine fits every window or group as it would add a column.

The input is products about the means, which keep their digits however far the data lie from zero.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import NamedTuple

from polars_econ.expr.tree import ONE, TRUE, ZERO, Expr, all_of, call, sqrt, total, where

#: A term is collinear if the earlier ones leave less than this share of its squares about its mean,
_COLLINEAR = 1e-11
#: or this share of its squares about zero, which is the rounding of its own values.
_ROUNDING = 1e-26

Pair = tuple[int, int]


def pairs(size: int) -> list[Pair]:
    """The upper triangle of a matrix."""
    return list(combinations_with_replacement(range(size), 2))


@dataclass(frozen=True)
class Moments:
    """Of the regressors, without a constant, and then the outcome."""

    nobs: Expr
    #: Σ w
    weight: Expr
    means: Sequence[Expr]
    #: Σ w·(a − ā)(b − b̄), for each of `pairs`.
    products: Mapping[Pair, Expr]

    def squares_about_zero(self, j: int) -> Expr:
        return self.products[j, j] + self.weight * self.means[j] * self.means[j]

    def noise(self, j: int) -> Expr:
        """A sum of squares left of this column is rounding, unless it is larger than this."""
        return _COLLINEAR * self.products[j, j] + _ROUNDING * self.squares_about_zero(j)


class Solution(NamedTuple):
    """The expressions mean something only where `exists`: with more rows than terms, and no term collinear."""

    exists: Expr
    r2: Expr
    #: The constant's comes first, if there is one.
    coef: list[Expr]
    errors: list[Expr]

    def columns(self, terms: Sequence[str], condition: Expr = TRUE) -> dict[str, Expr]:
        """As users get them: by name, and null where there is no solution or the condition fails."""
        named = {"r2": self.r2}
        named |= {f"coef_{term}": value for term, value in zip(terms, self.coef, strict=True)}
        named |= {f"se_{term}": value for term, value in zip(terms, self.errors, strict=True)}
        return {name: where(self.exists & condition, value) for name, value in named.items()}


def solve(moments: Moments, *, intercept: bool) -> Solution:
    """Coefficients, iid errors and R², which is about zero if there is no intercept."""
    outcome = len(moments.means) - 1
    regressors = range(outcome)

    factors = _factorise(moments)
    if not intercept:
        factors = _about_zero(factors, moments)
    inverse = _inverse_of_upper(factors, outcome)

    slopes = [total(inverse[i, j] * factors.upper[j, outcome] for j in regressors[i:]) for i in regressors]
    ssr = factors.pivots[outcome]
    residual_df = moments.nobs - float(outcome + intercept)
    # The diagonal of (X′X)⁻¹ = U⁻¹·D⁻¹·U⁻¹′
    diagonal = [total(inverse[i, j] ** 2.0 / factors.pivots[j] for j in regressors[i:]) for i in regressors]
    coef = slopes
    if intercept:
        means = moments.means
        net_means = [total(means[i] * inverse[i, j] for i in regressors[: j + 1]) for j in regressors]
        coef = [means[outcome] - total(slopes[j] * means[j] for j in regressors), *slopes]
        diagonal = [
            1.0 / moments.weight + total(net_means[j] ** 2.0 / factors.pivots[j] for j in regressors),
            *diagonal,
        ]

    variation = moments.products[outcome, outcome] if intercept else moments.squares_about_zero(outcome)
    return Solution(
        exists=(residual_df > 0.0) & all_of(factors.pivots[j] > moments.noise(j) for j in regressors),
        r2=where(variation > _ROUNDING * moments.squares_about_zero(outcome), 1.0 - ssr / variation),
        coef=coef,
        errors=[sqrt(ssr / residual_df * entry) for entry in diagonal],
    )


class _Factors(NamedTuple):
    """A matrix of products as U′·D·U, with ones on the diagonal of U."""

    #: D: each column's sum of squares, net of the earlier columns.
    pivots: list[Expr]
    #: U above its diagonal: the coefficient of the first of a pair, net of the earlier columns, for the second.
    upper: dict[Pair, Expr]


def _factorise(moments: Moments) -> _Factors:
    """Cholesky's method without roots. A collinear column gets a zero pivot, and explains nothing of the later ones."""
    size = len(moments.means)
    left = dict(moments.products)
    factors = _Factors([], {})
    for j in range(size - 1):
        is_independent = left[j, j] > moments.noise(j)
        factors.pivots.append(where(is_independent, left[j, j], 0.0))
        reciprocal = where(is_independent, 1.0 / left[j, j], 0.0)
        for a in range(j + 1, size):
            factors.upper[j, a] = left[j, a] * reciprocal
            for b in range(a, size):
                left[a, b] = left[a, b] - factors.upper[j, a] * left[j, b]
    factors.pivots.append(call("greatest", left[size - 1, size - 1], ZERO))
    return factors


def _about_zero(centred: _Factors, moments: Moments) -> _Factors:
    """The factors with the means added as one more row, by Gentleman's rotations.

    Adding the means' products to the matrix itself would round away the variation around a large mean.
    """
    row = list(moments.means)
    weight = moments.weight
    factors = _Factors([], {})
    for j, old_pivot in enumerate(centred.pivots):
        pivot = old_pivot + weight * row[j] * row[j]
        factors.pivots.append(pivot)
        old_share = old_pivot / pivot
        gain = weight * row[j] / pivot
        for later in range(j + 1, len(row)):
            factors.upper[j, later] = old_share * centred.upper[j, later] + gain * row[later]
            row[later] = row[later] - row[j] * centred.upper[j, later]
        weight = weight * old_share
    return factors


def _inverse_of_upper(factors: _Factors, size: int) -> dict[Pair, Expr]:
    inverse: dict[Pair, Expr] = {}
    for i, j in pairs(size):
        inverse[i, j] = ONE if i == j else -total(inverse[i, k] * factors.upper[k, j] for k in range(i, j))
    return inverse
