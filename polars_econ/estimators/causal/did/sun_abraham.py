"""Sun and Abraham's regression: a dummy for each cohort at each time but its base."""

from __future__ import annotations

import numpy as np

from polars_econ.estimators.causal.did.cells import Effects
from polars_econ.estimators.causal.did.study import Study
from polars_econ.estimators.causal.did.two_way import fit_two_way


def sun_abraham(study: Study) -> Effects:
    """The covariance has no factor yet."""
    slots = study.slots
    is_wanted = np.arange(slots.shape[1]) != study.bases[:, None]
    cells = np.flatnonzero(is_wanted & (study.row_counts[:-1] > 0))
    fit = fit_two_way(study, is_fitted=np.ones(slots.shape, dtype=bool), cell_dummies=np.eye(slots.size)[:, cells])

    is_estimable = fit.identifies(np.eye(len(cells), len(fit.coef)))
    study.require_cells(is_estimable)
    kept = np.flatnonzero(is_estimable)
    cohorts, periods = np.unravel_index(cells[kept], slots.shape)
    return Effects(
        cohorts=cohorts,
        periods=periods,
        coef=fit.coef[kept],
        sizes=fit.weights[cells[kept]],
        root=fit.root(fit.influence[kept], fit.residual),
        n_wanted=int(is_wanted.sum()),
        collinear=fit.collinear,
        rank=fit.rank,
    )
