"""Solve for the smaller absorbed effects once the largest has been eliminated.

The matrix is the Schur complement S = A − C′N⁻¹C. It is singular, and any solution gives the same residuals.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import cache, cached_property
from typing import Any

import numpy as np

from polars_econ.errors import EconError
from polars_econ.expr.tree import Array

_NULL_EIGENVALUE = 1e-9  # against a unit diagonal of A; long sums leave errors near 1e-11
_ROUNDING = 1e-28  # of a column's raw sum of squares: the right-hand side is no more exact than this
_TOLERANCE_FORMED, _TOLERANCE_IMPLICIT = 1e-11, 1e-8  # the second costs a sweep over every cell for each digit
_FACTORISE_AFTER = 60
_BLOCK_COLUMNS = 8
_CACHED_LEVELS = 300_000  # while one column stays in the cache, a few are faster one by one
_THREADS_FROM = 200_000  # entries: with fewer, the steps' own overhead outweighs the products
_MAX_ITERATIONS = 20_000
#: With this many levels, it is worth holding BLAS to one thread while ours work.
SERIAL_BLAS_FROM = 10_000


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


class SparseSystem:
    """S = [[head, side′], [side, tail − Σ strip′·strip]], solved by preconditioned conjugate gradients.

    `weights` is the diagonal of A for the tail's levels. Inside, each right-hand side is a row.
    """

    def __init__(
        self,
        *,
        head: Array,
        head_inverse: Array,
        side: Array,
        tail: Any,
        strips: Sequence[Any],
        weights: Array,
        memory: float,
        threads: int,
    ) -> None:
        self._head, self._head_inverse, self._tail, self._strips = head, head_inverse, tail, strips
        self._side = np.ascontiguousarray(side.T)
        self._weights, self._memory = weights, memory
        self._lock, self._is_stopped = threading.Lock(), False
        # Each thread has three arrays of a few numbers a level.
        self._threads = max(min(threads, int(memory / (200 * len(weights)))), 1)
        diagonal = tail.diagonal()
        for strip in strips:
            block = strip.load()
            diagonal -= np.bincount(block.indices, np.square(block.data), len(diagonal))
        # A level whose rows all belong to groups seen nowhere else is already absorbed.
        self._jacobi = 1 / np.where(diagonal > 1e-11 * weights, diagonal, np.inf)

    def solve(
        self, right: Array, within: Array, squares: Array, labels: Array, start: Array | None = None
    ) -> tuple[Array, Array]:
        """The solution and its residual. `within` and `squares` are each column's size after and before demeaning.

        `labels` number the connected sets of the tail's levels. In each, the residual sums to zero but for rounding,
        which no solution can explain and which is therefore removed.
        """
        count = right.shape[1]
        width = self._block_width(count)
        blocks = [slice(first, first + width) for first in range(0, count, width)]
        solution, residual = np.zeros(right.T.shape) if start is None else start.T.copy(), right.T.copy()

        def solve_block(own: slice) -> None:
            self._iterate(solution[own], residual[own], np.maximum(within[own], 0), squares[own], labels)

        blas = serial_blas() if len(self._weights) > SERIAL_BLAS_FROM else nullcontext()
        with ThreadPoolExecutor(self._threads) as pool, blas:
            try:
                list(pool.map(solve_block, blocks))
            finally:
                self._is_stopped = True  # so that Ctrl-C need not wait for the other threads
        return solution.T, residual.T

    def _block_width(self, count: int) -> int:
        """How many of the right-hand sides share each sweep over the matrix."""
        if self._tail.nnz < _THREADS_FROM and not self._strips:
            return count
        if count <= _BLOCK_COLUMNS * self._threads and len(self._weights) <= _CACHED_LEVELS:
            return 1
        return min(math.ceil(count / self._threads), _BLOCK_COLUMNS)

    def _iterate(self, solution: Array, residual: Array, within: Array, squares: Array, labels: Array) -> None:
        """Improve `solution` in place. `residual` comes as the right-hand side, and is left as the residual."""
        size, shares = len(self._head), self._weights / np.bincount(labels, self._weights)[labels]
        tolerance = _TOLERANCE_IMPLICIT if self._strips else _TOLERANCE_FORMED
        if solution.any():
            residual -= self._times(solution)
        precondition: Callable[[Array], Array] | None = None
        direction, previous = np.zeros(residual.shape), np.full(len(residual), np.inf)
        smallest = 1.0  # of the scaled eigenvalues seen: the error is about the residual divided by it
        for iteration in range(_MAX_ITERATIONS):
            for row in residual[:, size:]:
                row -= shares * np.bincount(labels, row)[labels]
            step = self._diagonal_step(residual)
            error = np.vecdot(residual, step)
            active = error > np.maximum(tolerance**2 * smallest * within, _ROUNDING * squares)
            if not active.any() or self._is_stopped:
                return
            if iteration == _FACTORISE_AFTER and (precondition := self._shared_factorisation()):
                previous = np.full_like(previous, np.inf)
            step = precondition(residual) if precondition else step
            progress = np.vecdot(residual, step)
            direction *= (progress / previous)[:, None]
            direction += step
            direction[~active] = 0
            image = self._times(direction)
            curvature = np.vecdot(direction, image)
            if not (curvature[active] > 0).all():
                # Rounding has the last word. That is no failure if the looser tolerance is met.
                if (error <= _TOLERANCE_IMPLICIT**2 * smallest * within)[active].all():
                    return
                break
            length = np.divide(progress, curvature, out=np.zeros_like(progress), where=active)[:, None]
            solution += direction * length
            residual -= image * length
            previous = np.where(active, progress, np.inf)
            spread = np.square(direction[:, size:]) @ self._weights
            smallest = min(smallest, (curvature[active] / np.maximum(spread, curvature)[active]).min())
        raise EconError(
            "The absorbed effects did not converge: their levels are too weakly connected, or the weights too "
            "uneven. Fit the largest well-connected set of levels, or absorb fewer effects."
        )

    def _times(self, x: Array) -> Array:
        top, bottom = x[:, : len(self._head)], x[:, len(self._head) :]
        columns = np.ascontiguousarray(bottom.T)
        lower = self._tail @ columns
        for strip in self._strips:
            block = strip.load()
            lower -= block.T @ (block @ columns)
        return np.hstack([top @ self._head + bottom @ self._side.T, lower.T + top @ self._side])

    def _diagonal_step(self, residual: Array) -> Array:
        size = len(self._head)
        return np.hstack([residual[:, :size] @ self._head_inverse, self._jacobi * residual[:, size:]])

    def _shared_factorisation(self) -> Callable[[Array], Array] | None:
        with self._lock:
            return self._factorised_step

    @cached_property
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

        def step(residual: Array) -> Array:
            lower = factor.solve(residual[:, size:][:, order].T)[back].T
            return np.hstack([residual[:, :size] @ self._head_inverse, lower])

        return step
