"""Gram matrices of group sums that are mostly zero, such as the workers × firms block of two absorbed effects.

The engine sums each (group, level) cell. The cells come here one batch of groups at a time, as a sparse
matrix with a row for each group. Its columns are in two parts, as in `Products`:

- the head, whose products are dense: plain columns, which have one sum a group, and families of dummies;
- the tail: the levels of large effects. Its square is formed while that stays sparse. Otherwise its rows are kept, as
  strips, for a solver to multiply by.
"""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from polars_econ.aggregate.families import Family, summed_families
from polars_econ.aggregate.row_products import Products
from polars_econ.aggregate.totals import required_positions
from polars_econ.engines.base import Request
from polars_econ.engines.session import session
from polars_econ.engines.workspace import Workspace
from polars_econ.expr.tree import Array, Expr, sum_of
from polars_econ.numerics.reduced_system import SERIAL_BLAS_FROM, serial_blas
from polars_econ.plan.tables import Table, grouping_of

_DENSE_FROM = 0.04  # at this density BLAS on the full strip beats a sparse product
_DENSE_VALUES = 2_000_000  # in a dense piece, which then stays in the cache
_BYTES_A_FORMED_ENTRY = 24
_FILL_ALLOWED = 4  # the tail is formed while it has at most about this many entries for each cell
_SMALL_FILL = 4_000_000  # this many entries are cheap to form, however few the cells
_BYTES_A_PENDING_CELL = 100  # of working memory: a strip is closed before it crowds out the next batch
_CELLS_A_LEVEL = 12  # in a strip, each of whose products also costs a pass over all the levels


class Strip:
    """A sparse matrix, in memory while the workspace allows and on disk after that."""

    def __init__(self, matrix: sparse.csr_array, workspace: Workspace) -> None:
        self._shape = matrix.shape
        self._matrix: sparse.csr_array | None = None
        self._paths: list[Path] = []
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


def strip_products(
    groups: Table, columns: Sequence[Expr], weight: Expr, tail: Sequence[Family], least: int
) -> Products:
    """Σ weight · s s′ over the groups, with each family of at least `least` dummies summed by cell."""
    group = grouping_of(groups)
    plain, families = summed_families(columns, least)
    requests = [Request(groups, [*group.keys, weight, *(columns[j] for j in plain)])]
    for family in [*families, *tail]:
        cells = group.child.group(*group.keys, *family.keys)
        requests.append(Request(cells, [*group.keys, family.slot, sum_of(family.value)]))
    layout = _Layout(
        key_count=len(group.keys),
        head_size=len(columns),
        plain=plain,
        head_families=len(families),
        tail_size=sum(len(family.slots) for family in tail),
    )
    # BLAS would take the cores from our own threads. Limiting it takes longer than a small problem does.
    threads = serial_blas() if layout.tail_size > SERIAL_BLAS_FROM else nullcontext()
    with session(groups.source) as engine, ThreadPoolExecutor(2) as pool, threads:
        total = _Total(layout, engine.workspace, pool)
        # One batch is multiplied while the engine sums the next.
        adding = pool.submit(lambda: None)
        for frames in engine.batches(requests, group.keys):
            adding.result()
            adding = pool.submit(total.add, frames)
        adding.result()
        total.close_strip()
    return total.products


class _Layout(NamedTuple):
    """What the frames of a batch hold: first the groups' keys, weight and plain sums, then each family's cells."""

    key_count: int
    head_size: int
    #: The places in the head of the columns that are not summed by cell.
    plain: list[int]
    head_families: int
    tail_size: int


