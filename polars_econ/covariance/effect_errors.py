"""The standard errors of one absorbed effect, as the model with dummies would give them.

A level's error is Σ u / H − x̄′(β̂ − β), for its rows' scores u, its total curvature H, and the terms' means x̄ under
that curvature. Under iid the two parts are uncorrelated. A sandwich adds their covariance within rows or clusters.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from polars_econ.covariance.base import Covariance
from polars_econ.covariance.kinds.cluster import Cluster
from polars_econ.covariance.kinds.heteroskedastic import Heteroskedastic
from polars_econ.covariance.scores import Scores
from polars_econ.errors import EconError
from polars_econ.expr.tree import Expr, call, count, dot, sqrt, sum_of, total, where
from polars_econ.plan.tables import Table
from polars_econ.sample.effects import ALONE, Effect


class EffectEquations(NamedTuple):
    """What determines absorbed effects: Σ weight · `score` is zero in each level."""

    #: The terms.
    columns: tuple[Expr, ...]
    #: The derivative of a row's objective in its index, and minus the second derivative.
    score: Expr
    curvature: Expr
    #: The iid variance of a score, over its curvature.
    dispersion: float


class _LevelSums(NamedTuple):
    """Columns of `levels`, which has a row for each level."""

    levels: Table
    #: The level's sum of an expression of the rows.
    of_rows: Callable[[Expr], Expr]
    #: The variance of Σ u, and its covariance with each coefficient.
    variance: Expr
    covariances: list[Expr]
    #: False where Σ u is zero by construction, and so tells nothing of its variance.
    has_variance: Expr


def effect_errors(effect: Effect, equations: EffectEquations, scores: Scores, errors: Covariance) -> tuple[Table, Expr]:
    """A table of the levels, and its column of standard errors. `errors` is the covariance of the coefficients."""
    sums = _level_sums(effect, equations, scores, errors)
    weight = scores.sample.weight * equations.curvature
    curvature = sums.of_rows(weight)
    means = [sums.of_rows(weight * column) / curvature for column in equations.columns]
    from_terms = total(dot(means, row) ** 2.0 for row in np.linalg.qr(errors.root.T, mode="r"))
    from_level = (sums.variance / curvature - 2.0 * dot(means, sums.covariances)) / curvature
    variance = call("greatest", from_level * float(errors.factor) + from_terms, 0.0)
    return sums.levels, where(sums.has_variance, sqrt(variance))


def _level_sums(effect: Effect, equations: EffectEquations, scores: Scores, errors: Covariance) -> _LevelSums:
    sample = scores.sample
    kind = errors.kind
    levels = sample.table.group(*effect.exprs)
    if kind.is_iid:
        variance = equations.dispersion * sum_of(sample.weight * equations.curvature)
        return _LevelSums(levels, sum_of, variance, [0.0 * column for column in equations.columns], count() > 0.0)

    influences = [dot(scores.columns, row) for row in scores.bread]
    if isinstance(kind, Heteroskedastic):
        weighted = sample.weight * kind.inflation(scores) * equations.score
        variance = sum_of(weighted * sample.precision * equations.score)
        covariances = [sum_of(weighted * influence) for influence in influences]
        return _LevelSums(levels, sum_of, variance, covariances, sum_of(sample.repeats) > ALONE)
    if isinstance(kind, Cluster) and len(kind.columns) == 1 and not kind.corrects_leverage:
        return _clustered(effect, equations, scores, kind.columns[0], influences)
    raise EconError(
        "The effects have standard errors under iid, HC0 to HC3, and CR1 with one cluster column. Change the "
        f"covariance with with_vcov(), or fit {effect.key.name!r} as dummies, with C()."
    )


def _clustered(
    effect: Effect, equations: EffectEquations, scores: Scores, name: str, influences: list[Expr]
) -> _LevelSums:
    sample = scores.sample
    keys = sample.columns.key(name).exprs
    assert sample.effects
    if sample.effects.is_nested(effect, sample.table, keys):
        raise EconError(
            f"Each level of {effect.key.name!r} lies within one cluster of {name!r}, where its residuals sum to zero, "
            "so it has no clustered error. Use with_vcov('HC1'), or clusters that cross the effect."
        )
    cells = sample.table.group(*effect.exprs, *keys)
    clusters = sample.table.group(*keys)
    cell_score = sum_of(sample.weight * equations.score)
    return _LevelSums(
        levels=cells.group(*effect.exprs),
        of_rows=lambda column: sum_of(sum_of(column)),
        variance=sum_of(cell_score * cell_score),
        covariances=[sum_of(cell_score * clusters.lookup(sum_of(sample.repeats * each))) for each in influences],
        has_variance=count() > ALONE,
    )
