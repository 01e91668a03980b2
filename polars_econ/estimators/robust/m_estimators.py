"""M-estimators: Huber's, Tukey's biweight, and least p-th powers."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from polars_econ.aggregate.quantiles import order_statistics, quantiles
from polars_econ.aggregate.totals import totals
from polars_econ.covariance.compute import covariance
from polars_econ.covariance.kinds import Vcov
from polars_econ.covariance.scores import Scores
from polars_econ.errors import EconError, warn
from polars_econ.estimators.estimate import INDEX, Estimate, Model, Predictor
from polars_econ.estimators.robust.descent import Derivatives, descend
from polars_econ.estimators.robust.regressors import Regressors, read_regressors, require_plain
from polars_econ.expr.tree import ONE, ZERO, Array, Expr, call, max_of, sqrt, sum_of, where
from polars_econ.formula.language import Formula
from polars_econ.numerics.check_loss import rounding
from polars_econ.numerics.newton import Iterate, Status, iterate
from polars_econ.plan.tables import Source
from polars_econ.sample.selection import Options, Sample

HUBER_THRESHOLD = 1.345
BIWEIGHT_TUNE = 7.0
_BIWEIGHT_THRESHOLD = 4.685
_NORMAL_MEDIAN = 0.6745
# The last step, in scales: for an estimate, for a start, and the most that rounding may excuse.
_TOLERANCE = 1e-9
_ROUGH_TOLERANCE = 1e-6
_LOOSEST_TOLERANCE = 1e-4
_BELOW_ROUNDING = 0.01  # of a residual's rounding error: a shorter step changes nothing
_MAX_STEPS = 500
_MAX_POWER_TRIALS = 200
# Scales, as shares of an ordinary residual.
_VANISHED = 1e-18
_VANISHING = 1e-4
_FLAT = 1e-10  # of least squares' curvature
_LEAST_RESIDUAL = 1e-8  # in scales: powers below two are rounded off within this distance of zero


class Huber(NamedTuple):
    """A loss of the standardised residual u, through its weight ψ(u)/u and its curvature ψ′(u)."""

    threshold: float

    def weight(self, u: Expr) -> Expr:
        return where(abs(u) <= self.threshold, 1.0, self.threshold / abs(u))

    def curvature(self, u: Expr) -> Expr:
        return where(abs(u) <= self.threshold, 1.0, 0.0)


class Biweight(NamedTuple):
    threshold: float

    def weight(self, u: Expr) -> Expr:
        return where(abs(u) >= self.threshold, 0.0, (1.0 - (u / self.threshold) ** 2.0) ** 2.0)

    def curvature(self, u: Expr) -> Expr:
        square = (u / self.threshold) ** 2.0
        return where(abs(u) >= self.threshold, 0.0, (1.0 - square) * (1.0 - 5.0 * square))


class Power(NamedTuple):
    p: float
    #: Below p = 2, ψ′ is infinite at zero, and its mean is taken from differences of ψ over ± this.
    window: float

    def weight(self, u: Expr) -> Expr:
        return (u * u + _LEAST_RESIDUAL**2) ** (self.p / 2 - 1)

    def curvature(self, u: Expr) -> Expr:
        if self.p >= 2:
            return (self.p - 1) * self.weight(u)
        upper, lower = u + self.window, u - self.window
        return (upper * self.weight(upper) - lower * self.weight(lower)) / (2 * self.window)


Loss = Huber | Biweight | Power


@dataclass(frozen=True, eq=False)
class RobustModel(Model):
    regressors: Regressors
    loss: Loss
    theta: Array
    scale: float

    @property
    def sample(self) -> Sample:  # type: ignore[override]
        return self.regressors.sample

    def _standardised(self, error: Expr) -> Expr:
        return _root_precision(self.sample, self.loss) * error * (1 / self.scale)

    def scores(self) -> Scores:
        regressors, sample, error = self.regressors, self.sample, self.regressors.residual(self.theta)
        u = self._standardised(error)
        slope, bend = error * self.loss.weight(u), self.loss.curvature(u)
        means = [sum_of(sample.repeats * bend), sum_of(sample.weight * slope * slope)]
        found = regressors.expand(ZERO, sample.weight * bend, means)
        classical = None
        if sample.precision is ONE or not isinstance(self.loss, Power):
            factor = math.sqrt(found.extra[1] / (sample.nobs - len(self.theta))) * sample.nobs / found.extra[0]
            classical = factor * regressors.ols.influence
        curvature = found.curvature
        if isinstance(self.loss, Huber):
            curvature = _with_flat_directions_filled(regressors, curvature, found.extra[0] / sample.nobs)
        return regressors.scores(sample.precision * slope, curvature, classical)

    def with_vcov(self, estimate: Estimate, kind: Vcov) -> Estimate:
        require_plain("robust", self.regressors.ols.design.formula, kind)
        return super().with_vcov(estimate, kind)

    def predictor(self) -> Predictor:
        u = self._standardised(self.regressors.ols.design.outcome.expr - INDEX)
        weight = where(call("is_finite", u), self.loss.weight(u))
        return replace(self.regressors.predictor(self.theta), extras={"robust_weight": weight})


def _with_flat_directions_filled(regressors: Regressors, curvature: Array, mean: float) -> Array:
    """A term whose rows all lie beyond Huber's threshold has no curvature of its own, and is given the mean."""
    root = regressors.gram_root
    inverse = np.linalg.inv(root)
    values, vectors = np.linalg.eigh(inverse.T @ curvature @ inverse)
    flat = root.T @ vectors[:, values < _FLAT]
    if flat.size:
        warn(
            "Some term rests only on rows beyond Huber's threshold, as a rare category may. Its coefficient is not "
            "unique, and its standard error borrows the other rows' curvature."
        )
    return curvature + mean * flat @ flat.T


