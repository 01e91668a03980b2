"""The smaller effects, once the largest has been eliminated: their places in the reduced system, and its solution."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial, reduce
from itertools import chain, pairwise
from operator import add
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_econ.absorb.slope_rank import probed_rank
from polars_econ.aggregate.families import Family, dummies
from polars_econ.aggregate.row_products import Products
from polars_econ.errors import EconError
from polars_econ.expr.tree import ONE, Array, Expr, col, dot
from polars_econ.numerics import components
from polars_econ.numerics.reduced_system import SparseSystem, pseudo_inverse
from polars_econ.numerics.singular_system import SingularSystem
from polars_econ.plan.tables import Values
from polars_econ.sample.effects import Effect, Effects

#: The smaller effects are solved for directly, with their exact rank, up to this many levels in all.
DIRECT_LEVELS = 1500
_DIRECT_BESIDE_SPARSE = 64


class _Block(NamedTuple):
    """An unknown for each level of an effect: its constant, or one of its slopes."""

    effect: Effect
    direction: Expr


class Minor(NamedTuple):
    """A smaller effect's coefficients on one direction, one row a level and one column for each projected column."""

    effect: Effect
    direction: Expr
    coefficients: Array
    #: Which levels are linked through the largest effect. None unless this and that both have a constant.
    labels: Array | None
    #: False for the levels that do not identify this slope.
    is_estimated: Array
    table: Values

    def value(self, vector: Array) -> Expr:
        """The coefficient for a combination of the projected columns, as a column of `table`."""
        return dot(self.table.exprs[len(self.table.keys) :], vector)


class Solution(NamedTuple):
    #: The Gram matrix of the columns with every effect absorbed.
    gram: Array
    minors: tuple[Minor, ...]
    #: What the smaller effects add to the largest one's rank.
    rank: int
    #: The generalised inverse of their system, if it was solved directly.
    inverse: Array | None


class _Reduced(NamedTuple):
    """The system in the smaller effects. `within` is its dense block, and `inverse` that of the dense effects."""

    raw: Products
    between: Products
    within: Array
    inverse: Array
    weights: Array
    labels: Sequence[Array | None]


class _Solved(NamedTuple):
    right: Array
    coefficients: Array
    residual: Array
    rank: int


