"""Borusyak, Jaravel and Spiess's estimator: fit the untreated rows, and average what that leaves of the treated."""

from __future__ import annotations

import numpy as np

from polars_econ.aggregate.totals import sums
from polars_econ.estimators.causal.did.cells import Effects
from polars_econ.estimators.causal.did.study import Study
from polars_econ.estimators.causal.did.two_way import fit_two_way
from polars_econ.expr.tree import Array, Expr, sum_of


def imputation(study: Study) -> Effects:
    slots = study.slots
    is_treated = ~study.is_untreated
    fit = fit_two_way(study, is_fitted=study.is_untreated, cell_dummies=np.zeros((slots.size, 0)))

    cells = np.flatnonzero(is_treated & (study.row_counts > 0))
    is_estimable = fit.identifies(fit.means[cells, :-1])
    study.require_cells(is_estimable)
    cells = cells[is_estimable]
    regressors, outcomes = fit.means[cells, :-1], fit.means[cells, -1]

    influence = -regressors @ fit.influence
    influence[np.arange(len(cells)), cells] += 1 / fit.weights[cells]
    residual = fit.residual - slots.values(_centres(study, fit.residual))
    cohorts, periods = np.unravel_index(cells, slots.shape)
    return Effects(
        cohorts=cohorts,
        periods=periods,
        coef=outcomes - regressors @ fit.coef,
        sizes=fit.weights[cells],
        root=fit.root(influence, residual),
        n_wanted=int(is_treated.sum()),
        collinear=fit.collinear,
        rank=fit.rank,
    )


def _centres(study: Study, effect: Expr) -> Array:
    """The mean effect in each treated slot that leaves the least variance: clusters count by their weight squared."""
    sample, slots = study.sample, study.slots
    treated = sample.table.filter(slots.values(study.is_untreated).eq(0.0))
    if study.cluster:
        treated = treated.group(*study.cluster, slots.number)
        weight = sum_of(sample.weight)
        columns = [weight * sum_of(sample.weight * effect), weight * weight]
    else:
        columns = [sample.precision * sample.weight * effect, sample.precision * sample.weight]
    total, mass = sums(treated, columns, slots.groups).T
    return total / np.where(mass > 0, mass, 1.0)
