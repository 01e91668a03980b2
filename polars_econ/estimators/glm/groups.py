"""GLMs for `by=` groups side by side. A group with anything unusual, such as separation, is left to its own fit."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from polars_econ.absorb.design import Design
from polars_econ.absorb.group_space import build_group_space
from polars_econ.absorb.space import Space
from polars_econ.aggregate.totals import totals
from polars_econ.covariance.base import Vcov
from polars_econ.covariance.compute import covariance
from polars_econ.covariance.scores import Grouping, Scores
from polars_econ.errors import warn
from polars_econ.estimators.estimate import INDEX, Estimate, Model, Predictor, weighting_of
from polars_econ.estimators.glm.family import GlmFamily
from polars_econ.estimators.glm.group_steps import GroupProblem, GroupSteps, maximise_groups
from polars_econ.estimators.glm.statistics import OutcomeSums, fit_statistics, variance_note
from polars_econ.estimators.grouped.estimator import SharedFits, SideBySide
from polars_econ.estimators.grouped.outcomes import Outcome
from polars_econ.estimators.likelihood.base import Row
from polars_econ.estimators.likelihood.statistics import is_misweighted
from polars_econ.estimators.linear.prediction import known_rows
from polars_econ.expr.tree import ZERO, Array, Expr, call, count_if, dot, is_finite, max_of, min_of, sum_of, where
from polars_econ.formula.language import Formula
from polars_econ.numerics.matrices import apply, transpose
from polars_econ.sample.partition import GroupPartition


@dataclass(frozen=True, eq=False)
class GlmGroups(SideBySide):
    family: GlmFamily
    offset: Expr

    @property
    def extra(self) -> Mapping[str, Expr]:
        return {} if self.offset is ZERO else {"offset": self.offset}

    def can_fit(self, formula: Formula, kind: Vcov) -> bool:
        has_terms_alone = bool(formula.terms or formula.intercept) and not (formula.effects or formula.endogenous)
        return has_terms_alone and kind.handles_groups and (kind.is_iid or kind.is_plain_sandwich)

    def fit(
        self, design: Design, partition: GroupPartition, kind: Vcov, model_of: Callable[[int], Callable[[], Model]]
    ) -> SharedFits:
        sample = design.sample
        size = len(design.coding.exogenous)

        # 1. The groups whose outcome can be fitted, on terms that are all independent
        sums, is_valid, has_fractions = self._outcomes(design, partition)
        space = build_group_space(partition, design.columns)
        is_wanted = is_valid & space.independent[:, :size].all(axis=1) & (partition.nobs > size)

        # 2. Their maxima and covariances
        averages = np.divide(sums.outcome, sums.weight, out=np.ones(len(is_wanted)), where=is_wanted)
        columns = space.working.columns[:size]
        problem = GroupProblem(partition, self.family, columns, design.outcome.expr, self.offset, averages)
        ending = maximise_groups(problem, is_wanted)
        to_terms = _to_terms(space, size, is_wanted)
        coef = apply(to_terms, ending.coef + ending.change) * ending.has_converged[:, None]
        scores = _scores(ending, to_terms)
        errors = covariance(kind, scores)
        is_settled = ending.has_converged & (errors.max_rank >= 1) & ~is_misweighted(kind, scores)

        # 3. What each reports
        outcomes: list[Outcome | None] = [None] * len(is_settled)
        doubts = []
        for i in np.flatnonzero(is_settled).tolist():
            nobs = int(partition.nobs[i])
            stats = fit_statistics(
                self.family,
                self.offset,
                OutcomeSums(*(float(column[i]) for column in sums)),
                loglik=float(ending.loglik[i]),
                rank=size,
                nobs=nobs,
                iterations=int(ending.steps[i]),
            )
            note = variance_note(
                self.family,
                kind,
                sample,
                outcome=design.outcome.name,
                dispersion=stats["deviance"] / (nobs - size),
                has_fractions=has_fractions[i],
            )
            if note and note.is_warning:
                doubts.append(note.text)
            outcomes[i] = Estimate(
                method=self.family.name,
                formula=design.formula.text,
                outcome=design.outcome.name,
                weighting=weighting_of(sample),
                terms=tuple(column.name for column in design.coding.exogenous),
                coef=coef[i],
                covariance=errors.of_group(i, np.arange(size)),
                base_terms=design.coding.base_terms,
                nobs=nobs,
                df_resid=nobs - size,
                dropped=partition.dropped((i,)),
                stats=stats,
                notes=(note.text,) if note else (),
                get_model=model_of(i),
            )
        if doubts:
            warn(f"{len(doubts):,} of {len(outcomes):,} groups gave warnings. First: {doubts[0]}")
        return SharedFits(outcomes, partial(self._predictor, design, partition, coef))

    def _outcomes(self, design: Design, partition: GroupPartition) -> tuple[OutcomeSums, Array, Array]:
        """By group: the sums, whether the outcome varies within the family's support, and whether it has fractions."""
        sample = design.sample
        y = design.outcome.expr
        checks = [count_if(~self.family.is_allowed(y)), min_of(y), max_of(y), count_if(~y.eq(call("floor", y)))]
        summed = [sum_of(sample.weight * column) for column in OutcomeSums.columns(self.family, y, self.offset)]
        outside, low, high, fractions, *sums = totals(sample.table, [*checks, *summed], partition.groups).T
        return OutcomeSums(*sums), (outside == 0) & (low < high), fractions > 0

    def _predictor(self, design: Design, partition: GroupPartition, coef: Array) -> Predictor:
        terms = (column.expr for column in design.coding.exogenous)
        return Predictor(
            index=dot(terms, partition.groups.constants(coef)) + self.offset,
            outcome=design.outcome.expr,
            response=self.family.mean(Row(design.outcome.expr, [INDEX])),
            known=known_rows(design) & is_finite(self.offset),
            panel=design.sample.timeline.settled_index,
        )


def _to_terms(space: Space, size: int, is_wanted: Array) -> Array:
    """From the coefficients of the space's working columns to those of the terms."""
    identity = np.tile(np.eye(size), (len(is_wanted), 1, 1))
    if space.working is space.first:
        return identity
    in_working = space.to_working[:, :size, :size] @ space.coordinates[:, :size, :size]
    return np.linalg.inv(np.where(is_wanted[:, None, None], in_working, identity))


def _scores(ending: GroupSteps, to_terms: Array) -> Scores:
    problem = ending.problem
    partition = problem.partition
    has_converged = ending.has_converged[:, None]
    row_score = problem.working(partition.groups.constants(ending.coef * has_converged)).score
    # The other groups' scores need not even be finite.
    (is_counted,) = partition.groups.constants(has_converged.astype(float))
    weighted_score = partition.sample.precision * where(is_counted > 0.5, row_score, 0.0)
    classical = to_terms @ ending.root
    return Scores(
        partition.sample,
        columns=[weighted_score * column for column in problem.columns],
        bread=classical @ transpose(ending.root),
        classical=classical,
        is_likelihood=True,
        grouping=Grouping(partition.groups, sizes=partition.nobs),
    )
