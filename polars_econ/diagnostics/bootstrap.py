"""The wild cluster bootstrap with the null imposed.

Sums by cluster give five numbers a draw, and those its t statistic under every null. So one set of draws gives both
the p-value and the confidence interval.
"""

from __future__ import annotations

import math

import numpy as np

from polars_econ.covariance.compute import covariance
from polars_econ.covariance.kinds import Cluster
from polars_econ.diagnostics.bootstrap_sums import ClusterSums
from polars_econ.diagnostics.cluster_weights import SUPPORTS
from polars_econ.diagnostics.residuals import with_residuals
from polars_econ.errors import EconError, choice, whole_number
from polars_econ.estimators.estimate import Estimate
from polars_econ.estimators.linear.least_squares import LinearModel
from polars_econ.expr.tree import Array
from polars_econ.numerics.inference import Test, check_level

_MAX_REPS = 10_000_000
_FIXED = 1e-12  # of a contrast's standard error, had nothing in it cancelled


def wild_bootstrap(
    estimate: Estimate,
    contrast: Array,
    distance: float,
    null: str,
    reps: int,
    weights: str,
    seed: int | None,
    level: float,
) -> Test:
    """`distance` is `contrast`·β less its value under the null."""
    weights = choice("weights", weights, SUPPORTS)
    reps = whole_number("reps", reps, 1)
    if reps > _MAX_REPS:
        raise EconError(f"reps can be at most {_MAX_REPS:,}; got {reps:,}.")
    rng = np.random.default_rng(None if seed is None else whole_number("seed", seed))
    check_level(level)
    model = with_residuals(estimate, "wild_bootstrap", hint="With instruments, use test.anderson_rubin().")
    kind = estimate.errors.kind
    if len(kind.cluster_columns) != 1:
        raise EconError("wild_bootstrap() resamples one column's clusters. Fit with cluster='g', or use with_vcov().")

    direction, length = _tested_direction(model, contrast, null)
    errors = estimate.errors if kind.is_plain_sandwich else covariance(Cluster(*kind.cluster_columns), model.scores())
    clusters = int(errors.max_rank) + 1
    sums = ClusterSums(model, model.sample.columns.key(kind.cluster_columns[0]).exprs, direction, clusters)

    support = SUPPORTS[weights]
    is_enumerated = _can_enumerate(len(support), clusters, reps)
    if is_enumerated:
        reps = len(support) ** clusters
    draws = sums.draw(support, reps, rng, is_enumerated=is_enumerated)

    centre = float(contrast @ estimate.coef)
    error = length * sums.error
    interval = (centre - error * draws.critical_value(1, level), centre + error * draws.critical_value(-1, level))
    count = f"all {reps:,}" if is_enumerated else f"{reps:,}"
    return Test(
        name=f"Wild cluster bootstrap ({count} {weights.title()} draws, {clusters:,} clusters)",
        statistic=distance / float(np.linalg.norm(contrast @ errors.root)),
        df=None,
        p_value=draws.p_value(distance / error),
        null=null,
        symbol="t",
        confidence_set=[interval],
        details={"level": level, "reps": reps, "weights": weights, "enumerated": is_enumerated, "clusters": clusters},
    )


def _tested_direction(model: LinearModel, contrast: Array, null: str) -> tuple[Array, float]:
    """The unit vector a and the length c for which `contrast`·β = c·a′y."""
    direction = contrast @ model.influence
    length = float(np.linalg.norm(direction))
    if length <= _FIXED * np.linalg.norm(np.abs(contrast) @ np.abs(model.influence)):
        raise EconError(f"{null!r} is already fixed by the fit's restrictions, so it cannot be tested.")
    return direction / length, length


def _can_enumerate(values: int, clusters: int, reps: int) -> bool:
    """Whether there are no more distinct draws than `reps`. The logarithm comes first, to spare an enormous power."""
    return clusters * math.log2(values) < 64 and values**clusters <= reps
