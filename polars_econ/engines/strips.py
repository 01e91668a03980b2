"""Gram matrices of group sums that are mostly zero, such as the workers × firms block of two absorbed effects.

The engine sums each (group, level) cell. The cells come here one strip of groups at a time.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from polars_econ.algebra.expr import Array, Expr, sum_of
from polars_econ.engines.base import Request
from polars_econ.engines.families import Family
from polars_econ.engines.plan import Table
from polars_econ.engines.products import Products, grouping_of, wide_sums
from polars_econ.engines.session import session
from polars_econ.engines.spill import Workspace
from polars_econ.engines.totals import required_positions

_DENSE_FROM = 0.04  # at this density BLAS on the full strip beats a sparse product
_DENSE_VALUES = 4_000_000
_FILL_ALLOWED = 4  # the tail is formed while it has at most about this many entries for each cell
_SMALL_FILL = 4_000_000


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
    group, size = grouping_of(groups), len(columns)
    plain, families = wide_sums(columns)
    tail_size = sum(len(family.slots) for family in tail)
    requests = [Request(groups, [*group.keys, weight, *(columns[j] for j in plain)])]
    for family in [*families, *tail]:
        cells = group.child.group(*group.keys, *family.keys)
        requests.append(Request(cells, [*group.keys, *family.keys, sum_of(family.value)]))
    result = Products(np.zeros((size, size)), np.zeros((tail_size, size)), sparse.csr_array((tail_size, tail_size)))
    strips, keys = [], len(group.keys)
    with session(groups.source) as engine:
        for levels, *frames in engine.batches(requests, group.keys):
            if levels.is_empty():
                continue
            scale = np.sqrt(levels.to_series(keys).to_numpy())
            blocks = []
            for family in [*families, *tail]:
                frame = frames.pop(0)
                rows = required_positions(levels[:, :keys], frame[:, :keys])
                slots, values = family.locate(frame[:, keys:-1]), frame[:, -1].to_numpy()
                del frame
                offset, width = (size, tail_size) if family in tail else (0, size)
                blocks.append(_block(rows, slots - offset, values, scale, width))
            dense = np.empty((len(scale), len(plain)))
            for j in range(len(plain)):
                np.multiply(levels.to_series(keys + 1 + j).to_numpy(), scale, out=dense[:, j])
            result.head[np.ix_(plain, plain)] += dense.T @ dense
            head = sum(blocks[1 : len(families)], blocks[0]) if families else None
            if head is not None:
                mixed = head.T @ dense
                result.head[:, plain] += mixed
                result.head[plain, :] += mixed.T
                result.head += _dense_square(head)
            if tail:
                block = sum(blocks[len(families) + 1 :], blocks[len(families)])
                result.side[:, plain] += block.T @ dense
                if head is not None:
                    result.side += (block.T @ head).toarray()
                fill = min(np.square(np.diff(block.indptr), dtype=float).sum(), tail_size**2)
                is_small = fill <= max(_FILL_ALLOWED * block.nnz, _SMALL_FILL)
                if is_small and 24 * (fill + result.tail.nnz) <= engine.workspace.working_bytes:
                    result.tail += (block.T @ block).tocsr()
                else:
                    strips.append(Strip(block, engine.workspace))
    result.strips = strips
    return result


def _block(rows: Array, slots: Array, values: Array, scale: Array, width: int) -> Any:
    if slots.min(initial=0) < 0:
        found = slots >= 0
        rows, slots, values = rows[found], slots[found], values[found]
    rows = rows.view(np.int32)
    return sparse.csr_array((values * scale[rows], (rows, slots)), (len(scale), width))


def _dense_square(block: Any) -> Array:
    height, width = block.shape
    if block.nnz < _DENSE_FROM * height * width:
        return (block.T @ block).toarray()
    square, step = np.zeros((width, width)), max(_DENSE_VALUES // width, 1)
    for start in range(0, height, step):
        part = block[start : start + step].toarray()
        square += part.T @ part
    return square
