"""The `by=` groups without the levels whose effects would be infinite, and what each group lost."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from polars_econ.aggregate.totals import sums, totals
from polars_econ.estimators.glm.separation import Separation
from polars_econ.expr.tree import Array, Expr, count, sum_of
from polars_econ.sample.partition import GroupIndex, GroupPartition


class UnseparatedGroups(GroupPartition):
    def __init__(self, whole: GroupPartition, separation: Separation, outcome: Expr) -> None:
        """`separation` has dropped the levels of all the groups together."""
        groups = whole.groups
        sample = separation.sample.staged(*groups.keys) if separation.rounds else separation.sample
        super().__init__(sample, groups, whole.tallies, outcome)

        self._lost_rows: dict[str, Array] = {}
        rows = np.array([tally.kept for tally in whole.tallies])
        for reason, table in separation.rounds:
            rows_left, nobs = totals(table, [count(), sum_of(sample.repeats)], groups).T.round().astype(int)
            self._lost_rows[reason] = self._lost_rows.get(reason, 0) + rows - rows_left
            self.nobs = nobs
            rows = rows_left

        self._lost_levels: dict[str, Array] = {}
        for name, levels in separation.dropped_levels:
            counts = totals(levels, [count()], groups)[:, 0].round().astype(int)
            self._lost_levels[name] = self._lost_levels.get(name, 0) + counts

    def sums(self, *columns: Expr) -> Array:
        """Those of the tallies would include the rows that are gone."""
        return sums(self.sample.table, columns, self.groups)

    def dropped(self, group: GroupIndex) -> Mapping[str, int]:
        dropped = dict(super().dropped(group))
        for reason, rows in self._lost_rows.items():
            if rows[group]:
                dropped[reason] = dropped.get(reason, 0) + int(rows[group])
        return dropped

    def lost_levels(self, group: GroupIndex) -> dict[str, int]:
        return {name: int(counts[group]) for name, counts in self._lost_levels.items() if counts[group]}
