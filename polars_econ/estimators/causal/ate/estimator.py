"""Fit the steps that a method needs, and report the effect and the baseline."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from polars_econ.aggregate.arrays import DataFrame
from polars_econ.covariance.base import Vcov
from polars_econ.covariance.compute import covariance
from polars_econ.covariance.scores import Scores
from polars_econ.errors import EconError, listing, warn
from polars_econ.estimators.causal.ate import overlap
from polars_econ.estimators.causal.ate.lin import LinRegression, fit_lin
from polars_econ.estimators.causal.ate.means import CONTROL_FIT, PROPENSITY_INDEX, TREATED_FIT, effect_and_baseline
from polars_econ.estimators.causal.ate.steps import Step, fit_arm, fit_propensity, independent_covariates
from polars_econ.estimators.causal.ate.study import Settings, Study, prepare_study
from polars_econ.estimators.estimate import Estimate, Model, weighting_of
from polars_econ.expr.tree import Array, Expr
from polars_econ.formula.language import Formula
from polars_econ.plan.tables import Source
from polars_econ.sample.options import Options
from polars_econ.sample.sample import Sample

_TITLES = {
    "aipw": "Doubly robust (AIPW)",
    "ipw": "Inverse probability weighting",
    "ra": "Regression adjustment",
    "lin": "Lin's regression",
}


@dataclass(frozen=True, eq=False)
class EffectModel(Model):
    sample: Sample
    study: Study
    #: None for the methods that do not weight by it.
    propensity: Step | None

    def overlap(self) -> DataFrame:
        self.sample.verify()
        return overlap.histogram(self.study, self.propensity or fit_propensity(self.study))


@dataclass(frozen=True, eq=False)
class StackedModel(EffectModel):
    stacked: Scores

    def scores(self) -> Scores:
        return self.stacked

    def with_vcov(self, estimate: Estimate, kind: Vcov) -> Estimate:
        _require_sandwich(kind)
        return replace(estimate, covariance=covariance(kind, self.stacked))


@dataclass(frozen=True, eq=False)
class LinModel(EffectModel):
    regression: LinRegression

    def scores(self) -> Scores:
        return self.regression.scores()

    def with_vcov(self, estimate: Estimate, kind: Vcov) -> Estimate:
        return replace(estimate, covariance=self.regression.covariance(kind))


def ate(source: Source, formula: Formula, options: Options, kind: Vcov, settings: Settings) -> Estimate:
    if settings.method != "lin":
        _require_sandwich(kind)
    study = prepare_study(source, formula, options, settings)
    estimate = _by_lin(study) if settings.method == "lin" else _by_stacking(study)
    if estimate.collinear:
        warn(f"Dropped as collinear with earlier terms: {listing(estimate.collinear)}.", is_in_result=True)
    return estimate.model.with_vcov(estimate, kind)


def _require_sandwich(kind: Vcov) -> None:
    if not kind.is_plain_sandwich:
        raise EconError(
            "The errors of this method are a sandwich over all its steps. Use vcov='HC0' (the default), cluster= or "
            "pe.HAC(...). For an experiment, method='lin' takes every covariance of reg()."
        )


def _by_lin(study: Study) -> Estimate:
    columns, collinear = independent_covariates(study)
    regression = fit_lin(study, columns)
    model = LinModel(study.sample, study, propensity=None, regression=regression)
    return _estimate(model, regression.coef, rank=int(regression.model.rank), collinear=collinear)


def _by_stacking(study: Study) -> Estimate:
    method = study.settings.method
    steps: dict[Expr, Step] = {}
    collinear: tuple[str, ...] = ()
    if method != "ipw":
        columns, collinear = independent_covariates(study)
        for symbol, arm in zip((CONTROL_FIT, TREATED_FIT), study.modelled_arms, strict=False):
            steps[symbol] = fit_arm(study, arm, columns)

    stats: dict[str, float] = {}
    notes: tuple[str, ...] = ()
    if method != "ra":
        propensity = steps[PROPENSITY_INDEX] = fit_propensity(study)
        collinear = tuple(dict.fromkeys(collinear + propensity.collinear))
        stats, notes = overlap.review_scores(study, propensity)
        notes = (_propensity_note(study), *notes)

    coef, scores = effect_and_baseline(study, steps)
    model = StackedModel(study.sample, study, steps.get(PROPENSITY_INDEX), scores)
    return _estimate(model, coef, rank=len(coef), collinear=collinear, stats=stats, notes=notes)


def _propensity_note(study: Study) -> str:
    settings = study.settings
    terms = "the covariates" if settings.propensity is study.design.formula else settings.propensity.text
    return f"Propensity score: {settings.link} on {terms}, not trimmed."


def _estimate(
    model: EffectModel,
    coef: Array,
    *,
    rank: int,
    collinear: tuple[str, ...],
    stats: Mapping[str, float] | None = None,
    notes: tuple[str, ...] = (),
) -> Estimate:
    """Without its covariance."""
    study = model.study
    settings = study.settings
    population = "the treated" if settings.estimand == "att" else "all rows"
    meaning = f"Treatment: {settings.treatment.name}. The baseline is the mean of {population} without it."
    return Estimate(
        method=_TITLES[settings.method],
        formula=study.design.formula.text,
        outcome=study.design.outcome.name,
        weighting=weighting_of(model.sample),
        terms=(settings.estimand.upper(), "baseline"),
        coef=coef,
        covariance=None,
        collinear=collinear,
        nobs=model.sample.nobs,
        df_resid=model.sample.nobs - rank,
        dropped=model.sample.dropped,
        stats={"n_treated": study.treated.nobs, "n_control": study.control.nobs, **(stats or {})},
        notes=(meaning, *notes),
        get_model=lambda: model,
    )
