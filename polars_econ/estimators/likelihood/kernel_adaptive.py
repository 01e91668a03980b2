"""Kernel-adaptive regression: the slopes that maximise the likelihood under their own residuals' kernel density.

Residuals are shared between the two nearest knots of a fine grid, so each step is one scan of sums by knot.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from polars_econ.aggregate.arrays import tabulated
from polars_econ.aggregate.products import gram
from polars_econ.aggregate.totals import sums
from polars_econ.covariance.compute import covariance
from polars_econ.covariance.kinds import Vcov
from polars_econ.covariance.scores import Scores
from polars_econ.engines.session import collect
from polars_econ.errors import EconError
from polars_econ.estimators.estimate import Estimate, Model, Predictor
from polars_econ.estimators.robust.m_estimators import resistant_start
from polars_econ.estimators.robust.regressors import Regressors, read_regressors, require_plain
from polars_econ.estimators.smoothing.cells import MAX_CELLS, too_many_cells
from polars_econ.expr.tree import ZERO, Array, Expr, call
from polars_econ.formula.language import Formula
from polars_econ.numerics.newton import Iterate, Status, iterate
from polars_econ.numerics.smoothing import KERNELS, Smoother, Sums, Window
from polars_econ.plan.tables import Source
from polars_econ.sample.selection import Options, Sample

_KERNEL = KERNELS["gaussian"]
_TOLERANCE = 1e-8  # of the bandwidth
_MAX_STEPS = 300
_LEAST_FADING = 0.5  # so that a step's length at most doubles
_LONGEST_STEP = 4.0  # in scoring steps
_REACH = 2.0  # in standard errors: where an interval ends
_FLATTEST = 0.2  # of the curvature at the estimate


class _ResidualDensity:
    """At each knot: the weight, the sums of the centred regressors, the score ψ = −f′/f and its slope."""

    def __init__(self, regressors: Regressors, theta: Array, bandwidth: float) -> None:
        self.bandwidth, weight = bandwidth, regressors.sample.weight
        place = regressors.residual(theta) * (_KERNEL.bins / bandwidth)
        self._bin = call("floor", place)
        self._share = place - self._bin
        wanted = [self._bin, *regressors.moments(weight), *regressors.moments(weight * self._share)]
        found = collect(regressors.table.group(self._bin), wanted, MAX_CELLS + 1).to_numpy()
        if len(found) > MAX_CELLS:
            raise too_many_cells()
        whole, upper = np.split(found[:, 1:] / np.tile(regressors.scales, 2), 2, axis=1)
        self._bins = found[:, 0]
        knots, where = np.unique([self._bins, self._bins + 1], return_inverse=True)
        self._lower, self._upper = where.reshape(2, -1)
        moments = np.zeros((len(knots), len(theta)))
        np.add.at(moments, self._lower, whole - upper)
        np.add.at(moments, self._upper, upper)
        self.mass, self.means = moments[:, 0], moments[:, 1:].sum(axis=0) / moments[:, 0].sum()
        self.centred = moments[:, 1:] - np.outer(self.mass, self.means)
        self._smoother = Smoother(knots / _KERNEL.bins, Sums(self.mass, self.centred, self.centred), _KERNEL, 1.0)
        self.height, self.score, self.bend = np.empty((3, len(knots)))
        for at, cells, u, kernel in self._windows():
            self.height[at] = height = kernel @ self.mass[cells]
            self.score[at] = -(kernel * u) @ self.mass[cells] / (height * bandwidth)
            self.bend[at] = (kernel * (1 - u * u)) @ self.mass[cells] / (height * bandwidth**2) + self.score[at] ** 2

    def _windows(self) -> Iterator[Window]:
        return self._smoother.windows(self._smoother.x, _KERNEL.bulk)

    def mean(self, values: Array) -> float:
        return float(self.mass @ values / self.mass.sum())

    def feedback(self) -> tuple[Array, Array]:
        """What an observation at each knot adds to Σ ψ·x through the density itself, and the slope of that."""
        value, slope = np.empty((2, *self.centred.shape))
        shares, h = self.centred / self.height[:, None], self.bandwidth
        for at, cells, u, kernel in self._windows():
            value[at] = (kernel * (u / h - self.score[cells])) @ shares[cells]
            slope[at] = -(kernel * ((1 - u * u) / h**2 + u * self.score[cells] / h)) @ shares[cells]
        return value, slope

    def per_row(self, values: Array) -> list[Expr]:
        """Each column of `values`, which has a row for each knot, interpolated at a row's residual."""
        lower, rise = values[self._lower], values[self._upper] - values[self._lower]
        found = tabulated([self._bin], [self._bins], [*lower.T, *rise.T])
        return [a + b * self._share for a, b in zip(found[: lower.shape[1]], found[lower.shape[1] :], strict=True)]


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
    density: _ResidualDensity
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
        step = length * (self.root @ self.pull)
        theta = self.theta + np.append(-self.density.means @ step, step)
        density = _ResidualDensity(self.regressors, theta, self.density.bandwidth)
        return replace(self, theta=theta, density=density, last_pull=self.pull, last_length=length)


