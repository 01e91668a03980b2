"""Quantile regression: its statistics and covariance. `quantile_solver` finds the coefficients."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from polars_econ.aggregate.quantiles import order_statistics, quantiles
from polars_econ.aggregate.totals import sums
from polars_econ.covariance.base import Covariance, shown
from polars_econ.covariance.compute import covariance
from polars_econ.covariance.kinds import Vcov
from polars_econ.covariance.scores import Scores
from polars_econ.errors import EconError, warn
from polars_econ.estimators.estimate import Estimate, Model, Predictor
from polars_econ.estimators.robust.quantile_solver import QuantileSolver
from polars_econ.estimators.robust.regressors import Regressors, read_regressors, require_plain
from polars_econ.expr.tree import ONE, ZERO, Array, Expr, exp, sum_of, where
from polars_econ.formula.language import Formula
from polars_econ.numerics.matrices import square_root
from polars_econ.plan.tables import Source
from polars_econ.sample.selection import Options, Sample

_NORMAL = NormalDist()
_MANY_TIES = 0.05
_ROUND_UP = 1 + 1e-11  # so that a sum of equal weights does not fall just short of a whole rank


@dataclass(frozen=True, eq=False)
class QuantileModel(Model):
    regressors: Regressors
    q: float
    theta: Array
    #: The check loss's slope at each residual.
    slope: Expr
    #: Σ w·f·x x′ and Σ w²·x x′, for f the kernel's weight on the residual, and the weighted mean of f.
    curvature: Array
    products: Array
    density: float
    bandwidth: float

    @property
    def sample(self) -> Sample:  # type: ignore[override]
        return self.regressors.sample

    def scores(self) -> Scores:
        if not self.bandwidth:
            raise EconError("The fit is exact, so it has no standard errors.")
        inverse = np.linalg.inv(self.regressors.gram_root)
        bread = self.regressors.to_terms @ inverse @ inverse.T / self.density
        classical = bread @ square_root(self.products) * self._score_sd
        return self.regressors.scores(self.sample.precision * self.slope, self.curvature, classical)

    @property
    def _score_sd(self) -> float:
        return math.sqrt(self.q * (1 - self.q))

    def errors(self, kind: Vcov) -> Covariance:
        scores, kernel = self.scores(), f"Gaussian kernel, Hall–Sheather bandwidth {self.bandwidth:.4g}"
        if not (kind.is_plain_sandwich and kind.assumes_independence):
            found = covariance(kind, scores)
            return replace(found, description=f"{found.description}; {kernel}")
        # A score's variance given x is known to be q(1 − q), which is steadier than its square in the tails.
        self.sample.verify()
        root = (scores.bread * self.regressors.scales) @ square_root(self.products) * self._score_sd
        factor = self.sample.nobs / (self.sample.nobs - len(self.theta)) if kind.has_factor else 1.0
        detail = f"N/(N−K) = {shown(factor)}" if kind.has_factor else "no factor"
        description = f"Powell's sandwich ({kind}), {detail}; {kernel}"
        return Covariance(kind, root * math.sqrt(factor), np.asarray(np.inf), description)

    def with_vcov(self, estimate: Estimate, kind: Vcov) -> Estimate:
        require_plain("quantile", self.regressors.ols.design.formula, kind)
        return replace(estimate, covariance=self.errors(kind))

    def predictor(self) -> Predictor:
        return self.regressors.predictor(self.theta)


def quantile(source: Source, formula: Formula, options: Options, kind: Vcov, q: float) -> Estimate:
    return several_quantiles(source, formula, options, kind, [q])[0]


def several_quantiles(
    source: Source, formula: Formula, options: Options, kind: Vcov, shares: Sequence[float]
) -> list[Estimate]:
    require_plain("quantile", formula, kind)
    regressors = read_regressors(source, formula, options)
    solver, sample = QuantileSolver(regressors), regressors.sample
    products = regressors.expand(ZERO, sample.weight * sample.precision).curvature
    return [
        _fit(regressors, solver, products, q, baseline, kind)
        for q, baseline in zip(shares, _baseline_losses(regressors, shares), strict=True)
    ]


def _check_loss(error: Expr, q: float) -> Expr:
    return error * where(error < 0.0, q - 1.0, q)


def _baseline_losses(regressors: Regressors, shares: Sequence[float]) -> Array:
    """The least loss with a constant alone, or with no term if the model has no intercept."""
    sample, outcome, levels = regressors.sample, regressors.outcome, np.zeros(len(shares))
    if regressors.ols.design.formula.intercept:
        ranks = [q * float(sample.sums(sample.weight)[0]) for q in shares]
        levels = order_statistics(regressors.table, outcome, ranks, sample.weight)
    losses = [sample.weight * _check_loss(outcome - level, q) for q, level in zip(shares, levels, strict=True)]
    return sums(regressors.table, losses)


def hall_sheather(q: float, nobs: float) -> float:
    """The width in standard normal quantiles of q ± b, for Hall and Sheather's b at the 5% level."""
    z = _NORMAL.inv_cdf(q)
    reach = (_NORMAL.inv_cdf(0.975) ** 2 * 1.5 * _NORMAL.pdf(z) ** 2 / (2 * z * z + 1) / nobs) ** (1 / 3)
    while reach >= min(q, 1 - q):
        reach /= 2
    return _NORMAL.inv_cdf(q + reach) - _NORMAL.inv_cdf(q - reach)


