"""Small dense linear algebra that does not depend on the units of the columns."""

from __future__ import annotations

import numpy as np

from polars_econ.expr.tree import Array
from polars_econ.numerics.orthogonal import solve_upper

# Eigenvalues of a matrix with a unit diagonal, as shares of the largest:
_NO_VARIANCE = 1e-13  # this is rounding
_NOT_INVERTIBLE = 1e-11  # and the inverse of this would have few digits
_NO_DIRECTION = 1e-11  # a column's residual on those before it, as a share of its length


def transpose(matrix: Array) -> Array:
    return np.swapaxes(matrix, -1, -2)


def diagonal(matrix: Array) -> Array:
    return np.diagonal(matrix, axis1=-2, axis2=-1)


def apply(matrix: Array, vector: Array) -> Array:
    """matrix · vector, where both may have leading axes for groups."""
    return (matrix @ vector[..., None])[..., 0]


def scaled_eigen(matrix: Array) -> tuple[Array, Array, Array]:
    """Eigenvalues and eigenvectors of a symmetric matrix scaled to a unit diagonal, and that scale."""
    scale = np.sqrt(np.abs(diagonal(matrix)))
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(matrix / scale[..., None] / scale[..., None, :])
    return values, vectors, scale


def square_root(matrix: Array) -> Array:
    """R with R·R′ equal to the matrix. Directions with no variance, up to rounding, get exactly none."""
    values, vectors, scale = scaled_eigen(matrix)
    values = np.where(values > _NO_VARIANCE * values.max(axis=-1, keepdims=True, initial=0), values, 0.0)
    return scale[..., None] * vectors * np.sqrt(values)[..., None, :]


def whitener(matrix: Array, tolerance: float = _NOT_INVERTIBLE) -> Array:
    """W with W·matrix·W′ = I and one row for each unit of rank, so that W′W is a generalised inverse."""
    values, vectors, scale = scaled_eigen(matrix)
    kept = values > tolerance * values.max(initial=0)
    return (vectors[:, kept] / np.sqrt(values[kept])).T / scale


def generalised_inverse(matrix: Array) -> Array:
    """Of a positive semi-definite matrix, which may have leading axes for groups."""
    values, vectors, scale = scaled_eigen(matrix)
    is_kept = values > _NOT_INVERTIBLE * values.max(axis=-1, keepdims=True)
    vectors = vectors / scale[..., None]
    return (vectors / np.where(is_kept, values, np.inf)[..., None, :]) @ transpose(vectors)


def left_inverse(columns: Array) -> Array:
    """(A′A)⁻¹A′ for A of full column rank, without forming A′A."""
    orthogonal, upper = np.linalg.qr(columns)
    return solve_upper(upper, transpose(orthogonal))


def independent_columns(columns: Array, tolerance: float = _NO_DIRECTION, scales: Array | None = None) -> list[int]:
    """The columns that add a direction to those before them, judged against their own lengths or `scales`."""
    scales = np.linalg.norm(columns, axis=0) if scales is None else scales
    basis = np.zeros((len(columns), 0))
    kept = []
    for j, column in enumerate(columns.T):
        for _ in range(2):  # the second pass removes what rounding left of the first
            column = column - basis @ (basis.T @ column)
        if (length := np.linalg.norm(column)) > tolerance * scales[j]:
            basis = np.column_stack([basis, column / length])
            kept.append(j)
    return kept


def orthonormal(columns: Array) -> Array:
    """A basis for the span of the columns."""
    return np.linalg.qr(columns[:, independent_columns(columns)])[0]


def residual_of(columns: Array, on: Array) -> Array:
    """What least squares on the columns of `on` leaves of `columns`."""
    basis = orthonormal(on)
    return columns - basis @ (basis.T @ columns)
