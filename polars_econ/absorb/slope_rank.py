"""The rank of a large reduced system with slopes, whose redundancies are not those of connected sets."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from polars_econ.expr.tree import Array
from polars_econ.numerics import components
from polars_econ.numerics.reduced_system import SparseSystem
from polars_econ.numerics.redundancy import count_redundant

#: Of an unknown's sum of squares: with less left, the largest effect spans it.
_ABSORBED = 1e-11


def probed_rank(system: Callable[..., SparseSystem], tail: Any, strips: Sequence[Any], weights: Array) -> int:
    """`system()` makes the solver, whose keywords it may override. `weights` are the head's and then the tail's.

    The redundant unknowns are those of the tail alone, which falls into blocks, and those that the head adds.
    """
    tail_size = tail.shape[0]
    head_size = len(weights) - tail_size
    tail_weights = weights[head_size:]
    diagonal = tail.diagonal()
    for strip in strips:
        block = strip.load()
        diagonal -= np.bincount(block.indices, np.square(block.data), tail_size)
    is_absorbed = diagonal <= _ABSORBED * tail_weights
    blocks = components.merge_rows(components.labels_of(tail), (strip.load() for strip in strips))

    empty = np.zeros((0, 0))
    tail_alone = partial(system, head=empty, head_inverse=empty, side=np.zeros((tail_size, 0)))
    redundant = int(is_absorbed.sum())
    redundant += count_redundant(partial(_settle, tail_alone, tail_weights), np.where(is_absorbed, -1, blocks))
    if head_size:
        in_head = np.where(np.arange(len(weights)) < head_size, 0, -1)
        redundant += count_redundant(partial(_settle, system, weights), in_head)
    return len(weights) - redundant


def _settle(system: Callable[[], SparseSystem], weights: Array, starts: Array) -> Array:
    """Solve S·x = 0 from each start, which is on the scale where every unknown has unit weight."""
    scale = np.sqrt(weights)[:, None]
    squares = np.square(starts).sum(axis=0)
    right = np.zeros(starts.shape)
    solution, _ = system().solve(right, within=squares, squares=squares, labels=np.zeros(0), start=starts / scale)
    return solution * scale
