"""Robinson's estimator of y = x′β + g(z) + e: least squares on what kernel regressions on z leave of y and x."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polars_econ.absorb.design import Design, design_on, screen_for
from polars_econ.aggregate.arrays import DataFrame, tabulated
from polars_econ.aggregate.families import combination
from polars_econ.covariance.kinds import Vcov
from polars_econ.covariance.scores import Scores
from polars_econ.errors import EconError, listing
from polars_econ.estimators.estimate import Estimate, Model, Predictor
from polars_econ.estimators.linear.least_squares import (
    LinearModel,
    collinear_terms,
    known_rows,
    least_squares,
    outcome_variation,
    summarise,
)
from polars_econ.estimators.robust.regressors import require_plain
from polars_econ.estimators.smoothing.cells import Cells, Spread, summed, survey, warn_if_swamped
from polars_econ.estimators.smoothing.kernels import Curve, Smoothing, read_points, regress
from polars_econ.expr.tree import Array, Expr, call, coalesce, walk
from polars_econ.formula.coding import Column
from polars_econ.formula.factors import Factor
from polars_econ.formula.language import Formula
from polars_econ.numerics.smoothing import Smoother
from polars_econ.plan.tables import Source
from polars_econ.sample.selection import Options, Sample

_PREDICTED_REACH = 4  # bandwidths from the data, for the Gaussian kernel


@dataclass(frozen=True, eq=False)
class PartialLinearModel(Model):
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
    smoother, low = curve.smoother, curve.spread.low
    bins, reach = smoother.kernel.bins, int(min(smoother.kernel.reach, _PREDICTED_REACH))
    stretches = np.unique(np.floor((smoother.x - low) / smoother.bandwidth))
    stretches = np.unique(stretches[:, None] + np.arange(-reach, reach + 1))
    knots, step = (stretches[:, None] * bins + np.arange(bins)).ravel(), smoother.bandwidth / bins
    left, right = (smoother.fit_near_cells(low + step * (knots + end))[0][:, 0] for end in (0, 1))
    left, right = np.where(np.isnan(left), right, left), np.where(np.isnan(right), left, right)
    place = (z - low) * (1 / step)
    knot = call("floor", place)
    level, rise = tabulated([knot], [knots], [left, right - left])
    between = level + rise * (place - knot)
    if curve.cells.width:
        return between
    values = np.unique(smoother.x)
    return coalesce(tabulated([z], [values], [smoother.fit_near_cells(values)[0][:, 0]])[0], between)


def _partialled(
    sample: Sample, z: Expr, spread: Spread, values: list[Expr], how: Smoothing
) -> tuple[list[Expr], Cells]:
    """Each value less its kernel regression on z, and the cells that were smoothed."""
    assert isinstance(how.bandwidth, float)
    cells = summed(sample, z, values, how.bandwidth / how.kernel.bins, spread.low, squares=False)
    smoother = Smoother(cells.x, cells.sums, how.kernel, how.bandwidth, how.degree)
    fits = smoother.fit_near_cells(cells.x)[0]
    if not cells.width:
        return [value - fit for value, fit in zip(values, cells.per_row(fits), strict=True)], cells
    below, above = (smoother.fit_near_cells(cells.x + side * cells.width / 2)[0] for side in (-1, 1))
    centre, *found = cells.per_row(np.column_stack([cells.x, fits, (above - below) / cells.width]))
    lines = zip(values, found[: len(values)], found[len(values) :], strict=True)
    return [value - fit - slope * (z - centre) for value, fit, slope in lines], cells


def _residual_design(design: Design, terms: list[Column], residuals: list[Expr]) -> Design:
    columns = tuple(Column(term.name, residual) for term, residual in zip(terms, residuals, strict=False))
    formula = replace(design.formula, outcome=Factor(design.outcome.name, residuals[-1]), intercept=False)
    return Design(formula, design.sample, replace(design.coding, exogenous=columns))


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
    sample, spread = survey(screen_for(source, formula, options, {z.name: z.expr}), z)
    design = design_on(sample, formula)
    space = design.space()
    ols, variation = least_squares(design, space), outcome_variation(design, space)
    terms = ols.columns[1:]
    if not terms:
        raise EconError("partial_linear() needs a regressor for its linear part. With none, use kernreg().")
    _require_own_variation(terms, z)
    means: Array = space.first.raw_gram[0] / space.first.raw_gram[0, 0]
    values = [design.columns[j].expr - means[j] for j in (*ols.places[1:], -1)]

    def fitted(bandwidth: float) -> tuple[LinearModel, float]:
        residuals, cells = _partialled(sample, z.expr, spread, values, how._replace(bandwidth=bandwidth))
        if how.bandwidth is None:
            warn_if_swamped(z.name, cells, bandwidth)
        inner = _residual_design(design, terms, residuals)
        left = inner.space()
        squares = np.square(space.coordinates[1:, list(ols.places[1:])]).sum(axis=0)
        lost = ~left.independent[:-1] | (np.square(left.coordinates[:, :-1]).sum(axis=0) <= 1e-14 * squares)
        if lost.any():
            raise EconError(
                f"Nothing is left of {listing(t.name for t, flag in zip(terms, lost, strict=True) if flag)} once "
                f"{z.name!r} is smoothed out. Widen bandwidth=, or drop the term."
            )
        return least_squares(inner, left), cells.width

    bandwidth = how.bandwidth if isinstance(how.bandwidth, float) else spread.rule_of_thumb(z.name, sample.nobs)
    partialled, width = fitted(bandwidth)
    columns = [term.expr for term in terms]
    if how.bandwidth == "cv":
        rest = design.outcome.expr - combination(columns, partialled.coef)
        bandwidth = regress(sample, z, spread, rest, how).smoother.bandwidth
        partialled, width = fitted(bandwidth)
    model = PartialLinearModel(design, partialled, columns, z, spread, how._replace(bandwidth=bandwidth))
    estimate = summarise(partialled, kind, "Partially linear")
    stats = {"r2": 1 - partialled.ssr / variation, "sigma": estimate.stats["sigma"], "ssr": partialled.ssr}
    binned = f", in bins of width {width:.3g}" * bool(width)
    note = f"Smooth in {z.name}, by local {'lines' if how.degree else 'means'}{binned}. It includes the intercept."
    return replace(
        estimate,
        stats=stats | {"bandwidth": bandwidth},
        get_model=lambda: model,
        collinear=collinear_terms(design, ols.places),
        notes=(note, *estimate.notes),
    )
