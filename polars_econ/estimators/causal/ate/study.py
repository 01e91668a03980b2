"""A study's rows and its two arms, checked for what would leave them nothing to be compared on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from polars_econ.absorb.design import Design, design_on, sample_builder
from polars_econ.aggregate.totals import totals
from polars_econ.errors import EconError, after_dropping
from polars_econ.estimators.causal.formulas import also_needing, require_plain
from polars_econ.expr.tree import Expr, count_if, max_of, min_of, sum_of, where
from polars_econ.formula.coding import Column, code
from polars_econ.formula.language import Formula
from polars_econ.plan.tables import Source
from polars_econ.sample.options import Options
from polars_econ.sample.sample import Sample

Method: TypeAlias = Literal["aipw", "ipw", "ra", "lin"]
Estimand: TypeAlias = Literal["ate", "att"]
Link: TypeAlias = Literal["logit", "probit"]


class Settings(NamedTuple):
    treatment: Column
    method: Method
    estimand: Estimand
    #: The terms of the propensity score.
    propensity: Formula
    link: Link


class Arm(NamedTuple):
    name: str
    holds: Expr
    nobs: int

    @property
    def indicator(self) -> Expr:
        return where(self.holds, 1.0, 0.0)


@dataclass(frozen=True, eq=False)
class Study:
    design: Design
    settings: Settings
    control: Arm
    treated: Arm

    @property
    def sample(self) -> Sample:
        return self.design.sample

    @property
    def modelled_arms(self) -> tuple[Arm, ...]:
        """The arms whose regression must predict for the other arm's rows."""
        return (self.control, self.treated) if self.settings.estimand == "ate" else (self.control,)

    def propensity_columns(self) -> tuple[Column, ...]:
        sample = self.sample
        if self.settings.propensity.terms == self.design.formula.terms:
            return self.design.coding.exogenous
        return code(self.settings.propensity, sample.columns, sample.table, sample.repeats).exogenous


def prepare_study(source: Source, formula: Formula, options: Options, settings: Settings) -> Study:
    treatment = settings.treatment
    require_plain(formula, "ate")
    require_plain(settings.propensity, "ate")
    both = also_needing(formula, settings.propensity)
    if any(factor.value is treatment.expr or factor.name == treatment.name for factor in both.factors):
        raise EconError(
            f"The treatment {treatment.name!r} is also in the formula or in propensity=. List only the outcome and "
            "the covariates there."
        )
    sample = sample_builder(source, both, options, {treatment.name: treatment.expr}).survey()
    study = Study(design_on(sample, formula), settings, *_arms(sample, treatment))
    # In an experiment, arms that a covariate happens to part are still comparable.
    covariates = [] if settings.method == "lin" else both.factors[1:]
    _check_ranges(study, [Column(f.value_name, f.value) for f in covariates if f.value is not None and f.key is None])
    return study


def _arms(sample: Sample, treatment: Column) -> tuple[Arm, Arm]:
    d = treatment.expr
    wanted = [count_if(~(d.eq(0.0) | d.eq(1.0))), min_of(d), max_of(d), sum_of(sample.repeats * d)]
    others, low, high, treated = totals(sample.table, wanted)
    if others:
        raise EconError(
            f"The treatment {treatment.name!r} must be 0 or 1, and is not on {others:,.0f} rows: it runs from {low:g} "
            f"to {high:g}. Recode it, or give a condition such as treatment='{treatment.name} > {low:g}'."
        )
    arms = (Arm("control", d < 0.5, sample.nobs - round(treated)), Arm("treated", d > 0.5, round(treated)))
    for arm in arms:
        if arm.nobs < 2:
            raise EconError(
                f"There is no comparison group: {treatment.name!r} leaves {arm.nobs} {arm.name} "
                f"observations{after_dropping(sample.dropped)}, and each arm needs at least two. Check the filters."
            )
    return arms


def _check_ranges(study: Study, covariates: list[Column]) -> None:
    """Raise if the outcome is constant, or if one covariate alone parts the arms."""
    outcome = study.design.outcome
    wanted = [
        extreme(where(arm.holds, column.expr))
        for column in (outcome, *covariates)
        for arm in (study.control, study.treated)
        for extreme in (min_of, max_of)
    ]
    of_outcome, *of_covariates = totals(study.sample.table, wanted).reshape(-1, 2, 2)
    if np.ptp(of_outcome) == 0:
        raise EconError(f"The outcome {outcome.name!r} is constant in the sample, so there is no effect. Check it.")
    for column, (control, treated) in zip(covariates, of_covariates, strict=True):
        if control.max() < treated.min() or treated.max() < control.min():
            raise EconError(
                f"There is no overlap: {column.name!r} runs from {control[0]:g} to {control[1]:g} among the controls, "
                f"and from {treated[0]:g} to {treated[1]:g} among the treated. If a cutoff in it assigns treatment, "
                "use rd()."
            )
