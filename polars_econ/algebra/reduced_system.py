"""Solve for the smaller absorbed effects once the largest has been eliminated.

The matrix is the Schur complement S = A − C′N⁻¹C. It is singular, and any solution gives the same residuals.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from polars_econ.algebra.expr import Array
from polars_econ.errors import EconError

_NULL_EIGENVALUE = 1e-9  # against a unit diagonal of A; long sums leave errors near 1e-11
_ROUNDING = 1e-28  # of a column's raw sum of squares: the right-hand side is no more exact than this
_TOLERANCE_FORMED, _TOLERANCE_IMPLICIT = 1e-11, 1e-8  # the second costs a sweep over every cell for each digit
_FACTORISE_AFTER = 60
_SHARED_FROM = 100_000  # entries, for a product to be worth dividing among threads
_MAX_ITERATIONS = 20_000


def pseudo_inverse(matrix: Array, weights: Array, pinned: Array, full_rank: bool) -> tuple[Array, int]:
    """A generalised inverse with the `pinned` unknowns at zero, and the rank. `weights` is the diagonal of A."""
    free = np.ix_(~pinned, ~pinned)
    scale = 1 / np.sqrt(weights[~pinned])
    scaled, inverse = matrix[free] * scale * scale[:, None], np.zeros(matrix.shape)
    if full_rank:
        try:
            inverse[free] = np.linalg.inv(scaled) * scale * scale[:, None]
            return inverse, len(scale)
        except np.linalg.LinAlgError:
            pass  # a link between levels has negligible weight
    values, vectors = np.linalg.eigh(scaled)
    kept = values > _NULL_EIGENVALUE
    root = vectors[:, kept] / np.sqrt(values[kept]) * scale[:, None]
    inverse[free] = root @ root.T
    return inverse, int(kept.sum())


def serial_blas() -> AbstractContextManager[Any]:
    """After a thin product BLAS's idle threads spin for a while, which takes cores from our own."""
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def row_blocks(matrix: Any, count: int) -> list[Any]:
    """A CSR matrix as at most `count` blocks of consecutive rows."""
    edges = np.unique(np.linspace(0, matrix.shape[0], count + 1).astype(int))
    blocks = []
    for top, bottom in pairwise(edges):
        starts = matrix.indptr[top : bottom + 1]
        arrays = (array[starts[0] : starts[-1]].copy() for array in (matrix.data, matrix.indices))
        blocks.append(type(matrix)((*arrays, starts - starts[0]), (bottom - top, matrix.shape[1])))
    return blocks


