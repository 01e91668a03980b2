"""The first steps of an effect's estimate: the propensity score, and each arm's regression."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import compress

import numpy as np

from polars_econ.absorb.space import build_space
from polars_econ.aggregate.families import combination
from polars_econ.errors import EconError, listing
from polars_econ.estimators.causal.ate.study import Arm, Study
from polars_econ.estimators.glm.barrier import separated_by_barrier
from polars_econ.estimators.glm.irls import Converged, Irls, SeparationChecks
from polars_econ.estimators.glm.logit import Logit
from polars_econ.estimators.glm.probit import Probit
from polars_econ.estimators.glm.separation import Separation
from polars_econ.estimators.glm.steps import Problem
from polars_econ.estimators.likelihood.base import Row
from polars_econ.expr.tree import ZERO, Array, Expr
from polars_econ.formula.coding import Column

_FAMILIES = {"logit": Logit(), "probit": Probit()}


@dataclass(frozen=True, eq=False)
class Step:
    """A fitted linear index, whose coefficients solve Σ weight · `residual` · `columns` = 0."""

    index: Expr
    residual: Expr
    columns: Sequence[Expr]
    #: R such that R·R′ inverts the observed information: minus the Jacobian of those equations.
    root: Array
    collinear: tuple[str, ...] = ()

    def passed_on(self, gradient: Array) -> Expr:
        """A row's share of the error that this step gives to a sum with this gradient in its coefficients."""
        return self.residual * combination(self.columns, self.root @ (self.root.T @ gradient))


def probability(study: Study, index: Expr) -> Expr:
    """Both links are symmetric, so 1 − p is the probability at minus the index, which keeps its digits."""
    return _FAMILIES[study.settings.link].mean(Row(study.settings.treatment.expr, [index]))


def fit_propensity(study: Study) -> Step:
    sample = study.sample
    treatment = study.settings.treatment
    family = _FAMILIES[study.settings.link]
    columns = study.propensity_columns()
    total_weight, treated_weight = sample.sums(sample.weight, sample.weight * treatment.expr)
    problem = Problem(sample, family, treatment.expr, ZERO, total_weight, average=treated_weight / total_weight)

    irls = Irls(problem, columns)
    separation = Separation(sample, family, treatment, keep_singletons=True)
    loses_rank = partial(separation.loses_rank, columns=columns, rank=irls.rank)
    by_barrier = cache(partial(separated_by_barrier, problem, columns, loses_rank))
    fit = irls.run(SeparationChecks(loses_rank, second_test=by_barrier))
    if not isinstance(fit, Converged):
        culprits = f"{fit.leader!r} and the other covariates" if fit.leader else "the covariates"
        raise EconError(
            f"There is no overlap: {culprits} predict {treatment.name!r} perfectly on some rows, whose propensity "
            "score is then 0 or 1. Filter out those rows, or drop or coarsen the terms that single them out."
        )

    information = build_space(sample.table, fit.columns, sample.weight * fit.working.weight)
    collinear = tuple(column.name for j, column in enumerate(columns) if j not in fit.places)
    return Step(fit.index, fit.working.score, information.working.columns, information.to_working, collinear)


def independent_covariates(study: Study) -> tuple[list[Column], tuple[str, ...]]:
    """The constant and the covariates that earlier ones do not explain, and the names of the rest."""
    columns = study.design.coding.exogenous
    is_kept = build_space(study.sample.table, columns, study.sample.weight).independent
    return list(compress(columns, is_kept)), tuple(column.name for column in compress(columns, ~is_kept))


def fit_arm(study: Study, arm: Arm, columns: Sequence[Column]) -> Step:
    """Least squares in one arm. The columns are independent in the whole sample, and must be so here."""
    size = len(columns)
    if arm.nobs <= size:
        raise EconError(
            f"Too few rows: the {arm.name} arm has {arm.nobs:,} observations for {size:,} terms. Use fewer covariates."
        )
    outcome = study.design.outcome
    space = build_space(study.sample.table.filter(arm.holds), [*columns, outcome], study.sample.weight)
    if lost := [columns[j].name for j in np.flatnonzero(~space.independent[:size]).tolist()]:
        raise EconError(
            f"There is no overlap in {listing(lost)}: in the {arm.name} arm it is constant or follows from earlier "
            "terms, so that arm cannot predict the other's outcomes. Filter out the rows that have no counterpart, or "
            "drop or coarsen the term."
        )
    working = space.working.columns[:size]
    root = space.to_working[:size, :size]
    fitted = combination(working, root @ space.coordinates[:size, -1])
    return Step(fitted, residual=arm.indicator * (outcome.expr - fitted), columns=working, root=root)
