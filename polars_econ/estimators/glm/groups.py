"""GLMs for `by=` groups side by side. A group with anything unusual, such as a collinear term, is fitted alone."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polars_econ.absorb.design import Design
from polars_econ.absorb.group_space import build_group_space
from polars_econ.absorb.projection import project
from polars_econ.absorb.space import Space
from polars_econ.aggregate.totals import totals
from polars_econ.covariance.base import Covariance, Vcov
from polars_econ.covariance.compute import covariance
from polars_econ.covariance.scores import Grouping, Scores
from polars_econ.errors import warn
from polars_econ.estimators.estimate import INDEX, Estimate, Model, Predictor, weighting_of
from polars_econ.estimators.glm.family import GlmFamily
from polars_econ.estimators.glm.group_separation import UnseparatedGroups
from polars_econ.estimators.glm.group_steps import GroupProblem, GroupSearch, maximise_groups
from polars_econ.estimators.glm.separation import NoRowsLeft, Separation, level_causes, separation_note
from polars_econ.estimators.glm.statistics import OutcomeSums, Remark, bias_notes, fit_statistics, variance_note
from polars_econ.estimators.grouped.estimator import SharedFits, SideBySide
from polars_econ.estimators.grouped.outcomes import Outcome
from polars_econ.estimators.identification import linked_levels
from polars_econ.estimators.likelihood.base import Row
from polars_econ.estimators.likelihood.statistics import is_misweighted
from polars_econ.estimators.linear.prediction import fitted_effects, known_rows
from polars_econ.expr.tree import ZERO, Array, Expr, call, count_if, dot, is_finite, max_of, min_of, where
from polars_econ.formula.language import Formula
from polars_econ.numerics.matrices import apply, transpose
from polars_econ.sample.partition import GroupPartition


@dataclass(frozen=True, eq=False)
class GlmGroups(SideBySide):
    family: GlmFamily
    offset: Expr
    keep_singletons: bool

    @property
    def extra(self) -> Mapping[str, Expr]:
        return {} if self.offset is ZERO else {"offset": self.offset}

    def can_fit(self, formula: Formula, kind: Vcov) -> bool:
        # Groups have the exact rank of two effects without slopes.
        if len(formula.effects) > 2 or formula.has_slopes or formula.endogenous:
            return False
        return kind.handles_groups and (kind.is_iid or kind.is_plain_sandwich)

    def fit(
        self, design: Design, partition: GroupPartition, kind: Vcov, model_of: Callable[[int], Callable[[], Model]]
    ) -> SharedFits | None:
        # 1. The groups whose outcome can be fitted, without their separated levels
        is_valid, has_fractions = self._check_outcomes(design, partition)
        if not (is_valid.any() and design.coding.exogenous):
            return None
        separation = Separation(design.sample, self.family, design.outcome, keep_singletons=self.keep_singletons)
        try:
            separation.drop_levels()
        except NoRowsLeft:
            return None
        left = UnseparatedGroups(partition, separation, design.outcome.expr)

        # 2. Their maxima and covariances
        fitted = self._maximise(replace(design, sample=left.sample), left, is_valid)
        scores = fitted.scores()
        errors = covariance(kind, scores)
        is_settled = fitted.search.has_converged & (errors.max_rank >= 1) & ~is_misweighted(kind, scores)

        # 3. What each reports
        outcomes: list[Outcome | None] = [None] * len(is_settled)
        doubts = []
        for i in np.flatnonzero(is_settled).tolist():
            outcomes[i], warnings = fitted.estimate(i, errors, model_of(i), has_fractions=has_fractions[i])
            if warnings:
                doubts.append(" ".join(warnings))
        if doubts:
            warn(f"{len(doubts):,} of {len(outcomes):,} groups gave warnings. First: {doubts[0]}")
        return SharedFits(outcomes, fitted.predictor)

    def _check_outcomes(self, design: Design, partition: GroupPartition) -> tuple[Array, Array]:
        """By group: whether the outcome varies within the family's support, and whether it has fractions."""
        y = design.outcome.expr
        checks = [count_if(~self.family.is_allowed(y)), min_of(y), max_of(y), count_if(~y.eq(call("floor", y)))]
        outside, low, high, fractions = totals(design.sample.table, checks, partition.groups).T
        return (outside == 0) & (low < high), fractions > 0

    def _maximise(self, design: Design, partition: UnseparatedGroups, is_valid: Array) -> _Maxima:
        size = len(design.coding.exogenous)
        y = design.outcome.expr
        if not is_valid.all():  # the other groups' rows are in the same projections, and must stay finite
            y = where(self.family.is_allowed(y), y, 0.0)
        weight = design.sample.weight
        summed = partition.sums(*(weight * column for column in OutcomeSums.columns(self.family, y, self.offset)))
        sums = OutcomeSums(*summed.T)
        space = build_group_space(partition, design.columns)
        ranks = size + np.broadcast_to(space.first.rank, is_valid.shape)
        is_wanted = is_valid & space.independent[:, :size].all(axis=1) & (partition.nobs > ranks)

        averages = np.divide(sums.outcome, sums.weight, out=np.ones(len(is_wanted)), where=is_wanted)
        problem = GroupProblem(partition, self.family, space.working.columns[:size], y, self.offset, averages)
        search = maximise_groups(problem, is_wanted)
        return _Maxima(design, partition, search, _to_terms(space, size, is_wanted), sums, ranks)


