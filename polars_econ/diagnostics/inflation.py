"""How much collinearity, and correlation within clusters, inflate the coefficients' variances."""

from __future__ import annotations

import numpy as np

from polars_econ.aggregate.totals import totals
from polars_econ.covariance.meats import require_clusters
from polars_econ.diagnostics.residuals import linear_model, pearson, with_residuals
from polars_econ.engines.session import session
from polars_econ.errors import EconError
from polars_econ.estimators.estimate import Estimate
from polars_econ.expr.tree import ONE, count, sqrt, sum_of
from polars_econ.numerics.matrices import left_inverse, residual_of


def vif(estimate: Estimate) -> dict[str, float]:
    model = linear_model(estimate, "vif", instruments=True, hint="Fit the same terms with reg().")
    is_slope = np.array([column.expr is not ONE for column in model.columns], dtype=bool)
    if not is_slope.any():
        return {}
    centred = residual_of(model.regressors[:, is_slope], model.regressors[:, ~is_slope])
    inflation = np.square(left_inverse(centred)).sum(axis=1) * np.square(centred).sum(axis=0)
    names = [term for term, slope in zip(estimate.terms, is_slope, strict=True) if slope]
    return dict(zip(names, inflation.tolist(), strict=True))


def moulton(estimate: Estimate, cluster: str) -> dict[str, float]:
    model = with_residuals(estimate, "moulton", instruments=True)
    sample, key = model.sample, model.sample.columns.key(cluster)
    lengths = np.linalg.norm(model.influence, axis=1)
    slopes = [j for j, column in enumerate(model.columns) if column.expr is not ONE and lengths[j]]
    # A row of the influence is the term less its fit on the others. Each column has a sum of squares of one.
    columns = [sqrt(sample.precision) * model.space.expr(model.influence[j] / lengths[j]) for j in slopes]
    columns.append(pearson(model) * sample.nobs**-0.5)
    summed = [sum_of(sample.repeats * column) for column in (ONE, *columns)]
    with session(sample.source):
        sample.require({}, key.exprs)
        clusters, sizes, *squares = totals(sample.table.group(*key.exprs), [count(), *(sum_of(s * s) for s in summed)])
    require_clusters(key.name, clusters)
    neighbours = sizes / sample.nobs - 1  # V(n)/n̄ + n̄ − 1
    if not neighbours:
        raise EconError(f"Every cluster of {key.name!r} has one observation, so nothing is correlated within them.")
    *of_terms, of_errors = (np.array(squares) - 1) / neighbours
    return {estimate.terms[j]: float(1 + neighbours * rho * of_errors) for j, rho in zip(slopes, of_terms, strict=True)}
