"""The exact minimum of the check loss over a bounded band of rows, as a linear programme."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polars_econ.expr.tree import Array

_ROUNDING = 2e-13
_TILT = 1e-7  # of one row's weight: enough to choose among equal minima, and too little to leave them
_FAR = 1e7  # a residual counts by its sign alone, so one this far out may be moved in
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
    tilt = np.average(band.x, axis=0, weights=band.weights) + 1e-2 * np.sin(np.arange(1, len(start) + 1))
    # Along a direction that moves no row, any tilt would leave the loss without a minimum.
    products = band.x.T @ band.x
    tilt = products @ np.linalg.lstsq(products, tilt, 1e-12)[0]
    found = _settled(band, q, start, _TILT * tilt)
    if found is None:
        return None
    theta, is_firm = found
    other = None if is_firm else _settled(band, q, theta, -_TILT * tilt)
    return Vertex(theta, other is None or np.abs(other[0] - theta).sum() <= 1e3 * rounding(theta))


def _settled(band: Band, q: float, theta: Array, tilt: Array) -> tuple[Array, bool] | None:
    """A minimum, and whether its dual values prove it the only one. Each round centres the solver on the last."""
    from scipy.optimize import linprog

    unit = np.median(band.weights)
    x, weights, sizes = band.x, band.weights / unit, np.sqrt(1 + np.square(band.x).mean(axis=1))
    bounds = np.column_stack([(q - 1) * weights, q * weights])
    for _ in range(_ROUNDS):
        residuals = band.y - x @ theta
        off = np.abs(residuals) > rounding(theta) * sizes
        scale = float(np.median(np.abs(residuals[off]))) if off.any() else 1.0
        costs = np.clip(residuals * off / scale, -_FAR, _FAR)
        dual = linprog(-costs, None, None, x.T, tilt - band.pull / unit, bounds, "highs-ds", options=_SOLVER)  # type: ignore[call-overload]
        if not dual.success:
            return None
        step = -dual.eqlin.marginals
        theta = theta + scale * step
        basic = (np.abs(dual.lower.marginals + dual.upper.marginals) <= 1e-13) & (np.abs(costs) < _FAR)
        theta = _through(band, basic, theta)
        theta = _through(band, np.abs(band.y - x @ theta) <= rounding(theta) * sizes, theta)
        residuals, slack = band.y - x @ theta, 10 * rounding(theta) * sizes + 1e-9 * min(scale, np.abs(theta).sum())
        room = np.abs(dual.x[:, None] - bounds)
        if not ((residuals < -slack) & (room[:, 0] > 1e-8) | (residuals > slack) & (room[:, 1] > 1e-8)).any():
            return theta, int(np.count_nonzero(room.min(axis=1) > 1e3 * _TILT)) >= len(theta)
    return None


def _through(band: Band, rows: Array, theta: Array) -> Array:
    """The plane through these rows, to full precision; the nearest to `theta` if they do not fix one."""
    x, y = band.x[rows], band.y[rows]
    if not len(y):
        return theta
    exact, _, rank, _ = np.linalg.lstsq(x, y)
    theta = exact if rank == len(theta) else theta
    return theta + np.linalg.lstsq(x, y - x @ theta)[0]