def _to_terms(space: Space, size: int, is_wanted: Array) -> Array:
    """From the coefficients of the space's working columns to those of the terms."""
    identity = np.tile(np.eye(size), (len(is_wanted), 1, 1))
    if space.working is space.first:
        return identity
    in_working = space.to_working[:, :size, :size] @ space.coordinates[:, :size, :size]
    return np.linalg.inv(np.where(is_wanted[:, None, None], in_working, identity))


@dataclass(frozen=True, eq=False)
class _Maxima:
    """Every array has a row for each group, which means something where the search has converged."""

    design: Design
    partition: UnseparatedGroups
    search: GroupSearch
    to_terms: Array
    sums: OutcomeSums
    ranks: Array

    @property
    def _problem(self) -> GroupProblem:
        return self.search.step.problem

    @property
    def _last_lengths(self) -> Array:
        """A group that has converged takes its last step whole."""
        return self.search.has_converged.astype(float)

    @cached_property
    def _coef(self) -> Array:
        return apply(self.to_terms, self.search.step.coef_after(self._last_lengths))

    def scores(self) -> Scores:
        sample = self.design.sample
        step = self.search.step
        row_score = sample.precision * self._problem.working(step.index_after(self._last_lengths)).score
        classical = self.to_terms @ step.regression.root
        return Scores(
            sample,
            columns=[row_score * column for column in step.regression.demeaned],
            bread=classical @ transpose(step.regression.root),
            classical=classical,
            is_likelihood=True,
            grouping=Grouping(self.partition.groups, sizes=self.partition.nobs),
        )

    def estimate(
        self, i: int, errors: Covariance, get_model: Callable[[], Model], *, has_fractions: bool
    ) -> tuple[Estimate, list[str]]:
        """Group i's estimate, and those of its notes that are warnings."""
        design = self.design
        nobs = int(self.partition.nobs[i])
        rank = int(self.ranks[i])
        stats = fit_statistics(
            self._problem.family,
            self._problem.offset,
            OutcomeSums(*(float(column[i]) for column in self.sums)),
            loglik=float(self.search.loglik[i]),
            rank=rank,
            nobs=nobs,
            iterations=int(self.search.step_counts[i]),
        )
        remarks = self._remarks(i, errors.kind, stats["deviance"] / (nobs - rank), has_fractions=has_fractions)
        estimate = Estimate(
            method=self._problem.family.name,
            formula=design.formula.text,
            outcome=design.outcome.name,
            weighting=weighting_of(design.sample),
            terms=tuple(column.name for column in design.coding.exogenous),
            coef=self._coef[i],
            covariance=errors.of_group(i, np.arange(len(design.coding.exogenous))),
            base_terms=design.coding.base_terms,
            absorbed=self.partition.absorbed((i,)),
            nobs=nobs,
            df_resid=nobs - rank,
            dropped=self.partition.dropped((i,)),
            stats=stats,
            notes=tuple(remark.text for remark in remarks),
            get_model=get_model,
        )
        return estimate, [remark.text for remark in remarks if remark.is_warning]

    def _remarks(self, i: int, kind: Vcov, dispersion: float, *, has_fractions: bool) -> list[Remark]:
        family = self._problem.family
        sample = self.design.sample
        remarks = []
        if rows := self.partition.dropped((i,)).get("separated"):
            causes = level_causes(family, self.partition.lost_levels((i,)))
            remarks.append(Remark(separation_note(rows, causes), is_warning=True))
        remarks += [Remark(text, is_warning=False) for text in bias_notes(family, sample)]
        outcome = self.design.outcome.name
        on_variance = variance_note(
            family, kind, sample, outcome=outcome, dispersion=dispersion, has_fractions=has_fractions
        )
        return [*remarks, on_variance] if on_variance else remarks

    def predictor(self) -> Predictor:
        design = self.design
        sample = design.sample
        offset = self._problem.offset
        terms = dot((column.expr for column in design.coding.exogenous), self.partition.groups.constants(self._coef))
        predictor = Predictor(
            index=terms + offset,
            outcome=design.outcome.expr,
            response=self._problem.family.mean(Row(design.outcome.expr, [INDEX])),
            known=known_rows(design) & is_finite(offset),
            panel=sample.timeline.settled_index,
        )
        if sample.effects is None:
            return predictor
        remainder = self.search.step.index_after(self._last_lengths) - terms
        effects = fitted_effects(project(sample.table, [remainder], sample.weight, sample.effects), np.ones(1))
        return replace(predictor, effects=effects, known=predictor.known & linked_levels(sample, effects))
