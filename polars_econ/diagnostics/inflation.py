"""How much collinearity, and correlation within clusters, inflate the coefficients' variances."""

from __future__ import annotations

from itertools import compress

import numpy as np

from polars_econ.aggregate.totals import totals
from polars_econ.covariance.meats import require_clusters
from polars_econ.diagnostics.residuals import linear_model, pearson, with_residuals
from polars_econ.engines.session import session
from polars_econ.errors import EconError
from polars_econ.estimators.estimate import Estimate
from polars_econ.expr.tree import ONE, Expr, count, sqrt, sum_of
from polars_econ.numerics.matrices import left_inverse, residual_of


def vif(estimate: Estimate) -> dict[str, float]:
    """1/(1 − R²) of each slope's column on the others: the diagonal of (X′X)⁻¹ times that of X′X, for centred X."""
    model = linear_model(estimate, "vif", instruments=True, hint="Fit the same terms with reg().")
    is_slope = np.array([column.expr is not ONE for column in model.columns], dtype=bool)
    if not is_slope.any():
        return {}
    centred = residual_of(model.regressors[:, is_slope], model.regressors[:, ~is_slope])
    inflation = np.square(left_inverse(centred)).sum(axis=1) * np.square(centred).sum(axis=0)
    return dict(zip(compress(estimate.terms, is_slope), inflation.tolist(), strict=True))


def moulton(estimate: Estimate, cluster: str) -> dict[str, float]:
    """1 + (V(n)/n̄ + n̄ − 1)·ρₓ·ρₑ, for n the clusters' sizes and ρ the correlations within them."""
    model = with_residuals(estimate, "moulton", instruments=True)
    sample = model.sample
    key = sample.columns.key(cluster)

    # A row of the influence is the term less its fit on the others. Each of these columns has a sum of squares of one.
    lengths = np.linalg.norm(model.influence, axis=1)
    slopes = [j for j, column in enumerate(model.columns) if column.expr is not ONE and lengths[j]]
    terms = [sqrt(sample.precision) * model.space.expr(model.influence[j] / lengths[j]) for j in slopes]
    residual = pearson(model) * sample.nobs**-0.5

    def squared_sums(column: Expr) -> Expr:
        in_cluster = sum_of(sample.repeats * column)
        return sum_of(in_cluster * in_cluster)

    with session(sample.source):
        sample.require({}, key.exprs)
        clusters, squared_sizes, residual_squares, *term_squares = totals(
            sample.table.group(*key.exprs), [count(), *map(squared_sums, [ONE, residual, *terms])]
        )
    require_clusters(key.name, clusters)
    neighbours = squared_sizes / sample.nobs - 1  # V(n)/n̄ + n̄ − 1
    if not neighbours:
        raise EconError(f"Every cluster of {key.name!r} has one observation, so nothing is correlated within them.")
    residual_correlation = (residual_squares - 1) / neighbours
    term_correlations = (np.array(term_squares) - 1) / neighbours
    factors = 1 + neighbours * term_correlations * residual_correlation
    return {estimate.terms[j]: float(factor) for j, factor in zip(slopes, factors, strict=True)}
