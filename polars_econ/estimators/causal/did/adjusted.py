"""Callaway–Sant'Anna from each comparison's rows: with covariates, or for a panel with gaps.

Sant'Anna and Zhao's (2020) estimators, for panels and cross-sections, all have one form. With a sign for each part,

    ATT = Σ_parts sign · x̄′β + Σ_control parts sign · μ

x̄ is the mean of the treated. β is the part's least squares on the covariates, or on the constant alone. μ is the mean
of its residuals, weighted by the odds of treatment, or zero for regression adjustment.
"""

from __future__ import annotations

from itertools import compress
from typing import NamedTuple

import numpy as np

from polars_econ.absorb.space import build_space
from polars_econ.aggregate.totals import pair_sums, sums, symmetric
from polars_econ.covariance.sandwich import ratio
from polars_econ.errors import EconError, listing
from polars_econ.estimators.causal.did.cells import Effects
from polars_econ.estimators.causal.did.comparisons import Comparisons
from polars_econ.estimators.causal.did.propensity import fit_propensities, index_and_residual, information_sums
from polars_econ.estimators.causal.did.specification import Adjustment
from polars_econ.estimators.causal.did.stacked import CONTROL, TREATED, Stacked, stack
from polars_econ.estimators.causal.did.study import Study
from polars_econ.expr.tree import ONE, ZERO, Array, Expr, dot, exp, sum_of
from polars_econ.formula.coding import INTERCEPT, Column
from polars_econ.numerics.matrices import apply, generalised_inverse, square_root

#: How far the treated's mean may lie outside the span of a regression's rows, in standard deviations.
_OUTSIDE_SPAN = 1e-6


def from_comparisons(study: Study) -> Effects:
    cells = Comparisons.of(study)
    covariates, collinear = _standardised(study)
    adjustment = study.spec.adjustment if covariates else "reg"
    rows = stack(study, cells, covariates)

    variables = [*rows.regressors, rows.outcome]
    grams = symmetric(rows.totals(pair_sums(variables, rows.weight)), len(variables))
    weights = grams[..., 0, 0]
    is_estimable = weights.min(axis=(1, 2)) > 0
    study.require_cells(is_estimable)

    regressions = _regress(rows, grams, adjustment, is_estimable)
    if adjustment == "reg":
        weighting = _Weighting.none(regressions)
    else:
        weighting = _weigh(rows, regressions, weights, is_estimable)
    coef = (regressions.contrast * regressions.treated_mean).sum(axis=1) + weighting.effect
    covariance = rows.covariance(_influence(rows, regressions, weighting))

    kept = np.tile(is_estimable, 2)
    return Effects(
        cohorts=cells.cohorts[is_estimable],
        periods=cells.periods[is_estimable],
        coef=coef[is_estimable],
        sizes=(regressions.treated_weight if study.entity else _cohort_weights(study)[cells.cohorts])[is_estimable],
        root=square_root(covariance[np.ix_(kept, kept)]),
        n_wanted=cells.n_cells,
        collinear=collinear,
    )


def _standardised(study: Study) -> tuple[list[Expr], tuple[str, ...]]:
    """Uncorrelated covariates of mean 0 and variance 1 that span the given ones, and the names of any that add none."""
    if not study.covariates:
        return [], ()
    space = build_space(study.sample.table, [Column(INTERCEPT, ONE), *study.covariates], study.sample.weight)
    root_weight = abs(space.coordinates[0, 0])
    directions = root_weight * np.eye(len(space.coordinates))[1:]
    names = [column.name for column in study.covariates]
    return list(map(space.expr, directions)), tuple(compress(names, ~space.independent[1:]))


def _cohort_weights(study: Study) -> Array:
    return sums(study.sample.table, [study.sample.weight], study.slots.groups).reshape(study.slots.shape).sum(axis=1)


def _signs(rows: Stacked) -> Array:
    """Arms × times × 1: treated less control, and t less the base."""
    times = [1.0] if rows.shape[2] == 1 else [-1.0, 1.0]
    return np.outer([-1.0, 1.0], times)[..., None]


def _share(numerator: Array, denominator: Array) -> Array:
    """Zero in the parts that are empty."""
    return np.nan_to_num(ratio(numerator, denominator))


class _Regressions(NamedTuple):
    #: For each part: β and (X′WX)⁻¹, with zeros for the covariates where it is a mean.
    coef: Array
    inverse: Array
    #: For each cell: Σ sign · β, and the treated's x̄ and total weight.
    contrast: Array
    treated_mean: Array
    treated_weight: Array


