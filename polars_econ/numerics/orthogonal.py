"""Rank and a well-conditioned basis, from Gram matrices alone.

A Gram matrix squares the condition number. Where that would cost digits, the affected columns are replaced by their
residuals on the earlier ones and summed again, which is as accurate as a QR factorisation of the rows.
Every array may have leading axes, for groups fitted side by side.
"""

from __future__ import annotations

import numpy as np

from polars_econ.errors import EconError
from polars_econ.expr.tree import Array

# A pivot is judged against the squares that cancelled to leave it.
_ACCURATE = 1e-4  # above this share it has about eleven digits
_RESOLVED = 1e-9  # below this share it may be nothing but the rounding of the sums
NOISE = 2e-13  # a residual this small, against the columns it came from, is rounding: the column is collinear
_RIDGE = 1e-10
_MAX_PASSES = 8


class Orthogonaliser:
    """Call `refine` with each new Gram matrix until it returns None.

    Then the original columns equal Q · `coordinates`, where Q = working columns · `to_basis` is orthonormal.
    Columns that are not `independent` of those before them have a zero column of Q.
    """

    def __init__(self, squares: Array) -> None:
        """`squares`: each original column's sum of squares, before any effect is absorbed."""
        self._norms = np.sqrt(squares)
        self._identity = np.broadcast_to(np.eye(squares.shape[-1]), (*squares.shape, squares.shape[-1]))
        self._steps: list[Array] = []
        self._transform = self._identity
        self.independent = np.ones(squares.shape, dtype=bool)

    def refine(self, gram: Array, squares: Array) -> Array | None:
        """A matrix whose `replaced` columns give new working columns to sum, or None if the present ones will do."""
        pivots, loadings, residuals, cancelled = self._eliminate(gram, squares)
        self.replaced = self.independent & (pivots <= _ACCURATE * cancelled)
        if self.replaced.any():
            if len(self._steps) == _MAX_PASSES:
                raise EconError("The terms are too nearly collinear to separate. Centre them, or drop some.")
            # A ridge keeps the residuals' coefficients small, and with them the rounding error of computing them.
            residuals = self._eliminate(gram + self._identity * (_RIDGE * squares)[..., None], squares, judge=False)[2]
            self._steps.append(np.where(self.replaced[..., None, :], residuals, self._identity))
            self._transform = self._transform @ self._steps[-1]
            return self._steps[-1]
        lengths = np.sqrt(np.where(self.independent, pivots, 0.0))
        self.to_basis = residuals * _reciprocal(lengths)[..., None, :]
        self.coordinates = lengths[..., None] * loadings
        # Undoing the steps one by one, by substitution, keeps digits that the inverse of their product would lose.
        for step in reversed(self._steps):
            for j in range(step.shape[-1]):
                self.coordinates[..., j] -= (self.coordinates[..., :j] @ step[..., :j, j, None])[..., 0]
        return None

    def _eliminate(self, gram: Array, squares: Array, judge: bool = True) -> tuple[Array, Array, Array, Array]:
        """Gram–Schmidt in the order given. Only independent columns with a resolved pivot explain later ones."""
        rest, loadings, residuals = gram.copy(), self._identity.copy(), self._identity.copy()
        cancelled = np.zeros(squares.shape)
        for j in range(gram.shape[-1]):
            pivot, own, later = rest[..., j, j], residuals[..., : j + 1, j], slice(j + 1, None)
            cancelled[..., j] = (own * own * squares[..., : j + 1]).sum(axis=-1)
            doubt = _RESOLVED * cancelled[..., j] * judge
            if judge:
                original = (self._transform[..., : j + 1] @ own[..., None])[..., 0]
                noise = NOISE * (self._norms * np.abs(original)).sum(axis=-1)
                self.independent[..., j] &= np.maximum(pivot, 0) + doubt > noise**2
            row = rest[..., j, later] / np.where(self.independent[..., j] & (pivot > doubt), pivot, np.inf)[..., None]
            loadings[..., j, later] = row
            residuals[..., : j + 1, later] -= own[..., None] * row[..., None, :]
            rest[..., later, later] -= rest[..., later, j, None] * row[..., None, :]
        return np.diagonal(rest, axis1=-2, axis2=-1), loadings, residuals, cancelled


def _reciprocal(values: Array) -> Array:
    return 1 / np.where(values == 0, np.inf, values)


def solve_upper(matrix: Array, right: Array) -> Array:
    """Back substitution, which unlike a general solver does not mind the units. A zero pivot gives a zero row."""
    solution = np.zeros(right.shape)
    pivots = _reciprocal(np.diagonal(matrix, axis1=-2, axis2=-1))
    for j in reversed(range(matrix.shape[-1])):
        known = (matrix[..., j, None, j + 1 :] @ solution[..., j + 1 :, :])[..., 0, :]
        solution[..., j, :] = (right[..., j, :] - known) * pivots[..., j, None]
    return solution
