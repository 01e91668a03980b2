"""Feasible GLS for heteroskedasticity: model the squared residuals, then weight by the inverse of their fit."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from polars_econ.absorb.design import Design, design_on, sample_builder
from polars_econ.absorb.space import build_space
from polars_econ.aggregate.families import combination
from polars_econ.aggregate.totals import totals
from polars_econ.covariance.kinds import Vcov
from polars_econ.errors import EconError
from polars_econ.estimators.estimate import Estimate, Predictor, weighting_of
from polars_econ.estimators.linear import solutions
from polars_econ.estimators.linear.least_squares import LinearModel, least_squares, summarise
from polars_econ.expr.tree import Expr, count_if, exp, log, sum_of
from polars_econ.formula.coding import Column, code
from polars_econ.formula.language import Formula
from polars_econ.plan.tables import Source
from polars_econ.sample.options import Options
from polars_econ.sample.sample import Sample

_ZERO_RESIDUAL = 1e-24  # of the mean square


@dataclass(frozen=True, eq=False)
class _Reweighted(Sample):
    """A sample with an analytic weight and frequencies at once. `weight` is their product."""

    analytic: Expr = field(kw_only=True)
    frequency: Expr = field(kw_only=True)

    @property
    def repeats(self) -> Expr:
        return self.frequency

    @property
    def precision(self) -> Expr:
        return self.analytic


@dataclass(frozen=True, eq=False)
class _Feasible(LinearModel):
    """Weighted least squares on the terms that the first step kept, of all those in `original`."""

    original: Design = field(kw_only=True)

    @property
    def original_design(self) -> Design:
        return self.original

    def predictor(self) -> Predictor:
        return replace(super().predictor(), columns=self.original.coding.exogenous, design=self.original)


def fgls(source: Source, formula: Formula, options: Options, kind: Vcov, variance: Formula, link: str) -> Estimate:
    # As instruments, the variance's terms take part in choosing the sample.
    sample = sample_builder(source, replace(formula, instruments=variance.terms), options).survey()
    design = design_on(sample, formula)
    first = least_squares(design, design.space())
    if not first.ssr:
        raise EconError("The fit is exact, so there is no error variance to model. Use reg().")

    weighted = replace(
        design,
        sample=_reweighted(sample, _fitted_variance(first, variance, link)),
        coding=replace(design.coding, exogenous=tuple(first.columns)),
    )
    model = _Feasible(**vars(least_squares(weighted, weighted.space())), original=design)

    estimate = summarise(model, kind, "FGLS")
    given = weighting_of(sample)
    return replace(
        estimate,
        weighting=f"1/variance, from {'log e²' if link == 'exp' else 'e²'} ~ {variance.text}",
        collinear=tuple(column.name for column in design.coding.exogenous if column.name not in estimate.terms),
        notes=(f"The given {given} weights multiply them.",) if given else (),
    )


def _reweighted(sample: Sample, variance: Expr) -> Sample:
    """The sample with its analytic weights divided by the variance."""
    precision = sample.precision / variance
    aggregates = [count_if(~(variance > 0.0)), sum_of(sample.repeats * log(abs(precision)))]
    not_positive, log_precision = totals(sample.table, aggregates)
    if not_positive:
        raise EconError(
            f"The fitted variance is not positive on {not_positive:,.0f} rows, so it cannot give weights. "
            "Use link='exp', which keeps it positive."
        )
    weighted = replace(sample, weight=sample.repeats * precision, log_precision=log_precision)
    return _Reweighted(**vars(weighted), analytic=precision, frequency=sample.repeats)


def _fitted_variance(first: LinearModel, variance: Formula, link: str) -> Expr:
    """Each row's fit from regressing e², or its logarithm, on the terms of `variance`."""
    sample = first.sample
    scale = first.ssr / sample.nobs
    squares = sample.precision * first.error * first.error
    if link == "exp" and (zeros := totals(sample.table, [count_if(squares < _ZERO_RESIDUAL * scale)])[0]):
        raise EconError(
            f"{zeros:,.0f} residuals are zero, as when a dummy picks out one row, so log e² does not exist. "
            "Drop those rows, or use link='linear'."
        )
    columns = code(variance, sample.columns, sample.table, sample.repeats).exogenous
    if not columns:
        raise EconError("variance= has no terms. Name the columns that the variance depends on, as in 'z1 + z2'.")
    outcome = Column("squared residual", log(squares) if link == "exp" else squares / scale)
    space = build_space(sample.table, [*columns, outcome], sample.repeats)
    places = np.flatnonzero(space.independent[:-1])
    coef = solutions.ordinary(space.coordinates[:, places], outcome=space.coordinates[:, -1]).coef
    index = combination([columns[j].expr for j in places], coef)
    return exp(index) if link == "exp" else index * scale
