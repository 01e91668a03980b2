"""Generalised empirical likelihood, which reweights the rows until every moment is zero.

It is the saddle point, min over θ of max over λ, of F = Σρ(λ′g). Cressie and Read's power γ chooses the carrier ρ.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from polars_econ.aggregate.totals import pair_sums, symmetric, totals
from polars_econ.estimators.gmm.moments import Moments, direction_count
from polars_econ.estimators.gmm.objectives import Index
from polars_econ.estimators.gmm.steps import inverse_root
from polars_econ.estimators.likelihood.maximum import not_finite
from polars_econ.expr.row_functions import Expansion
from polars_econ.expr.special import log1p
from polars_econ.expr.tree import NULL, ONE, ZERO, Array, Expr, dot, exp, sum_of, where
from polars_econ.numerics.optimise import NotFinite, Point, Solution, search

_INNER_EVALUATIONS = 40


class Carrier(NamedTuple):
    """ρ(v), which is concave with ρ(0) = 0."""

    value: Expr
    #: −ρ′(v), to which a row's implied probability is proportional.
    mass: Expr
    #: −ρ″(v).
    curvature: Expr


def carrier(power: float, index: Expr, nobs: int) -> Carrier:
    """(1 − (1 + γv)^((γ+1)/γ))/(γ+1), or its limit: log(1 − v) at γ = −1, and 1 − exp(v) at 0."""
    if power == -1:
        return _logarithm(index, nobs)
    if power == 0:
        return Carrier(value=1.0 - exp(index), mass=exp(index), curvature=exp(index))
    if power == 1:  # continuous updating, whose probabilities may be negative
        return Carrier(value=-index - 0.5 * (index * index), mass=1.0 + index, curvature=ONE)
    return _power(power, index)


def _power(power: float, index: Expr) -> Carrier:
    """Where 1 + γv ≤ 0, a positive γ gives the row no probability. A negative one has no value: the step is refused."""
    is_inside = index * power > -1.0
    log_mass = log1p(where(is_inside, index * power, 0.0)) * (1 / power)
    outside = ZERO if power > 0 else NULL

    def mass_to_the(exponent: float) -> Expr:
        return where(is_inside, exp(log_mass * exponent), outside)

    return Carrier(
        value=(1.0 - mass_to_the(1 + power)) * (1 / (1 + power)),
        mass=mass_to_the(1.0),
        curvature=mass_to_the(1 - power),
    )


def _logarithm(index: Expr, nobs: int) -> Carrier:
    # No probability exceeds 1, so 1 − v ≥ 1/N at a solution. Below that, Owen's quadratic keeps every trial finite.
    gap = 1.0 - index
    slack = gap * float(nobs) - 1.0
    is_inside = slack >= 0.0
    return Carrier(
        value=where(is_inside, log1p(-index), slack - 0.5 * (slack * slack) - np.log(nobs)),
        mass=where(is_inside, 1.0 / gap, (1.0 - slack) * float(nobs)),
        curvature=where(is_inside, 1.0 / (gap * gap), float(nobs) ** 2),
    )


class Tilting:
    """The objective in θ: −max over λ of F."""

    def __init__(self, moments: Moments, power: float) -> None:
        self._moments = moments
        self._power = power
        self._last_multipliers = np.zeros(moments.count)

    def __call__(self, theta: Array, directions: Array | None) -> Point | None:
        count = self._moments.count
        size = direction_count(theta, directions)
        inner = self.inner_maximum(theta)
        if inner is None:
            return None
        root = inverse_root(-inner.point.hessian)
        if len(root) < count:
            return None
        summed = self._moments.sum_columns(theta, directions, partial(self._outer_columns, inner.parameters))
        if summed is None:
            return None
        (value,), gradient, mixed, triangle = np.split(summed, np.cumsum([1, size, count * size]))
        mixed = root @ mixed.reshape(count, size)
        return Point(
            value=-value,
            gradient=gradient,
            hessian=symmetric(triangle, size) - mixed.T @ mixed,
            spread=np.square(mixed).sum(axis=0),
            size=inner.point.size,
        )

    def inner_maximum(self, theta: Array) -> Solution | None:
        """The best λ. There is none unless some probabilities on the rows make every moment zero."""
        values = self._moments.expand(theta).values
        starts = [self._last_multipliers]
        if self._last_multipliers.any():
            starts.append(np.zeros(len(values)))
        for start in starts:
            try:
                solution = search(partial(self._inner, values), start, ["λ"] * len(start), most=_INNER_EVALUATIONS)
            except NotFinite:
                continue
            if not solution.failure:
                self._last_multipliers = solution.parameters
                return solution
        return None

    def _inner(self, values: Sequence[Expr], multipliers: Array) -> Point | None:
        """F and its derivatives in λ."""
        sample = self._moments.sample
        repeats = sample.repeats
        index = dot(values, multipliers)
        rho = carrier(self._power, index, sample.nobs)
        spoiled_rows, value, absolute_index, *derivatives = totals(
            sample.table,
            [
                not_finite([*values, rho.value]),
                sum_of(repeats * rho.value),
                sum_of(repeats * abs(index)),
                *(sum_of(repeats * (rho.mass * moment)) for moment in values),
                *pair_sums(values, repeats * rho.curvature),
            ],
        )
        if spoiled_rows:
            return None
        tilted_moments, triangle = np.split(np.array(derivatives), [len(values)])
        information = symmetric(triangle, len(values))
        return Point(
            value=value,
            gradient=-tilted_moments,
            hessian=-information,
            spread=np.diag(information),
            size=absolute_index + np.sqrt(sample.nobs),  # tilting rounds 1 − exp(v) against 1 on every row
        )

    def _outer_columns(self, multipliers: Array, at: Expansion) -> list[Expr]:
        """A row's part of F, −F_θ, −F_λθ and the upper triangle of −F_θθ."""
        index = Index.of(at, multipliers)
        rho = carrier(self._power, index.value, self._moments.sample.nobs)
        gradient = [rho.mass * slope for slope in index.slopes]
        mass_slopes = [rho.curvature * slope for slope in index.slopes]
        mixed = [
            rho.mass * slope + moment * mass_slope
            for moment, slopes in zip(at.values, at.slopes, strict=True)
            for slope, mass_slope in zip(slopes, mass_slopes, strict=True)
        ]
        products = [mass_slope * slope for j, mass_slope in enumerate(mass_slopes) for slope in index.slopes[j:]]
        triangle = [product + rho.mass * second for product, second in zip(products, index.hessian, strict=True)]
        return [rho.value, *gradient, *mixed, *triangle]
