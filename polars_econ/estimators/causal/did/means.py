"""Callaway–Sant'Anna without covariates, for balanced panels and cross-sections: differences of the slots' means."""

from __future__ import annotations

import numpy as np

from polars_econ.aggregate.totals import sums
from polars_econ.covariance.sandwich import sandwich
from polars_econ.estimators.causal.did.cells import Effects
from polars_econ.estimators.causal.did.comparisons import Comparisons
from polars_econ.estimators.causal.did.slots import ClusterSums
from polars_econ.estimators.causal.did.study import Study
from polars_econ.expr.tree import Array, Expr, sum_of


def can_use_means(study: Study) -> bool:
    return not study.covariates and (study.is_balanced or not study.entity)


def from_means(study: Study) -> Effects:
    sample, slots = study.sample, study.slots
    outcome = _without_levels(study)
    by_slot = sums(sample.table, [sample.weight, sample.weight * outcome], slots.groups)
    weights, totals = by_slot.T.reshape(2, *slots.shape)
    means = totals / np.where(weights > 0, weights, 1.0)

    wanted = Comparisons.of(study)
    has_rows = [(members * weights.T[periods]).any(axis=1) for _, members, periods in _corners(wanted)]
    is_estimable = np.all(has_rows, axis=0)
    study.require_cells(is_estimable)
    cells = wanted.where(is_estimable)

    # A mean m over several slots has the influence Σ w·(y − m)/Σw, in which y − m = (y − slot's mean) + a constant.
    coef = np.zeros(cells.n_cells)
    on_residuals, on_weights = np.zeros((2, cells.n_cells, *slots.shape))
    every_cell = np.arange(cells.n_cells)
    for sign, members, periods in _corners(cells):
        shares = members / (members * weights.T[periods]).sum(axis=1, keepdims=True)
        mean = (shares * totals.T[periods]).sum(axis=1)
        coef += sign * mean
        on_residuals[every_cell, :, periods] += sign * shares
        on_weights[every_cell, :, periods] += sign * shares * (means.T[periods] - mean[:, None])

    residual = sample.weight * (outcome - slots.values(means))
    if study.entity:  # whose weight is the same at every time
        vectors = ClusterSums(sample.table, slots, [residual], by_cohort=[sample.weight / slots.shape[1]])
        on_weights = on_weights.sum(axis=2)
        sizes_on_weights = cells.is_treated
        sizes = weights[cells.cohorts, 0]
    else:
        vectors = ClusterSums(sample.table, slots, [residual, sample.weight])
        on_weights = on_weights.reshape(cells.n_cells, -1)
        sizes_on_weights = np.repeat(cells.is_treated, slots.shape[1], axis=1)
        sizes = weights.sum(axis=1)[cells.cohorts]
    on_residuals = on_residuals.reshape(cells.n_cells, -1)
    influence = np.block([[on_residuals, on_weights], [np.zeros_like(on_residuals), sizes_on_weights]])
    meat = vectors.products(study.cluster, has_one_cohort=study.clusters_are_entities, repeats=sample.repeats)
    return Effects(
        cohorts=cells.cohorts,
        periods=cells.periods,
        coef=coef,
        sizes=sizes,
        root=sandwich(influence, meat),
        n_wanted=wanted.n_cells,
    )


def _without_levels(study: Study) -> Expr:
    """The outcome less its mean, or its entity's. That cancels from every effect, and would cost its errors digits."""
    outcome = study.outcome.expr
    if not study.entity:
        return outcome - study.mean(outcome)
    mean = sum_of(outcome) / study.slots.shape[1]
    return outcome - study.sample.table.group(*study.entity).stage(mean).lookup(mean)


def _corners(cells: Comparisons) -> list[tuple[float, Array, Array]]:
    """The four means of a difference in differences: the sign, the cohorts and the period of each."""
    return [
        (1.0, cells.is_treated, cells.periods),
        (-1.0, cells.is_treated, cells.bases),
        (-1.0, cells.is_control, cells.periods),
        (1.0, cells.is_control, cells.bases),
    ]
