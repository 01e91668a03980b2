"""Nonlinear least squares."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

import numpy as np

from polars_econ.absorb.design import Design
from polars_econ.aggregate.totals import pair_sums, sums, symmetric, totals
from polars_econ.covariance.compute import covariance
from polars_econ.covariance.kinds import Vcov
from polars_econ.covariance.scores import Scores
from polars_econ.errors import EconError
from polars_econ.estimators.estimate import Estimate, Model, Predictor, weighting_of
from polars_econ.estimators.likelihood.jumps import jump_notes
from polars_econ.estimators.likelihood.maximum import bad_start, information_root, not_finite
from polars_econ.estimators.likelihood.objective import Optimum, require_rank, settle
from polars_econ.estimators.likelihood.statistics import require_rows
from polars_econ.estimators.linear.least_squares import LinearModel, least_squares
from polars_econ.estimators.linear.statistics import fit_statistics
from polars_econ.expr.row_functions import Expansion, RowFunction
from polars_econ.expr.tree import TRUE, Array, Expr, sum_of
from polars_econ.formula.coding import Coding, Column
from polars_econ.formula.factors import Factor
from polars_econ.formula.language import Formula
from polars_econ.numerics.optimise import NoOptimum, NotFinite, Point, Solution, search, squares_point
from polars_econ.numerics.profiling import profiled_start
from polars_econ.plan.tables import Source
from polars_econ.sample.options import Options
from polars_econ.sample.parametric import Parametric
from polars_econ.sample.sample import Sample

_PATIENCE = 100  # evaluations, after which a search is taken to be crawling along a valley


@dataclass(frozen=True, eq=False)
class NonlinearModel(Model):
    """`linear` is the regression of the residual on the model's slopes along the optimum's directions."""

    sample: Sample
    model: Parametric
    optimum: Optimum
    linear: LinearModel

    def scores(self) -> Scores:
        along = self.linear.scores()
        directions = self.optimum.directions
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
        row = mean.expand(self.optimum.coef)
        return Predictor(
            index=row.values[0],
            gradient=tuple(row.slopes[0]),
            outcome=outcome.value,
            panel=self.sample.timeline.settled_index,
            error_variance=self.linear.variance / self.sample.precision,
        )


def _squares_at(sample: Sample, function: RowFunction, theta: Array, directions: Array | None) -> Point | None:
    size = len(theta) if directions is None else directions.shape[1]

    def aggregates(row: Expansion) -> list[Expr]:
        (error,) = row.values
        (slopes,) = row.slopes
        bend = row.curvature([sample.weight * error])
        return [not_finite([error], slopes), *pair_sums([error, *slopes], sample.weight), *map(sum_of, bend)]

    bad_rows, *triangles = function.totals(partial(totals, sample.table), theta, directions, aggregates)
    if bad_rows:
        return None
    products, bend = np.split(np.array(triangles), [math.comb(size + 2, 2)])
    gram = symmetric(products, size + 1)
    ssr = gram[0, 0]
    return squares_point(
        squares=ssr,
        gradient=-gram[0, 1:],
        information=gram[1:, 1:],
        bend=symmetric(bend, size),
        size=ssr,
        unit=ssr / sample.nobs,
    )


def _linearised(sample: Sample, function: RowFunction, optimum: Optimum) -> LinearModel:
    row = function.expand(optimum.coef, optimum.directions)
    names = list(compress(optimum.names, optimum.free))
    columns = tuple(Column(name, -slope) for name, slope in zip(names, row.slopes[0], strict=True))
    formula = Formula(Factor("the residual", row.values[0]), (), intercept=False)
    design = Design(formula, sample, Coding(exogenous=columns, endogenous=(), instruments=(), seen=TRUE))
    space = design.space()
    require_rank(space.coordinates[:, :-1], names, function.resolution)
    return least_squares(design, space)


def _variation(sample: Sample, outcome: Factor | None) -> float:
    """The weighted sum of squares about the mean; NaN for a model that gives only its residual."""
    if outcome is None or outcome.value is None:
        return math.nan
    total_weight, total_outcome = sums(sample.table, [sample.weight, sample.weight * outcome.value])
    (squares,) = sums(sample.table, [sample.weight * (outcome.value - total_outcome / total_weight) ** 2.0])
    return float(squares)


@dataclass(eq=False)
class _SumOfSquares:
    """−SSR/2 as an objective, which counts its evaluations over all searches."""

    sample: Sample
    function: RowFunction
    evaluations: int = 0

    def __call__(self, theta: Array, directions: Array | None = None) -> Point | None:
        self.evaluations += 1
        return _squares_at(self.sample, self.function, theta, directions)


def _searches(objective: _SumOfSquares, model: Parametric) -> Iterator[Solution]:
    """Search in all the parameters. Where that crawls or fails, solve for the linear ones at every step."""
    search_from = partial(search, objective, names=model.function.names, bounds=model.bounds)
    profiled_from = partial(profiled_start, objective, names=model.function.names, bounds=model.bounds)
    first = search_from(model.start, most=_PATIENCE)
    is_crawling = bool(first.failure) and first.evaluations >= _PATIENCE
    if is_crawling:
        ahead = profiled_from(first.parameters)
        # A change of sign may mean that two like terms have swapped places, which the start was to decide.
        if ahead is not None and (np.sign(ahead) == np.sign(first.parameters)).all():
            yield search_from(ahead, most=_PATIENCE)
        yield search_from(model.start)
    else:
        yield first
    if (afresh := profiled_from(model.start)) is not None:
        yield search_from(afresh)


def _minimise(sample: Sample, model: Parametric) -> Optimum:
    """The first search that ends well; if none does, the first one's error."""
    function = model.function
    objective = _SumOfSquares(sample, function)
    root = partial(information_root, sample, function)
    failures = []
    for solution in _searches(objective, model):
        try:
            optimum = settle(objective, function.names, solution, model.bounds, root)
        except NoOptimum as failure:
            failures.append(failure)
        else:
            return replace(optimum, evaluations=objective.evaluations)
    raise failures[0]


def nls(source: Source, model: Parametric, options: Options, kind: Vcov) -> Estimate:
    """The model's function is the residual."""
    if model.outputs != 1:
        raise EconError(f"nls() takes one residual, and got {model.outputs} expressions. For a system, use gmm().")
    sample = model.sample(source, options)
    function = model.function
    require_rows(sample, len(function.names))
    try:
        optimum = _minimise(sample, model)
    except NotFinite:
        raise bad_start(sample, function, model.start, "model") from None
    linear = _linearised(sample, function, optimum)
    fitted = NonlinearModel(sample, model, optimum, linear)
    outcome = model.sides[0] if model.sides else None
    variation = _variation(sample, outcome)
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
