"""Conditional logit: each group's effect is removed by conditioning on its number of successes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from polars_econ.absorb.design import Design, design_on
from polars_econ.absorb.space import build_space
from polars_econ.aggregate.products import gram
from polars_econ.aggregate.totals import sums, symmetric, totals
from polars_econ.covariance.compute import covariance
from polars_econ.covariance.kinds import Vcov
from polars_econ.covariance.scores import Scores
from polars_econ.errors import EconError, after_dropping, listing, warn
from polars_econ.estimators.estimate import DesignModel, Estimate, Predictor, weighting_of
from polars_econ.estimators.glm.logit import Logit
from polars_econ.estimators.glm.separation import Separation
from polars_econ.estimators.likelihood.index_model import PATIENCE, no_maximum, require_plain_terms
from polars_econ.estimators.likelihood.objective import Optimum, climb
from polars_econ.estimators.likelihood.outcome import checked_sample
from polars_econ.estimators.likelihood.statistics import information_criteria, misweighted_notes
from polars_econ.estimators.limited.conditional_likelihood import ConditionalLikelihood, find_tilt
from polars_econ.estimators.linear.prediction import linear_predictor
from polars_econ.estimators.linear.terms import collinear_terms
from polars_econ.expr.tree import ONE, Array, Expr, col, count, count_if, dot, max_of, min_of, sum_of
from polars_econ.formula.language import Formula
from polars_econ.numerics.matrices import whitener
from polars_econ.numerics.optimise import NoOptimum, Point
from polars_econ.plan.tables import Source
from polars_econ.sample.options import Options
from polars_econ.sample.sample import Sample


class _ConditionalLogit(Logit):
    name = "Conditional logit"
    separated = "are always, or never, their group's successes"


@dataclass(frozen=True, eq=False)
class _Groups:
    """The sample as the likelihood sees it."""

    sample: Sample
    keys: tuple[Expr, ...]
    y: Expr
    #: The terms that vary within groups, less their means there.
    columns: Sequence[Expr]

    def likelihood(self, coef: Array) -> ConditionalLikelihood | None:
        groups = self.sample.table.group(*self.keys)
        index = dot(self.columns, coef)
        tilt = find_tilt(groups, self.y, index)
        return None if tilt is None else ConditionalLikelihood.at(groups, self.y, index, tilt)

    def along(self, directions: Array | None) -> Sequence[Expr]:
        return self.columns if directions is None else [dot(self.columns, direction) for direction in directions.T]

    def point(self, coef: Array, directions: Array | None) -> Point | None:
        likelihood = self.likelihood(coef)
        if likelihood is None:
            return None
        columns = self.along(directions)
        size = len(columns)
        scores = likelihood.scores(columns)
        squares = [score * score for score in scores]
        rounded = count() - likelihood.unconditional
        summands = [likelihood.value, rounded, *scores, *squares, *likelihood.information(columns)]
        weight = min_of(self.sample.weight)
        value, magnitude, *rest = sums(likelihood.groups, [weight * summand for summand in summands])
        gradient, spread, triangle = np.split(np.array(rest), [size, 2 * size])
        of_rows = gram(self.sample.table, columns, self.sample.weight * likelihood.row_information)
        mean_precision = self.sample.sums(self.sample.weight)[0] / self.sample.nobs
        return Point(value, gradient, -symmetric(triangle, size) - of_rows, spread, magnitude, unit=mean_precision)

    def as_observations(self, further_columns: Sequence[str]) -> Sample:
        """A sample whose rows are the groups. It also has the further columns, which must be constant in each."""
        sample = self.sample
        keys = (*self.keys, *map(col, further_columns))
        table = sample.table.group(*keys)
        number, observations = totals(table, [count(), sum_of(min_of(sample.repeats))])
        if further_columns and number > totals(sample.table.group(*self.keys), [count()])[0]:
            raise EconError(
                f"{listing(further_columns)} varies within a group, and clogit() has one score for each group. Use "
                "clusters that contain the groups, such as the groups themselves."
            )
        return replace(
            sample,
            rows=sample.rows.group(*keys),
            table=table,
            row_count=round(number),
            nobs=round(observations),
            weight=min_of(sample.weight),
            effects=None,
        )


@dataclass(frozen=True, eq=False)
class ConditionalLogitModel(DesignModel):
    sample: Sample
    design: Design
    groups: _Groups
    optimum: Optimum

    def scores(self, further_columns: Sequence[str] = ()) -> Scores:
        """One for each group."""
        optimum = self.optimum
        likelihood = self.groups.likelihood(optimum.coef)
        assert likelihood is not None
        observations = self.groups.as_observations(further_columns)
        root = whitener(-optimum.point.hessian).T
        classical = optimum.directions @ root
        scores = likelihood.scores(self.groups.along(optimum.directions))
        return Scores(
            observations,
            columns=[observations.precision * score for score in scores],
            bread=classical @ root.T,
            classical=classical,
            to_terms=optimum.to_terms,
            is_likelihood=True,
        )

    def with_vcov(self, estimate: Estimate, kind: Vcov) -> Estimate:
        _require_covariance(self.design.formula, kind)
        return replace(estimate, covariance=covariance(kind, self.scores(kind.required_columns(self.sample.columns))))

    def predictor(self) -> Predictor:
        """x′β: the log odds, but for the group's effect. So there are no residuals."""
        predictor = linear_predictor(self.design, self.optimum.names, self.optimum.coef)
        return replace(predictor, outcome=None, columns=())


