"""Bread · meat · bread′ and its factors, as a root. Every function takes a leading axis for groups."""

from __future__ import annotations

from typing import Any

import numpy as np

from polars_econ.errors import warn
from polars_econ.expr.tree import Array
from polars_econ.numerics.matrices import diagonal, scaled_eigen, square_root, transpose

#: A negative eigenvalue smaller than this, in a matrix scaled to a unit diagonal, is rounding.
_EIGENVALUE_ROUNDING = 1e-10


def sandwich(bread: Array, meat: Array, indefinite_from: str | None = None) -> Array:
    """A root of bread · meat · bread′.

    A meat that need not be positive semi-definite says what it is `indefinite_from`. Negative eigenvalues of the
    covariance are then set to zero, with a warning that names this cause.
    """
    root = bread @ square_root(meat)
    if indefinite_from is None or not root.size:
        return root
    has_indefinite_meat = _is_indefinite(meat)
    if not has_indefinite_meat.any():
        return root

    matrix = bread @ meat @ transpose(bread)
    needs_clipping = has_indefinite_meat & _is_indefinite(matrix)
    if needs_clipping.any():
        warn(
            f"The covariance from {indefinite_from} is not positive semi-definite, so its negative eigenvalues were "
            "set to zero. Treat these errors with caution."
        )
        for group in np.ndindex(needs_clipping.shape):
            if needs_clipping[group]:
                matrix[group] = _clipped(matrix[group])
    return square_root(np.where(has_indefinite_meat[..., None, None], matrix, root @ transpose(root)))


def _is_indefinite(matrix: Array) -> Array:
    least_eigenvalue = scaled_eigen(matrix)[0].min(axis=-1)
    return (least_eigenvalue < -_EIGENVALUE_ROUNDING) | (diagonal(matrix) < 0).any(axis=-1)


def _clipped(matrix: Array) -> Array:
    """Terms in large units have tiny variances. Only QR iteration, from the largest down, keeps their digits."""
    from scipy.linalg import eigh

    order = np.argsort(-np.abs(np.diag(matrix)))
    values, vectors = eigh(matrix[np.ix_(order, order)], driver="ev")
    vectors = vectors[np.argsort(order)]
    return (vectors * np.maximum(values, 0)) @ vectors.T


def scaled(root: Array, factor: Any) -> Array:
    """A root of `factor` times the matrix."""
    return root * np.sqrt(factor)[..., None, None]


def ratio(numerator: Any, denominator: Any) -> Array:
    """NaN where the denominator is not positive: one of several groups may have nothing to estimate from."""
    return numerator / np.where(np.asarray(denominator) > 0, denominator, np.nan)
