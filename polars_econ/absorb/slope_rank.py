"""The rank of a large reduced system with slopes, whose redundancies are not those of connected sets."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from polars_econ.expr.tree import Array
from polars_econ.numerics import components
from polars_econ.numerics.reduced_system import SparseSystem
from polars_econ.numerics.redundancy import count_redundant

#: Of an unknown's sum of squares: with less left, the largest effect spans it.
_ABSORBED = 1e-11
#: Multiplies the solver's floor for rounding, since here the matrix's own rounding is the whole right-hand side.
_ROUNDING_MARGIN = 1e4


def probed_rank(
    system: Callable[..., SparseSystem], *, tail: Any, strips: Sequence[Any], links: Any, weights: Array, sets: Array
) -> int:
    """`system()` makes the solver, whose keywords it may override. `links` are the tail's products over the rows.

    `weights` are those of the head's unknowns and then of the tail's, which lie in the connected `sets`.
    The redundant unknowns are those of the tail alone, and those that the head adds.
    """
    head_size = len(weights) - len(sets)
    tail_weights = weights[head_size:]
    diagonal = tail.diagonal()
    for strip in strips:
        block = strip.load()
        diagonal -= np.bincount(block.indices, np.square(block.data), len(diagonal))
    is_absorbed = diagonal <= _ABSORBED * tail_weights
    matrices = chain([links, tail], (strip.load() for strip in strips))
    blocks = components.merge_rows(np.arange(len(sets), dtype=np.int32), matrices)

    empty = np.zeros((0, 0))
    tail_alone = partial(system, head=empty, head_inverse=empty, side=np.zeros((len(sets), 0)))
    redundant = int(is_absorbed.sum())
    redundant += count_redundant(partial(_settle, tail_alone, tail_weights, sets), np.where(is_absorbed, -1, blocks))
    if head_size:
        in_head = np.where(np.arange(len(weights)) < head_size, 0, -1)
        redundant += count_redundant(partial(_settle, system, weights, sets), in_head)
    return len(weights) - redundant


def _settle(system: Callable[[], SparseSystem], weights: Array, sets: Array, starts: Array) -> Array:
    """Solve S·x = 0 from each start, which is on the scale where every unknown has unit weight."""
    scale = np.sqrt(weights)[:, None]
    squares = np.square(starts).sum(axis=0)
    solution, _ = system().solve(
        np.zeros(starts.shape), within=squares, squares=_ROUNDING_MARGIN * squares, labels=sets, start=starts / scale
    )
    return solution * scale
