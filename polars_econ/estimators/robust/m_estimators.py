"""M-estimators: Huber's, Tukey's biweight, and least p-th powers."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from polars_econ.covariance.compute import covariance
from polars_econ.covariance.kinds import Vcov
from polars_econ.covariance.scores import Scores
from polars_econ.errors import warn
from polars_econ.estimators.estimate import INDEX, Estimate, Model, Predictor
from polars_econ.estimators.robust.losses import (
    Biweight,
    Huber,
    Loss,
    Power,
    difference_window,
)
from polars_econ.estimators.robust.m_solvers import least_powers, resistant_start, reweighted
from polars_econ.estimators.robust.regressors import Regressors, read_regressors, require_plain
from polars_econ.expr.tree import ONE, ZERO, Array, Expr, call, sqrt, sum_of, where
from polars_econ.formula.language import Formula
from polars_econ.plan.tables import Source
from polars_econ.sample.options import Options
from polars_econ.sample.sample import Sample

BIWEIGHT_TUNE = 7.0
_BIWEIGHT_THRESHOLD = 4.685  # in scales, at that tune
_FLAT = 1e-10  # of least squares' curvature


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
        regressors = self.regressors
        sample = self.sample
        error = regressors.residual(self.theta)
        u = self._standardised(error)
        slope = error * self.loss.weight(u)
        bend = self.loss.curvature(u)
        others = [sum_of(sample.repeats * bend), sum_of(sample.weight * slope * slope)]
        _, curvature, (total_bend, squared_slopes) = regressors.loss_sums(ZERO, sample.weight * bend, others)
        mean_bend = total_bend / sample.nobs
        classical = None
        if sample.precision is ONE or not isinstance(self.loss, Power):
            slope_deviation = math.sqrt(squared_slopes / (sample.nobs - len(self.theta)))
            classical = slope_deviation / mean_bend * regressors.ols.influence
        if isinstance(self.loss, Huber):
            curvature = _with_flat_directions_filled(regressors, curvature, mean_bend)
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


def robust(
    source: Source, formula: Formula, options: Options, kind: Vcov, name: str, constant: float, *, screen: bool = False
) -> Estimate:
    """`constant` is Huber's threshold, the biweight's `tune`, or the power."""
    require_plain("robust", formula, kind, takes_effects=True)
    regressors = read_regressors(source, formula, options, screen=screen)
    loss: Loss
    if name == "lp":
        theta, scale = least_powers(regressors, constant)
        loss = Power(constant, difference_window(regressors.sample.nobs))
        method = f"Lp regression (p = {constant:g})"
        stats = {"scale": scale, "power": constant}
    else:
        loss = Huber(constant) if name == "huber" else Biweight(_BIWEIGHT_THRESHOLD * constant / BIWEIGHT_TUNE)
        start = regressors.start if name == "huber" else resistant_start(regressors)[0]
        theta, scale, steps = reweighted(regressors, loss, start)
        method = f"{name.capitalize()} regression"
        stats = {"scale": scale, "threshold": loss.threshold, "iterations": steps}
    model = RobustModel(regressors, loss, theta, scale)
    errors = covariance(kind, model.scores())
    return regressors.estimate(method=method, model=model, theta=theta, errors=errors, stats=stats)
