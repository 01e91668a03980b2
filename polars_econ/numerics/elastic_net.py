"""The elastic net from a Gram matrix, solved exactly by moving terms in and out of an active set."""

from __future__ import annotations

import numpy as np

from polars_econ.errors import EconError
from polars_econ.expr.tree import Array

_ROUNDING = 1e-11
_FLOOR = 1e-14  # keeps a set of collinear terms solvable: the step then runs along their null direction to a zero


def penalty_path(gram: Array, pull: Array, penalties: Array, l1_ratio: float) -> Array:
    """For each penalty λ, the b that minimises b′·gram·b/2 − pull′b + λ·(l1_ratio·‖b‖₁ + (1 − l1_ratio)·‖b‖²/2).

    The Gram matrix has a diagonal of about one. Each solution starts from the last, so let the penalties fall.
    """
    if l1_ratio == 0:
        values, vectors = np.linalg.eigh(gram)
        loadings = np.where(values > _FLOOR * len(values), vectors.T @ pull, 0.0)
        return (loadings / (np.maximum(values, _FLOOR) + penalties[:, None])) @ vectors.T
    path, coef, identity = [], np.zeros(len(pull)), np.eye(len(pull))
    for penalty in penalties:
        coef = _lasso(gram + (penalty * (1 - l1_ratio) + _FLOOR) * identity, pull, penalty * l1_ratio, coef.copy())
        path.append(coef)
    return np.array(path)


def _lasso(gram: Array, pull: Array, penalty: float, coef: Array) -> Array:
    signs, noise = np.sign(coef), _ROUNDING * np.abs(pull).max()
    for _ in range(100 + 50 * len(pull)):
        active = np.flatnonzero(signs)
        target = np.linalg.solve(gram[np.ix_(active, active)], pull[active] - penalty * signs[active])
        crossing = np.flatnonzero(target * signs[active] < 0)
        if len(crossing):
            now = coef[active]
            shares = now[crossing] / (now - target)[crossing]
            coef[active] = now + shares.min() * (target - now)
            first = active[crossing[shares.argmin()]]
            coef[first] = signs[first] = 0
            continue
        coef[active] = target
        slopes = np.where(signs == 0, pull - gram @ coef, 0.0)
        steepest = np.abs(slopes).argmax()
        if abs(slopes[steepest]) <= penalty + noise:
            return coef
        signs[steepest] = np.sign(slopes[steepest])
    raise EconError("The lasso did not settle: its terms are too nearly collinear. Raise penalty=, or lower l1_ratio=.")
