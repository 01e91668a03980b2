"""Nonlinear least squares."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from polars_econ.absorb.design import Design
from polars_econ.aggregate.totals import pair_sums, sums, symmetric, totals
from polars_econ.covariance.compute import covariance
from polars_econ.covariance.kinds import Vcov
from polars_econ.covariance.scores import Scores
from polars_econ.errors import DataError, EconError
from polars_econ.estimators.estimate import Estimate, Model, Predictor, weighting_of
from polars_econ.estimators.likelihood.jumps import jump_notes
from polars_econ.estimators.likelihood.objective import (
    Optimum,
    bad_start,
    not_finite,
    require_rank,
    require_rows,
    row_sensitivities,
    settle,
)
from polars_econ.estimators.linear.least_squares import LinearModel, least_squares
from polars_econ.estimators.linear.statistics import fit_statistics
from polars_econ.expr.row_functions import Expansion, RowFunction
from polars_econ.expr.tree import TRUE, Array, Expr, sum_of
from polars_econ.formula.coding import Coding, Column
from polars_econ.formula.factors import Factor
from polars_econ.formula.language import Formula
from polars_econ.numerics.optimise import NotFinite, Point, Solution, search, squares_point
from polars_econ.numerics.profiling import profiled_start
from polars_econ.plan.tables import Source
from polars_econ.sample.parametric import Parametric
from polars_econ.sample.selection import Options, Sample

_PATIENCE = 100  # evaluations, after which a search is taken to be crawling along a valley


@dataclass(frozen=True, eq=False)
class NonlinearModel(Model):
    """`linear` is the regression of the residual on the model's slopes along the optimum's directions."""

    sample: Sample
    model: Parametric
    optimum: Optimum
    linear: LinearModel

    def scores(self) -> Scores:
        along, directions = self.linear.scores(), self.optimum.directions
        assert along.classical is not None and along.to_terms is not None and along.regression
        regression = along.regression._replace(
            regressors=along.regression.regressors @ self.optimum.to_terms.T,
            influence=directions @ along.regression.influence,
        )
        return replace(
            along.with_regression(regression),
            bread=directions @ along.bread,
            classical=directions @ along.classical,
            to_terms=self.optimum.to_terms @ along.to_terms,
        )

    def predictor(self) -> Predictor:
        if self.model.sides is None:
            raise EconError("A function gives the residual only. For fitted values, write the model as 'y ~ ...'.")
        outcome, mean = self.model.sides
        at = mean.expand(self.optimum.coef)
        return Predictor(
            index=at.values[0],
            gradient=tuple(at.slopes[0]),
            outcome=outcome.value,
            panel=self.sample.timeline.settled_index,
            error_variance=self.linear.variance / self.sample.precision,
        )


def _squares_at(sample: Sample, function: RowFunction, theta: Array, directions: Array | None) -> Point | None:
    size = len(theta) if directions is None else directions.shape[1]

    def aggregates(at: Expansion) -> list[Expr]:
        (error,), (slopes,) = at.values, at.slopes
        bend = at.curvature([sample.weight * error])
        return [not_finite([error], slopes), *pair_sums([error, *slopes], sample.weight), *map(sum_of, bend)]

    found = function.totals(partial(totals, sample.table), theta, directions, aggregates)
    if found[0]:
        return None
    products, bend = np.split(found[1:], [(size + 1) * (size + 2) // 2])
    gram = symmetric(products, size + 1)
    ssr = gram[0, 0]
    return squares_point(ssr, -gram[0, 1:], gram[1:, 1:], symmetric(bend, size), ssr, ssr / sample.nobs)


def _linearised(sample: Sample, function: RowFunction, optimum: Optimum) -> LinearModel:
    at, names = function.expand(optimum.coef, optimum.directions), np.array(optimum.names)[optimum.free].tolist()
    columns = tuple(Column(name, -slope) for name, slope in zip(names, at.slopes[0], strict=True))
    formula = Formula(Factor("the residual", at.values[0]), (), intercept=False)
    design = Design(formula, sample, Coding(columns, (), (), TRUE))
    space = design.space()
    require_rank(space.coordinates[:, :-1], names, function.resolution)
    return least_squares(design, space)


def _variation(sample: Sample, outcome: Expr) -> float:
    weight, linear = sums(sample.table, [sample.weight, sample.weight * outcome])
    return float(sums(sample.table, [sample.weight * (outcome - linear / weight) ** 2.0])[0])


def _minimise(sample: Sample, model: Parametric) -> Optimum:
    """Search in all the parameters. Where that crawls or fails, solve for the linear ones at every step."""
    function, names, bounds = model.function, model.function.names, model.bounds
    sensitivities, evaluations = partial(row_sensitivities, sample, function), 0

    def objective(theta: Array, directions: Array | None = None) -> Point | None:
        nonlocal evaluations
        evaluations += 1
        return _squares_at(sample, function, theta, directions)

    first = search(objective, model.start, names, bounds, most=_PATIENCE)
    is_crawling = bool(first.failure) and first.evaluations >= _PATIENCE

    def attempts() -> Iterator[Solution]:
        if not is_crawling:
            yield first
        else:
            ahead = profiled_start(objective, first.parameters, names, bounds)
            # A change of sign may mean that two like terms have swapped places, which the start was to decide.
            if ahead is not None and (np.sign(ahead) == np.sign(first.parameters)).all():
                yield search(objective, ahead, names, bounds, most=_PATIENCE)
            yield search(objective, model.start, names, bounds)
        if (afresh := profiled_start(objective, model.start, names, bounds)) is not None:
            yield search(objective, afresh, names, bounds)

    failures = []
    for found in attempts():
        try:
            return replace(settle(objective, names, found, bounds, sensitivities), evaluations=evaluations)
        except DataError:
            raise
        except EconError as error:
            failures.append(error)
    raise failures[0]


def nls(source: Source, model: Parametric, options: Options, kind: Vcov) -> Estimate:
    """The model's function is the residual."""
    if model.outputs != 1:
        raise EconError(f"nls() takes one residual, and got {model.outputs} expressions. For a system, use gmm().")
    sample, function = model.sample(source, options), model.function
    require_rows(sample, len(function.names))
    try:
        optimum = _minimise(sample, model)
    except NotFinite:
        raise bad_start(sample, function, model.start, "model") from None
    linear = _linearised(sample, function, optimum)
    fitted, outcome = NonlinearModel(sample, model, optimum, linear), model.sides and model.sides[0]
    variation = math.nan if not outcome or outcome.value is None else _variation(sample, outcome.value)
    stats = fit_statistics(linear.ssr, variation, math.nan, sample.nobs, linear.rank, True, sample.log_precision)
    errors = covariance(kind, fitted.scores())
    return Estimate(
        method="Nonlinear least squares",
        formula=model.text,
        outcome=outcome.name if outcome else "",
        terms=function.names,
        coef=optimum.coef,
        covariance=errors,
        nobs=sample.nobs,
        df_resid=sample.nobs - linear.rank,
        stats={name: float(value) for name, value in stats.items()} | {"iterations": optimum.evaluations},
        dropped=sample.dropped,
        get_model=lambda: fitted,
        weighting=weighting_of(sample),
        notes=(*optimum.bound_notes(), *jump_notes(sample, function, optimum, errors.root)),
    )
