"""The wild cluster bootstrap for several restrictions, several ways of clustering, or 2SLS."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from polars_econ.covariance.compute import covariance
from polars_econ.covariance.kinds import Cluster
from polars_econ.diagnostics.bootstrap_cells import CellSums, count_clusters
from polars_econ.diagnostics.bootstrap_draws import TIE, Resampling, critical_value
from polars_econ.diagnostics.bootstrap_refits import LeastSquaresRefit, Refit, Refitted, TwoStageRefit
from polars_econ.diagnostics.cluster_weights import SUPPORTS, enumerated
from polars_econ.errors import EconError, warn
from polars_econ.estimators.estimate import Estimate
from polars_econ.estimators.iv.k_class import KClassModel
from polars_econ.estimators.linear.least_squares import LinearModel
from polars_econ.expr.tree import Array
from polars_econ.formula.columns import Key
from polars_econ.numerics.inference import Test
from polars_econ.numerics.matrices import independent_columns, left_inverse

_VALUES_AT_ONCE = 250_000
_MAX_SCORES = 2e9  # cells times draws times restrictions
_MAX_SCORES_INVERTED = 2e7  # for the interval of 2SLS, which refits the draws under some sixty nulls
_NO_VARIANCE = 1e-20  # of the iid variance
_MANY_DISCARDED = 0.1  # of the draws
#: For 2SLS: distances from the estimate, in standard errors, at which a null is tried.
_COARSE_GRID = np.array([1, 2, 3, 4, 6, 10, 20, 100, 1e3, 1e5])
_COARSE_BISECTIONS = 16


def general_bootstrap(
    estimate: Estimate, model: LinearModel, matrix: Array, distance: Array, null: str, plan: Resampling
) -> Test:
    """`distance` is `matrix`·β less its value under the null."""
    kind = estimate.errors.kind
    errors = estimate.errors if kind.is_plain_sandwich else covariance(Cluster(*kind.cluster_columns), model.scores())
    size = len(matrix)
    if size > errors.max_rank:
        raise EconError(f"{size} restrictions need more than {size} clusters. Test fewer.")
    to_orthonormal = _orthonormalising(model, matrix, null)
    ways = [model.sample.columns.key(text) for text in kind.cluster_columns]
    by = _bootstrap_clusters(model, ways, plan.by)
    sum_cells = partial(CellSums, model, ways, by, adjusts_each=kind.adjusts_each_way)
    refit: Refit
    if isinstance(model, KClassModel):
        refit = TwoStageRefit(model, to_orthonormal @ matrix, sum_cells)
    else:
        refit = LeastSquaresRefit(model, to_orthonormal @ matrix, sum_cells)
    draws = _Draws(refit, plan, size)

    sample_fit = refit(to_orthonormal @ distance, np.ones((1, refit.cells.clusters)))
    (wald,) = sample_fit.wald()
    if np.isnan(wald) or np.trace(sample_fit.covariance[0]) < _NO_VARIANCE * model.variance:
        raise EconError(f"The clustered covariance of {null!r} is not positive definite, so it cannot be tested.")
    drawn = draws.under(to_orthonormal @ distance).wald()
    discarded = _count_discarded(drawn)

    statistic = float(wald / errors.factor / size)
    confidence_set = None
    if size == 1:
        statistic = math.copysign(math.sqrt(statistic), distance[0])
        error = math.sqrt(sample_fit.covariance.item())
        if critical := _critical_values(draws, error, plan.level, is_instrumented=model.is_instrumented):
            centre = float(matrix[0] @ estimate.coef)
            unit = error / to_orthonormal.item()
            below, above = critical
            confidence_set = [(centre - unit * below, centre + unit * above)]
    return Test(
        name=plan.title(refit.cells.clusters),
        statistic=statistic,
        df=None,
        p_value=_p_value(drawn, wald),
        null=null,
        symbol="t" if size == 1 else "F",
        confidence_set=confidence_set,
        details=plan.details(refit.cells.clusters) | {"bootstrap_by": by.name, "discarded": discarded},
    )


def _orthonormalising(model: LinearModel, matrix: Array, null: str) -> Array:
    """T, with a positive diagonal, for which T·`matrix`·β are uncorrelated and have equal variances under iid."""
    contrasts = matrix @ model.influence
    scales = np.linalg.norm(np.abs(matrix) @ np.abs(model.influence), axis=1)
    if len(independent_columns(contrasts.T, scales=scales)) < len(matrix):
        raise EconError(f"The restrictions {null!r} repeat each other, or are already fixed by the fit's. Drop some.")
    triangle = np.linalg.qr(contrasts.T, mode="r")
    return left_inverse(triangle * np.sign(np.diag(triangle))[:, None]).T


def _bootstrap_clusters(model: LinearModel, ways: list[Key], given: str | None) -> Key:
    """By default, the way with the fewest clusters."""
    sample = model.sample
    if given is None:
        return ways[0] if len(ways) == 1 else min(ways, key=lambda way: count_clusters(sample, way.exprs))
    by = sample.columns.key(given)
    sample.require({}, by.exprs)
    if count_clusters(sample, by.exprs) < 2:
        raise EconError(f"bootstrap_by={given!r} has one cluster in the sample. Name a column with several.")
    return by


class _Draws:
    """The same weights under every null, a bounded number at a time."""

    def __init__(self, refit: Refit, plan: Resampling, restrictions: int) -> None:
        self._refit = refit
        self._plan = plan
        self._seed = np.random.SeedSequence(plan.seed)
        self._reps = plan.count(refit.cells.clusters)
        cells, sides, directions = refit.cells.sums.shape
        self._step = max(_VALUES_AT_ONCE // max(cells * restrictions, sides * directions), 1)
        self.scores = cells * restrictions * self._reps
        if self.scores > _MAX_SCORES:
            most = int(_MAX_SCORES / cells / restrictions)
            raise EconError(f"With {cells:,} cells of clusters, this bootstrap takes at most reps={most}.")

    def under(self, distance: Array) -> Refitted:
        support = SUPPORTS[self._plan.weights]
        clusters = self._refit.cells.clusters
        rng = np.random.default_rng(self._seed)
        parts = []
        for start in range(0, self._reps, self._step):
            draws = range(start, min(start + self._step, self._reps))
            if self._plan.enumerates(clusters):
                weights = enumerated(support, draws, clusters)
            else:
                weights = support[rng.integers(0, len(support), (len(draws), clusters))]
            parts.append(self._refit(distance, weights))
        return Refitted(*map(np.concatenate, zip(*parts, strict=True)))


def _count_discarded(drawn: Array) -> int:
    discarded = int(np.isnan(drawn).sum())
    if discarded == len(drawn):
        raise EconError("No draw has a positive definite covariance. Use more reps, or cluster in one way.")
    if discarded > _MANY_DISCARDED * len(drawn):
        warn(
            f"{discarded:,} of {len(drawn):,} draws were discarded, as their covariance is not positive definite. "
            "Treat the p-value with caution, or cluster in one way."
        )
    return discarded


def _p_value(drawn: Array, wald: float) -> float:
    """Among the draws that have a statistic. Without any, nothing is rejected."""
    usable = drawn[~np.isnan(drawn)]
    return float(np.mean(usable >= TIE**2 * wald)) if len(usable) else 1.0


def _critical_values(draws: _Draws, error: float, level: float, *, is_instrumented: bool) -> list[float]:
    """How many standard errors below and above the estimate the interval ends; none if that would take too long."""
    if not is_instrumented:
        interpolated = _interpolating(draws, error)
        return [critical_value(interpolated, sign, level) for sign in (1, -1)]
    if draws.scores > _MAX_SCORES_INVERTED:
        warn("There are too many clusters and draws to invert the test, so confidence_set is None. Use fewer reps.")
        return []

    def refitted(t: float) -> float:
        """The first stage moves with the null."""
        return _p_value(draws.under(np.array([t * error])).wald(), t * t)

    return [critical_value(refitted, sign, level, grid=_COARSE_GRID, bisections=_COARSE_BISECTIONS) for sign in (1, -1)]


def _interpolating(draws: _Draws, error: float) -> Callable[[float], float]:
    """The p-value of the null at which the sample's statistic is t, for least squares.

    A draw's distance is linear in t and its variance quadratic, so three nulls give them all.
    """
    below, at, above = (draws.under(np.array([t * error])) for t in (-1, 0, 1))
    slope = (above.covariance - below.covariance) / 2
    bend = (above.covariance + below.covariance) / 2 - at.covariance

    def p_value(t: float) -> float:
        variance = (at.covariance + t * (slope + t * bend)).ravel()
        distance = (at.distance + t * (above.distance - at.distance)).ravel()
        return _p_value(distance**2 / np.where(variance > 0, variance, np.nan), t * t)

    return p_value
