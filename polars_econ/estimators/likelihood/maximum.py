"""Maximise the sum of a function of each row, and give its scores."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

import numpy as np

from polars_econ.absorb.space import Unsquarable, build_space
from polars_econ.aggregate.totals import symmetric, totals
from polars_econ.covariance.base import Covariance
from polars_econ.covariance.compute import covariance
from polars_econ.covariance.kinds import Vcov
from polars_econ.covariance.scores import Scores
from polars_econ.engines.session import session
from polars_econ.estimators.likelihood.objective import Optimum, climb, require_rank
from polars_econ.expr.row_functions import Expansion, RowFunction, Symbolic
from polars_econ.expr.tree import Array, Expr, count_if, is_finite, sum_of, total
from polars_econ.formula.coding import Column
from polars_econ.numerics.matrices import whitener
from polars_econ.numerics.optimise import MAX_EVALUATIONS, Bounds, NoOptimum, NotFinite, Point, not_converged
from polars_econ.sample.sample import Sample

_VANISHED = 1e-9  # of the largest ratio of squared scores to curvature: such scores are of rows predicted perfectly


@dataclass(frozen=True, eq=False)
class Maximum:
    """The maximum of Σ weight · function over a sample."""

    sample: Sample
    function: RowFunction
    optimum: Optimum

    @property
    def coef(self) -> Array:
        return self.optimum.coef

    @property
    def value(self) -> float:
        return float(self.optimum.point.value)

    def expansion(self) -> Expansion:
        """A row's value and derivatives at the maximum, along the optimum's directions."""
        return self.function.expand(self.coef, self.optimum.directions)

    def scores(self) -> Scores:
        root = whitener(-self.optimum.point.hessian).T
        classical = self.optimum.directions @ root
        (slopes,) = self.expansion().slopes
        return Scores(
            self.sample,
            columns=[self.sample.precision * slope for slope in slopes],
            bread=classical @ root.T,
            classical=classical,
            is_likelihood=True,
            to_terms=self.optimum.to_terms,
        )

    def covariance(self, kind: Vcov) -> Covariance:
        """As `covariance(kind, self.scores())`, which cannot invert an outer product with a parameter on a bound."""
        if not kind.is_outer_product:
            return covariance(kind, self.scores())
        along_directions = covariance(kind, replace(self.scores(), to_terms=None))
        return replace(along_directions, root=self.optimum.directions @ along_directions.root)


def maximise_sum(
    sample: Sample, function: RowFunction, start: Array, bounds: Bounds | None = None, *, most: int = MAX_EVALUATIONS
) -> Maximum:
    """One scan a step. Raises `NoOptimum` unless it ends at a maximum that identifies every free parameter."""
    objective = partial(_sum_at, sample, function)
    root = partial(information_root, sample, function)
    with session(sample.source):
        try:
            optimum = climb(objective, function.names, start, bounds, root, most=most)
        except NotFinite:
            raise bad_start(sample, function, start, "log-likelihood") from None
    return Maximum(sample, function, optimum)


def maximise_rows(
    sample: Sample,
    loglik: Expr,
    start: Mapping[Expr, float],
    bounds: Bounds | None = None,
    *,
    most: int = MAX_EVALUATIONS,
) -> Maximum:
    """`maximise_sum` for an expression. `start` is keyed by its `param` nodes."""
    values = np.array(list(start.values()), dtype=float)
    return maximise_sum(sample, Symbolic([loglik], list(start)), values, bounds, most=most)


def _sum_at(sample: Sample, function: RowFunction, theta: Array, directions: Array | None) -> Point | None:
    weight = sample.weight
    size = len(theta) if directions is None else directions.shape[1]

    def aggregates(row: Expansion) -> list[Expr]:
        (value,) = row.values
        (slopes,) = row.slopes
        scores = [weight * slope for slope in slopes]
        squares = [score * slope for score, slope in zip(scores, slopes, strict=True)]
        summands = [weight * value, weight * abs(value), *scores, *squares, *row.curvature([weight])]
        return [not_finite([value], slopes), *map(sum_of, summands)]

    bad_rows, value, absolute_value, *rest = function.totals(
        partial(totals, sample.table), theta, directions, aggregates
    )
    if bad_rows:
        return None
    gradient, spread, triangle = np.split(np.array(rest), [size, 2 * size])
    hessian = symmetric(triangle, size)
    mean_precision = sample.sums(weight)[0] / sample.nobs
    return Point(value, gradient, hessian, spread, size=absolute_value, unit=_unit(spread, hessian) * mean_precision)


def _unit(spread: Array, hessian: Array) -> float:
    """The objective need not be a log-likelihood: its own scores say how much of it a standard error is worth."""
    curvature = np.abs(np.diag(hessian))
    is_curved = curvature != 0
    if not is_curved.any():
        return 1.0
    ratios = spread[is_curved] / curvature[is_curved]
    if np.isfinite(ratios).all():
        ratios = ratios[ratios >= _VANISHED * ratios.max()]
    return float(np.median(ratios))


def information_root(sample: Sample, function: RowFunction, theta: Array, free: Array) -> Array:
    """The triangular factor of a function's slopes in the free parameters, over the rows."""
    (slopes,) = function.expand(theta).slopes
    columns = list(compress(map(Column, function.names, slopes), free))
    try:
        space = build_space(sample.table, columns, sample.weight)
    except Unsquarable:
        raise not_converged("its derivatives vanish or overflow") from None
    return require_rank(space.coordinates, [column.name for column in columns], function.resolution)


def not_finite(values: Sequence[Expr], slopes: Sequence[Expr] = ()) -> Expr:
    """The count of rows that a sum would skip or spoil."""
    return count_if(~is_finite(total([*values, *slopes])))


def bad_start(sample: Sample, function: RowFunction, start: Array, what: str) -> NoOptimum:
    (rows,) = totals(sample.table, [not_finite(function.expand(start).values)])
    if not rows:
        return NoOptimum(
            f"The derivatives of the {what} are not finite at the starting values",
            "Start away from where a root, a power or a logarithm is taken of zero, and rescale columns with extreme "
            "values.",
        )
    return NoOptimum(
        f"The {what} is not finite at the starting values, on {rows:,.0f} of {sample.row_count:,} rows",
        "Choose a start= inside the model's range (a scale above zero, an exponent that does not overflow), or filter "
        "them.",
    )
