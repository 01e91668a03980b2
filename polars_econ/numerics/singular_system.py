"""The reduced system with varying slopes, whose null space is not known.

Rounding along an unknown null vector cannot be removed, and conjugate gradients would chase it. So each round solves
with a tiny ridge, which is positive definite, and the next round corrects for that.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from polars_econ.errors import EconError
from polars_econ.expr.tree import Array
from polars_econ.numerics.reduced_system import SparseSystem

_RIDGE = 1e-11  # of each unknown's weight, and above the rounding of the matrix
# The squared residual that ends the iteration, as a share of a column's sum of squares
_OF_DEMEANED = 1e-21
_OF_RAW = 1e-28
_FACTORISE_AFTER = 60
_MAX_ITERATIONS = 20_000
_MAX_ROUNDS = 20


class SingularSystem(SparseSystem):
    """`solve` needs no connected sets, and ignores its `labels`."""

    def _iterate(self, solution: Array, residual: Array, within: Array, squares: Array, labels: Array) -> None:
        allowed = np.maximum(_OF_DEMEANED * within, _OF_RAW * squares)
        if solution.any():
            residual -= self._times(solution)
        for _ in range(_MAX_ROUNDS):
            step = self._with_ridge(residual.copy(), allowed)
            if not step.any():
                return
            solution += step
            residual -= self._times(step)
        raise _not_converged()

    def _with_ridge(self, residual: Array, allowed: Array) -> Array:
        """The solution for this right-hand side, by preconditioned conjugate gradients. Zero if it is small already."""
        ridge = np.concatenate([np.zeros(len(self._head)), _RIDGE * self._weights])
        solution = np.zeros(residual.shape)
        direction = np.zeros(residual.shape)
        previous = np.full(len(residual), np.inf)
        precondition: Callable[[Array], Array] | None = None
        for iteration in range(_MAX_ITERATIONS):
            step = self._diagonal_step(residual)
            active = np.vecdot(residual, step) > allowed
            if not active.any() or self._is_stopped:
                return solution
            if iteration == _FACTORISE_AFTER and (precondition := self._shared_factorisation()):
                previous = np.full_like(previous, np.inf)
            step = precondition(residual) if precondition else step
            progress = np.vecdot(residual, step)
            direction = np.where(active[:, None], step + direction * (progress / previous)[:, None], 0.0)
            image = self._times(direction) + ridge * direction
            curvature = np.vecdot(direction, image)
            if not (curvature[active] > 0).all():
                break
            length = np.divide(progress, curvature, out=np.zeros_like(progress), where=active)[:, None]
            solution += direction * length
            residual -= image * length
            previous = np.where(active, progress, np.inf)
        raise _not_converged()


def _not_converged() -> EconError:
    return EconError(
        "The absorbed effects and slopes did not converge: their levels are too weakly connected, or the weights too "
        "uneven. Fit the largest well-connected set of levels, or absorb fewer slopes."
    )
