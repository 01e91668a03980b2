"""A better start for least squares, with the parameters that enter linearly solved for at every step.

In a·exp(b·x) with x far from zero, a and b trade off along a curved valley that Newton steps only crawl along.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from polars_econ.algebra.expr import Array
from polars_econ.algebra.optimise import Point, search

Evaluate = Callable[[Array], Point | None]


def profiled_start(evaluate: Evaluate, start: Array, names: Sequence[str]) -> Array | None:
    """None unless some parameters enter linearly and some do not."""
    linear = np.array([_is_linear(evaluate, start, j) for j in range(len(start))])
    if linear.all() or not linear.any():
        return None
    own, across, rest = np.ix_(linear, linear), np.ix_(linear, ~linear), np.ix_(~linear, ~linear)
    best: list[tuple[float, Array]] = []

    def profile(others: Array) -> Point | None:
        theta = np.zeros(len(start))
        theta[~linear] = others
        at_zero = evaluate(theta)
        if at_zero is None or not at_zero.is_finite:
            return None
        theta[linear] = np.linalg.solve(-at_zero.hessian[own], at_zero.gradient[linear])
        point = evaluate(theta)
        if point is None or not point.is_finite:
            return None
        best.append((point.value, theta))
        response = np.linalg.solve(point.hessian[own], point.hessian[across])
        hessian = point.hessian[rest] - point.hessian[across].T @ response
        gradient = point.gradient[~linear] - response.T @ point.gradient[linear]
        return Point(point.value, gradient, hessian, np.abs(np.diag(hessian)), point.size, point.unit)

    try:
        if profile(start[~linear]):
            search(profile, start[~linear], np.array(names)[~linear].tolist(), tolerance=1e-3, most=50)
    except np.linalg.LinAlgError:
        return None
    return max(best, key=lambda found: found[0])[1] if best else None


def _is_linear(evaluate: Evaluate, start: Array, j: int) -> bool:
    """The sum of squares has the same curvature everywhere along such a parameter."""
    here, there = evaluate(start), evaluate(start + (1 + abs(start[j])) * np.eye(len(start))[j])
    if here is None or there is None:
        return False
    return bool(here.hessian[j, j] < 0 and np.isclose(here.hessian[j, j], there.hessian[j, j], rtol=1e-9, atol=0))
