"""The rows of all the comparisons as one table in the engine, in which a unit appears once for each that it is in.

A comparison has *parts*: its controls and its treated and, in cross-sections, each of those at the base and at t.
Arrays over parts are cells × arms × times. After them come parts that only count the treated, for the cells' sizes.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polars_econ.aggregate.arrays import frame_of, tabulated
from polars_econ.aggregate.totals import Groups, totals
from polars_econ.estimators.causal.did.comparisons import Comparisons
from polars_econ.estimators.causal.did.slots import ClusterSums, Slots, numbered
from polars_econ.estimators.causal.did.study import Study
from polars_econ.expr.tree import ONE, Array, Expr, col, is_constant, is_null, sqrt, sum_of, where
from polars_econ.plan.tables import Join, Table, Values, other

CONTROL, TREATED = 0, 1
_PART = other(col("comparison part"))
_BASE = other(col("comparison base"))


@dataclass(frozen=True, eq=False, kw_only=True)
class Stacked:
    study: Study
    cells: Comparisons
    #: Cells × arms × times.
    shape: tuple[int, int, int]
    table: Table
    #: For a panel, the change from the base.
    outcome: Expr
    #: The constant first. For a panel, as they were at the earlier time.
    regressors: tuple[Expr, ...]
    weight: Expr
    cluster: tuple[Expr, ...]
    #: How many clusters a row stands for.
    repeats: Expr = ONE

    @property
    def _n_parts(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def _parts(self) -> Groups:
        return numbered(_PART, self._n_parts)

    def totals(self, aggregates: Sequence[Expr], is_wanted: Array | None = None) -> Array:
        """For each part. They are zero in any cell that `is_wanted` leaves out."""
        compared = self.table.filter(self._n_parts > _PART)
        if is_wanted is not None:
            compared = compared.filter(self.values(is_wanted.reshape(-1, 1, 1, 1))[0] > 0.0)
        return totals(compared, aggregates, self._parts).reshape(*self.shape, -1)

    def values(self, by_part: Array) -> list[Expr]:
        """For each entry on the last axis, an expression that has the value of a row's part."""
        size = by_part.shape[-1]
        return self._parts.constants(np.broadcast_to(by_part, (*self.shape, size)).reshape(-1, size).astype(float))

    def covariance(self, influence: Expr) -> Array:
        """Of the cells' effects, which have this influence for a unit of weight, and then of their sizes."""
        cells = self.cells
        n_cohorts, n_periods = self.study.slots.shape
        # The sizes get slots of their own, in a second set of cohorts.
        size_periods = cells.periods[_counting_cells(self.study, cells)]
        parts_a_cell = self._n_parts // cells.n_cells
        cohorts = np.append(cells.cohorts.repeat(parts_a_cell), n_cohorts + cells.cohorts)
        periods = np.append(cells.periods.repeat(parts_a_cell), size_periods)
        cohort, period = tabulated([_PART], [np.arange(len(cohorts))], [cohorts, periods])

        score = self.weight / sqrt(self.repeats) * where(self._n_parts > _PART, influence, 1.0)
        vectors = ClusterSums(self.table, Slots(cohort, period, (2 * n_cohorts, n_periods)), [score])
        places = cohorts * n_periods + periods
        wanted = np.append(places[: self._n_parts : parts_a_cell], places[self._n_parts :])
        return vectors.products(self.cluster, has_one_cohort=False)[np.ix_(wanted, wanted)]


def stack(study: Study, cells: Comparisons, covariates: Sequence[Expr]) -> Stacked:
    return (_stack_changes if study.entity else _stack_rows)(study, cells, covariates)


def _counting_cells(study: Study, cells: Comparisons) -> Array:
    """For each cell, the one that counts its size: its cohort's first, unless a panel's gaps make them differ."""
    if study.entity and not study.is_balanced:
        return np.arange(cells.n_cells)
    return np.searchsorted(cells.cohorts, cells.cohorts)


def _stack_changes(study: Study, cells: Comparisons, covariates: Sequence[Expr]) -> Stacked:
    """Each entity's row at t, beside its row at the base."""
    rows, slots = study.sample.table, study.slots
    cell, cohort = np.nonzero(cells.is_control | cells.is_treated)
    counting = np.unique(_counting_cells(study, cells))
    parts = np.append(2 * cell + cells.is_treated[cell, cohort], 2 * cells.n_cells + counting)
    cell = np.append(cell, counting)
    cohort = np.append(cohort, cells.cohorts[counting])
    members = cohort * slots.shape[1] + cells.periods[cell]
    joined = _joined(rows, slots.number, members, {_PART: parts, _BASE: cells.bases[cell]})

    def at_base(column: Expr) -> Expr:
        return rows.lookup(column, at=[*study.entity, _BASE], keys=[*study.entity, slots.period])

    change = study.outcome.expr - at_base(study.outcome.expr)
    earlier = [where(slots.period < _BASE, column, at_base(column)) for column in covariates]
    weight = study.sample.weight
    return Stacked(
        study=study,
        cells=cells,
        shape=(cells.n_cells, 2, 1),
        table=joined.filter(~is_null(change)).stage(*study.cluster, _PART, weight, change, *earlier),
        outcome=change,
        regressors=(ONE, *earlier),
        weight=weight,
        cluster=study.cluster,
    )


def _stack_rows(study: Study, cells: Comparisons, covariates: Sequence[Expr]) -> Stacked:
    """Each row, in the comparisons that have its time as t or as the base."""
    sample, slots = study.sample, study.slots
    n_periods = slots.shape[1]
    cell, cohort = np.nonzero(cells.is_control | cells.is_treated)
    first_part = 4 * cell + 2 * cells.is_treated[cell, cohort]
    counting = np.unique(_counting_cells(study, cells))
    parts = [first_part, first_part + 1, (4 * cells.n_cells + counting).repeat(n_periods)]
    members = [
        cohort * n_periods + cells.bases[cell],
        cohort * n_periods + cells.periods[cell],
        (cells.cohorts[counting, None] * n_periods + np.arange(n_periods)).ravel(),
    ]

    outcome = study.outcome.expr - study.mean(study.outcome.expr)
    rows, weight, cluster, repeats = sample.table, sample.weight, study.cluster, ONE
    if not cluster:
        # A row has no name by which to find its copies in other comparisons. Its values serve, once equal rows are one.
        cluster = tuple(key for key in (slots.number, outcome, *covariates, sample.precision) if not is_constant(key))
        rows = rows.group(*cluster)
        repeats = sum_of(sample.repeats)
        weight = sample.precision * repeats
    joined = _joined(rows, slots.number, np.concatenate(members), {_PART: np.concatenate(parts)})
    return Stacked(
        study=study,
        cells=cells,
        shape=(cells.n_cells, 2, 2),
        table=joined.stage(*cluster, _PART, weight, repeats, outcome, *covariates),
        outcome=outcome,
        regressors=(ONE, *covariates),
        weight=weight,
        cluster=cluster,
        repeats=repeats,
    )


def _joined(rows: Table, slot: Expr, members: Array, columns: Mapping[Expr, Array]) -> Table:
    """Each row once for every entry of `members` that is its slot, with that entry of the `columns`."""
    key = col("comparison slot")
    arrays = {key: members} | {column.args[0]: values for column, values in columns.items()}
    frame = frame_of({column.value: values for column, values in arrays.items()})
    return Join(rows, Values(frame, tuple(arrays)), on=(slot,), right_on=(key,))
