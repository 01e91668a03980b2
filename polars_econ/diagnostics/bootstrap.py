"""The wild cluster bootstrap with the null imposed.

For one restriction on least squares with one-way clusters, sums by cluster give five numbers a draw, and those its t
statistic under every null, for any number of clusters. Every other case is in `bootstrap_general.py`.
"""

from __future__ import annotations

import numpy as np

from polars_econ.covariance.compute import covariance
from polars_econ.covariance.kinds import Cluster
from polars_econ.diagnostics.bootstrap_draws import Resampling, critical_value
from polars_econ.diagnostics.bootstrap_general import general_bootstrap
from polars_econ.diagnostics.bootstrap_sums import ClusterSums
from polars_econ.diagnostics.cluster_weights import SUPPORTS
from polars_econ.diagnostics.residuals import with_residuals
from polars_econ.errors import EconError, choice, whole_number
from polars_econ.estimators.estimate import Estimate
from polars_econ.estimators.iv.k_class import KClassModel
from polars_econ.estimators.linear.least_squares import LinearModel
from polars_econ.expr.tree import Array
from polars_econ.numerics.inference import Test, check_level

_MAX_REPS = 10_000_000
_FIXED = 1e-12  # of a contrast's standard error, had nothing in it cancelled


def read_resampling(reps: int, weights: str, seed: int | None, level: float, by: str | None) -> Resampling:
    weights = choice("weights", weights, SUPPORTS)
    reps = whole_number("reps", reps, 1)
    if reps > _MAX_REPS:
        raise EconError(f"reps can be at most {_MAX_REPS:,}; got {reps:,}.")
    check_level(level)
    if by is not None and not isinstance(by, str):
        raise EconError(f"bootstrap_by= takes a column's name, or 'a^b' for the combinations of two; got {by!r}.")
    return Resampling(reps, weights, None if seed is None else whole_number("seed", seed), level, by)


def wild_bootstrap(estimate: Estimate, matrix: Array, distance: Array, null: str, plan: Resampling) -> Test:
    """`distance` is `matrix`·β less its value under the null."""
    model = with_residuals(estimate, "wild_bootstrap", instruments=True)
    is_two_stage = isinstance(model, KClassModel) and model.is_two_stage and not model.restrictions
    if model.is_instrumented and not is_two_stage:
        raise EconError("With instruments, wild_bootstrap() is for unrestricted 2SLS. Use test.anderson_rubin().")
    ways = estimate.errors.kind.cluster_columns
    if not ways:
        raise EconError("wild_bootstrap() resamples clusters. Fit with cluster='g', or use with_vcov().")
    if is_two_stage or len(matrix) > 1 or len(ways) > 1 or plan.by not in (None, *ways):
        return general_bootstrap(estimate, model, matrix, distance, null, plan)
    return _one_way_t(estimate, model, matrix[0], float(distance[0]), null, plan)


def _one_way_t(
    estimate: Estimate, model: LinearModel, contrast: Array, distance: float, null: str, plan: Resampling
) -> Test:
    kind = estimate.errors.kind
    direction, length = _tested_direction(model, contrast, null)
    errors = estimate.errors if kind.is_plain_sandwich else covariance(Cluster(*kind.cluster_columns), model.scores())
    clusters = int(errors.max_rank) + 1
    sums = ClusterSums(model, model.sample.columns.key(kind.cluster_columns[0]).exprs, direction, clusters)

    rng = np.random.default_rng(plan.seed)
    draws = sums.draw(SUPPORTS[plan.weights], plan.count(clusters), rng, is_enumerated=plan.enumerates(clusters))

    centre = float(contrast @ estimate.coef)
    error = length * sums.error
    below, above = (critical_value(draws.p_value, sign, plan.level) for sign in (1, -1))
    return Test(
        name=plan.title(clusters),
        statistic=distance / float(np.linalg.norm(contrast @ errors.root)),
        df=None,
        p_value=draws.p_value(distance / error),
        null=null,
        symbol="t",
        confidence_set=[(centre - error * below, centre + error * above)],
        details=plan.details(clusters),
    )


def _tested_direction(model: LinearModel, contrast: Array, null: str) -> tuple[Array, float]:
    """The unit vector a and the length c for which `contrast`·β = c·a′y."""
    direction = contrast @ model.influence
    length = float(np.linalg.norm(direction))
    if length <= _FIXED * np.linalg.norm(np.abs(contrast) @ np.abs(model.influence)):
        raise EconError(f"{null!r} is already fixed by the fit's restrictions, so it cannot be tested.")
    return direction / length, length