class _Total:
    """The products of the groups so far."""

    def __init__(self, layout: _Layout, workspace: Workspace, pool: ThreadPoolExecutor) -> None:
        self._layout = layout
        self._workspace = workspace
        self._pool = pool
        self._strips: list[Strip] = []
        #: Blocks of the tail that will make the next strip.
        self._pending: list[sparse.csr_array] = []
        self.products = Products(
            head=np.zeros((layout.head_size, layout.head_size)),
            side=np.zeros((layout.tail_size, layout.head_size)),
            tail=sparse.csr_array((layout.tail_size, layout.tail_size)),
            strips=self._strips,
        )

    def add(self, frames: list[pl.DataFrame]) -> None:
        """`frames` are some groups, and then their cells in each family. The list is emptied to free them early."""
        layout = self._layout
        groups = frames.pop(0)
        if groups.is_empty():
            return
        keys = groups[:, : layout.key_count]
        scale = np.sqrt(groups.to_series(layout.key_count).to_numpy())  # each row carries the root of its weight
        head = _block(keys, scale, [frames.pop(0) for _ in range(layout.head_families)], range(layout.head_size))
        tail_slots = range(layout.head_size, layout.head_size + layout.tail_size)
        tail = _block(keys, scale, [frames.pop(0) for _ in range(len(frames))], tail_slots)
        squaring = self._pool.submit(self._add_tail, tail) if tail is not None else None
        self._add_plain(groups[:, layout.key_count + 1 :], scale, head, tail)
        if head is not None:
            self.products.head += _dense_square(head)
        if head is not None and tail is not None:
            self.products.side += (tail.T @ head).toarray()
        if squaring:
            squaring.result()

    def _add_plain(
        self, sums: pl.DataFrame, scale: Array, head: sparse.csr_array | None, tail: sparse.csr_array | None
    ) -> None:
        """The products that involve a plain column, in pieces that stay in the cache."""
        plain = self._layout.plain
        result = self.products
        if not plain:
            return
        step = max(_DENSE_VALUES // len(plain), _CELLS_A_LEVEL * self._layout.tail_size // 4)
        # Indexing by a list would copy the side, which has a row for every level.
        columns = slice(None) if len(plain) == self._layout.head_size else plain
        for start in range(0, len(scale), step):
            rows = slice(start, start + step)
            dense = sums[rows].to_numpy(order="c", writable=True)
            dense *= scale[rows, None]
            result.head[np.ix_(plain, plain)] += dense.T @ dense
            if head is not None:
                mixed = _rows_of(head, rows).T @ dense
                result.head[:, plain] += mixed
                result.head[plain, :] += mixed.T
            if tail is not None:
                result.side[:, columns] += _rows_of(tail, rows).T @ dense

    def _add_tail(self, block: sparse.csr_array) -> None:
        """Form the block's square while that is cheap, and otherwise keep the block."""
        result = self.products
        room = self._workspace.working_bytes
        # A group with c cells adds up to c² entries to the square.
        fill = min(np.square(np.diff(block.indptr), dtype=float).sum(), self._layout.tail_size**2)
        is_small = fill <= max(_FILL_ALLOWED * block.nnz, _SMALL_FILL) and result.tail.nnz <= _SMALL_FILL
        if is_small and _BYTES_A_FORMED_ENTRY * (fill + result.tail.nnz) <= room:
            square = (block.T @ block).T  # symmetric, so this is the way to rows without a copy
            result.tail = result.tail + square if result.tail.nnz else square
            return
        self._pending.append(self._without_lone_cells(block))
        pending_cells = sum(pending.nnz for pending in self._pending)
        if pending_cells >= min(_CELLS_A_LEVEL * self._layout.tail_size, room / _BYTES_A_PENDING_CELL):
            self.close_strip()

    def _without_lone_cells(self, block: sparse.csr_array) -> sparse.csr_array:
        """A group with one cell adds only to the diagonal, so the solver need not sweep it in each step."""
        cells = np.diff(block.indptr)
        alone = block.indptr[:-1][cells == 1]
        if not len(alone):
            return block
        diagonal = np.bincount(block.indices[alone], np.square(block.data[alone]), self._layout.tail_size)
        self.products.tail = self.products.tail + sparse.diags_array(diagonal, dtype=float, format="csr")
        return block[cells > 1]

    def close_strip(self) -> None:
        """Stack the pending blocks as one strip."""
        if not self._pending:
            return
        block = self._pending[0] if len(self._pending) == 1 else sparse.vstack(self._pending, format="csr")
        self._pending.clear()
        self._strips.append(Strip(block, self._workspace))


def _block(keys: pl.DataFrame, scale: Array, families: list[pl.DataFrame], slots: range) -> sparse.csr_array | None:
    """The families' cells as a sparse matrix with a row for each of the `keys`, or None if there are no families."""
    block = None
    while families:
        cells = families.pop()
        *_, slot, value = cells.columns
        cells = cells.drop_nulls(slot)  # a base level has no column
        rows = required_positions(keys, cells[:, : keys.width]).view(np.int32)
        columns = cells[slot].to_numpy() - slots.start
        entries = sparse.coo_array((cells[value].to_numpy() * scale[rows], (rows, columns)), (len(scale), len(slots)))
        entries.has_canonical_format = True  # the engine has summed the duplicates
        block = entries.tocsr() if block is None else block + entries.tocsr()
    return block


def _rows_of(matrix: sparse.csr_array, rows: slice) -> sparse.csr_array:
    """`matrix[rows]`, without copying its entries."""
    starts = matrix.indptr[rows.start : rows.stop + 1]
    entries = slice(starts[0], starts[-1])
    shape = (len(starts) - 1, matrix.shape[1])
    return sparse.csr_array((matrix.data[entries], matrix.indices[entries], starts - starts[0]), shape)


def _dense_square(block: sparse.csr_array) -> Array:
    """block′·block, as a dense matrix."""
    height, width = block.shape
    if block.nnz < _DENSE_FROM * height * width:
        return (block.T @ block).toarray()
    square = np.zeros((width, width))
    step = max(_DENSE_VALUES // width, 1)
    for start in range(0, height, step):
        part = block[start : start + step].toarray()
        square += part.T @ part
    return square
