"""What GMM maximises, with a fixed weight or a continuously updated one, with exact gradients and Hessians.

Continuous updating is a saddle point, min over θ of max over λ of F(θ, λ), as are the estimators of `tilting.py`. At
the inner maximum the gradient in θ is F_θ, and the Hessian is F_θθ − F_θλ·F_λλ⁻¹·F_λθ.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polars_econ.aggregate.totals import symmetric
from polars_econ.covariance.kinds import Vcov
from polars_econ.estimators.gmm.moments import Moments, all_slopes, direction_count, meat, meat_against
from polars_econ.estimators.gmm.steps import inverse_root
from polars_econ.expr.row_functions import Expansion
from polars_econ.expr.tree import ZERO, Array, Expr, dot, lit
from polars_econ.numerics.optimise import Point, squares_point
from polars_econ.sample.sample import Sample


class Index(NamedTuple):
    """A row's v = λ′g, and its derivatives in θ."""

    value: Expr
    slopes: list[Expr]
    #: The upper triangle.
    hessian: list[Expr]

    @staticmethod
    def of(at: Expansion, multipliers: Array) -> Index:
        return Index(
            value=dot(at.values, multipliers),
            slopes=[dot(column, multipliers) for column in zip(*at.slopes, strict=True)],
            hessian=at.curvature(list(map(lit, multipliers))),
        )


def fixed_weight(moments: Moments, root: Array, theta: Array, directions: Array | None) -> Point | None:
    """−|root · Σg|²/2."""
    sums = moments.sums(theta, directions)
    if sums is None:
        return None
    residual = root @ sums.moments
    jacobian = root @ sums.jacobian
    multipliers = root.T @ residual
    squares = float(residual @ residual)
    variances = np.square(root).sum(axis=0) * sums.squares
    return squares_point(
        squares=squares,
        gradient=-jacobian.T @ residual,
        information=jacobian.T @ jacobian,
        bend=np.tensordot(multipliers, sums.hessians, 1),
        size=squares + np.abs(multipliers) @ np.sqrt(sums.squares),
        unit=variances[variances > 0].min() if variances.any() else 0.0,
    )


def continuously_updated(moments: Moments, kind: Vcov, theta: Array, directions: Array | None) -> Point | None:
    """−J/2 for J = g′S(θ)⁻¹g. Here F = λ′g − λ′Sλ/2, and λ′Sλ is the variance of the summed index."""
    sample = moments.sample
    count = moments.count
    size = direction_count(theta, directions)
    sums = moments.sums(theta, directions)
    if sums is None:
        return None
    at = moments.expand(theta, directions)
    root = inverse_root(meat(sample, kind, at.values))
    if len(root) < count:
        return None
    multipliers = root.T @ root @ sums.moments
    statistic = multipliers @ sums.moments

    # The derivatives of S are covariances among g, v and their derivatives.
    index = Index.of(at, multipliers)
    with_slopes = meat(sample, kind, [*at.values, *index.slopes])[:, count:]
    moments_with_slopes, slopes_with_slopes = np.split(with_slopes, [count])
    with_index = _sparse_meat_against(sample, kind, [*all_slopes(at), *index.hessian], index.value)
    jacobian_with_index, hessian_with_index = np.split(with_index, [count * size])

    adjusted_jacobian = sums.jacobian - jacobian_with_index.reshape(count, size)
    f_theta = multipliers @ adjusted_jacobian
    f_theta_theta = (
        np.tensordot(multipliers, sums.hessians, 1) - symmetric(hessian_with_index, size) - slopes_with_slopes
    )
    f_lambda_theta = root @ (adjusted_jacobian - moments_with_slopes)  # whitened, since −F_λλ = S
    return Point(
        value=-statistic / 2,
        gradient=-f_theta,
        hessian=-(f_theta_theta + f_lambda_theta.T @ f_lambda_theta),
        spread=np.square(root @ sums.jacobian).sum(axis=0),
        size=statistic + np.abs(multipliers) @ np.sqrt(sums.squares),
    )


def _sparse_meat_against(sample: Sample, kind: Vcov, columns: Sequence[Expr], other: Expr) -> Array:
    """`meat_against`, without summing the columns that are zero, as most second derivatives are."""
    covariances = np.zeros(len(columns))
    if used := [j for j, column in enumerate(columns) if column is not ZERO]:
        covariances[used] = meat_against(sample, kind, [columns[j] for j in used], other)
    return covariances
