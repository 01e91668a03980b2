"""Empirical likelihood and exponential tilting, which reweight the rows until every moment is zero.

Both are the saddle point, min over θ of max over λ, of F = Σρ(λ′g). They differ in the carrier ρ.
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
from polars_econ.expr.tree import Array, Expr, dot, exp, sum_of, where
from polars_econ.numerics.optimise import NotFinite, Point, Solution, search

_INNER_EVALUATIONS = 40


class Carrier(NamedTuple):
    """ρ(v), which is concave with ρ(0) = 0."""

    value: Expr
    #: −ρ′(v), to which a row's implied probability is proportional.
    mass: Expr
    #: −ρ″(v).
    curvature: Expr


def carrier(method: str, index: Expr, nobs: int) -> Carrier:
    """1 − exp(v) for "et", and log(1 − v) for "el"."""
    if method == "et":
        return Carrier(value=1.0 - exp(index), mass=exp(index), curvature=exp(index))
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

    def __init__(self, moments: Moments, method: str) -> None:
        self._moments = moments
        self._method = method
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
        rho = carrier(self._method, index, sample.nobs)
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
        rho = carrier(self._method, index.value, self._moments.sample.nobs)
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
