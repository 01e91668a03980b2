"""Quantile regression: its statistics and covariance. `quantile_solver` finds the coefficients."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import NamedTuple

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
from polars_econ.sample.options import Options
from polars_econ.sample.sample import Sample

_NORMAL = NormalDist()
_NORMAL_IQR = 1.34  # in standard deviations
# Rows on the fit are remarked on if they pass both a share of the sample and a number for each term.
_MANY_TIES = 0.05
_TIES_A_TERM = 5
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
        scores = self.scores()
        kernel = f"Gaussian kernel, Hall–Sheather bandwidth {self.bandwidth:.4g}"
        if not (kind.is_plain_sandwich and kind.assumes_independence):
            errors = covariance(kind, scores)
            return replace(errors, description=f"{errors.description}; {kernel}")
        # A score's variance given x is known to be q(1 − q), which is steadier than its square in the tails.
        self.sample.verify()
        root = (scores.bread * self.regressors.scales) @ square_root(self.products) * self._score_sd
        factor = self.sample.nobs / (self.sample.nobs - len(self.theta)) if kind.has_factor else 1.0
        detail = f"N/(N−K) = {shown(factor)}" if kind.has_factor else "no factor"
        description = f"Powell's sandwich ({kind}), {detail}; {kernel}"
        return Covariance(kind, root * math.sqrt(factor), df=np.asarray(np.inf), description=description)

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
    require_plain("quantile", formula, kind, takes_effects=True)
    regressors = read_regressors(source, formula, options)
    sample = regressors.sample
    solver = QuantileSolver(regressors)
    products = regressors.loss_sums(ZERO, sample.weight * sample.precision).curvature
    return [
        _fit(regressors, solver, kind, q=q, products=products, baseline_loss=baseline_loss)
        for q, baseline_loss in zip(shares, _baseline_losses(regressors, shares), strict=True)
    ]


def _check_loss(error: Expr, q: float) -> Expr:
    return error * where(error < 0.0, q - 1.0, q)


def _baseline_losses(regressors: Regressors, shares: Sequence[float]) -> Array:
    """The least loss with a constant alone, or with no term if the model has no intercept."""
    sample = regressors.sample
    outcome = regressors.outcome
    levels = np.zeros(len(shares))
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
    sample = regressors.sample
    nobs = sample.nobs
    weight = sample.weight
    total_weight, squared_weights, total_error, squares = sums(
        regressors.table, [weight, weight * sample.precision, weight * error, weight * error * error]
    )
    variation = max(squares - total_error / total_weight * total_error, 0)
    deviation = math.sqrt(variation / total_weight * nobs / (nobs - 1))
    repeats = sample.repeats if sample.precision is ONE else weight * (nobs / total_weight * _ROUND_UP)
    low, high = quantiles(regressors.table, error, [0.25, 0.75], nobs, repeats, near=(-2 * deviation, 2 * deviation))
    spread = min(deviation, (high - low) / _NORMAL_IQR or deviation)
    effective_rows = total_weight / squared_weights * total_weight
    return hall_sheather(q, effective_rows) * spread


class _Residuals(NamedTuple):
    #: Exactly zero on the rows that lie on the fit, of which there are `tied` observations.
    error: Expr
    tied: float
    #: The check loss's slope on each row, and its weighted sum over them.
    slope: Expr
    loss: float


def _residuals(regressors: Regressors, theta: Array, slack: Expr, q: float) -> _Residuals:
    weight = regressors.sample.weight
    is_on_fit = abs(regressors.residual(theta)) <= slack
    error = where(is_on_fit, 0.0, regressors.residual(theta))
    side = where(is_on_fit, 0.0, where(error < 0.0, q - 1.0, q))
    ties = [where(is_on_fit, regressors.sample.repeats, 0.0), where(is_on_fit, weight, 0.0)]
    loss, imbalance, tied, tied_weight = sums(regressors.table, [weight * side * error, weight * side, *ties])
    # The loss has no slope at zero: the rows on the fit share the one that balances the others.
    shared_slope = float(np.clip(-imbalance / (tied_weight or 1.0), q - 1, q))
    return _Residuals(error, tied, slope=where(is_on_fit, shared_slope, side), loss=float(loss))


def _kernel_sums(regressors: Regressors, error: Expr, bandwidth: float) -> tuple[Array, float]:
    """Σ w·f·x x′ and the weighted mean of f, for f the Gaussian kernel's weight on the residual."""
    weight = regressors.sample.weight
    kernel = exp(-0.5 * (error * (1 / bandwidth)) ** 2.0) * (1 / (bandwidth * math.sqrt(2 * math.pi)))
    others = [sum_of(weight * kernel), sum_of(weight)]
    _, curvature, (total_kernel, total_weight) = regressors.loss_sums(ZERO, weight * kernel, others)
    return curvature, total_kernel / total_weight


def _notes(model: QuantileModel, tied: float, *, is_unique: bool) -> list[str]:
    nobs = model.sample.nobs
    notes = [] if is_unique else ["Other coefficients give the same loss; these have the lowest mean fit."]
    if not model.bandwidth:
        notes.append("The fit is exact: every residual is zero, so there are no standard errors.")
    elif tied > max(_MANY_TIES * nobs, _TIES_A_TERM * len(model.theta)):
        note = (
            f"{tied / nobs:.0%} of the observations lie exactly on the fit for q={model.q:g}. The coefficients are "
            "exact, but the standard errors assume a continuous outcome: treat them with caution."
        )
        warn(note)
        notes.append(note)
    return notes


def _fit(
    regressors: Regressors, solver: QuantileSolver, kind: Vcov, *, q: float, products: Array, baseline_loss: float
) -> Estimate:
    theta, is_unique = solver.solve(q)
    residuals = _residuals(regressors, theta, solver.slack(theta), q)
    bandwidth = float(_bandwidth(regressors, residuals.error, q))
    curvature, density = _kernel_sums(regressors, residuals.error, bandwidth) if bandwidth else (products, math.nan)
    model = QuantileModel(
        regressors,
        q=q,
        theta=theta,
        slope=residuals.slope,
        curvature=curvature,
        products=products,
        density=density,
        bandwidth=bandwidth,
    )
    pseudo_r2 = float(1 - residuals.loss / baseline_loss)
    return regressors.estimate(
        method=f"Quantile regression (q = {q:g})",
        model=model,
        theta=theta,
        notes=_notes(model, residuals.tied, is_unique=is_unique),
        errors=model.errors(kind) if bandwidth else None,
        stats={"quantile": q, "pseudo_r2": pseudo_r2, "loss": residuals.loss, "bandwidth": bandwidth},
    )
