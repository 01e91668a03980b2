"""Partially adaptive regression: maximum likelihood in the coefficients, the scale and the shape of the errors."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polars_econ.aggregate.totals import sums
from polars_econ.covariance.base import Covariance
from polars_econ.covariance.compute import covariance
from polars_econ.covariance.kinds import Vcov
from polars_econ.covariance.scores import Scores
from polars_econ.errors import DataError, EconError, after_dropping, warn
from polars_econ.estimators.estimate import Estimate, Model, Predictor
from polars_econ.estimators.likelihood.objective import Maximum, information_criteria, maximise_rows
from polars_econ.estimators.robust.m_estimators import difference_window, resistant_start
from polars_econ.estimators.robust.regressors import Regressors, read_regressors, require_plain
from polars_econ.expr.densities import DENSITIES, POWER, TAIL, Density, Shape
from polars_econ.expr.derivatives import derivatives
from polars_econ.expr.tree import ZERO, Array, Expr, dot, exp, param, sqrt, substitute
from polars_econ.formula.language import Formula
from polars_econ.numerics.matrices import whitener
from polars_econ.numerics.optimise import Bounds
from polars_econ.plan.tables import Source
from polars_econ.sample.selection import Options, Sample

_LOG_SCALE = Shape("scale", 0.0, -12.0, math.inf)  # in units of the starting scale
_ROUNDINGS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
_U = param("standardised error")
# By shape, and whether the bound is the lower one.
_HARMLESS_BOUNDS = {
    (TAIL, True): "the errors have thin tails, as normal ones do",
    (TAIL, False): "the errors have tails heavier than the Cauchy density's",
    (POWER, True): "the errors are at least as peaked as the Laplace density",
}
_SHARP_EDGE = (
    "the fitted density has a sharp edge, where a few rows decide the fit. In a small sample the standard errors are "
    "then too small: compare density='t'."
)


@dataclass(frozen=True, eq=False)
class AdaptiveModel(Model):
    """The maximum's parameters are (θ − `start`)/`unit`, then the log of the scale over `unit`, then the shapes."""

    regressors: Regressors
    density: Density
    maximum: Maximum
    start: Array
    unit: float

    @property
    def sample(self) -> Sample:  # type: ignore[override]
        return self.regressors.sample

    @property
    def theta(self) -> Array:
        return self.start + self.unit * self.maximum.coef[: len(self.start)]

    @property
    def scale(self) -> float:
        return self.unit * math.exp(self.maximum.coef[len(self.start)])

    @property
    def shapes(self) -> dict[Shape, float]:
        return dict(zip(self.density.shapes, self.maximum.coef[len(self.start) + 1 :].tolist(), strict=True))

    def _at(self, function: Expr, shift: float = 0.0) -> Expr:
        """A function of the standardised error and the shapes, on each row."""
        u = sqrt(self.sample.precision) * self.regressors.residual(self.theta) * (1 / self.scale)
        return substitute([function], {_U: u + shift} | {shape.symbol: v for shape, v in self.shapes.items()})[0]

    def loglik(self) -> float:
        sample = self.sample
        (summed,) = sums(self.regressors.table, [sample.repeats * self._at(self.density.log_density(_U, 0.0))])
        return float(summed - sample.nobs * math.log(self.scale) + sample.log_precision / 2)

    @cached_property
    def _root(self) -> Array:
        """A root of the inverse information, along the maximum's directions."""
        optimum, size = self.maximum.optimum, len(self.start)
        information = -optimum.point.hessian
        if self.shapes.get(POWER, 2) < 2:
            # The second derivative is infinite at a zero residual, so the nearest few rows would set the errors.
            (slope,) = derivatives([self.density.log_density(_U, _ROUNDINGS[-1])], _U)
            window = difference_window(self.sample.nobs)
            bend = (self._at(slope, -window) - self._at(slope, window)) * (1 / (2 * window))
            full = optimum.to_terms @ information @ optimum.to_terms.T
            block = self.regressors.expand(ZERO, self.sample.weight * bend).curvature
            full[:size, :size] = block * (self.unit / self.scale) ** 2
            information = optimum.directions.T @ full @ optimum.directions
        root = whitener(information).T
        if root.shape[1] < len(root):
            raise EconError("The data are too few to tell the shape from the coefficients. Use density='t'.")
        return root

    @property
    def _to_reported(self) -> Array:
        """Derivatives of the coefficients, the scale and the shapes along the maximum's directions."""
        size, slopes = len(self.start), [-(v**-2) if shape.is_inverted else 1.0 for shape, v in self.shapes.items()]
        jacobian = np.diag([*np.zeros(size), self.scale, *slopes])
        jacobian[:size, :size] = self.unit * self.regressors.to_terms
        return jacobian @ self.maximum.optimum.directions

    def _scores_along(self, jacobian: Array) -> Scores:
        root = jacobian @ self._root
        return replace(self.maximum.scores(), sample=self.sample, bread=root @ self._root.T, classical=root)

    def scores(self) -> Scores:
        size = len(self.start)
        to_terms = np.linalg.solve(self.unit * self.regressors.to_terms.T, self.maximum.optimum.to_terms[:size])
        return replace(self._scores_along(self._to_reported[:size]), to_terms=to_terms)

    def inference(self, kind: Vcov) -> tuple[Covariance, dict[str, float]]:
        """The coefficients' covariance, and the scale and shapes with their standard errors."""
        optimum, size = self.maximum.optimum, len(self.start)
        along = covariance(kind, replace(self._scores_along(np.eye(optimum.directions.shape[1])), to_terms=None))
        joint = along.mapped(lambda root: self._to_reported @ root)
        values = {"scale": self.scale} | {s.name: 1 / v if s.is_inverted else v for s, v in self.shapes.items()}
        errors = np.where(optimum.free, joint.errors, np.nan)[size:].tolist()
        stats: dict[str, float] = {}
        for (name, value), error in zip(values.items(), errors, strict=True):
            stats |= {name: value, f"{name}_se": error}
        return joint.mapped(lambda root: root[:size]), stats

    def with_vcov(self, estimate: Estimate, kind: Vcov) -> Estimate:
        require_plain("adaptive", self.regressors.ols.design.formula, kind)
        errors, stats = self.inference(kind)
        return replace(estimate, covariance=errors, stats={**estimate.stats, **stats})

    def predictor(self) -> Predictor:
        return self.regressors.predictor(self.theta)


