"""The coefficients and scale of an M-estimator: by reweighting, or for powers by descent."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from polars_econ.aggregate.quantiles import order_statistics, quantiles
from polars_econ.aggregate.totals import totals
from polars_econ.errors import EconError
from polars_econ.estimators.robust.descent import Derivatives, descend
from polars_econ.estimators.robust.losses import (
    HUBER_THRESHOLD,
    LEAST_RESIDUAL,
    Biweight,
    Huber,
)
from polars_econ.estimators.robust.regressors import Regressors
from polars_econ.expr.tree import Array, Expr, max_of, sqrt, sum_of, where
from polars_econ.numerics.check_loss import rounding
from polars_econ.numerics.newton import Iterate, Status, iterate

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
# The width over which a power below two is rounded off: the first, in residuals' root mean squares, and its decline.
_FIRST_WIDTH = 0.1
_NARROWING = 30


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
        step = regressors.loss_sums(weight * error, weight).newton_step()
        negligible = max(tolerance * scale, min(_BELOW_ROUNDING * noise, _LOOSEST_TOLERANCE * scale))
        has_settled = bool(root_weight * np.linalg.norm(step) <= negligible)
        return _Reweighting(evaluate, theta + step, scale, has_settled)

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
    sample = regressors.sample
    theta = regressors.start
    unit = math.sqrt(regressors.ols.ssr / sample.sums(sample.weight)[0])
    if unit <= rounding(theta):
        raise _no_scale()
    has_vanished = _vanishing(regressors, unit)
    if p > 2:  # so that no power overflows
        unit = float(totals(regressors.table, [max_of(abs(regressors.residual(theta)))])[0])
    scale = unit
    width = unit * (_FIRST_WIDTH if p < 2 else LEAST_RESIDUAL)
    while True:
        is_last = width <= LEAST_RESIDUAL * scale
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
        width /= _NARROWING
