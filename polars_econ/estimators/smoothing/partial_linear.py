"""Robinson's estimator of y = x′β + g(z) + e: least squares on what kernel regressions on z leave of y and x."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from polars_econ.absorb.design import Design, design_on, sample_builder
from polars_econ.absorb.space import Space
from polars_econ.aggregate.arrays import DataFrame, tabulated
from polars_econ.aggregate.families import combination
from polars_econ.covariance.kinds import Vcov
from polars_econ.covariance.scores import Scores
from polars_econ.errors import EconError, listing
from polars_econ.estimators.estimate import DesignModel, Estimate, Predictor
from polars_econ.estimators.linear.least_squares import LinearModel, least_squares, summarise
from polars_econ.estimators.linear.prediction import known_rows
from polars_econ.estimators.linear.statistics import outcome_variation
from polars_econ.estimators.linear.terms import collinear_terms
from polars_econ.estimators.mean_function import MeanFunction
from polars_econ.estimators.robust.regressors import require_plain
from polars_econ.estimators.smoothing.cells import Cells, Spread, sum_cells, survey, warn_if_swamped
from polars_econ.estimators.smoothing.kernels import Curve, Smoothing, read_points, regress
from polars_econ.expr.tree import ONE, Expr, call, coalesce, column_names, walk
from polars_econ.formula.coding import Column
from polars_econ.formula.factors import Factor
from polars_econ.formula.language import Formula
from polars_econ.numerics.smoothing import Smoother
from polars_econ.plan.tables import Source
from polars_econ.sample.options import Options
from polars_econ.sample.sample import Sample

_PREDICTED_REACH = 4  # bandwidths from the data, for the Gaussian kernel
_SMOOTHED_AWAY = 1e-14  # what is left of a term's sum of squares about its mean, as a share of it


@dataclass(frozen=True, eq=False)
class PartialLinearModel(DesignModel):
    design: Design
    #: Least squares on the residuals from the kernel regressions.
    partialled: LinearModel
    columns: list[Expr]
    z: Column
    spread: Spread
    how: Smoothing

    @property
    def sample(self) -> Sample:  # type: ignore[override]
        return self.design.sample

    @property
    def _linear_part(self) -> Expr:
        return combination(self.columns, self.partialled.coef)

    @cached_property
    def _curve(self) -> Curve:
        return regress(self.sample, self.z, self.spread, self.design.outcome.expr - self._linear_part, self.how)

    def scores(self) -> Scores:
        return self.partialled.scores()

    def with_vcov(self, estimate: Estimate, kind: Vcov) -> Estimate:
        require_plain("partial_linear", self.design.formula, kind)
        return super().with_vcov(estimate, kind)

    def curve(self, estimate: Estimate, points: object) -> DataFrame:
        self.sample.verify()
        return self._curve.frame(read_points(points), 0.95)

    def mean_function(self, estimate: Estimate) -> MeanFunction:
        if shared := set(column_names(self.columns)) & set(column_names([self.z.expr])):
            raise EconError(f"margins() cannot follow {listing(shared)} through the curve. Use curve() for its shape.")
        columns = [Column(*term) for term in zip(estimate.terms, self.columns, strict=True)]
        terms = tuple(column for column in self.design.coding.exogenous if column.expr is not ONE)
        design = replace(self.design, coding=replace(self.design.coding, exogenous=terms))
        return MeanFunction.linear(design, columns, estimate.coef, estimate.covariance)

    def predictor(self) -> Predictor:
        self.sample.verify()
        return Predictor(
            index=self._linear_part + (_smooth_part(self._curve, self.z.expr) + self._curve.centre),
            outcome=self.design.outcome.expr,
            known=known_rows(self.design),
            columns=self.design.coding.exogenous,
            panel=self.sample.timeline.settled_index,
        )


def _smooth_part(curve: Curve, z: Expr) -> Expr:
    """The curve at any z near the data: exact at a small sample's own values, and otherwise from a fine grid."""
    smoother = curve.smoother
    low = curve.spread.low
    bins = smoother.kernel.bins
    step = smoother.bandwidth / bins

    # The grid covers each stretch of one bandwidth that has data within reach.
    reach = int(min(smoother.kernel.reach, _PREDICTED_REACH))
    occupied = np.unique(np.floor((smoother.x - low) / smoother.bandwidth))
    stretches = np.unique(occupied[:, None] + np.arange(-reach, reach + 1))
    knots = (stretches[:, None] * bins + np.arange(bins)).ravel()

    # The curve is a line from each knot to the next, and flat where only one of them has a fit.
    left = smoother.fit_near_cells(low + step * knots).values[:, 0]
    right = smoother.fit_near_cells(low + step * (knots + 1)).values[:, 0]
    left = np.where(np.isnan(left), right, left)
    right = np.where(np.isnan(right), left, right)
    place = (z - low) * (1 / step)
    knot = call("floor", place)
    level, rise = tabulated([knot], [knots], [left, right - left])
    interpolated = level + rise * (place - knot)
    if curve.cells.width:
        return interpolated

    observed = np.unique(smoother.x)
    (exact,) = tabulated([z], [observed], [smoother.fit_near_cells(observed).values[:, 0]])
    return coalesce(exact, interpolated)


class _Partialled(NamedTuple):
    """Least squares on the residuals from kernel regressions, and the width of the bins that were smoothed."""

    model: LinearModel
    bin_width: float