def _maximise(regressors: Regressors, density: Density, start: Array, unit: float) -> Maximum:
    sample, table = regressors.sample, regressors.table
    # An analytic weight divides the error's variance, and does not multiply its log density.
    rows = replace(sample, table=table, weight=sample.repeats, known_sums={(table, sample.repeats): sample.nobs})
    shifts = [param(f"coefficient of {column.name}") for column in regressors.ols.columns]
    columns = [column * (1 / scale) for column, scale in zip(regressors.columns, regressors.scales, strict=True)]
    error = regressors.residual(start) * (1 / unit) - dot(columns, shifts)
    u = sqrt(sample.precision) * error * exp(-_LOG_SCALE.symbol)
    shapes, free = (_LOG_SCALE, *density.shapes), np.full(len(shifts), np.inf)
    bounds = Bounds(np.append(-free, [s.lower for s in shapes]), np.append(free, [s.upper for s in shapes]))
    values = dict.fromkeys(shifts, 0.0) | {shape.symbol: shape.start for shape in shapes}
    roundings = list(_ROUNDINGS if POWER in shapes else _ROUNDINGS[-1:])
    while True:
        found = maximise_rows(rows, density.log_density(u, roundings.pop(0)) - _LOG_SCALE.symbol, values, bounds)
        values = dict(zip(values, found.coef.tolist(), strict=True))
        if not roundings:
            return found
        if values[POWER.symbol] > 1.5:
            del roundings[:-1]


def _bound_notes(model: AdaptiveModel) -> list[str]:
    notes = []
    for shape, value in model.shapes.items():
        if shape.lower < value < shape.upper:
            continue
        meaning = _HARMLESS_BOUNDS.get((shape, value <= shape.lower))
        verdict = f"{meaning}. The coefficients remain valid." if meaning else _SHARP_EDGE
        bound = 1 / value if shape.is_inverted else value
        notes.append(f"The shape {shape.name!r} is held at its bound, {bound:g}: {verdict}")
        warn(notes[-1])
    return notes


def adaptive(source: Source, formula: Formula, options: Options, kind: Vcov, name: str) -> Estimate:
    require_plain("adaptive", formula, kind)
    regressors, density = read_regressors(source, formula, options), DENSITIES[name]
    nobs, parameters = regressors.sample.nobs, len(regressors.columns) + 1 + len(density.shapes)
    if nobs <= parameters:
        raise EconError(
            f"Too few rows: {nobs} observations for {parameters} coefficients and shapes"
            f"{after_dropping(regressors.sample.dropped)}. Use robust()."
        )
    start, unit = resistant_start(regressors)
    try:
        maximum = _maximise(regressors, density, start, unit)
    except DataError:
        raise
    except EconError as error:
        raise _no_maximum(density, str(error).partition(". ")[0]) from None
    if not maximum.optimum.free[len(start)]:
        raise _no_maximum(density, "The scale shrinks to zero")
    model = AdaptiveModel(regressors, density, maximum, start, unit)
    errors, stats = model.inference(kind)
    stats |= information_criteria(model.loglik(), parameters, nobs)
    estimate = regressors.estimate(
        f"Adaptive regression ({density.label} density)", model, model.theta, errors, stats, _bound_notes(model)
    )
    return replace(estimate, df_resid=nobs - parameters)


def _no_maximum(density: Density, cause: str) -> EconError:
    return EconError(
        f"The {density.label} likelihood has no regular maximum on these data. {cause}. This happens with few rows "
        "or many tied outcomes: try a density with fewer shapes, robust() or quantile()."
    )