def _root_precision(sample: Sample, loss: Loss) -> Expr:
    """Analytic weights are inverse variances; for powers they multiply the loss, which is the same at p = 2."""
    return ONE if isinstance(loss, Power) else sqrt(sample.precision)


def median_scale(regressors: Regressors, error: Expr, guess: float) -> float:
    """median|error| / 0.6745."""
    sample = regressors.sample
    median = quantiles(regressors.table, abs(error), [0.5], sample.nobs, sample.repeats, (0.0, guess))[0]
    return float(median) / _NORMAL_MEDIAN


def _vanishing(regressors: Regressors, sigma: float) -> Callable[[float, float], bool]:
    """A test of whether a scale is below a share of an ordinary residual.

    One wild outcome can make the least-squares `sigma` as large as it likes, so a typical outcome must confirm it.
    """

    @cache
    def typical_outcome() -> float:
        size = abs(regressors.outcome)
        counted = where(size > 0.0, 1.0, 0.0)
        (rows,) = totals(regressors.table, [sum_of(counted)])
        return float(order_statistics(regressors.table, size, [rows / 2], counted)[0])

    return lambda scale, share: scale <= share * sigma and scale <= share * typical_outcome()


@dataclass(frozen=True, eq=False)
class _Reweighting(Iterate):
    """Newton's method with the weight ψ(u)/u for the curvature. That never overshoots, so no step is refused."""

    #: Evaluates a point, given a guess at its scale.
    evaluate: Callable[[Array, float], _Reweighting]
    #: Where the weighted least squares ends, and the scale that its weights had.
    theta: Array
    scale: float
    has_settled: bool

    def verdict(self) -> Status | None:
        return Status.CONVERGED if self.has_settled else None

    def try_step(self, length: float, refusals: int) -> _Reweighting:
        return self.evaluate(self.theta, self.scale)


class Reweighted(NamedTuple):
    theta: Array
    scale: float
    steps: int


def reweighted(
    regressors: Regressors, loss: Huber | Biweight, start: Array, tolerance: float = _TOLERANCE
) -> Reweighted:
    """Iteratively reweighted least squares, with the scale estimated afresh at each step."""
    sample = regressors.sample
    root_precision = sqrt(sample.precision)
    sigma = math.sqrt(regressors.ols.variance)
    root_weight = math.sqrt(sample.sums(sample.weight)[0] / sample.nobs)
    has_vanished = _vanishing(regressors, sigma / root_weight)

    def evaluate(theta: Array, guess: float) -> _Reweighting:
        error = regressors.residual(theta)
        scale = median_scale(regressors, root_precision * error, guess)
        noise = root_weight * rounding(theta)
        if scale <= noise or has_vanished(scale / root_weight, _VANISHED):
            raise _no_scale()
        weight = sample.weight * loss.weight(root_precision * error * (1 / scale))
        step = regressors.expand(weight * error, weight).newton_step()
        negligible = max(tolerance * scale, min(_BELOW_ROUNDING * noise, _LOOSEST_TOLERANCE * scale))
        return _Reweighting(evaluate, theta + step, scale, bool(root_weight * np.linalg.norm(step) <= negligible))

    ending = iterate(evaluate(start, sigma), max_trials=_MAX_STEPS - 1)
    if ending.has_converged:
        return Reweighted(ending.last.theta, ending.last.scale, ending.steps + 1)
    if has_vanished(ending.last.scale / root_weight, _VANISHING):
        raise _no_scale()
    raise EconError(f"The reweighting did not settle in {_MAX_STEPS} steps. Raise tune=, or use quantile().")