def _partial_out(ols: LinearModel, z: Column, spread: Spread, how: Smoothing, bandwidth: float) -> _Partialled:
    """Smooth z out of the terms and the outcome of `ols`, whose first term is the intercept, and regress again."""
    design = ols.design
    raw_gram = ols.space.first.raw_gram
    means = raw_gram[0] / raw_gram[0, 0]
    centred = [design.columns[j].expr - means[j] for j in (*ols.places[1:], -1)]

    width = bandwidth / how.kernel.bins
    cells = sum_cells(ols.sample, z.expr, centred, width=width, origin=spread.low, squares=False)
    if how.bandwidth is None:
        warn_if_swamped(z.name, cells, bandwidth)
    smoother = Smoother(cells.x, cells.sums, how.kernel, bandwidth, how.degree)
    *residuals, outcome = _kernel_residuals(centred, z.expr, cells, smoother)

    terms = tuple(Column(term.name, residual) for term, residual in zip(ols.columns[1:], residuals, strict=True))
    formula = replace(design.formula, outcome=Factor(design.outcome.name, outcome), intercept=False)
    inner = replace(design, formula=formula, coding=replace(design.coding, exogenous=terms))
    space = inner.space()
    _require_something_left(ols, space, z)
    return _Partialled(least_squares(inner, space), cells.width)


def _kernel_residuals(values: list[Expr], z: Expr, cells: Cells, smoother: Smoother) -> list[Expr]:
    """Each value less its kernel regression on z. Within a bin, the regression is taken to be a line."""
    fits = smoother.fit_near_cells(cells.x).values
    if not cells.width:
        return [value - fit for value, fit in zip(values, cells.per_row(fits), strict=True)]
    below = smoother.fit_near_cells(cells.x - cells.width / 2).values
    above = smoother.fit_near_cells(cells.x + cells.width / 2).values
    # Taken together, they need one look-up.
    centre, *lines = cells.per_row(np.column_stack([cells.x, fits, (above - below) / cells.width]))
    levels = lines[: len(values)]
    slopes = lines[len(values) :]
    return [value - level - slope * (z - centre) for value, level, slope in zip(values, levels, slopes, strict=True)]


def _require_something_left(ols: LinearModel, residuals: Space, z: Column) -> None:
    before = np.square(ols.regressors[1:, 1:]).sum(axis=0)
    after = np.square(residuals.coordinates[:, :-1]).sum(axis=0)
    is_lost = ~residuals.independent[:-1] | (after <= _SMOOTHED_AWAY * before)
    if is_lost.any():
        names = listing(term.name for term in compress(ols.columns[1:], is_lost))
        raise EconError(
            f"Nothing is left of {names} once {z.name!r} is smoothed out. Widen bandwidth=, or drop the term."
        )


def _inputs(expr: Expr) -> set[Expr]:
    """The stored or lagged values that an expression is computed from."""
    ends = ("col", "native", "lag")
    return {inner for inner in walk([expr], lambda e: () if e.op in ends else e.args) if inner.op in ends}


def _require_own_variation(terms: list[Column], z: Column) -> None:
    inputs = _inputs(z.expr)
    if len(inputs) == 1 and (tied := [term.name for term in terms if _inputs(term.expr) == inputs]):
        raise EconError(f"{listing(tied)} is a function of {z.name!r}, which the smooth part already covers. Drop it.")


def partial_linear(
    source: Source, formula: Formula, options: Options, kind: Vcov, z: Column, how: Smoothing
) -> Estimate:
    require_plain("partial_linear", formula, kind)
    # The smooth part has a level of its own, so the terms are coded and screened as they would be beside a constant.
    formula = replace(formula, intercept=True)
    sample, spread = survey(sample_builder(source, formula, options, {z.name: z.expr}), z)
    design = design_on(sample, formula)
    space = design.space()
    ols = least_squares(design, space)
    variation = outcome_variation(design, space)
    terms = ols.columns[1:]
    if not terms:
        raise EconError("partial_linear() needs a regressor for its linear part. With none, use kernreg().")
    _require_own_variation(terms, z)
    columns = [term.expr for term in terms]

    bandwidth = how.first_bandwidth(z.name, spread, sample.nobs)
    partialled, bin_width = _partial_out(ols, z, spread, how, bandwidth)
    if how.bandwidth == "cv":
        # Cross-validation is on what the first fit's linear part leaves of the outcome.
        rest = design.outcome.expr - combination(columns, partialled.coef)
        bandwidth = regress(sample, z, spread, rest, how).smoother.bandwidth
        partialled, bin_width = _partial_out(ols, z, spread, how, bandwidth)

    model = PartialLinearModel(
        design=design,
        partialled=partialled,
        columns=columns,
        z=z,
        spread=spread,
        how=how._replace(bandwidth=bandwidth),
    )
    estimate = summarise(partialled, kind, "Partially linear")
    stats = {
        "r2": 1 - partialled.ssr / variation,
        "sigma": estimate.stats["sigma"],
        "ssr": partialled.ssr,
        "bandwidth": bandwidth,
    }
    binned = f", in bins of width {bin_width:.3g}" if bin_width else ""
    note = f"Smooth in {z.name}, by local {'lines' if how.degree else 'means'}{binned}. It includes the intercept."
    return replace(
        estimate,
        stats=stats,
        get_model=lambda: model,
        collinear=collinear_terms(design, ols.places),
        notes=(note, *estimate.notes),
    )
