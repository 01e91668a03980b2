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
from polars_econ.errors import EconError, after_dropping, warn
from polars_econ.estimators.estimate import Estimate, Model, Predictor
from polars_econ.estimators.likelihood.information_matrix import information_matrix_at, require_testable
from polars_econ.estimators.likelihood.maximum import Maximum, maximise_rows
from polars_econ.estimators.likelihood.statistics import information_criteria
from polars_econ.estimators.robust.losses import difference_window
from polars_econ.estimators.robust.m_solvers import resistant_start
from polars_econ.estimators.robust.regressors import Regressors, read_regressors, require_plain
from polars_econ.expr.densities import DENSITIES, POWER, TAIL, Density, Shape
from polars_econ.expr.derivatives import derivatives
from polars_econ.expr.tree import ZERO, Array, Expr, dot, exp, param, sqrt, substitute
from polars_econ.formula.language import Formula
from polars_econ.numerics.inference import Test
from polars_econ.numerics.matrices import whitener
from polars_econ.numerics.optimise import Bounds, NoOptimum
from polars_econ.plan.tables import Source
from polars_econ.sample.options import Options
from polars_econ.sample.sample import Sample

_LOG_SCALE = Shape("scale", 0.0, -12.0, math.inf)  # in units of the starting scale
#: In scales: the ever narrower widths over which a density's peak is rounded off, one for each search.
_ROUNDINGS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
_SMOOTH_POWER = 1.5  # above this the peak is blunt enough to go straight to the last width
_TESTABLE_POWER = 1.5  # up to this, a row's second derivative has no finite variance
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

    @property
    def _size(self) -> int:
        """The number of coefficients."""
        return len(self.start)

    def _on_rows(self, function: Expr, shift: float = 0.0) -> Expr:
        """A function of the standardised error and the shapes, on each row."""
        u = sqrt(self.sample.precision) * self.regressors.residual(self.theta) * (1 / self.scale)
        shapes = {shape.symbol: value for shape, value in self.shapes.items()}
        return substitute([function], {_U: u + shift} | shapes)[0]

    def loglik(self) -> float:
        sample = self.sample
        log_density = self._on_rows(self.density.log_density(_U, 0.0))
        (standardised,) = sums(self.regressors.table, [sample.repeats * log_density])
        return float(standardised - sample.nobs * math.log(self.scale) + sample.log_precision / 2)

    @cached_property
    def _root(self) -> Array:
        """A root of the inverse information, along the maximum's directions."""
        is_peaked = POWER in self.shapes and self.shapes[POWER] < 2
        information = self._information_by_differences() if is_peaked else -self.maximum.optimum.point.hessian
        root = whitener(information).T
        if root.shape[1] < len(root):
            raise EconError("The data are too few to tell the shape from the coefficients. Use density='t'.")
        return root

    def _information_by_differences(self) -> Array:
        """For a second derivative that is infinite at a zero residual, where the nearest rows would set the errors."""
        optimum = self.maximum.optimum
        (slope,) = derivatives([self.density.log_density(_U, _ROUNDINGS[-1])], _U)
        window = difference_window(self.sample.nobs)
        bend = (self._on_rows(slope, -window) - self._on_rows(slope, window)) * (1 / (2 * window))
        curvature = self.regressors.loss_sums(ZERO, self.sample.weight * bend).curvature
        information = optimum.to_terms @ -optimum.point.hessian @ optimum.to_terms.T
        information[: self._size, : self._size] = curvature * (self.unit / self.scale) ** 2
        return optimum.directions.T @ information @ optimum.directions

    @property
    def _to_reported(self) -> Array:
        """Derivatives of the coefficients, the scale and the shapes along the maximum's directions."""
        shape_slopes = [-(value**-2) if shape.is_inverted else 1.0 for shape, value in self.shapes.items()]
        jacobian = np.diag([*np.zeros(self._size), self.scale, *shape_slopes])
        jacobian[: self._size, : self._size] = self.unit * self.regressors.to_terms
        return jacobian @ self.maximum.optimum.directions

    def _scores_along(self, jacobian: Array) -> Scores:
        root = jacobian @ self._root
        return replace(self.maximum.scores(), sample=self.sample, bread=root @ self._root.T, classical=root)

    def scores(self) -> Scores:
        size = self._size
        to_terms = np.linalg.solve(self.unit * self.regressors.to_terms.T, self.maximum.optimum.to_terms[:size])
        return replace(self._scores_along(self._to_reported[:size]), to_terms=to_terms)

    def inference(self, kind: Vcov) -> tuple[Covariance, dict[str, float]]:
        """The coefficients' covariance, and the scale and shapes with their standard errors."""
        optimum = self.maximum.optimum
        scores = replace(self._scores_along(np.eye(optimum.directions.shape[1])), to_terms=None)
        joint = covariance(kind, scores).mapped(lambda root: self._to_reported @ root)
        shapes = {shape.name: _reported(shape, value) for shape, value in self.shapes.items()}
        errors = np.where(optimum.free, joint.errors, np.nan)[self._size :].tolist()
        stats: dict[str, float] = {}
        for (name, value), error in zip({"scale": self.scale, **shapes}.items(), errors, strict=True):
            stats |= {name: value, f"{name}_se": error}
        return joint.mapped(lambda root: root[: self._size]), stats

    def with_vcov(self, estimate: Estimate, kind: Vcov) -> Estimate:
        require_plain("adaptive", self.regressors.ols.design.formula, kind)
        errors, stats = self.inference(kind)
        return replace(estimate, covariance=errors, stats={**estimate.stats, **stats})

    def information_matrix(self, estimate: Estimate) -> Test:
        require_testable(self.sample, self.maximum.optimum.directions.shape[1], estimate.errors.kind)
        if self.shapes.get(POWER, math.inf) <= _TESTABLE_POWER:
            raise EconError(
                f"With a power of {_TESTABLE_POWER} or less, the density's second derivative has no finite variance, "
                "so information_matrix() does not hold. Use density='t'."
            )
        return information_matrix_at(self.maximum)

    def predictor(self) -> Predictor:
        return self.regressors.predictor(self.theta)