def resistant_start(regressors: Regressors) -> tuple[Array, float]:
    """Huber's θ and scale, roughly: a start for losses that have more than one minimum."""
    rough = reweighted(regressors, Huber(HUBER_THRESHOLD), regressors.start, _ROUGH_TOLERANCE)
    return rough.theta, rough.scale


def difference_window(nobs: int) -> float:
    """In scales, the half-width over which a ψ′ that is infinite at zero is averaged."""
    return 2 * nobs ** (-1 / 3)


def _no_scale() -> EconError:
    return EconError(
        "Half or more of the residuals are zero, so their scale median|e|/0.6745 is zero too. "
        "Use quantile(), which needs no scale."
    )


def _smoothed_power(weight: Expr, p: float, unit: float, width: float) -> Derivatives:
    """The loss (u² + width²)^(p/2) of u = e/unit."""

    def derivatives(error: Expr) -> tuple[Expr, Expr]:
        square = (error * (1 / unit)) ** 2.0
        ratio = weight * (square + width**2) ** (p / 2 - 1)
        return ratio * error, ratio * ((p - 1) * square + width**2) / (square + width**2)

    return derivatives


def least_powers(regressors: Regressors, p: float) -> tuple[Array, float]:
    """θ and the scale. Below p = 2 the loss is rounded off at zero, over a width that shrinks to nothing."""
    theta, sample = regressors.start, regressors.sample
    unit = math.sqrt(regressors.ols.ssr / sample.sums(sample.weight)[0])
    if unit <= rounding(theta):
        raise _no_scale()
    has_vanished = _vanishing(regressors, unit)
    if p > 2:  # so that no power overflows
        unit = float(totals(regressors.table, [max_of(abs(regressors.residual(theta)))])[0])
    scale, width = unit, 0.1 * unit if p < 2 else _LEAST_RESIDUAL * unit
    while True:
        is_last = width <= _LEAST_RESIDUAL * scale
        tolerance = max(_TOLERANCE * scale if is_last else width, _BELOW_ROUNDING * rounding(theta))
        loss = _smoothed_power(sample.weight, p, unit, width / unit)
        ending = descend(regressors, loss, theta, tolerance=tolerance, max_trials=_MAX_POWER_TRIALS)
        theta = ending.last.best
        if is_last and not ending.has_converged:
            raise EconError(f"The search did not settle for p={p:g}. Use a power nearer 2, or quantile() for p=1.")
        scale = median_scale(regressors, regressors.residual(theta), scale)
        if scale <= rounding(theta) or has_vanished(scale, _VANISHED):
            raise _no_scale()
        if is_last or p >= 2:
            return theta, scale
        width /= 30


def robust(source: Source, formula: Formula, options: Options, kind: Vcov, name: str, constant: float) -> Estimate:
    """`constant` is Huber's threshold, the biweight's `tune`, or the power."""
    require_plain("robust", formula, kind)
    regressors = read_regressors(source, formula, options)
    loss: Loss
    if name == "lp":
        theta, scale = least_powers(regressors, constant)
        loss, method = Power(constant, difference_window(regressors.sample.nobs)), f"Lp regression (p = {constant:g})"
        stats = {"scale": scale, "power": constant}
    else:
        loss = Huber(constant) if name == "huber" else Biweight(_BIWEIGHT_THRESHOLD * constant / BIWEIGHT_TUNE)
        start = regressors.start if name == "huber" else resistant_start(regressors)[0]
        theta, scale, steps = reweighted(regressors, loss, start)
        method = f"{name.capitalize()} regression"
        stats = {"scale": scale, "threshold": loss.threshold, "iterations": steps}
    model = RobustModel(regressors, loss, theta, scale)
    return regressors.estimate(method, model, theta, covariance(kind, model.scores()), stats)
