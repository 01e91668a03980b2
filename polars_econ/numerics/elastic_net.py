"""The elastic net from a Gram matrix, solved exactly by moving terms in and out of an active set."""

from __future__ import annotations

import numpy as np

from polars_econ.errors import EconError
from polars_econ.expr.tree import Array

_ROUNDING = 1e-11  # of the largest entry of X′y: a gradient that passes the penalty by less does not count
# Added to a diagonal of about one. Collinear terms stay solvable: the step runs along their null direction to a zero.
_FLOOR = 1e-14


def penalty_path(gram: Array, cross: Array, penalties: Array, l1_ratio: float) -> Array:
    """For each penalty λ, the b that minimises b′·gram·b/2 − cross′b + λ·(l1_ratio·‖b‖₁ + (1 − l1_ratio)·‖b‖²/2).

    The Gram matrix has a diagonal of about one. Each solution starts from the last, so let the penalties fall.
    """
    if l1_ratio == 0:
        return _ridge_path(gram, cross, penalties)
    identity = np.eye(len(cross))
    coef = np.zeros(len(cross))
    path = []
    for penalty in penalties:
        ridge = penalty * (1 - l1_ratio) + _FLOOR
        coef = _lasso(gram + ridge * identity, cross, penalty * l1_ratio, start=coef)
        path.append(coef)
    return np.array(path)


def _ridge_path(gram: Array, cross: Array, penalties: Array) -> Array:
    values, vectors = np.linalg.eigh(gram)
    loadings = np.where(values > _FLOOR * len(values), vectors.T @ cross, 0.0)
    return (loadings / (np.maximum(values, _FLOOR) + penalties[:, None])) @ vectors.T


def _lasso(gram: Array, cross: Array, penalty: float, start: Array) -> Array:
    """Given the signs of the active terms the problem is linear. Each step solves it, then corrects one sign."""
    coef = start.copy()
    signs = np.sign(coef)
    noise = _ROUNDING * np.abs(cross).max()
    most_steps = 100 + 50 * len(cross)
    for _ in range(most_steps):
        active = np.flatnonzero(signs)
        target = np.linalg.solve(gram[np.ix_(active, active)], cross[active] - penalty * signs[active])

        # A term leaves if it would change sign: move only until the first one reaches zero.
        crossing = np.flatnonzero(target * signs[active] < 0)
        if len(crossing):
            current = coef[active]
            shares = current[crossing] / (current - target)[crossing]
            coef[active] = current + shares.min() * (target - current)
            leaving = active[crossing[shares.argmin()]]
            coef[leaving] = signs[leaving] = 0
            continue

        # A term enters if its gradient exceeds the penalty.
        coef[active] = target
        gradient = np.where(signs == 0, cross - gram @ coef, 0.0)
        entering = np.abs(gradient).argmax()
        if abs(gradient[entering]) <= penalty + noise:
            return coef
        signs[entering] = np.sign(gradient[entering])
    raise EconError("The lasso did not settle: its terms are too nearly collinear. Raise penalty=, or lower l1_ratio=.")