def _reported(shape: Shape, value: float) -> float:
    return 1 / value if shape.is_inverted else value


def _maximise(regressors: Regressors, density: Density, start: Array, unit: float) -> Maximum:
    """In the parameters that `AdaptiveModel` describes. A sharp peak is approached through rounded ones."""
    sample = regressors.sample
    table = regressors.table
    # An analytic weight divides the error's variance, and does not multiply its log density.
    rows = replace(sample, table=table, weight=sample.repeats, known_sums={(table, sample.repeats): sample.nobs})
    shifts = [param(f"coefficient of {column.name}") for column in regressors.ols.columns]
    error = regressors.residual(start) * (1 / unit) - dot(regressors.scaled_columns, shifts)
    u = sqrt(sample.precision) * error * exp(-_LOG_SCALE.symbol)
    shapes = (_LOG_SCALE, *density.shapes)
    unbounded = Bounds.none(len(shifts))
    bounds = Bounds(
        lower=np.append(unbounded.lower, [shape.lower for shape in shapes]),
        upper=np.append(unbounded.upper, [shape.upper for shape in shapes]),
    )

    def maximum_from(values: dict[Expr, float], rounding: float) -> Maximum:
        return maximise_rows(rows, density.log_density(u, rounding) - _LOG_SCALE.symbol, values, bounds)

    values = dict.fromkeys(shifts, 0.0) | {shape.symbol: shape.start for shape in shapes}
    for rounding in _ROUNDINGS[:-1] if POWER in shapes else ():
        values = dict(zip(values, maximum_from(values, rounding).coef.tolist(), strict=True))
        if values[POWER.symbol] > _SMOOTH_POWER:
            break
    return maximum_from(values, _ROUNDINGS[-1])


def _bound_notes(model: AdaptiveModel) -> list[str]:
    notes = []
    for shape, value in model.shapes.items():
        if shape.lower < value < shape.upper:
            continue
        meaning = _HARMLESS_BOUNDS.get((shape, value <= shape.lower))
        verdict = f"{meaning}. The coefficients remain valid." if meaning else _SHARP_EDGE
        note = f"The shape {shape.name!r} is held at its bound, {_reported(shape, value):g}: {verdict}"
        warn(note)
        notes.append(note)
    return notes


def adaptive(source: Source, formula: Formula, options: Options, kind: Vcov, name: str) -> Estimate:
    require_plain("adaptive", formula, kind)
    regressors = read_regressors(source, formula, options)
    density = DENSITIES[name]
    nobs = regressors.sample.nobs
    parameters = len(regressors.columns) + 1 + len(density.shapes)
    if nobs <= parameters:
        raise EconError(
            f"Too few rows: {nobs} observations for {parameters} coefficients and shapes"
            f"{after_dropping(regressors.sample.dropped)}. Use robust()."
        )
    start, unit = resistant_start(regressors)
    try:
        maximum = _maximise(regressors, density, start, unit)
    except NoOptimum as failure:
        raise _no_maximum(density, failure.cause) from None
    if not maximum.optimum.free[len(start)]:
        raise _no_maximum(density, "The scale shrinks to zero")
    model = AdaptiveModel(regressors, density, maximum, start, unit)
    errors, stats = model.inference(kind)
    stats |= information_criteria(model.loglik(), parameters, nobs)
    estimate = regressors.estimate(
        method=f"Adaptive regression ({density.label} density)",
        model=model,
        theta=model.theta,
        errors=errors,
        stats=stats,
        notes=_bound_notes(model),
    )
    return replace(estimate, df_resid=nobs - parameters)


def _no_maximum(density: Density, cause: str) -> EconError:
    return EconError(
        f"The {density.label} likelihood has no regular maximum on these data. {cause}. This happens with few rows "
        "or many tied outcomes: try a density with fewer shapes, robust() or quantile()."
    )
