"""Degrees of freedom for CR2: Satterthwaite's for one contrast, and Hotelling's T² approximation (HTZ) for several.

Both match the mean and variance that the covariance estimate has when the errors are independent and normal.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from polars_econ.expr.tree import Array
from polars_econ.numerics.matrices import transpose

_VALUES_AT_ONCE = 2_000_000
_HEAVY = 30.0  # a cluster whose spill has a squared length past this would swamp the digits of the others'


def matched_df(contrasts: Array, clusters: Iterable[tuple[Array, Array]]) -> Array:
    """η for each r × q matrix of `contrasts`, whose estimated covariance must have expectation I.

    `clusters` gives, in batches, the eigenvalues and eigenvectors of each cluster's r × r share of the hat matrix.
    With p = (I − A)^(−½)·c for a contrast c, cluster g's part of the estimate is the square of a normal variable, and
    the covariance of two such variables is p′A(I − A)p in one cluster and −(A·p)′(A·p) across two.
    """
    tests, size, count = contrasts.shape
    variance, squares = np.zeros(tests), np.zeros((tests, size * count, size * count))
    step = max(_VALUES_AT_ONCE // contrasts.size, 1)
    for all_values, all_vectors in clusters:
        for start in range(0, len(all_values), step):
            values, vectors = all_values[start : start + step], all_vectors[start : start + step]
            rotated, is_free = transpose(vectors) @ contrasts[:, None], values < 1
            own = transpose(rotated) @ (rotated * (values * is_free)[..., None])
            variance += _pair_terms(own).sum(axis=1)
            spill = vectors @ (rotated * (values / np.sqrt(np.where(is_free, 1 - values, np.inf)))[..., None])
            is_heavy = np.square(spill).sum(axis=(2, 3)).max(axis=0) > _HEAVY
            for chosen in (np.flatnonzero(~is_heavy), *np.flatnonzero(is_heavy)[:, None]):
                part = spill[:, chosen]
                flat = part.reshape(tests, len(chosen), size * count)
                added = transpose(flat) @ flat
                variance += 2 * _across(squares, added, count)
                if len(chosen) > 1:
                    variance += _across(added, added, count) - _pair_terms(transpose(part) @ part).sum(axis=1)
                squares += added
    return count * (count + 1) / np.where(variance > 0, variance, np.nan)


def _pair_terms(matrices: Array) -> Array:
    """tr(C)² + tr(C²), for symmetric C."""
    return np.trace(matrices, axis1=-2, axis2=-1) ** 2 + np.square(matrices).sum(axis=(-2, -1))


def _across(left: Array, right: Array, count: int) -> Array:
    """Σ tr(C)² + tr(C²) for C = B_g′B_h over two sets of clusters, from each set's Σ vec(B)·vec(B)′."""
    size = left.shape[-1] // count
    left, right = (matrix.reshape(-1, size, count, size, count) for matrix in (left, right))
    return np.einsum("kisjt,kisjt->k", left, right) + np.einsum("kisjt,kitjs->k", left, right)