def clogit(source: Source, formula: Formula, options: Options, kind: Vcov) -> Estimate:
    """The formula's one effect is the group."""
    _require_covariance(formula, kind)
    family = _ConditionalLogit()
    sample, outcome, *_ = checked_sample(source, formula, replace(options, keep_singletons=True), family, None)
    separation = Separation(sample, family, outcome, keep_singletons=True)
    separation.drop_levels()
    design = design_on(separation.sample, formula)
    model, collinear = _fit(design, family)

    sample = design.sample
    optimum = model.optimum
    notes = []
    if levels := separation.levels.total():
        notes.append(f"Dropped {levels:,} groups whose outcome never varies, which say nothing of the coefficients.")
    if sample.precision is not ONE:
        notes += misweighted_notes(kind, model.scores())
    criteria = information_criteria(float(optimum.point.value), len(optimum.names), sample.nobs)
    assert sample.effects
    estimate = Estimate(
        method=family.name,
        formula=formula.text,
        outcome=outcome.name,
        weighting=weighting_of(sample),
        terms=optimum.names,
        coef=optimum.coef,
        covariance=None,
        collinear=collinear,
        base_terms=design.coding.base_terms,
        nobs=sample.nobs,
        df_resid=sample.nobs - len(optimum.names),
        dropped=sample.dropped,
        stats=criteria | {"n_groups": sample.effects.major.count, "iterations": optimum.evaluations},
        notes=tuple(notes),
        get_model=lambda: model,
    )
    return model.with_vcov(estimate, kind)


def _fit(design: Design, family: Logit) -> tuple[ConditionalLogitModel, tuple[str, ...]]:
    """Also gives the terms that were dropped."""
    sample = design.sample
    assert sample.effects
    keys = sample.effects.major.exprs
    _require_group_weights(sample, keys)
    candidates = design.coding.exogenous
    space = build_space(sample.table, [*candidates, design.outcome], sample.weight, sample.effects)
    places = np.flatnonzero(space.independent[:-1]).tolist()
    if not places:
        raise EconError(f"No term varies within the groups{after_dropping(sample.dropped)}. Add one that does.")
    if collinear := collinear_terms(design, places):
        warn(f"Dropped as collinear with the groups and earlier terms: {listing(collinear)}.", is_in_result=True)

    columns = [space.first.demeaned()[j] for j in places]
    groups = _Groups(sample.staged(*columns), keys, design.outcome.expr, columns)
    names = [candidates[j].name for j in places]
    triangle = space.coordinates[: len(places), places]
    try:
        optimum = climb(groups.point, names, np.zeros(len(names)), None, lambda coef, free: triangle, most=PATIENCE)
    except NoOptimum as failure:
        raise no_maximum(family, failure) from None
    return ConditionalLogitModel(sample, design, groups, optimum), collinear


def _require_covariance(formula: Formula, kind: Vcov) -> None:
    require_plain_terms("clogit()", replace(formula, effects=()), kind)
    if kind.uses_periods:
        raise EconError("clogit() has one score for each group, and none for each period. Use cluster=.")


def _require_group_weights(sample: Sample, keys: tuple[Expr, ...]) -> None:
    weight = sample.weight
    if weight is ONE:
        return
    (varying,) = totals(sample.table.group(*keys), [count_if(min_of(weight) < max_of(weight))])
    if varying:
        raise EconError(
            f"The weights vary within {varying:,.0f} groups, and clogit() weighs whole groups. Give each group one "
            "weight, such as its mean."
        )