class MinorEffects:
    """The unknowns are those of the `dense` blocks, which get dummies, and then those of the `sparse` ones.

    In a matrix of products they follow `size` projected columns. The dense ones belong to its head.
    """

    def __init__(self, effects: Effects | None, size: int) -> None:
        minors = effects.minors if effects else []
        blocks = [_Block(effect, direction) for effect in minors for direction in effect.directions]
        counts = np.cumsum([block.effect.count for block in blocks])
        is_direct = not blocks or counts[-1] <= DIRECT_LEVELS
        dense = len(blocks) if is_direct else int(np.sum(counts <= _DIRECT_BESIDE_SPARSE))
        self.dense = blocks[:dense]
        self.sparse = blocks[dense:]
        self._effects = effects
        self._size = size
        self._spans = {block: slice(*ends) for block, ends in zip(blocks, pairwise([0, *counts]), strict=True)}
        self._dense_levels = sum(block.effect.count for block in self.dense)
        self.dummies = [
            [flag * direction for flag in dummies(effect.exprs, effect.listed_levels)]
            for effect, direction in self.dense
        ]
        self.tail = [self._family(block) for block in self.sparse]

    def _family(self, block: _Block) -> Family:
        span = self._spans[block]
        slots = self._size + np.arange(span.start, span.stop, dtype=np.int32)
        return Family(block.effect.exprs, block.effect.listed_levels, block.direction, slots, block.effect.most_rows)

    def _in_tail(self, block: _Block) -> slice:
        span = self._spans[block]
        return slice(span.start - self._dense_levels, span.stop - self._dense_levels)

    def solve(
        self, raw: Products, by_direction: Sequence[Products], memory: float, previous: Solution | None = None
    ) -> Solution:
        """`raw` are the products of the rows, and `by_direction` those that the largest effect's directions explain.

        A `previous` solution for the same rows under other weights gives the links, the rank and a start.
        """
        assert self._effects
        size = self._size
        dense = self._dense_levels
        has_slopes = self._effects.has_slopes
        between = reduce(add, by_direction)
        within = raw.head - between.head
        weights, is_estimated = self._weights(raw)
        previous = previous if self.sparse else None
        labels = [minor.labels for minor in previous.minors] if previous else self._labels(by_direction[0])
        pinned = self._first_of_each_set(labels)
        is_full_rank = len(labels) == 1 and not has_slopes
        inverse, rank = pseudo_inverse(within[size:, size:], weights[:dense], pinned, full_rank=is_full_rank)
        system = _Reduced(raw, between, within, inverse, weights, labels)
        solved = self._solve_sparse(system, rank, memory, previous) if self.sparse else self._solve_dense(system, rank)
        coefficients, rank = solved.coefficients, solved.rank
        # With the residual's term, the error of the solution enters the Gram matrix only squared.
        gram = within[:size, :size] - solved.right.T @ coefficients - coefficients.T @ solved.residual
        minors = tuple(
            _minor(block, coefficients[span], linked, is_estimated[span])
            for (block, span), linked in zip(self._spans.items(), labels, strict=True)
        )
        return Solution((gram + gram.T) / 2, minors, rank, None if self.sparse else inverse)

    def _solve_dense(self, system: _Reduced, rank: int) -> _Solved:
        size = self._size
        right = system.within[size:, :size]
        coefficients = system.inverse @ right
        return _Solved(right, coefficients, right - system.within[size:, size:] @ coefficients, rank)

    def _solve_sparse(self, system: _Reduced, dense_rank: int, memory: float, previous: Solution | None) -> _Solved:
        assert self._effects
        size = self._size
        raw, between, within, inverse, weights, labels = system
        side = np.subtract(raw.side, between.side, out=between.side)  # it has a row for every level
        right = np.vstack([within[size:, :size], side[:, :size]])
        tail = raw.tail - between.tail if between.tail.nnz else raw.tail
        solver = partial(
            SingularSystem if self._effects.has_slopes else SparseSystem,
            head=within[size:, size:],
            head_inverse=inverse,
            side=side[:, size:],
            tail=tail,
            strips=between.strips,
            weights=weights[self._dense_levels :],
            memory=memory,
            threads=pl.thread_pool_size(),
        )
        coefficients, residual = solver().solve(
            right,
            within=np.diag(within)[:size],
            squares=np.diag(raw.head)[:size],
            labels=self._sparse_sets(labels),
            start=_start(previous, size),
        )
        if self._effects.has_slopes:
            rank = self._effects.remembered_rank(partial(probed_rank, solver, tail, between.strips, weights))
        else:
            rank = previous.rank if previous else dense_rank + self._sparse_rank(raw, labels)
        return _Solved(right, coefficients, residual, rank)

    def _weights(self, raw: Products) -> tuple[Array, Array]:
        """Each unknown's sum of squares, and whether it has one. A slope that its level lacks gets a unit instead."""
        weights = np.concatenate([np.diag(raw.head)[self._size :], raw.tail.diagonal() if self.sparse else []])
        is_estimated = weights > 0
        if not all(is_estimated[span].all() for block, span in self._spans.items() if block.direction is ONE):
            raise EconError("A level of an absorbed effect has no weight left. Drop its rows.")
        return np.where(is_estimated, weights, 1.0), is_estimated

    def _labels(self, of_constant: Products) -> list[Array | None]:
        """For each block of constants, the connected sets into which the largest effect's constants link its levels."""
        assert self._effects
        is_linking = self._effects.major.key.has_constant
        return [
            self._linked(block, of_constant) if is_linking and block.direction is ONE else None for block in self._spans
        ]

    def _linked(self, block: _Block, between: Products) -> Array:
        if block in self.dense:
            span = self._spans[block]
            return components.labels_of(between.head[self._size :, self._size :][span, span])
        span = self._in_tail(block)
        is_alone = len(self.sparse) == 1
        formed = between.tail if is_alone else between.tail[span, span]
        strips = (strip.load() if is_alone else strip.load()[:, span] for strip in between.strips)
        return components.merge_rows(np.arange(block.effect.count, dtype=np.int32), chain([formed], strips))

    def _first_of_each_set(self, labels: Sequence[Array | None]) -> Array:
        is_first = np.zeros(self._dense_levels, dtype=bool)
        for block, linked in zip(self.dense, labels, strict=False):
            if linked is not None:
                is_first[self._spans[block].start + np.unique(linked, return_index=True)[1]] = True
        return is_first

    def _sparse_sets(self, labels: Sequence[Array | None]) -> Array:
        """The connected sets of the sparse blocks that have any, in one numbering."""
        pairs = zip(self.sparse, labels[len(self.dense) :], strict=True)
        sets = [self._in_tail(block).start + linked for block, linked in pairs if linked is not None]
        return np.concatenate(sets) if sets else np.zeros(0, dtype=int)

    def _sparse_rank(self, raw: Products, labels: Sequence[Array | None]) -> int:
        """The levels that no one earlier effect makes redundant: exact for two effects, and else an upper bound."""
        rank = 0
        for i, (block, linked) in enumerate(zip(self.sparse, labels[len(self.dense) :], strict=True)):
            assert linked is not None
            rows = self._in_tail(block)
            crossed = [raw.side[rows, self._size :][:, self._spans[earlier]] for earlier in self.dense]
            crossed += [raw.tail[rows, self._in_tail(earlier)] for earlier in self.sparse[:i]]
            rank += block.effect.count - max([int(linked.max()) + 1, *map(components.bipartite_count, crossed)])
        return rank


def _start(previous: Solution | None, size: int) -> Array | None:
    """The regressors' coefficients change little with the weights. The last column, the outcome, starts afresh."""
    if previous is None or len(previous.gram) != size:
        return None
    start = np.vstack([minor.coefficients for minor in previous.minors])
    start[:, -1] = 0
    return start


def _minor(block: _Block, coefficients: Array, labels: Array | None, is_estimated: Array) -> Minor:
    effect = block.effect
    if labels is not None:
        # A constant within a connected set belongs to the largest effect: the set's first level is the base.
        coefficients = coefficients - coefficients[np.unique(labels, return_index=True)[1]][labels]
    columns = [pl.Series(f"effect {j}", values) for j, values in enumerate(coefficients.T)]
    exprs = (*effect.exprs, *(col(column.name) for column in columns))
    table = Values(effect.listed_levels.hstack(columns), exprs, effect.exprs)
    return Minor(effect, block.direction, coefficients, labels, is_estimated, table)
