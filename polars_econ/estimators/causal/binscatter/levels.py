"""Each bin's level, with the controls and effects at their means, and its standard error.

The regression has a dummy for every bin but the first. The levels average to ȳ, so with s the bins' shares of the
weight, level j is ȳ + β_j − s′β. The means of the controls and effects are held fixed.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from polars_econ.absorb.projection import project
from polars_econ.covariance.base import Vcov
from polars_econ.covariance.scores import Scores
from polars_econ.errors import EconError
from polars_econ.estimators.linear.least_squares import LinearModel
from polars_econ.expr.tree import Array, sum_of


def bin_levels(model: LinearModel, shares: Array, kind: Vcov) -> tuple[Array, Array]:
    """The bins' dummies are the model's last terms."""
    sample = model.sample
    controls = len(model.coef) - (len(shares) - 1)
    contrasts = np.zeros((len(shares), len(model.coef)))
    contrasts[:, controls:] = (np.eye(len(shares)) - shares)[:, 1:]
    total_weight, total_outcome = sample.sums(sample.weight, sample.weight * model.design.outcome.expr)
    levels = total_outcome / total_weight + contrasts @ model.coef

    scores = model.scores()
    assert scores.least_squares
    # As with dummies, effects count in K even where they are nested in the clusters.
    scores = replace(scores, least_squares=replace(scores.least_squares, cluster_rank=None))
    if sample.effects is None:  # ȳ is then a combination of the coefficients too
        constant, *others = model.regressors.T
        contrasts += np.array([constant, *others]) @ constant / total_weight
        return levels, np.linalg.norm(contrasts @ kind.covariance(scores).root, axis=1)
    return levels, _errors_beside_effects(model, scores, contrasts, kind, total_weight)


def _errors_beside_effects(
    model: LinearModel, scores: Scores, contrasts: Array, kind: Vcov, total_weight: float
) -> Array:
    """The effects have absorbed the constant, so the error of ȳ joins the coefficients' as one more score."""
    if kind.is_iid:  # under which the two are uncorrelated
        of_contrasts = np.square(contrasts @ kind.covariance(scores).root).sum(axis=1)
        return np.sqrt(of_contrasts + model.variance / total_weight)
    if not kind.is_plain_sandwich:
        raise EconError(
            "With absorbed effects, binscatter() has no correction for leverage. Use vcov='HC1' or cluster=, or add "
            "the effects as controls with C()."
        )
    if scores.wide_meat and (kind.assumes_independence or len(kind.cluster_columns) == 1):
        return _errors_of_many_bins(model, scores, contrasts, kind, total_weight)
    columns = [*scores.columns, model.sample.precision * model.error]
    bread = np.column_stack([contrasts @ scores.bread, np.full(len(contrasts), 1 / total_weight)])
    return kind.covariance(Scores(model.sample, columns, bread, rank=scores.rank)).errors


def _errors_of_many_bins(
    model: LinearModel, scores: Scores, contrasts: Array, kind: Vcov, total_weight: float
) -> Array:
    """The same without a demeaned column for each bin, for independent rows or one way of clustering.

    With S the sum of w·e in a row's cluster, the meat between ȳ and the coefficients is Σ w·x̃·(e·S): the product of
    the demeaned regressors with one more column.
    """
    sample = model.sample
    cluster_sum = sample.precision * model.error
    if kind.cluster_columns:
        clusters = sample.table.group(*sample.columns.key(kind.cluster_columns[0]).exprs).stage()
        cluster_sum = clusters.lookup(sum_of(sample.weight * model.error))
    partner = model.error * cluster_sum
    working = model.space.working
    products = project(sample.table, [*working.columns, partner], sample.weight, sample.effects).gram[:-1, -1]
    with_mean = contrasts @ model.influence @ model.space.to_working.T @ products / total_weight
    (of_mean,) = sample.sums(sample.weight * partner) / total_weight**2

    errors = kind.covariance(scores)
    of_contrasts = np.square(contrasts @ errors.root).sum(axis=1)
    variances = of_contrasts + _factor(kind, scores, clusters=errors.max_rank + 1) * (of_mean + 2 * with_mean)
    return np.sqrt(np.maximum(variances, 0.0))


def _factor(kind: Vcov, scores: Scores, clusters: float) -> float:
    """The small-sample factor of HC0, HC1 or one-way CR1."""
    if not kind.has_factor:
        return 1.0
    if not kind.cluster_columns:
        return float(scores.nobs / scores.residual_df)
    for_terms = 1.0 if kind.waives_rank else (scores.nobs - 1) / scores.residual_df
    return float(clusters / (clusters - 1) * for_terms)
