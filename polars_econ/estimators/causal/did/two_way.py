"""Least squares on entity effects, covariates, and dummies that depend only on the slot, such as time effects.

The dummies are never columns. Their products within entities follow from the slots' weights, and from the products of
each entity's weights by slot. Cross-sections have cohort dummies in place of the entity effects.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from polars_econ.absorb.space import check_sizes
from polars_econ.aggregate.families import combination
from polars_econ.aggregate.totals import pair_sums, symmetric, totals
from polars_econ.covariance.sandwich import sandwich
from polars_econ.estimators.causal.did.slots import ClusterSums
from polars_econ.estimators.causal.did.study import Study
from polars_econ.expr.tree import ONE, Array, Expr, sqrt, sum_of

#: An eigenvalue of the dummies' products within entities, as a share of their weights.
_NO_DIRECTION = 1e-11
#: What may lie outside the dummies' span, as a share of a contrast's length.
_OUTSIDE_SPAN = 1e-6
#: What is left of a covariate's squares: by the entity effects, of its raw ones, and then by all else, of those.
_ROUNDING_OF_MEANS = 1e-24
_COLLINEAR = 1e-10


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoWay:
    """The parameters are the dummies' coefficients and then the covariates'. Arrays over slots are flat."""

    study: Study
    is_fitted: Array
    weights: Array
    #: For each slot, the means of the dummies, the covariates and the outcome, less their entities' fitted means.
    means: Array
    coef: Array
    #: Of a cluster's sums of w·e by slot and of w·e·x by cohort, on the parameters.
    influence: Array
    #: The combinations of the dummies' coefficients that the rows do not identify, one a column, and their units.
    unidentified: Array
    scales: Array
    covariates: Sequence[Expr]
    collinear: tuple[str, ...]
    #: On every row, fitted or not.
    residual: Expr

    @property
    def rank(self) -> int:
        return len(self.coef) - self.unidentified.shape[1]

    def identifies(self, contrasts: Array) -> Array:
        """For each row of weights on the parameters."""
        scaled = contrasts[:, : len(self.scales)] / self.scales
        return np.linalg.norm(scaled @ self.unidentified, axis=1) <= _OUTSIDE_SPAN * np.linalg.norm(scaled, axis=1)

    def root(self, influence: Array, residual: Expr) -> Array:
        """Of the covariance of estimates with this influence.

        An entity's fitted residuals sum to zero, so the dummies' scores need no demeaning.
        """
        study = self.study
        score = study.sample.weight * residual
        fitted_score = score * study.slots.values(self.is_fitted)
        vectors = ClusterSums(study.sample.table, study.slots, [score], [fitted_score * x for x in self.covariates])
        meat = vectors.products(study.cluster, has_one_cohort=study.clusters_are_entities, repeats=study.sample.repeats)
        return sandwich(influence, meat)


def fit_two_way(study: Study, is_fitted: Array, cell_dummies: Array) -> TwoWay:
    """Fit the rows whose slots are `is_fitted`. The `cell_dummies`, slots × cells, are the first parameters."""
    slots = study.slots
    is_fitted = is_fitted.ravel()
    dummies = np.hstack([cell_dummies, _effect_dummies(study)])
    fitted_dummies = dummies * is_fitted[:, None]
    fitted_weight = study.sample.weight * slots.values(is_fitted)

    # The products of all the columns, within entities
    raw = [column.expr for column in (*study.covariates, study.outcome)]
    variables = _demeaned(study, raw, fitted_weight)
    grams, raw_squares = _sums_by_slot(study, variables, raw)
    weights = grams[:, 0, 0]
    dummy_sums = weights[:, None] * dummies - _between_entities(study, fitted_weight) @ fitted_dummies
    variable_sums = grams[:, 0, 1:]
    mixed = fitted_dummies.T @ variable_sums

    # The covariates and the outcome net of the dummies
    scales = np.sqrt(weights @ fitted_dummies)
    scales[scales == 0] = 1.0
    inverse, unidentified = _inverse(fitted_dummies.T @ dummy_sums, scales)
    on_dummies = inverse @ mixed
    within = grams[is_fitted, 1:, 1:].sum(axis=0)
    net = within - mixed.T @ on_dummies
    floors = _COLLINEAR * np.diag(within) + _ROUNDING_OF_MEANS * raw_squares
    is_kept = _independent(net[:-1, :-1], floors[:-1])
    kept = np.flatnonzero(is_kept)

    # The coefficients, and their influence
    net_inverse = np.linalg.inv(net[np.ix_(kept, kept)])
    slopes = net_inverse @ net[kept, -1]
    effects = on_dummies[:, -1] - on_dummies[:, kept] @ slopes
    covariate_scores = np.hstack([np.zeros((len(kept), slots.size)), np.tile(np.eye(len(kept)), slots.shape[0])])
    dummy_scores = np.pad(fitted_dummies.T, [(0, 0), (0, len(kept) * slots.shape[0])])
    on_slopes = net_inverse @ (covariate_scores - on_dummies[:, kept].T @ dummy_scores)
    on_effects = inverse @ dummy_scores - on_dummies[:, kept] @ on_slopes

    covariates = list(compress(variables, is_kept))
    residual = variables[-1] - combination(covariates, slopes) - slots.values(dummies @ effects)
    sums = np.hstack([dummy_sums, variable_sums[:, [*kept, -1]]])
    return TwoWay(
        study=study,
        is_fitted=is_fitted,
        weights=weights,
        means=sums / np.where(weights > 0, weights, 1.0)[:, None],
        coef=np.append(effects, slopes),
        influence=np.vstack([on_effects, on_slopes]),
        unidentified=unidentified,
        scales=scales,
        covariates=covariates,
        collinear=tuple(column.name for column in compress(study.covariates, ~is_kept)),
        residual=_demeaned(study, [residual], fitted_weight)[0] if study.entity else residual,
    )


def _effect_dummies(study: Study) -> Array:
    n_cohorts, n_periods = study.slots.shape
    times = np.tile(np.eye(n_periods), (n_cohorts, 1))
    return times if study.entity else np.hstack([times, np.eye(n_cohorts).repeat(n_periods, axis=0)])


def _demeaned(study: Study, columns: Sequence[Expr], weight: Expr) -> list[Expr]:
    """Less each entity's mean. Cross-sections lose the overall mean, which only saves digits."""
    means = [sum_of(weight * column) / sum_of(weight) for column in columns]
    if not study.entity:
        return [column - mean for column, mean in zip(columns, totals(study.sample.table, means), strict=True)]
    entities = study.sample.table.group(*study.entity).stage(*means)
    return [column - entities.lookup(mean) for column, mean in zip(columns, means, strict=True)]


