"""Least squares and 2SLS for groups side by side: the one linear fit, on a space with a leading axis."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from polars_econ.absorb.design import Design
from polars_econ.absorb.group_space import build_group_space
from polars_econ.covariance.base import Vcov
from polars_econ.covariance.compute import covariances
from polars_econ.covariance.scores import Grouping, LeastSquares, Scores, Ways
from polars_econ.errors import EconError
from polars_econ.estimators.estimate import Model
from polars_econ.estimators.grouped.estimator import SharedFits, SideBySide
from polars_econ.estimators.grouped.outcomes import Outcome
from polars_econ.estimators.grouped.prediction import linear_group_predictor
from polars_econ.estimators.grouped.stages import GroupStages
from polars_econ.estimators.linear import solutions
from polars_econ.estimators.linear.least_squares import LinearModel, Results
from polars_econ.estimators.linear.statistics import measure_variation
from polars_econ.estimators.linear.terms import size_fault, term_places
from polars_econ.expr.tree import ZERO, Array, Expr, dot, total
from polars_econ.formula.language import Formula
from polars_econ.numerics.matrices import diagonal
from polars_econ.sample.partition import GroupIndex, GroupPartition, PerGroup

_UNEXPLAINED = 1e-8  # what the instruments explain of a term beyond the earlier ones, as a share of its length


class LinearGroups(SideBySide):
    def can_fit(self, formula: Formula, kind: Vcov) -> bool:
        # Groups have their leverages for least squares with one effect, and the exact rank of two without slopes.
        if formula.has_slopes and len(formula.effects) > 1:
            return False
        if kind.corrects_leverage and kind.assumes_independence:
            return len(formula.effects) <= 1 and not formula.endogenous
        return len(formula.effects) <= 2 and kind.handles_groups

    def fit(
        self, design: Design, partition: GroupPartition, kind: Vcov, model_of: Callable[[int], Callable[[], Model]]
    ) -> SharedFits:
        # 1 and 2, as in `ols`: the cross-products and the coefficients
        model = _solve(design, partition)

        # 3. The covariances, the first stages' from the same scans, and the statistics of fit
        stages = GroupStages(model) if model.is_instrumented else None
        models = [model, *(stages.models if stages else ())]
        errors, *stage_errors = covariances(kind, [each.scores() for each in models])
        variation = measure_variation(design, model.space, partition)
        results = Results(model, model.method, variation, errors)

        # 4. What stops one fit with an error is here a group's reason
        has_one_cluster = np.broadcast_to(errors.max_rank, partition.groups.shape) < 1
        needs_own_fit = model.needs_own_fit()

        def outcome(i: int) -> Outcome | None:
            if fault := model.size_fault(i) or variation.fault(design, (i,)):
                return fault
            if has_one_cluster[i]:
                return "There is only one cluster or period, and these errors need at least two."
            if needs_own_fit[i]:
                return None
            estimate = results.estimate((i,), get_model=model_of(i))
            if stages is None:
                return estimate
            strength, notes = stages.strength(i, stage_errors)
            return replace(estimate, stats={**estimate.stats, **strength}, instrument_notes=notes)

        outcomes = [outcome(i) for i in range(len(partition.tallies))]
        return SharedFits(outcomes, partial(linear_group_predictor, model))


def _solve(design: Design, partition: GroupPartition) -> GroupModel:
    space = build_group_space(partition, design.columns)
    places = term_places(design)
    exogenous = len(design.coding.exogenous)
    moments = exogenous + len(design.coding.instruments)
    if not design.coding.endogenous:
        solution = solutions.ordinary(space.coordinates[..., list(places)], outcome=space.coordinates[..., -1])
    elif moments < len(places):
        raise EconError(f"Too few instruments: {moments} for {len(places)} terms. Add instruments.")
    else:
        solution = solutions.two_stage(space, places, exogenous=exogenous, moments=moments)
    return GroupModel(design, space, places, *solution, by=partition)


@dataclass(frozen=True, eq=False)
class GroupModel(LinearModel):
    """Every term has a place, with zeros in the groups that cannot estimate it."""

    by: GroupPartition = field(kw_only=True)

    @property
    def partition(self) -> GroupPartition:
        return self.by

    @cached_property
    def is_estimated(self) -> Array:
        return self.space.independent[:, list(self.places)]

    @property
    def _exogenous_directions(self) -> int:
        return len(self.design.coding.exogenous) + len(self.design.coding.instruments)

    @cached_property
    def _is_dummy(self) -> Array:
        return np.array([column.expr.op == "dummy" for column in self.columns], dtype=bool)

    @cached_property
    def _is_collinear(self) -> Array:
        """A level that a group does not have is no term of its fit, and so is not reported as dropped."""
        is_zero = diagonal(self.space.first.raw_gram)[:, list(self.places)] == 0
        return ~self.is_estimated & ~(self._is_dummy & is_zero)

    def collinear(self, group: GroupIndex) -> tuple[str, ...]:
        return tuple(self.columns[j].name for j in self._is_collinear[group].nonzero()[0])

    def size_fault(self, i: int) -> str | None:
        tally = self.by.tallies[i]
        if not tally.kept:
            return f"No rows are left: all {tally.rows:,} were dropped."
        terms = int(np.count_nonzero(self.is_estimated[i]))
        absorbed = self.space.first.rank[i] if self.sample.effects else 0  # type: ignore[index]
        return size_fault(self.design, nobs=tally.nobs, terms=terms, absorbed=absorbed, dropped=tally.dropped)

    def needs_own_fit(self) -> Array:
        """The groups that may lack a category's base level, or whose instruments need a closer look."""
        lacks_base = np.asarray((self._is_collinear & self._is_dummy).any(axis=1))
        if not self.is_instrumented:
            return lacks_base
        newly_explained = np.abs(diagonal(np.linalg.qr(self.explained).R))
        is_identified = (newly_explained > _UNEXPLAINED * np.linalg.norm(self.regressors, axis=1)).all(axis=1)
        return ~(is_identified & self.space.independent[:, :-1].all(axis=1))

    def scores(self) -> Scores:
        return replace(super().scores(), grouping=Grouping(self.by.groups, sizes=self.by.nobs))

    def _least_squares_theory(self, used: Array) -> LeastSquares:
        return LeastSquares(cluster_rank=self._cluster_rank, leverage=self._leverage)

    def _nested_rank(self, clusters: Ways) -> PerGroup:
        is_nested = self.by.nested_effects(tuple(keys for keys, _ in clusters))
        nested_levels = (is_nested * self.by.constant_counts).sum(axis=1)
        return np.where(is_nested.all(axis=1), self.space.first.rank - self.by.slope_count, nested_levels)

    def _leverage(self) -> tuple[Expr, Expr]:
        """Each row's leverage from the terms and from the one effect, for a unit of weight."""
        size = len(self.places)
        working = self.space.working
        columns = working.demeaned()[:size]
        # All the entries are in one table, so that they need one look-up.
        to_basis = self.space.to_working[:, :size, :size]
        entries = self.by.groups.constants(to_basis.reshape(len(to_basis), -1))
        from_terms = total(dot(columns, entries[j::size]) ** 2.0 for j in range(size))
        from_effect = working.within_levels.leverage(working.levels) if working.levels else ZERO
        return from_terms, from_effect
