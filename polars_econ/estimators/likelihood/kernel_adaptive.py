"""Kernel-adaptive regression: the slopes that maximise the likelihood under their own residuals' kernel density."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from polars_econ.aggregate.products import gram
from polars_econ.aggregate.totals import sums
from polars_econ.covariance.compute import covariance
from polars_econ.covariance.kinds import Vcov
from polars_econ.covariance.scores import Scores
from polars_econ.errors import EconError
from polars_econ.estimators.estimate import Estimate, Model, Predictor
from polars_econ.estimators.likelihood.residual_density import SMOOTH_KERNELS, DensityOptions, ResidualDensity
from polars_econ.estimators.robust.m_solvers import resistant_start
from polars_econ.estimators.robust.regressors import Regressors, read_regressors, require_plain
from polars_econ.expr.tree import ZERO, Array, Expr
from polars_econ.formula.language import Formula
from polars_econ.numerics.newton import Iterate, Status, iterate
from polars_econ.plan.tables import Source
from polars_econ.sample.options import Options
from polars_econ.sample.sample import Sample

_TOLERANCE = 1e-8  # of the bandwidth
_MAX_STEPS = 300
_RULE_OF_THUMB = 1.06  # the default bandwidth, in scales, times N^(1/7)
_LEAST_FADING = 0.5  # so that a step's length at most doubles
_LONGEST_STEP = 4.0  # in scoring steps
_REACH = 2.0  # in standard errors: where an interval ends
_FLATTEST = 0.2  # of the curvature at the estimate


@dataclass(frozen=True, eq=False)
class KernelAdaptiveModel(Model):
    regressors: Regressors
    theta: Array
    equations: Scores

    @property
    def sample(self) -> Sample:  # type: ignore[override]
        return self.regressors.sample

    def scores(self) -> Scores:
        return self.equations

    def with_vcov(self, estimate: Estimate, kind: Vcov) -> Estimate:
        require_plain("adaptive", self.regressors.ols.design.formula, kind)
        return super().with_vcov(estimate, kind)

    def predictor(self) -> Predictor:
        return self.regressors.predictor(self.theta)


@dataclass(frozen=True, eq=False)
class _Scoring(Iterate):
    """Scoring steps in the slopes, each under the latest density. `root`·`root`′ inverts the centred Gram matrix."""

    regressors: Regressors
    root: Array
    theta: Array
    density: ResidualDensity
    #: The step that led here: its direction, and the multiple of it that was taken.
    last_pull: Array | None = None
    last_length: float = 1.0

    @property
    def pull(self) -> Array:
        """The scoring step, in coordinates where the regressors are orthonormal."""
        density = self.density
        information = max(density.mean(density.bend), density.mean(density.score**2))
        return self.root.T @ (density.score @ density.centred) / information

    def verdict(self) -> Status | None:
        negligible = _TOLERANCE * self.density.bandwidth * math.sqrt(self.regressors.sample.nobs)
        return Status.CONVERGED if np.linalg.norm(self.pull) <= negligible else None

    def first_length(self) -> float:
        """The last step shows how fast the pull fades along it."""
        if self.last_pull is None:
            return 1.0
        fading = 1 - self.pull @ self.last_pull / (self.last_pull @ self.last_pull)
        return min(self.last_length / max(fading, _LEAST_FADING), _LONGEST_STEP)

    def try_step(self, length: float, refusals: int) -> _Scoring:
        theta = _moved(self.theta, length * (self.root @ self.pull), self.density)
        density = ResidualDensity(self.regressors, theta, self.density.options)
        return replace(self, theta=theta, density=density, last_pull=self.pull, last_length=length)


def _moved(theta: Array, slope_step: Array, density: ResidualDensity) -> Array:
    """θ after a step in the slopes, with the intercept keeping the mean fit where it is."""
    return theta + np.append(-density.means @ slope_step, slope_step)


def _widened(regressors: Regressors, density: ResidualDensity, theta: Array, local: Scores, root: Array) -> Scores:
    """With the bread of the equations' flatter chord to the end of an interval, along each axis of the covariance.

    Outlying residuals line up at the estimate, so the equations are steeper there than on the way to the truth.
    """
    assert local.classical is not None
    to_slopes = np.linalg.inv(regressors.to_terms)[1:]
    # In these coordinates the regressors are orthonormal, so that the axes do not depend on their units.
    whiten = np.linalg.solve(root, to_slopes)
    bread = whiten @ local.bread[:, 1:]
    classical = whiten @ local.classical
    meat = gram(regressors.table, local.columns[1:], regressors.sample.repeats)
    variances, axes = np.linalg.eigh(bread @ meat @ bread.T)
    variances = np.maximum(variances, np.square(axes.T @ classical).sum(axis=1))

    def chord(axis: Array, length: float) -> float:
        there = ResidualDensity(regressors, _moved(theta, length * (root @ axis), density), density.options)
        return -axis @ bread @ (there.score @ there.centred) / length

    reaches = zip(axes.T, _REACH * np.sqrt(variances), strict=True)
    slopes = [max(min(chord(axis, reach), chord(axis, -reach)), _FLATTEST) for axis, reach in reaches]
    wider = np.linalg.solve(bread, (axes / slopes) @ axes.T @ bread)
    return replace(local, bread=np.column_stack([local.bread[:, 0], local.bread[:, 1:] @ wider]))


def _scores(regressors: Regressors, density: ResidualDensity, error: Expr, variance: float, root: Array) -> Scores:
    """For the equations Σ e = 0 and Σ ψ(e)·(x − x̄) = 0, allowing for ψ being estimated from the same residuals."""
    sample = regressors.sample
    nobs = sample.nobs
    means = density.means
    feedback, feedback_slope = density.feedback()
    centred_score = density.score - density.mean(density.score)
    score, bend, *row_feedback = density.per_row(np.column_stack([centred_score, density.bend, feedback]))
    centring = np.column_stack([-means, np.eye(len(means))])
    curvature = centring @ regressors.loss_sums(ZERO, sample.weight * bend).curvature @ centring.T
    curvature += feedback_slope.T @ density.centred
    mean_bend = density.mean(density.bend_from_others)
    if mean_bend <= 0 or np.linalg.eigvals(root.T @ curvature @ root).real.min() <= 0:
        raise EconError("The residuals' density is too rough to give standard errors. Widen bandwidth=.")
    # From the mean fit and the slopes to the terms.
    to_terms = regressors.to_terms @ np.column_stack([np.eye(len(means) + 1)[0], centring.T])
    spread = math.sqrt(density.mean(centred_score**2) * nobs / (nobs - len(means) - 1)) / mean_bend
    by_slope = zip(regressors.scaled_columns[1:], means, row_feedback, strict=True)
    return Scores(
        sample,
        columns=[error, *(score * (column - mean) + through_density for column, mean, through_density in by_slope)],
        bread=np.column_stack([to_terms[:, 0] / nobs, to_terms[:, 1:] @ np.linalg.inv(curvature)]),
        classical=np.column_stack([to_terms[:, 0] * math.sqrt(variance / nobs), to_terms[:, 1:] @ root * spread]),
        rank=len(means) + 1,
        to_terms=np.linalg.inv(to_terms).T,
    )


def kernel_adaptive(
    source: Source, formula: Formula, options: Options, kind: Vcov, bandwidth: float | None, *, kernel: str, trim: float
) -> Estimate:
    require_plain("adaptive", formula, kind)
    if options.weights is not None and not options.frequency:
        raise EconError("density='kernel' takes frequency weights only. With analytic weights, use density='t'.")
    if not formula.intercept:
        raise EconError("density='kernel' needs the intercept: the density would take up any shift. Remove '0 +'.")
    regressors = read_regressors(source, formula, options)
    sample = regressors.sample
    if len(regressors.columns) < 2:
        raise EconError("density='kernel' estimates slopes, and the model has none. Add a regressor.")
    start, scale = resistant_start(regressors)
    smooth = SMOOTH_KERNELS[kernel]
    bandwidth = bandwidth or _RULE_OF_THUMB * scale * sample.nobs ** (-1 / 7) / math.sqrt(smooth.variance)
    root = np.linalg.inv(regressors.gram_root[1:, 1:])
    first = _Scoring(
        regressors, root, start, ResidualDensity(regressors, start, DensityOptions(smooth, bandwidth, trim))
    )
    ending = iterate(first, max_trials=_MAX_STEPS - 1)
    if not ending.has_converged:
        raise EconError(
            f"The kernel-adaptive fit did not settle in {_MAX_STEPS} steps. Widen bandwidth=, or use density='t'."
        )
    model, variance = _with_intercept(ending.last)
    return regressors.estimate(
        method="Adaptive regression (kernel density)",
        model=model,
        theta=model.theta,
        errors=covariance(kind, model.equations),
        stats={"sigma": math.sqrt(variance), "bandwidth": bandwidth, "iterations": ending.steps + 1},
        notes=["The intercept makes the residuals' mean zero."],
    )


def _with_intercept(last: _Scoring) -> tuple[KernelAdaptiveModel, float]:
    """The model whose residuals have mean zero, and their variance."""
    regressors = last.regressors
    sample = regressors.sample
    error = regressors.residual(last.theta)
    total_error, squares = sums(regressors.table, [sample.weight * error, sample.weight * error * error])
    mean_error = total_error / sample.nobs
    theta = np.append(last.theta[0] + mean_error, last.theta[1:])
    variance = (squares - total_error * mean_error) / (sample.nobs - len(theta))
    local = _scores(regressors, last.density, error - mean_error, variance, last.root)
    return KernelAdaptiveModel(regressors, theta, _widened(regressors, last.density, theta, local, last.root)), variance
