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
_COLLINEAR = 1e-14


def linear_parameters(evaluate: Evaluate, theta: Array, bounds: Bounds) -> Array:
    """Unbounded parameters in which the residual is jointly linear: moving one changes no curvature among them."""
    linear, here = np.zeros(len(theta), dtype=bool), evaluate(theta)
    if here is None:
        return linear
    for j in np.flatnonzero(np.isinf(bounds.lower) & np.isinf(bounds.upper)):
        moved, candidates = theta.copy(), linear.copy()
        moved[j] += theta[j] or 1.0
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
    own, across, rest = np.ix_(linear, linear), np.ix_(linear, ~linear), np.ix_(~linear, ~linear)
    visited: list[tuple[float, Array]] = []

    def profile(others: Array) -> Point | None:
        theta = np.zeros(len(start))
        theta[~linear] = others
        at_zero = evaluate(theta)
        if at_zero is None or not at_zero.is_finite:
            return None
        root = whitener(-at_zero.hessian[own], _COLLINEAR)
        theta[linear] = root.T @ (root @ at_zero.gradient[linear])
        point = evaluate(theta)
        if point is None or not point.is_finite:
            return None
        visited.append((point.value, theta))
        response = root @ point.hessian[across]
        hessian = point.hessian[rest] + response.T @ response
        gradient = point.gradient[~linear] + response.T @ (root @ point.gradient[linear])
        return Point(point.value, gradient, hessian, np.abs(np.diag(hessian)), point.size, point.unit)

    with np.errstate(all="ignore"):
        first = profile(start[~linear])
    if first is None or not first.is_finite:
        return None
    search(
        profile,
        start[~linear],
        np.array(names)[~linear].tolist(),
        Bounds(bounds.lower[~linear], bounds.upper[~linear]),
        tolerance=_CLOSE_ENOUGH,
        most=_MAX_EVALUATIONS,
    )
    return max(visited, key=lambda found: found[0])[1]