def _bandwidth(regressors: Regressors, error: Expr, q: float) -> float:
    """From the weighted spread of the residuals, and the number of equally weighted rows that would say as much."""
    sample, table = regressors.sample, regressors.table
    nobs, weight = sample.nobs, sample.weight
    whole, squared_weights, linear, squares = sums(
        table, [weight, weight * sample.precision, weight * error, weight * error * error]
    )
    deviation = math.sqrt(max(squares - linear / whole * linear, 0) / whole * nobs / (nobs - 1))
    repeats = sample.repeats if sample.precision is ONE else weight * (nobs / whole * _ROUND_UP)
    low, high = quantiles(table, error, [0.25, 0.75], nobs, repeats, (-2 * deviation, 2 * deviation))
    return hall_sheather(q, whole / squared_weights * whole) * min(deviation, (high - low) / 1.34 or deviation)


def _fit(regressors: Regressors, solver: QuantileSolver, products: Array, q: float, baseline: float,
         kind: Vcov) -> Estimate:  # fmt: skip
    sample, table, (theta, is_unique) = regressors.sample, regressors.table, solver.solve(q)
    nobs, weight, repeats = sample.nobs, sample.weight, sample.repeats
    error = regressors.residual(theta)
    on_fit = abs(error) <= solver.slack(theta)
    error = where(on_fit, 0.0, error)
    side = where(on_fit, 0.0, where(error < 0.0, q - 1.0, q))
    ties = [where(on_fit, repeats, 0.0), where(on_fit, weight, 0.0)]
    loss, imbalance, tied, tied_weight = sums(table, [weight * side * error, weight * side, *ties])
    # The loss has no slope at zero: the rows on the fit share the one that balances the others.
    slope = where(on_fit, float(np.clip(-imbalance / (tied_weight or 1.0), q - 1, q)), side)
    bandwidth = _bandwidth(regressors, error, q)
    curvature, density = products, math.nan
    if bandwidth:
        kernel = exp(-0.5 * (error * (1 / bandwidth)) ** 2.0) * (1 / (bandwidth * math.sqrt(2 * math.pi)))
        found = regressors.expand(ZERO, weight * kernel, [sum_of(weight * kernel), sum_of(weight)])
        curvature, density = found.curvature, found.extra[0] / found.extra[1]
    model = QuantileModel(regressors, q, theta, slope, curvature, products, density, bandwidth)

    notes = ["Other coefficients give the same loss; these have the lowest mean fit."] * (not is_unique)
    if not bandwidth:
        notes.append("The fit is exact: every residual is zero, so there are no standard errors.")
    elif tied > max(_MANY_TIES * nobs, 5 * len(theta)):
        notes.append(
            f"{tied / nobs:.0%} of the observations lie exactly on the fit for q={q:g}. The coefficients are exact, "
            "but the standard errors assume a continuous outcome: treat them with caution."
        )
        warn(notes[-1])
    stats = {"quantile": q, "pseudo_r2": float(1 - loss / baseline), "loss": float(loss), "bandwidth": float(bandwidth)}
    errors = model.errors(kind) if bandwidth else None
    return regressors.estimate(f"Quantile regression (q = {q:g})", model, theta, errors, stats, notes)
