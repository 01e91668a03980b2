"""Rank and a well-conditioned basis, from Gram matrices alone.

A Gram matrix squares the condition number. Where that would cost digits, the affected columns are replaced by their
residuals on the earlier ones and summed again, which is as accurate as a QR factorisation of the rows.
Every array may have leading axes, for groups fitted side by side.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polars_econ.errors import EconError
from polars_econ.expr.tree import Array

# A pivot is judged against the squares that cancelled to leave it.
_ACCURATE = 1e-4  # above this share it has about eleven digits
_RESOLVED = 1e-9  # below this share it may be nothing but the rounding of the sums
NOISE = 2e-13  # a residual this small, against the columns it came from, is rounding: the column is collinear
_RIDGE = 1e-10  # of each column's sum of squares
_MAX_PASSES = 8


class _Elimination(NamedTuple):
    """Gram–Schmidt on a Gram matrix: residuals = columns · `to_residuals`, and columns = residuals · `loadings`."""

    #: Each residual's sum of squares, and the sum of squares of the parts that cancelled to leave it.
    pivots: Array
    cancelled: Array
    loadings: Array
    to_residuals: Array


class Orthogonaliser:
    """Call `refine` with each new Gram matrix until it returns None.

    Then the original columns equal Q · `coordinates`, where Q = working columns · `to_basis` is orthonormal.
    Columns that are not `independent` of those before them have a zero column of Q.
    """

    coordinates: Array
    to_basis: Array
    #: The working columns that the last call of `refine` asked to have replaced.
    replaced: Array

    def __init__(self, squares: Array) -> None:
        """`squares`: each original column's sum of squares, before any effect is absorbed."""
        size = squares.shape[-1]
        self.independent = np.ones(squares.shape, dtype=bool)
        self._norms = np.sqrt(squares)
        self._identity = np.broadcast_to(np.eye(size), (*squares.shape, size))
        self._steps: list[Array] = []
        self._to_working = self._identity

    def refine(self, gram: Array, squares: Array) -> Array | None:
        """A matrix whose `replaced` columns give new working columns to sum, or None if the present ones will do."""
        elimination = self._eliminate(gram, squares, judges_rank=True)
        self.replaced = self.independent & (elimination.pivots <= _ACCURATE * elimination.cancelled)
        if self.replaced.any():
            return self._next_step(gram, squares)
        self._finish(elimination)
        return None

    def _next_step(self, gram: Array, squares: Array) -> Array:
        if len(self._steps) == _MAX_PASSES:
            raise EconError("The terms are too nearly collinear to separate. Centre them, or drop some.")
        # A ridge keeps the residuals' coefficients small, and with them the rounding error of computing them.
        ridge = self._identity * (_RIDGE * squares)[..., None]
        to_residuals = self._eliminate(gram + ridge, squares, judges_rank=False).to_residuals
        step = np.where(self.replaced[..., None, :], to_residuals, self._identity)
        self._steps.append(step)
        self._to_working = self._to_working @ step
        return step

    def _finish(self, elimination: _Elimination) -> None:
        lengths = np.sqrt(np.where(self.independent, elimination.pivots, 0.0))
        self.to_basis = elimination.to_residuals * _reciprocal(lengths)[..., None, :]
        self.coordinates = lengths[..., None] * elimination.loadings
        # Undoing the steps one by one, by substitution, keeps digits that the inverse of their product would lose.
        for step in reversed(self._steps):
            for j in range(step.shape[-1]):
                self.coordinates[..., j] -= (self.coordinates[..., :j] @ step[..., :j, j, None])[..., 0]

    def _eliminate(self, gram: Array, squares: Array, *, judges_rank: bool) -> _Elimination:
        """Gram–Schmidt in the order given. Only independent columns with a resolved pivot explain later ones."""
        remainder = gram.copy()
        loadings = self._identity.copy()
        to_residuals = self._identity.copy()
        cancelled = np.zeros(squares.shape)
        for j in range(gram.shape[-1]):
            so_far = slice(j + 1)
            later = slice(j + 1, None)
            pivot = remainder[..., j, j]
            to_residual = to_residuals[..., so_far, j]
            cancelled[..., j] = (to_residual * to_residual * squares[..., so_far]).sum(axis=-1)
            doubt = _RESOLVED * cancelled[..., j] if judges_rank else 0.0
            if judges_rank:
                self.independent[..., j] &= np.maximum(pivot, 0) + doubt > self._noise(to_residual) ** 2

            explains = self.independent[..., j] & (pivot > doubt)
            slopes = remainder[..., j, later] / np.where(explains, pivot, np.inf)[..., None]
            loadings[..., j, later] = slopes
            to_residuals[..., so_far, later] -= to_residual[..., None] * slopes[..., None, :]
            remainder[..., later, later] -= remainder[..., later, j, None] * slopes[..., None, :]
        return _Elimination(np.diagonal(remainder, axis1=-2, axis2=-1), cancelled, loadings, to_residuals)

    def _noise(self, combination: Array) -> Array:
        """The length that rounding of the original columns could give a combination of the first working ones."""
        of_originals = (self._to_working[..., : combination.shape[-1]] @ combination[..., None])[..., 0]
        return NOISE * (self._norms * np.abs(of_originals)).sum(axis=-1)


def _reciprocal(values: Array) -> Array:
    return 1 / np.where(values == 0, np.inf, values)


def solve_upper(matrix: Array, right: Array) -> Array:
    """Back substitution, which unlike a general solver does not mind the units. A zero pivot gives a zero row."""
    solution = np.zeros(right.shape)
    inverse_pivots = _reciprocal(np.diagonal(matrix, axis1=-2, axis2=-1))
    for j in reversed(range(matrix.shape[-1])):
        known = (matrix[..., j, None, j + 1 :] @ solution[..., j + 1 :, :])[..., 0, :]
        solution[..., j, :] = (right[..., j, :] - known) * inverse_pivots[..., j, None]
    return solution
