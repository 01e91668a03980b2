"""An effect as a difference of weighted means, with scores that allow for the steps that the means depend on."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from polars_econ.aggregate.totals import cross
from polars_econ.covariance.scores import Scores
from polars_econ.estimators.causal.ate.steps import Step, probability
from polars_econ.estimators.causal.ate.study import Study
from polars_econ.expr.derivatives import derivatives
from polars_econ.expr.tree import ONE, Array, Expr, param, substitute, total, where

#: Stand-ins for the steps' indices, in which the means are differentiated.
PROPENSITY_INDEX = param("propensity index")
CONTROL_FIT = param("control fit")
TREATED_FIT = param("treated fit")


class Mean(NamedTuple):
    """Σ weight · value / Σ weight, where the sample's own weights multiply these."""

    weight: Expr
    value: Expr


class PotentialOutcomes(NamedTuple):
    """The mean outcome with treatment and without. Each is a sum of weighted means."""

    treated: list[Mean]
    baseline: list[Mean]


def potential_outcomes(study: Study) -> PotentialOutcomes:
    y = study.design.outcome.expr
    d = study.settings.treatment.expr
    p = probability(study, PROPENSITY_INDEX)
    over_p = where(study.treated.holds, 1.0 / p, 0.0)
    over_q = where(study.control.holds, 1.0 / probability(study, -PROPENSITY_INDEX), 0.0)

    if study.settings.estimand == "att":
        baselines = {
            "ra": [Mean(d, CONTROL_FIT)],
            "ipw": [Mean(p * over_q, y)],
            "aipw": [Mean(d, CONTROL_FIT), Mean(p * over_q, y - CONTROL_FIT)],
        }
        return PotentialOutcomes([Mean(d, y)], baselines[study.settings.method])

    def arm_mean(fit: Expr, inverse_chance: Expr) -> Mean:
        means = {
            "ra": Mean(ONE, fit),
            "ipw": Mean(inverse_chance, y),
            "aipw": Mean(ONE, fit + inverse_chance * (y - fit)),
        }
        return means[study.settings.method]

    return PotentialOutcomes([arm_mean(TREATED_FIT, over_p)], [arm_mean(CONTROL_FIT, over_q)])


def effect_and_baseline(study: Study, steps: Mapping[Expr, Step]) -> tuple[Array, Scores]:
    """The two estimates, and the scores of all the stacked moments, solved for those two."""
    sample = study.sample
    at_estimates = {symbol: step.index for symbol, step in steps.items()}
    outcomes = potential_outcomes(study)

    # 1. The means
    parts = [part for mean in (*outcomes.treated, *outcomes.baseline) for part in _numerator_and_denominator(mean)]
    summed = dict(zip(parts, sample.sums(*(sample.weight * e for e in substitute(parts, at_estimates))), strict=True))
    treated, treated_error = _solved(outcomes.treated, summed)
    baseline, baseline_error = _solved(outcomes.baseline, summed)

    # 2. Each row's share of their errors: directly, and through each step's coefficients
    direct = [treated_error - baseline_error, baseline_error]
    errors = substitute(direct, at_estimates)
    for symbol, step in steps.items():
        slopes = substitute(derivatives(direct, symbol), at_estimates)
        gradients = cross(sample.table, [sample.weight * slope for slope in slopes], step.columns)
        errors = [error + step.passed_on(gradient) for error, gradient in zip(errors, gradients, strict=True)]

    # With K = 1, the usual factor for clusters is G/(G−1).
    scores = Scores(sample, [sample.precision * error for error in errors], bread=np.eye(2), rank=1)
    return np.array([treated - baseline, baseline]), scores


def _numerator_and_denominator(mean: Mean) -> tuple[Expr, Expr]:
    return mean.weight * mean.value, mean.weight


def _solved(means: list[Mean], summed: Mapping[Expr, float]) -> tuple[float, Expr]:
    """The sum of the means, and a row's share of its error if the steps were known."""
    estimate = 0.0
    errors = []
    for mean in means:
        numerator, denominator = (float(summed[part]) for part in _numerator_and_denominator(mean))
        estimate += numerator / denominator
        errors.append(mean.weight * (mean.value - numerator / denominator) / denominator)
    return estimate, total(errors)
