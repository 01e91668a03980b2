"""The exact minimum of the check loss over a bounded band of rows, as a linear programme."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polars_econ.expr.tree import Array

_ROUNDING = 2e-13  # of Σ|θ|
_SAME_VERTEX = 1e3  # in roundings
_FLAT = 1e-12  # of the greatest eigenvalue of the band's Gram matrix
_SKEW = 1e-2  # of a column's size: an irregular part of the tilt, so that no edge is level under it
# Shares of a typical row's weight.
_TILT = 1e-7  # enough to choose among equal minima, and too little to leave them
_AT_BOUND = 1e-8
_WELL_INSIDE = 1e3 * _TILT
# In typical residuals.
_FAR = 1e7  # a residual counts by its sign alone, so one this far out may be moved in
_BASIC = 1e-13
_SOLVER_ERROR = 1e-9
_ROUNDS = 5
_SOLVER = {"presolve": False, "primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class Band(NamedTuple):
    """Rows whose columns are of about unit size. The loss is Σ weights · ρ(y − x′θ) − pull′θ."""

    x: Array
    y: Array
    weights: Array
    pull: Array


class Vertex(NamedTuple):
    theta: Array
    is_unique: bool


def rounding(theta: Array) -> float:
    """A residual below this, on a row of unit size, is zero."""
    return _ROUNDING * float(np.abs(theta).sum())


def minimise(band: Band, q: float, start: Array) -> Vertex | None:
    """None if the loss has no minimum. Of several minima it gives the one with the lowest mean fit."""
    tilt = np.average(band.x, axis=0, weights=band.weights) + _SKEW * np.sin(np.arange(1, len(start) + 1))
    # Along a direction that moves no row, any tilt would leave the loss without a minimum.
    products = band.x.T @ band.x
    tilt = _TILT * (products @ np.linalg.lstsq(products, tilt, _FLAT)[0])
    lowest = _tilted_minimum(band, q, start, tilt)
    if lowest is None or lowest.is_unique:
        return lowest
    highest = _tilted_minimum(band, q, lowest.theta, -tilt)
    is_unique = highest is None or np.abs(highest.theta - lowest.theta).sum() <= _SAME_VERTEX * rounding(lowest.theta)
    return Vertex(lowest.theta, bool(is_unique))


def _tilted_minimum(band: Band, q: float, theta: Array, tilt: Array) -> Vertex | None:
    """A minimum, marked as unique if its dual values prove that. Each round centres the solver on the last."""
    from scipy.optimize import linprog

    typical_weight = np.median(band.weights)
    weights = band.weights / typical_weight
    bounds = np.column_stack([(q - 1) * weights, q * weights])
    balance = tilt - band.pull / typical_weight
    row_sizes = np.sqrt(1 + np.square(band.x).mean(axis=1))
    for _ in range(_ROUNDS):
        residuals = band.y - band.x @ theta
        is_off = np.abs(residuals) > rounding(theta) * row_sizes
        scale = float(np.median(np.abs(residuals[is_off]))) if is_off.any() else 1.0
        costs = np.clip(np.where(is_off, residuals, 0.0) / scale, -_FAR, _FAR)
        dual = linprog(-costs, A_eq=band.x.T, b_eq=balance, bounds=bounds, method="highs-ds", options=_SOLVER)  # type: ignore[call-overload]
        if not dual.success:
            return None

        is_basic = (np.abs(dual.lower.marginals + dual.upper.marginals) <= _BASIC) & (np.abs(costs) < _FAR)
        theta = _through(band, is_basic, theta - scale * dual.eqlin.marginals)
        theta = _through(band, np.abs(band.y - band.x @ theta) <= rounding(theta) * row_sizes, theta)

        # Complementary slackness: a row off the plane must have its dual value at the bound on its own side.
        residuals = band.y - band.x @ theta
        slack = 10 * rounding(theta) * row_sizes + _SOLVER_ERROR * min(scale, np.abs(theta).sum())
        from_lower, from_upper = np.abs(dual.x[:, None] - bounds).T
        is_wrong = ((residuals < -slack) & (from_lower > _AT_BOUND)) | ((residuals > slack) & (from_upper > _AT_BOUND))
        if not is_wrong.any():
            inside = np.count_nonzero(np.minimum(from_lower, from_upper) > _WELL_INSIDE)
            return Vertex(theta, is_unique=bool(inside >= len(theta)))
    return None


def _through(band: Band, rows: Array, theta: Array) -> Array:
    """The plane through these rows, to full precision; the nearest to `theta` if they do not fix one."""
    x = band.x[rows]
    y = band.y[rows]
    if not len(y):
        return theta
    exact, _, rank, _ = np.linalg.lstsq(x, y)
    theta = exact if rank == len(theta) else theta
    return theta + np.linalg.lstsq(x, y - x @ theta)[0]
