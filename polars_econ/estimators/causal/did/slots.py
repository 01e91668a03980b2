"""Sums by slot, and the products of each cluster's sums.

Every estimate's influence function here is linear in a cluster's sums by slot. So its covariance needs only their
products, added over clusters, and the engine forms those in a fixed number of queries however many slots there are.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polars_econ.aggregate.arrays import frame_of, tabulated
from polars_econ.aggregate.products import gram
from polars_econ.aggregate.totals import Groups, pair_sums, symmetric
from polars_econ.engines.session import collect
from polars_econ.expr.tree import ONE, Array, Expr, lit, min_of, sum_of, where
from polars_econ.plan.tables import Join, Table, other

#: A cluster's sums lie side by side in blocks of at most this many, since a query has a product for each pair.
_BLOCK_COLUMNS = 32


def numbered(key: Expr, size: int) -> Groups:
    """The groups of a key that runs from 0 to `size` − 1."""
    return Groups((key,), frame_of({"number": np.arange(size)}))


@dataclass(frozen=True, eq=False)
class Slots:
    """Each row's place in a grid of cohorts × periods."""

    cohort: Expr
    period: Expr
    shape: tuple[int, int]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def number(self) -> Expr:
        return self.cohort * self.shape[1] + self.period

    @cached_property
    def groups(self) -> Groups:
        return numbered(self.number, self.size)

    def values(self, by_slot: Array) -> Expr:
        """For each row, its slot's entry."""
        return self.groups.constants(by_slot.reshape(-1, 1).astype(float))[0]


@dataclass(frozen=True, eq=False)
class ClusterSums:
    """For each cluster, a vector: each of `by_slot` summed in every slot, then all of `by_cohort` in every cohort."""

    table: Table
    slots: Slots
    by_slot: Sequence[Expr]
    by_cohort: Sequence[Expr] = ()

    @property
    def size(self) -> int:
        return len(self.by_slot) * self.slots.size + len(self.by_cohort) * self.slots.shape[0]

    def products(self, cluster: tuple[Expr, ...], *, has_one_cohort: bool, repeats: Expr = ONE) -> Array:
        """Σ s·s′ over the clusters. Without `cluster` keys, a row stands for `repeats` clusters that share its values.

        `has_one_cohort` says that no cluster has several, which spares a join.
        """
        if not cluster:
            return self._of_rows(repeats)
        n_periods = self.slots.shape[1]
        blocks_a_cohort = math.ceil(n_periods * len(self.by_slot) / _BLOCK_COLUMNS)
        width = math.ceil(n_periods / blocks_a_cohort)
        block, columns = self._blocks(width)
        places = self._places(width)
        is_one_block = has_one_cohort and blocks_a_cohort == 1
        if is_one_block:
            block = min_of(block)
        sums = self.table.group(*cluster, *([] if is_one_block else [block])).stage(block, *columns)

        within = collect(sums.group(block), [block, *pair_sums(columns, ONE)]).to_numpy()
        own = places[within[:, 0].astype(int)]
        products = self._placed(symmetric(within[:, 1:], len(columns)), own, own)
        if is_one_block:
            return products

        pairs = Join(sums, sums, cluster, cluster).filter(block < other(block)).group(block, other(block))
        wanted = [sum_of(left * other(right)) for left in columns for right in columns]
        between = collect(pairs, [block, other(block), *wanted]).to_numpy()
        left, right = places[between[:, :2].astype(int).T]
        half = self._placed(between[:, 2:].reshape(-1, len(columns), len(columns)), left, right)
        return products + half + half.T

    def _of_rows(self, repeats: Expr) -> Array:
        places = self._places(width=1)
        grams = gram(self.table, [*self.by_slot, *self.by_cohort], ONE / repeats, self.slots.groups)
        return self._placed(grams, places, places)

    def _blocks(self, width: int) -> tuple[Expr, list[Expr]]:
        """Each row's block of `width` periods, and the sums that a cluster has in a block."""
        slots = self.slots
        periods = np.arange(slots.shape[1])
        block, position = slots.cohort, slots.period
        if width < len(periods):
            stretch, position = tabulated([slots.period], [periods], divmod(periods, width))
            block = slots.cohort * math.ceil(len(periods) / width) + stretch
        by_slot = [sum_of(where(position.eq(lit(j)), value, 0.0)) for value in self.by_slot for j in range(width)]
        return block, [*by_slot, *map(sum_of, self.by_cohort)]

    def _places(self, width: int) -> Array:
        """For each block and each of its sums, the place in the vector. Those past the last period get `size`."""
        n_cohorts, n_periods = self.slots.shape
        cohort, stretch = np.indices((n_cohorts, math.ceil(n_periods / width))).reshape(2, -1, 1)
        period = stretch * width + np.arange(width)
        by_slot = [
            np.where(period < n_periods, i * self.slots.size + cohort * n_periods + period, self.size)
            for i in range(len(self.by_slot))
        ]
        first = len(self.by_slot) * self.slots.size + cohort * len(self.by_cohort)
        return np.hstack([*by_slot, first + np.arange(len(self.by_cohort))])

    def _placed(self, matrices: Array, rows: Array, columns: Array) -> Array:
        total = np.zeros((self.size + 1, self.size + 1))
        np.add.at(total, (rows[:, :, None], columns[:, None, :]), matrices)
        return total[:-1, :-1]
