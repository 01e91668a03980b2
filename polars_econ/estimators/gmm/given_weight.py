"""A weight matrix that the user gives."""

from __future__ import annotations

from typing import Any

import numpy as np

from polars_econ.errors import EconError
from polars_econ.expr.tree import Array
from polars_econ.numerics.matrices import scaled_eigen, square_root

# Of the weight, once it has a unit diagonal.
_ASYMMETRY = 1e-8
_NEGATIVE_EIGENVALUE = -1e-10


def read_weight(weight: Any, count: int, each: str) -> Array:
    """R with R′R = `weight`, which must have `count` rows: one for `each`."""
    try:
        matrix = np.array(weight, dtype=float)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.shape != (count, count) or not np.isfinite(matrix).all():
        raise EconError(f"weight= must be a {count}×{count} matrix of finite numbers, one row for each {each}.")
    scale = np.sqrt(np.abs(np.diag(matrix)))
    is_asymmetric = (np.abs(matrix - matrix.T) > _ASYMMETRY * np.outer(scale, scale)).any()
    eigenvalues, _, _ = scaled_eigen(matrix)
    if is_asymmetric or eigenvalues[0] < _NEGATIVE_EIGENVALUE:
        raise EconError("weight= must be symmetric and positive semi-definite.")
    return square_root(matrix).T
