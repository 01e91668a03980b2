"""Gram matrices of group sums that are mostly zero, such as the workers × firms block of two absorbed effects.

The engine sums each (group, level) cell. The cells come here one strip of groups at a time.
"""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from typing import Any

import numpy as np
import polars as pl
from scipy import sparse

from polars_econ.aggregate.families import Family
from polars_econ.aggregate.products import Products, wide_sums
from polars_econ.aggregate.totals import required_positions
from polars_econ.engines.base import Request
from polars_econ.engines.session import session
from polars_econ.engines.spill import Workspace
from polars_econ.expr.tree import Array, Expr, sum_of
from polars_econ.numerics.reduced_system import serial_blas
from polars_econ.plan.tables import Table, grouping_of

_DENSE_FROM = 0.04  # at this density BLAS on the full strip beats a sparse product
_DENSE_VALUES = 4_000_000
_FILL_ALLOWED = 4  # the tail is formed while it has at most about this many entries for each cell
_SMALL_FILL = 4_000_000
_CELLS_A_LEVEL = 12  # in a strip, each of whose products also costs a pass over all the levels


class Strip:
    """A sparse matrix, in memory while the workspace allows and on disk after that."""

    def __init__(self, matrix: sparse.csr_array, workspace: Workspace) -> None:
        self._shape, self._matrix, self._paths = matrix.shape, None, []
        arrays = (matrix.data, matrix.indices, matrix.indptr)
        if workspace.reserve(self, sum(array.nbytes for array in arrays)):
            self._matrix = matrix
            return
        for array in arrays:
            self._paths.append(workspace.new_file(self, ".npy"))
            np.save(self._paths[-1], array)

    def load(self) -> sparse.csr_array:
        if self._matrix is not None:
            return self._matrix
        data, indices, starts = (np.load(path, mmap_mode="r") for path in self._paths)
        return sparse.csr_array((data, indices, starts), self._shape)


def strip_products(groups: Table, columns: Sequence[Expr], weight: Expr, tail: Sequence[Family] = ()) -> Products:
    """`group_products` for an engine on this machine."""
    group = grouping_of(groups)
    plain, families = wide_sums(columns)
    requests = [Request(groups, [*group.keys, weight, *(columns[j] for j in plain)])]
    for family in [*families, *tail]:
        cells = group.child.group(*group.keys, *family.keys)
        requests.append(Request(cells, [*group.keys, *family.keys, sum_of(family.value)]))
    with session(groups.source) as engine, ThreadPoolExecutor(1) as pool, serial_blas() if tail else nullcontext():
        total = _Total(len(group.keys), len(columns), plain, families, tail, engine.workspace)
        # One strip is multiplied while the engine sums the next.
        adding = pool.submit(lambda: None)
        for frames in engine.batches(requests, group.keys):
            adding.result()
            adding = pool.submit(total.add, frames)
        adding.result()
        total.close_strip()
    return total.products


class _Total:
    def __init__(
        self,
        keys: int,
        size: int,
        plain: list[int],
        families: Sequence[Family],
        tail: Sequence[Family],
        workspace: Workspace,
    ) -> None:
        self._keys, self._plain, self._families, self._tail, self._workspace = keys, plain, families, tail, workspace
        width = sum(len(family.slots) for family in tail)
        self._strips: list[Strip] = []
        self._pending: list[sparse.csr_array] = []
        self.products = Products(
            np.zeros((size, size)), np.zeros((width, size)), sparse.csr_array((width, width)), self._strips
        )

    def add(self, frames: list[pl.DataFrame]) -> None:
        """`frames` are some groups, and then their cells in each family. The list is emptied to free them early."""
        levels, result, plain = frames.pop(0), self.products, self._plain
        if levels.is_empty():
            return
        keys, scale = levels[:, : self._keys], np.sqrt(levels.to_series(self._keys).to_numpy())
        head = self._block(keys, scale, frames, self._families, 0, len(result.head))
        block = self._block(keys, scale, frames, self._tail, len(result.head), len(result.side))
        dense = levels[:, self._keys + 1 :].to_numpy(order="c", writable=True) if plain else np.zeros((len(scale), 0))
        dense *= scale[:, None]
        result.head[np.ix_(plain, plain)] += dense.T @ dense
        if head is not None:
            mixed = head.T @ dense
            result.head[:, plain] += mixed
            result.head[plain, :] += mixed.T
            result.head += _dense_square(head)
        if block is None:
            return
        result.side[:, slice(None) if head is None else plain] += block.T @ dense
        if head is not None:
            result.side += (block.T @ head).toarray()
        fill = min(np.square(np.diff(block.indptr), dtype=float).sum(), len(result.side) ** 2)
        is_small = fill <= max(_FILL_ALLOWED * block.nnz, _SMALL_FILL) and result.tail.nnz <= _SMALL_FILL
        if is_small and 24 * (fill + result.tail.nnz) <= self._workspace.working_bytes:
            result.tail += (block.T @ block).T  # symmetric, so this is the way to rows without a copy
            return
        self._pending.append(block)
        if sum(own.nnz for own in self._pending) >= min(
            _CELLS_A_LEVEL * len(result.side), self._workspace.working_bytes / 100
        ):
            self.close_strip()

    def close_strip(self) -> None:
        if not self._pending:
            return
        block = self._pending[0] if len(self._pending) == 1 else sparse.vstack(self._pending, format="csr")
        self._pending.clear()
        self._strips.append(Strip(block, self._workspace))

    def _block(
        self,
        keys: pl.DataFrame,
        scale: Array,
        frames: list[pl.DataFrame],
        families: Sequence[Family],
        offset: int,
        width: int,
    ) -> Any:
        block = None
        for family in families:
            cells = frames.pop(0)
            rows = required_positions(keys, cells[:, : self._keys]).view(np.int32)
            slots, values = family.locate(cells[:, self._keys : -1]) - offset, cells[:, -1].to_numpy()
            if slots.min(initial=0) < 0:
                found = slots >= 0
                rows, slots, values = rows[found], slots[found], values[found]
            entries = sparse.coo_array((values, (rows, slots)), (len(scale), width))
            entries.has_canonical_format = True  # the engine has summed the duplicates
            own = entries.tocsr()
            own.data *= np.repeat(scale, np.diff(own.indptr))
            block = own if block is None else block + own
        return block


def _dense_square(block: Any) -> Array:
    height, width = block.shape
    if block.nnz < _DENSE_FROM * height * width:
        return (block.T @ block).toarray()
    square, step = np.zeros((width, width)), max(_DENSE_VALUES // width, 1)
    for start in range(0, height, step):
        part = block[start : start + step].toarray()
        square += part.T @ part
    return square