def _sums_by_slot(study: Study, variables: Sequence[Expr], raw: Sequence[Expr]) -> tuple[Array, Array]:
    """Each slot's Gram matrix of a constant and the variables, and the whole sample's squares of the raw ones."""
    sample = study.sample
    squares = [sum_of(sample.weight * column * column) for column in raw]
    sums = totals(sample.table, [*squares, *pair_sums([ONE, *variables], sample.weight)], study.slots.groups)
    raw_squares = sums[:, : len(raw)].sum(axis=0)
    check_sizes(sample.table, [*study.covariates, study.outcome], raw_squares)
    return symmetric(sums[:, len(raw) :], len(variables) + 1), raw_squares


def _between_entities(study: Study, fitted_weight: Expr) -> Array:
    """Σ w·w′/W over entities, where w is an entity's weight in each slot and W that of its fitted rows."""
    if not study.entity:
        return np.zeros((study.slots.size, study.slots.size))
    table = study.sample.table
    root = sqrt(sum_of(fitted_weight))
    scaled = study.sample.weight / table.group(*study.entity).stage(root).lookup(root)
    return ClusterSums(table, study.slots, [scaled]).products(study.entity, has_one_cohort=True)


def _inverse(products: Array, scales: Array) -> tuple[Array, Array]:
    """A generalised inverse, and the directions that it leaves out, in units of the `scales`."""
    values, vectors = np.linalg.eigh(products / np.outer(scales, scales))
    is_spanned = values > _NO_DIRECTION
    spanned = vectors[:, is_spanned] / scales[:, None]
    return (spanned / values[is_spanned]) @ spanned.T, vectors[:, ~is_spanned]


def _independent(products: Array, floors: Array) -> Array:
    """For each column, whether the earlier ones leave more of its squares than its floor."""
    left = products.copy()
    is_kept = np.zeros(len(left), dtype=bool)
    for j, floor in enumerate(floors):
        if left[j, j] > floor:
            is_kept[j] = True
            left -= np.outer(left[j], left[j] / left[j, j])
    return is_kept
