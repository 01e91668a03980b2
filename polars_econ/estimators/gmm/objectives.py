"""What each moment estimator maximises, with its exact gradient and Hessian.

Continuous updating, empirical likelihood and tilting are saddle points, min over θ of max over λ of F(θ, λ). At the
inner maximum the gradient in θ is F_θ, and the Hessian is F_θθ − F_θλ·F_λλ⁻¹·F_λθ.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polars_econ.aggregate.totals import pair_sums, symmetric, totals
from polars_econ.covariance.kinds import Vcov
from polars_econ.estimators.gmm.moments import Moments, inverse_root, meat, meat_against
from polars_econ.estimators.likelihood.objective import not_finite
from polars_econ.expr.row_functions import Expansion
from polars_econ.expr.special import log1p
from polars_econ.expr.tree import ZERO, Array, Expr, dot, exp, lit, sum_of, where
from polars_econ.numerics.optimise import NotFinite, Point, search, squares_point

_INNER_EVALUATIONS = 40


def fixed_weight(moments: Moments, root: Array, theta: Array, directions: Array | None) -> Point | None:
    """−|root · Σg|²/2."""
    if (at := moments.summary(theta, directions)) is None:
        return None
    residual, jacobian = root @ at.moments, root @ at.slopes
    multipliers, squares = root.T @ residual, float(residual @ residual)
    variances = np.square(root).sum(axis=0) * at.squares
    return squares_point(
        squares,
        -jacobian.T @ residual,
        jacobian.T @ jacobian,
        np.tensordot(multipliers, at.bends, 1),
        size=squares + np.abs(multipliers) @ np.sqrt(at.squares),
        unit=variances[variances > 0].min() if variances.any() else 0.0,
    )


def _combined(at: Expansion, multipliers: Array) -> tuple[Expr, list[Expr], list[Expr]]:
    """v = λ′g, its slopes and its Hessian."""
    slopes = [dot(column, multipliers) for column in zip(*at.slopes, strict=True)]
    return dot(at.values, multipliers), slopes, at.curvature(list(map(lit, multipliers)))


def continuously_updated(moments: Moments, kind: Vcov, theta: Array, directions: Array | None) -> Point | None:
    """−J/2 for J = g′S(θ)⁻¹g. Here F = λ′g − λ′Sλ/2."""
    sample, count = moments.sample, moments.count
    if (summed := moments.summary(theta, directions)) is None:
        return None
    at, size = moments.expand(theta, directions), summed.slopes.shape[1]
    if (root := inverse_root(meat(sample, kind, at.values))) is None:
        return None
    multipliers = root.T @ root @ summed.moments
    index, slopes, bends = _combined(at, multipliers)
    products = meat(sample, kind, [*at.values, *slopes])
    columns = [*(slope for row in at.slopes for slope in row), *bends]
    used = [j for j, column in enumerate(columns) if column is not ZERO]
    with_index = np.zeros(len(columns))
    with_index[used] = meat_against(sample, kind, [columns[j] for j in used], index) if used else []
    left = summed.slopes - with_index[: count * size].reshape(count, size)
    mixed = root @ (left - products[:count, count:])
    own = np.tensordot(multipliers, summed.bends, 1) - symmetric(with_index[count * size :], size)
    hessian, statistic = own - products[count:, count:] + mixed.T @ mixed, multipliers @ summed.moments
    rounding = statistic + np.abs(multipliers) @ np.sqrt(summed.squares)
    return Point(-statistic / 2, -multipliers @ left, -hessian, np.square(root @ summed.slopes).sum(axis=0), rounding)


class Carrier(NamedTuple):
    """ρ(v), which is concave with ρ(0) = 0, and −ρ′(v) and −ρ″(v)."""

    value: Expr
    mass: Expr
    bend: Expr


def carrier(method: str, index: Expr, nobs: int) -> Carrier:
    if method == "et":
        return Carrier(1.0 - exp(index), exp(index), exp(index))
    # No probability exceeds 1, so 1 − v ≥ 1/N at a solution. Below that, Owen's quadratic keeps every trial finite.
    gap, beyond = 1.0 - index, (1.0 - index) * float(nobs) - 1.0
    inside = beyond >= 0.0
    return Carrier(
        where(inside, log1p(-index), beyond - 0.5 * (beyond * beyond) - np.log(nobs)),
        where(inside, 1.0 / gap, (1.0 - beyond) * float(nobs)),
        where(inside, 1.0 / (gap * gap), float(nobs) ** 2),
    )


class Tilting:
    """−max over λ of Σρ(λ′g), for ρ(v) = log(1 − v) ("el") or 1 − exp(v) ("et")."""

    def __init__(self, moments: Moments, method: str) -> None:
        self._moments, self._method, self._last = moments, method, np.zeros(moments.count)

    def _inner(self, values: Sequence[Expr], multipliers: Array) -> Point | None:
        sample, count = self._moments.sample, len(values)
        index = dot(values, multipliers)
        rho, repeats = carrier(self._method, index, sample.nobs), sample.repeats
        first = [sum_of(repeats * column) for column in (rho.value, abs(index), *(rho.mass * g for g in values))]
        found = totals(sample.table, [not_finite([*values, rho.value]), *first, *pair_sums(values, repeats * rho.bend)])
        if found[0]:
            return None
        information = symmetric(found[3 + count :], count)
        # Tilting rounds 1 − exp(v) against 1 on every row.
        rounding = found[2] + np.sqrt(sample.nobs)
        return Point(found[1], -found[3 : 3 + count], -information, np.diag(information), rounding)

    def multipliers(self, theta: Array) -> tuple[Array, Point] | None:
        """The inner maximum. There is none unless some probabilities on the rows make every moment zero."""
        values = self._moments.expand(theta).values
        for start in (self._last, np.zeros(len(values)))[: 1 + self._last.any()]:
            try:
                found = search(lambda at: self._inner(values, at), start, ["λ"] * len(start), most=_INNER_EVALUATIONS)
            except NotFinite:
                continue
            if not found.failure:
                self._last = found.parameters
                return found.parameters, found.point
        return None

    def __call__(self, theta: Array, directions: Array | None) -> Point | None:
        moments, size = self._moments, len(theta) if directions is None else directions.shape[1]
        if (solved := self.multipliers(theta)) is None or (root := inverse_root(-solved[1].hessian)) is None:
            return None
        multipliers, inner = solved

        def columns(at: Expansion) -> list[Expr]:
            index, slopes, bends = _combined(at, multipliers)
            rho = carrier(self._method, index, moments.sample.nobs)
            pulls = [rho.bend * slope for slope in slopes]
            mixed = [
                rho.mass * slope + value * pull
                for value, row in zip(at.values, at.slopes, strict=True)
                for slope, pull in zip(row, pulls, strict=True)
            ]
            squares = (pull * slope for j, pull in enumerate(pulls) for slope in slopes[j:])
            own = [square + rho.mass * bend for square, bend in zip(squares, bends, strict=True)]
            return [rho.value, *(rho.mass * slope for slope in slopes), *mixed, *own]

        if (found := moments.sums(theta, directions, columns)) is None:
            return None
        gradient, mixed, own = np.split(found[1:], [size, size + moments.count * size])
        mixed = root @ mixed.reshape(moments.count, size)
        hessian = symmetric(own, size) - mixed.T @ mixed
        return Point(-found[0], gradient, hessian, np.square(mixed).sum(axis=0), inner.size)
