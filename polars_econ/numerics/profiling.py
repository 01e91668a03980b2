"""Variable projection: least squares with the parameters that enter linearly solved for at every step.

In a·exp(b·x) with x far from zero, a and b trade off along a curved valley that Newton steps only crawl along.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from polars_econ.expr.tree import Array
from polars_econ.numerics.matrices import whitener
from polars_econ.numerics.optimise import Bounds, Evaluate, Point, search

_CLOSE_ENOUGH = 1e-3  # in standard errors: the search in all the parameters finishes
_MAX_EVALUATIONS = 100
_SAME_CURVATURE = 1e-6  # relative, with room for numerical derivatives
_COLLINEAR = 1e-14  # of the greatest eigenvalue of the scaled curvature


def linear_parameters(evaluate: Evaluate, theta: Array, bounds: Bounds) -> Array:
    """Unbounded parameters in which the residual is jointly linear: moving one changes no curvature among them."""
    linear = np.zeros(len(theta), dtype=bool)
    here = evaluate(theta)
    if here is None:
        return linear
    for j in np.flatnonzero(np.isinf(bounds.lower) & np.isinf(bounds.upper)):
        moved = theta.copy()
        moved[j] += theta[j] or 1.0
        candidates = linear.copy()
        candidates[j] = True
        if (there := evaluate(moved)) is None or not here.spread[j] > 0:
            continue
        if np.allclose(there.spread[candidates], here.spread[candidates], rtol=_SAME_CURVATURE, atol=0):
            linear = candidates
    return linear


def profiled_start(evaluate: Evaluate, start: Array, names: Sequence[str], bounds: Bounds) -> Array | None:
    """The best point of a search in the nonlinear parameters alone. None unless there are some of each kind."""
    linear = linear_parameters(evaluate, start, bounds)
    if linear.all() or not linear.any():
        return None
    nonlinear = ~linear
    visited: list[tuple[float, Array]] = []

    def profile(others: Array) -> Point | None:
        """The function of the nonlinear parameters, with the linear ones at their best."""
        theta = np.zeros(len(start))
        theta[nonlinear] = others
        at_zero = evaluate(theta)
        if at_zero is None or not at_zero.is_finite:
            return None
        root = whitener(-at_zero.hessian[np.ix_(linear, linear)], _COLLINEAR)
        theta[linear] = root.T @ (root @ at_zero.gradient[linear])
        point = evaluate(theta)
        if point is None or not point.is_finite:
            return None
        visited.append((point.value, theta))
        response = root @ point.hessian[np.ix_(linear, nonlinear)]
        hessian = point.hessian[np.ix_(nonlinear, nonlinear)] + response.T @ response
        gradient = point.gradient[nonlinear] + response.T @ (root @ point.gradient[linear])
        return Point(point.value, gradient, hessian, np.abs(np.diag(hessian)), point.size, point.unit)

    with np.errstate(all="ignore"):
        first = profile(start[nonlinear])
    if first is None or not first.is_finite:
        return None
    search(
        profile,
        start[nonlinear],
        np.array(names)[nonlinear].tolist(),
        Bounds(bounds.lower[nonlinear], bounds.upper[nonlinear]),
        tolerance=_CLOSE_ENOUGH,
        most=_MAX_EVALUATIONS,
    )
    return max(visited, key=lambda visit: visit[0])[1]
