"""Degrees of freedom for CR2: Satterthwaite's for one contrast, and Hotelling's T² approximation (HTZ) for several.

Both match the mean and variance that the covariance estimate has when the errors are independent and normal.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from polars_econ.expr.tree import Array
from polars_econ.numerics.matrices import transpose

_VALUES_AT_ONCE = 2_000_000
#: A cluster whose spill has a squared length past this, for contrasts of unit variance, swamps the others' digits.
_HEAVY = 30.0


class Spectra(NamedTuple):
    """The eigenvalues and eigenvectors of some clusters' r × r shares A of the hat matrix."""

    values: Array
    vectors: Array


def matched_df(contrasts: Array, clusters: Iterable[Spectra]) -> Array:
    """η for each r × q matrix of `contrasts`, whose estimated covariance must have expectation I.

    With p = (I − A)^(−½)·c for a contrast c, cluster g's part of the estimate is the square of a normal variable, and
    the covariance of two such variables is p′A(I − A)p in one cluster and −(A·p)′(A·p) across two. A·p is the
    cluster's spill.
    """
    tests, r, q = contrasts.shape
    variance = np.zeros(tests)
    earlier_squares = np.zeros((tests, r * q, r * q))
    for values, vectors in _in_batches(clusters, size=max(_VALUES_AT_ONCE // contrasts.size, 1)):
        rotated = transpose(vectors) @ contrasts[:, None]
        has_residual = values < 1
        within = transpose(rotated) @ (rotated * (values * has_residual)[..., None])
        variance += _pair_terms(within).sum(axis=1)

        spill_scale = values / np.sqrt(np.where(has_residual, 1 - values, np.inf))
        for spills in _heavy_ones_apart(vectors @ (rotated * spill_scale[..., None])):
            clusters_here = spills.shape[1]
            flat = spills.reshape(tests, clusters_here, r * q)
            squares = transpose(flat) @ flat
            variance += 2 * _across(earlier_squares, squares, q)
            if clusters_here > 1:  # all pairs among them, less each with itself
                variance += _across(squares, squares, q) - _pair_terms(transpose(spills) @ spills).sum(axis=1)
            earlier_squares += squares
    return q * (q + 1) / np.where(variance > 0, variance, np.nan)


def _in_batches(clusters: Iterable[Spectra], size: int) -> Iterator[Spectra]:
    for values, vectors in clusters:
        for start in range(0, len(values), size):
            yield Spectra(values[start : start + size], vectors[start : start + size])


def _heavy_ones_apart(spills: Array) -> Iterator[Array]:
    """The light clusters together, and then each heavy one alone. The axes are test, cluster, r and q."""
    is_heavy = np.square(spills).sum(axis=(2, 3)).max(axis=0) > _HEAVY
    yield spills[:, ~is_heavy]
    for cluster in np.flatnonzero(is_heavy):
        yield spills[:, [cluster]]


def _pair_terms(matrices: Array) -> Array:
    """tr(C)² + tr(C²), for symmetric C."""
    return np.trace(matrices, axis1=-2, axis2=-1) ** 2 + np.square(matrices).sum(axis=(-2, -1))


def _across(left: Array, right: Array, q: int) -> Array:
    """Σ tr(C)² + tr(C²) for C = B_g′B_h over two sets of clusters, from each set's Σ vec(B)·vec(B)′."""
    r = left.shape[-1] // q
    left = left.reshape(-1, r, q, r, q)
    right = right.reshape(-1, r, q, r, q)
    return np.einsum("kisjt,kisjt->k", left, right) + np.einsum("kisjt,kitjs->k", left, right)
