"""A GLM's average marginal effects, with delta-method errors that include the uncertainty of absorbed effects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polars_econ.absorb.design import Design
from polars_econ.absorb.projection import Projection, project
from polars_econ.aggregate.families import combination
from polars_econ.aggregate.totals import sums
from polars_econ.covariance.compute import covariance
from polars_econ.covariance.scores import Scores
from polars_econ.estimators.estimate import INDEX, Estimate
from polars_econ.estimators.glm.irls import Converged
from polars_econ.estimators.likelihood.base import Row
from polars_econ.estimators.likelihood.variables import Contrast, Slope, identified_effects, variables_of
from polars_econ.expr.derivatives import derivatives
from polars_econ.expr.tree import ONE, ZERO, Array, Expr, substitute
from polars_econ.numerics.matrices import square_root


class RowEffect(NamedTuple):
    """One variable's effect on a row's mean.

    Its derivative in coefficient j is `direct[j]`, plus `slope` · column j unless the effect has `replaced` that.
    """

    value: Expr
    #: The derivative of `value` in the index.
    slope: Expr
    direct: dict[int, Expr]
    replaced: Sequence[int] = ()


class Mean(NamedTuple):
    """The mean, and its first two derivatives in the index."""

    value: Expr
    slope: Expr
    curvature: Expr


def margins(design: Design, fit: Converged, scores: Scores, estimate: Estimate) -> tuple[list[str], Array, Array]:
    """The variables' names, their average effects, and the standard errors of those."""
    sample = design.sample
    variables = variables_of(design, fit.columns)
    effects = [_of_slope(fit, each) if isinstance(each, Slope) else _of_contrast(fit, each) for each in variables]
    direct = {(m, j): expr for m, effect in enumerate(effects) for j, expr in effect.direct.items() if expr is not ZERO}
    wanted = [ONE, *(effect.value for effect in effects), *direct.values()]
    summed = sums(sample.table, [sample.weight * expr for expr in wanted])
    total_weight, effect_sums, direct_sums = np.split(summed, [1, 1 + len(effects)])

    # Σ w·slope·x is a cross-product under the weights w·h. Demeaning x there lets the absorbed effects respond to β.
    size = len(fit.columns)
    curvature = fit.working.weight
    columns = [*(column.expr for column in fit.columns), *(effect.slope / curvature for effect in effects)]
    projection = project(sample.table, columns, sample.weight * curvature, sample.effects)
    gradient = projection.gram[size:, :size].copy()
    for m, effect in enumerate(effects):
        gradient[m, list(effect.replaced)] -= projection.raw_gram[size + m, list(effect.replaced)]
    for place, value in zip(direct, direct_sums, strict=True):
        gradient[place] += value

    if sample.effects:
        errors = covariance(estimate.errors.kind, _with_absorbed_effects(scores, fit, gradient, projection)).errors
    else:
        errors = np.linalg.norm(gradient @ estimate.errors.root, axis=1)
    divisors = np.where(identified_effects(design, fit.columns, variables), total_weight, np.nan)
    return [variable.name for variable in variables], effect_sums / divisors, errors / divisors


def _mean_at(fit: Converged, index: Expr) -> Mean:
    mean = fit.problem.family.mean(Row(fit.problem.outcome, [INDEX]))
    (slope,) = derivatives([mean], INDEX)
    (curvature,) = derivatives([slope], INDEX)
    return Mean(*substitute([mean, slope, curvature], {INDEX: index}))


def _of_slope(fit: Converged, variable: Slope) -> RowEffect:
    rates = variable.rates([column.expr for column in fit.columns])
    index_rate = combination(rates, fit.coef)
    mean = _mean_at(fit, fit.index)
    direct = {j: mean.slope * rate for j, rate in enumerate(rates)}
    return RowEffect(mean.slope * index_rate, mean.curvature * index_rate, direct)


def _of_contrast(fit: Converged, variable: Contrast) -> RowEffect:
    touched = [j for j, column in enumerate(fit.columns) if variable.on(column.expr) is not column.expr]
    columns = [fit.columns[j].expr for j in touched]
    coef = fit.coef[touched]
    rest = fit.index - combination(columns, coef)
    on = [variable.on(column) for column in columns]
    off = [variable.off(column) for column in columns]
    high = _mean_at(fit, rest + combination(on, coef))
    low = _mean_at(fit, rest + combination(off, coef))
    direct = {j: high.slope * on[i] - low.slope * off[i] for i, j in enumerate(touched)}
    return RowEffect(high.value - low.value, high.slope - low.slope, direct, replaced=touched)


def _with_absorbed_effects(scores: Scores, fit: Converged, gradient: Array, projection: Projection) -> Scores:
    """Scores for the sums of the row effects. Absorbed effects enter through the part of slope/h that they explain."""
    assert scores.classical is not None
    size = len(fit.columns)
    row_score = scores.sample.precision * fit.working.score
    explained = [raw - left for raw, left in zip(projection.columns[size:], projection.demeaned()[size:], strict=True)]
    explained_root = square_root((projection.raw_gram - projection.gram)[size:, size:])
    return replace(
        scores,
        columns=[*scores.columns, *(row_score * column for column in explained)],
        bread=np.hstack([gradient @ scores.bread, np.eye(len(explained))]),
        classical=np.hstack([gradient @ scores.classical, explained_root]),
    )
