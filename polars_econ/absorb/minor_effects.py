"""The smaller effects, once the largest has been eliminated: their places in the reduced system, and its solution."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_econ.aggregate.families import Family, dummies
from polars_econ.aggregate.row_products import Products
from polars_econ.errors import EconError
from polars_econ.expr.tree import ONE, Array, Expr, col, dot
from polars_econ.numerics import components
from polars_econ.numerics.reduced_system import SparseSystem, pseudo_inverse
from polars_econ.plan.tables import Values
from polars_econ.sample.effects import Effect

#: The smaller effects are solved for directly, with their exact rank, up to this many levels in all.
DIRECT_LEVELS = 1500
_DIRECT_BESIDE_SPARSE = 64


class Minor(NamedTuple):
    """A smaller effect's coefficients, one row a level and one column for each projected column."""

    effect: Effect
    coefficients: Array
    #: Which levels are linked through the largest effect.
    labels: Array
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


class MinorEffects:
    """The unknowns are the levels of the `dense` effects, which get dummies, and then those of the `sparse` ones.

    In a matrix of products they follow `size` projected columns. The dense ones belong to its head.
    """

    def __init__(self, minors: Sequence[Effect], size: int) -> None:
        counts = np.cumsum([effect.count for effect in minors])
        is_direct = not minors or counts[-1] <= DIRECT_LEVELS
        dense = len(minors) if is_direct else int(np.sum(counts <= _DIRECT_BESIDE_SPARSE))
        self.dense, self.sparse = minors[:dense], minors[dense:]
        self._size = size
        self._spans = {effect: slice(*ends) for effect, ends in zip(minors, pairwise([0, *counts]), strict=True)}
        self._dense_levels = sum(effect.count for effect in self.dense)
        self.dummies = [dummies(effect.exprs, effect.listed_levels) for effect in self.dense]
        self.tail = [self._family(effect) for effect in self.sparse]

    def _family(self, effect: Effect) -> Family:
        span = self._spans[effect]
        slots = self._size + np.arange(span.start, span.stop, dtype=np.int32)
        return Family(effect.exprs, effect.listed_levels, ONE, slots, effect.most_rows)

    def _in_tail(self, effect: Effect) -> slice:
        span = self._spans[effect]
        return slice(span.start - self._dense_levels, span.stop - self._dense_levels)

    def solve(self, raw: Products, between: Products, memory: float, previous: Solution | None = None) -> Solution:
        """`raw` are the products of the rows, and `between` those of the largest effect's means.

        A `previous` solution for the same rows under other weights gives the links, the rank and a start.
        """
        size, dense = self._size, self._dense_levels
        within = raw.head - between.head
        weights = np.concatenate([np.diag(raw.head)[size:], raw.tail.diagonal() if self.sparse else []])
        if not (weights > 0).all():
            raise EconError("A level of an absorbed effect has no weight left. Drop its rows.")
        previous = previous if self.sparse else None
        labels = [minor.labels for minor in previous.minors] if previous else self._labels(between)
        pinned = self._first_of_each_set(labels)[:dense]
        inverse, rank = pseudo_inverse(within[size:, size:], weights[:dense], pinned, full_rank=len(labels) == 1)
        right = within[size:, :size]
        if self.sparse:
            side = raw.side - between.side
            right = np.vstack([right, side[:, :size]])
            system = SparseSystem(
                head=within[size:, size:],
                head_inverse=inverse,
                side=side[:, size:],
                tail=raw.tail - between.tail if between.tail.nnz else raw.tail,
                strips=between.strips,
                weights=weights[dense:],
                memory=memory,
                threads=pl.thread_pool_size(),
            )
            coefficients, residual = system.solve(
                right,
                within=np.diag(within)[:size],
                squares=np.diag(raw.head)[:size],
                labels=self._sparse_sets(labels),
                start=_start(previous, size),
            )
            rank = previous.rank if previous else rank + self._sparse_rank(raw, labels)
        else:
            coefficients = inverse @ right
            residual = right - within[size:, size:] @ coefficients
        # With the residual's term, the error of the solution enters the Gram matrix only squared.
        gram = within[:size, :size] - right.T @ coefficients - coefficients.T @ residual
        minors = tuple(
            _minor(effect, coefficients[span], linked)
            for (effect, span), linked in zip(self._spans.items(), labels, strict=True)
        )
        return Solution((gram + gram.T) / 2, minors, rank, None if self.sparse else inverse)

    def _labels(self, between: Products) -> list[Array]:
        """For each effect, the connected sets into which the largest effect links its levels."""
        links = between.head[self._size :, self._size :]
        labels = [components.labels_of(links[self._spans[effect], self._spans[effect]]) for effect in self.dense]
        for effect in self.sparse:
            span, is_alone = self._in_tail(effect), len(self.sparse) == 1
            formed = between.tail if is_alone else between.tail[span, span]
            strips = (strip.load() if is_alone else strip.load()[:, span] for strip in between.strips)
            labels.append(components.merge_rows(np.arange(effect.count, dtype=np.int32), chain([formed], strips)))
        return labels

    def _first_of_each_set(self, labels: Sequence[Array]) -> Array:
        is_first = np.zeros(sum(map(len, labels)), dtype=bool)
        for span, linked in zip(self._spans.values(), labels[: len(self.dense)], strict=False):
            is_first[span.start + np.unique(linked, return_index=True)[1]] = True
        return is_first

    def _sparse_sets(self, labels: Sequence[Array]) -> Array:
        """The connected sets of all the sparse effects, in one numbering."""
        pairs = zip(self.sparse, labels[len(self.dense) :], strict=True)
        return np.concatenate([self._in_tail(effect).start + linked for effect, linked in pairs])

    def _sparse_rank(self, raw: Products, labels: Sequence[Array]) -> int:
        """The levels that no one earlier effect makes redundant: exact for two effects, and else an upper bound."""
        rank = 0
        for i, (effect, linked) in enumerate(zip(self.sparse, labels[len(self.dense) :], strict=True)):
            rows = self._in_tail(effect)
            blocks = [raw.side[rows, self._size :][:, self._spans[earlier]] for earlier in self.dense]
            blocks += [raw.tail[rows, self._in_tail(earlier)] for earlier in self.sparse[:i]]
            rank += effect.count - max([int(linked.max()) + 1, *map(components.bipartite_count, blocks)])
        return rank


def _start(previous: Solution | None, size: int) -> Array | None:
    """The regressors' coefficients change little with the weights. The last column, the outcome, starts afresh."""
    if previous is None or len(previous.gram) != size:
        return None
    start = np.vstack([minor.coefficients for minor in previous.minors])
    start[:, -1] = 0
    return start


def _minor(effect: Effect, coefficients: Array, labels: Array) -> Minor:
    # A constant within a connected set belongs to the largest effect: the set's first level is the base.
    coefficients = coefficients - coefficients[np.unique(labels, return_index=True)[1]][labels]
    columns = [pl.Series(f"effect {j}", values) for j, values in enumerate(coefficients.T)]
    exprs = (*effect.exprs, *(col(column.name) for column in columns))
    return Minor(effect, coefficients, labels, Values(effect.listed_levels.hstack(columns), exprs, effect.exprs))
