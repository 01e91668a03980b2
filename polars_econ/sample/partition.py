"""A sample divided into the groups that are fitted side by side.

One fit is the case of a single group, and its arrays have no leading axis. Code that takes its counts and sums from a
partition, and indexes from the last axis, serves both.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from polars_econ.aggregate.totals import WHOLE, Groups, sums, totals
from polars_econ.expr.tree import Array, Expr, any_of, count, count_if, max_of, min_of, sum_of
from polars_econ.sample.effects import Effect
from polars_econ.sample.row_filter import Tally
from polars_econ.sample.sample import Sample

#: A number for one fit, or an array with an entry for each group.
PerGroup: TypeAlias = Any
#: The index of one fit in such arrays: () if it is the only one, and (i,) for group i.
GroupIndex: TypeAlias = tuple[int, ...]


def per_group(values: Any) -> PerGroup:
    """The array, or a plain number if it has no axis."""
    return np.asarray(values).item() if np.ndim(values) == 0 else values


class Partition:
    """The whole sample as one group."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.groups = WHOLE
        self.nobs: PerGroup = sample.nobs
        self.log_precision: PerGroup = sample.log_precision

    @property
    def effects(self) -> tuple[Effect, ...]:
        return self.sample.effects.all if self.sample.effects else ()

    def sums(self, *columns: Expr) -> Array:
        """The columns' sums, on the last axis, without a scan if they are known."""
        return self.sample.sums(*columns)

    def dropped(self, group: GroupIndex) -> Mapping[str, int]:
        return self.sample.dropped

    def absorbed(self, group: GroupIndex) -> dict[str, int]:
        """The number of levels of each effect."""
        return {name: effect.count for effect in self.effects for name in effect.key.part_names}


class GroupPartition(Partition):
    """The `by=` groups. Their keys are part of every effect's, so that no level lies in two groups."""

    def __init__(self, sample: Sample, groups: Groups, tallies: Sequence[Tally], outcome: Expr) -> None:
        super().__init__(sample)
        self.groups = groups
        self.tallies = tallies
        self.nobs = np.array([tally.nobs for tally in tallies])
        self.log_precision = np.array([tally.log_precision for tally in tallies])
        self._known_sums = {
            sample.weight: [tally.weight_sum for tally in tallies],
            sample.weight * outcome: [tally.outcome_sum for tally in tallies],
        }
        self._nested: dict[tuple[tuple[Expr, ...], ...], Array] = {}

    def sums(self, *columns: Expr) -> Array:
        if all(column in self._known_sums for column in columns):
            return np.column_stack([self._known_sums[column] for column in columns])
        return sums(self.sample.table, columns, self.groups)

    def dropped(self, group: GroupIndex) -> Mapping[str, int]:
        return self.tallies[group[0]].dropped

    def absorbed(self, group: GroupIndex) -> dict[str, int]:
        counts = zip(self.effects, self.level_counts[group], strict=True)
        return {name: int(levels) for effect, levels in counts for name in effect.key.part_names}

    @cached_property
    def level_counts(self) -> Array:
        """A row for each group and a column for each effect."""
        counts = np.zeros((*self.groups.shape, len(self.effects)), dtype=int)
        for j, effect in enumerate(self.effects):
            counts[:, j] = self._over_levels(effect, [count()])[:, 0]
        return counts

    @property
    def constant_counts(self) -> Array:
        """`level_counts`, with zeros for the effects that are slopes alone."""
        return self.level_counts * np.array([effect.key.has_constant for effect in self.effects], dtype=int)

    @cached_property
    def slope_count(self) -> Array:
        """How many slopes each group's levels identify."""
        counts = np.zeros(self.groups.shape, dtype=int)
        for effect in self.effects:
            if effect.slopes:
                kept = self._over_levels(effect, [sum_of(effect.slopes.kept_in_level())])
                counts += np.rint(kept[:, 0]).astype(int)
        return counts

    def nested_effects(self, clusters: tuple[tuple[Expr, ...], ...]) -> Array:
        """For each group and effect: whether every level lies within one cluster, in some way of clustering."""
        if clusters not in self._nested:
            spanning = [count_if(any_of(~min_of(key).eq(max_of(key)) for key in keys)) for keys in clusters]
            is_nested = np.zeros(self.level_counts.shape, dtype=bool)
            for j, effect in enumerate(self.effects):
                is_nested[:, j] = (self._over_levels(effect, spanning) == 0).any(axis=1)
            self._nested[clusters] = is_nested
        return self._nested[clusters]

    def _over_levels(self, effect: Effect, aggregates: Sequence[Expr]) -> Array:
        return totals(self.sample.table.group(*effect.exprs), aggregates, self.groups)