def _regress(rows: Stacked, grams: Array, adjustment: Adjustment, is_estimable: Array) -> _Regressions:
    is_used = np.ones((*rows.shape, len(rows.regressors)), dtype=bool)
    is_used[:, CONTROL, :, 1:] = adjustment != "ipw"
    is_used[:, TREATED, :, 1:] = adjustment == "dr" and not rows.study.entity  # the locally efficient estimator
    is_used[~is_estimable] = False
    products = grams[..., :-1, :-1] * is_used[..., None] * is_used[..., None, :]
    inverse = generalised_inverse(products)
    coef = apply(inverse, grams[..., :-1, -1] * is_used)

    treated_sums = grams[:, TREATED, :, 0, :-1].sum(axis=1)
    treated_mean = _share(treated_sums, treated_sums[:, :1])
    target = treated_mean[:, None, None] * is_used
    _require_span(rows, apply(products, apply(inverse, target)) - target)
    return _Regressions(
        coef=coef,
        inverse=inverse,
        contrast=(_signs(rows) * coef).sum(axis=(1, 2)),
        treated_mean=treated_mean,
        treated_weight=treated_sums[:, 0],
    )


def _require_span(rows: Stacked, outside: Array) -> None:
    names = rows.study.cell_names(rows.cells.cohorts, rows.cells.periods)
    if unidentified := list(compress(names, np.abs(outside).max(axis=(1, 2, 3)) > _OUTSIDE_SPAN)):
        raise EconError(
            f"There is no overlap in {listing(unidentified, most=4)}: the treated have covariates that the rows they "
            "are compared with cannot match, such as a category of their own. Use fewer covariates, merge rare "
            "categories, or merge or drop small cohorts."
        )


class _Weighting(NamedTuple):
    #: For each cell: Σ sign · μ.
    effect: Array
    #: For each part, and zero for the treated: the odds-weighted mean of x.
    mean: Array
    #: Its influence, given the regressions.
    influence: Expr

    @classmethod
    def none(cls, regressions: _Regressions) -> _Weighting:
        return cls(effect=np.zeros(len(regressions.coef)), mean=np.zeros_like(regressions.coef), influence=ZERO)


def _weigh(rows: Stacked, regressions: _Regressions, weights: Array, is_estimable: Array) -> _Weighting:
    size = len(rows.regressors)
    index, logit_residual = index_and_residual(rows, fit_propensities(rows, weights, is_estimable))
    odds = exp(index)
    residual = rows.outcome - dot(rows.regressors, rows.values(regressions.coef))
    by_odds = [sum_of(rows.weight * odds * value * x) for value in (ONE, residual) for x in rows.regressors]
    by_part = rows.totals([*by_odds, *information_sums(rows, logit_residual)])
    x_sums, residual_sums, information = np.split(by_part, [size, 2 * size], axis=-1)

    scale = _share(np.ones(1), x_sums[..., :1])
    scale[:, TREATED] = 0
    mean_x = scale * x_sums
    mean_residual = scale * residual_sums[..., :1]
    signs = _signs(rows)
    by_logit_coef = (signs * (scale * residual_sums - mean_residual * mean_x)).sum(axis=(1, 2))
    on_logit_scores = apply(generalised_inverse(symmetric(information.sum(axis=(1, 2)), size)), by_logit_coef)

    factor, centre = rows.values(np.concatenate([signs * scale, mean_residual], axis=-1))
    of_logit = logit_residual * dot(rows.regressors, rows.values(on_logit_scores[:, None, None]))
    return _Weighting(
        effect=(signs * mean_residual).sum(axis=(1, 2, 3)),
        mean=mean_x,
        influence=factor * odds * (residual - centre) + of_logit,
    )


def _influence(rows: Stacked, regressions: _Regressions, weighting: _Weighting) -> Expr:
    """Of a unit of a row's weight on its cell's effect: through β, through x̄, and through the weighting."""
    on_residual = _signs(rows) * apply(regressions.inverse, regressions.treated_mean[:, None, None] - weighting.mean)
    centred_contrast = regressions.contrast.copy()
    centred_contrast[:, 0] -= (regressions.contrast * regressions.treated_mean).sum(axis=1)
    on_regressors = np.zeros_like(on_residual)
    on_regressors[:, TREATED] = _share(centred_contrast, regressions.treated_weight[:, None])[:, None]

    def combined(by_part: Array) -> Expr:
        return dot(rows.regressors, rows.values(by_part))

    residual = rows.outcome - combined(regressions.coef)
    return residual * combined(on_residual) + combined(on_regressors) + weighting.influence