class SparseSystem:
    """S = [[head, side′], [side, tail − Σ strip′·strip]], solved by preconditioned conjugate gradients."""

    def __init__(self, head: Array, head_inverse: Array, side: Array, tail: Any, strips: Sequence[Any],
                 weights: Array, memory: float, threads: int) -> None:  # fmt: skip
        self._head, self._head_inverse, self._side, self._tail, self._strips = head, head_inverse, side, tail, strips
        self._weights, self._memory = weights, memory
        # Each thread has three arrays of a few numbers a level.
        self._threads = max(min(threads, int(memory / (200 * len(weights)))), 1)
        self._tail_rows = row_blocks(tail, self._threads) if tail.nnz > _SHARED_FROM else [tail]
        diagonal = tail.diagonal()
        for strip in strips:
            block = strip.load()
            squares = type(block)((np.square(block.data), block.indices, block.indptr), block.shape)
            diagonal -= squares.T @ np.ones(block.shape[0])
        # A level whose rows all belong to groups seen nowhere else is already absorbed.
        self._jacobi = 1 / np.where(diagonal > 1e-11 * weights, diagonal, np.inf)[:, None]

    def multiply(self, x: Array, pool: ThreadPoolExecutor) -> Array:
        top, bottom = x[: len(self._head)], x[len(self._head) :]

        def sweep(first: int) -> Array:
            own = np.zeros(bottom.shape)
            for strip in self._strips[first :: self._threads]:
                block = strip.load()
                own += block.T @ (block @ bottom)
            return own

        lower = np.vstack(list(pool.map(lambda rows: rows @ bottom, self._tail_rows))) + self._side @ top
        for part in pool.map(sweep, range(min(self._threads, len(self._strips)))):
            lower -= part
        return np.vstack([self._head @ top + self._side.T @ bottom, lower])

    def solve(self, right: Array, within: Array, squares: Array, labels: Array) -> tuple[Array, Array]:
        """The solution and its residual. `within` and `squares` are each column's size after and before demeaning.

        `labels` number the connected sets of the tail's levels. In each, the residual sums to zero but for rounding,
        which no solution can explain and which is therefore removed.
        """
        shares = self._weights / np.bincount(labels, self._weights)[labels]
        tolerance = _TOLERANCE_IMPLICIT if self._strips else _TOLERANCE_FORMED
        target = tolerance**2 * np.maximum(within, 0)
        solution, residual = np.zeros(right.shape), right.copy()
        precondition: Callable[[Array], Array] = self._diagonal_step
        direction, previous = np.zeros(right.shape), np.full(right.shape[1], np.inf)
        smallest = 1.0  # of the scaled eigenvalues seen: the error is about the residual divided by it
        with ThreadPoolExecutor(self._threads) as pool, serial_blas():
            for iteration in range(_MAX_ITERATIONS):
                for column in residual[len(self._head) :].T:
                    column -= shares * np.bincount(labels, column)[labels]
                step = self._diagonal_step(residual)
                error = _dots(residual, step)
                active = error > np.maximum(target * smallest, _ROUNDING * squares)
                if not active.any():
                    return solution, residual
                if iteration == _FACTORISE_AFTER and (better := self._factorised_step()):
                    precondition, previous = better, np.full_like(previous, np.inf)
                if precondition != self._diagonal_step:
                    step = precondition(residual)
                size = _dots(residual, step)
                direction = (step + direction * (size / previous)) * active
                image = np.zeros(direction.shape)
                image[:, active] = self.multiply(np.ascontiguousarray(direction[:, active]), pool)
                curvature = _dots(direction, image)
                if not (curvature[active] > 0).all():
                    # Rounding has the last word. That is no failure if the looser tolerance is met.
                    if (error <= _TOLERANCE_IMPLICIT**2 * smallest * np.maximum(within, 0))[active].all():
                        return solution, residual
                    break
                length = np.divide(size, curvature, out=np.zeros_like(size), where=active)
                solution += direction * length
                residual -= image * length
                previous = np.where(active, size, np.inf)
                spread = _dots(direction[len(self._head) :] * self._weights[:, None], direction[len(self._head) :])
                smallest = min(smallest, (curvature[active] / np.maximum(spread, curvature)[active]).min())
        raise EconError(
            "The absorbed effects did not converge: their levels are too weakly connected, or the weights too "
            "uneven. Fit the largest well-connected set of levels, or absorb fewer effects."
        )

    def _diagonal_step(self, residual: Array) -> Array:
        size = len(self._head)
        return np.vstack([self._head_inverse @ residual[:size], self._jacobi * residual[size:]])

    def _factorised_step(self) -> Callable[[Array], Array] | None:
        """A sparse factorisation of the tail. A graph that converges slowly is thin, and then this is cheap."""
        from scipy import sparse
        from scipy.sparse.csgraph import reverse_cuthill_mckee
        from scipy.sparse.linalg import splu

        tail = self._tail
        for strip in self._strips:
            block = strip.load()
            tail = tail - block.T @ block
            if 24 * tail.nnz > self._memory:
                return None
        tail = sparse.csr_array(tail + sparse.diags_array(_NULL_EIGENVALUE * self._weights))
        order = reverse_cuthill_mckee(tail, symmetric_mode=True)
        banded = tail[order][:, order]
        widths = np.arange(len(order)) - np.minimum.reduceat(banded.indices, banded.indptr[:-1])
        if 40 * widths.sum() > self._memory or np.square(widths, dtype=float).sum() > 2000 * tail.nnz + 1e9:
            return None
        factor = splu(banded.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
        size, back = len(self._head), np.argsort(order)
        return lambda r: np.vstack([self._head_inverse @ r[:size], factor.solve(r[size:][order])[back]])


def _dots(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->j", a, b)