def _widened(regressors: Regressors, density: _ResidualDensity, theta: Array, local: Scores, root: Array) -> Scores:
    """With the bread of the equations' flatter chord to the end of an interval, along each axis of the covariance.

    Outlying residuals line up at the estimate, so the equations are steeper there than on the way to the truth.
    """
    assert local.classical is not None
    to_slopes = np.linalg.inv(regressors.to_terms)[1:]
    # In these coordinates the regressors are orthonormal, so that the axes do not depend on their units.
    whiten = np.linalg.solve(root, to_slopes)
    bread, classical = whiten @ local.bread[:, 1:], whiten @ local.classical
    meat = gram(regressors.table, local.columns[1:], regressors.sample.repeats)
    variances, axes = np.linalg.eigh(bread @ meat @ bread.T)
    variances = np.maximum(variances, np.square(axes.T @ classical).sum(axis=1))
    slopes = []
    for axis, reach in zip(axes.T, _REACH * np.sqrt(variances), strict=True):
        chords = []
        for length in (reach, -reach):
            step = length * (root @ axis)
            there = _ResidualDensity(regressors, theta + np.append(-density.means @ step, step), density.bandwidth)
            chords.append(-axis @ bread @ (there.score @ there.centred) / length)
        slopes.append(max(min(chords), _FLATTEST))
    wider = np.linalg.solve(bread, (axes / slopes) @ axes.T @ bread)
    return replace(local, bread=np.column_stack([local.bread[:, 0], local.bread[:, 1:] @ wider]))


def _scores(regressors: Regressors, density: _ResidualDensity, error: Expr, variance: float, root: Array) -> Scores:
    """For the equations Σ e = 0 and Σ ψ(e)·(x − x̄) = 0, allowing for ψ being estimated from the same residuals."""
    sample, means, nobs = regressors.sample, density.means, regressors.sample.nobs
    feedback, feedback_slope = density.feedback()
    centred_score = density.score - density.mean(density.score)
    score, bend, *through = density.per_row(np.column_stack([centred_score, density.bend, feedback]))
    centring = np.column_stack([-means, np.eye(len(means))])
    curvature = centring @ regressors.expand(ZERO, sample.weight * bend).curvature @ centring.T
    curvature += feedback_slope.T @ density.centred
    # An observation's own kernel moves with it, and so gives the likelihood no curvature.
    mean_bend = density.mean(density.bend - _KERNEL.shape(np.zeros(1)) / (density.height * density.bandwidth**2))
    if mean_bend <= 0 or np.linalg.eigvals(root.T @ curvature @ root).real.min() <= 0:
        raise EconError("The residuals' density is too rough to give standard errors. Widen bandwidth=.")
    # From the mean fit and the slopes to the terms.
    to_terms = regressors.to_terms @ np.column_stack([np.eye(len(means) + 1)[0], centring.T])
    spread = math.sqrt(density.mean(centred_score**2) * nobs / (nobs - len(means) - 1)) / mean_bend
    slopes = zip(regressors.columns[1:], regressors.scales[1:], means, through, strict=True)
    return Scores(
        sample,
        [error, *(score * (column * (1 / scale) - mean) + extra for column, scale, mean, extra in slopes)],
        np.column_stack([to_terms[:, 0] / nobs, to_terms[:, 1:] @ np.linalg.inv(curvature)]),
        np.column_stack([to_terms[:, 0] * math.sqrt(variance / nobs), to_terms[:, 1:] @ root * spread]),
        rank=len(means) + 1,
        to_terms=np.linalg.inv(to_terms).T,
    )


def kernel_adaptive(
    source: Source, formula: Formula, options: Options, kind: Vcov, bandwidth: float | None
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
    bandwidth = bandwidth or 1.06 * scale * sample.nobs ** (-1 / 7)
    root = np.linalg.inv(regressors.gram_root[1:, 1:])
    first = _Scoring(regressors, root, start, _ResidualDensity(regressors, start, bandwidth))
    ending = iterate(first, max_trials=_MAX_STEPS - 1)
    if not ending.has_converged:
        raise EconError(
            f"The kernel-adaptive fit did not settle in {_MAX_STEPS} steps. Widen bandwidth=, or use density='t'."
        )
    theta = ending.last.theta
    density = ending.last.density
    error = regressors.residual(theta)
    linear, squares = sums(regressors.table, [sample.weight * error, sample.weight * error * error])
    shift = linear / sample.nobs
    theta, variance = theta + shift * np.eye(len(theta))[0], (squares - linear * shift) / (sample.nobs - len(theta))
    local = _scores(regressors, density, error - shift, variance, root)
    model = KernelAdaptiveModel(regressors, theta, _widened(regressors, density, theta, local, root))
    stats = {"sigma": math.sqrt(variance), "bandwidth": bandwidth, "iterations": ending.steps + 1}
    notes = ["The intercept makes the residuals' mean zero."]
    return regressors.estimate(
        "Adaptive regression (kernel density)", model, theta, covariance(kind, model.equations), stats, notes
    )
