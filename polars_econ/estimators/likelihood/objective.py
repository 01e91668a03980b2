"""Maximise the sum of a function of each row, and give its scores."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from polars_econ.absorb.space import build_space
from polars_econ.aggregate.totals import symmetric, totals
from polars_econ.covariance.base import Covariance
from polars_econ.covariance.compute import covariance
from polars_econ.covariance.kinds import HC0, Vcov
from polars_econ.covariance.scores import Scores
from polars_econ.engines.session import session
from polars_econ.errors import EconError, after_dropping, listing, warn
from polars_econ.expr.row_functions import Expansion, RowFunction, Symbolic
from polars_econ.expr.tree import ONE, Array, Expr, count_if, is_finite, sum_of, total
from polars_econ.formula.coding import Column
from polars_econ.numerics.endings import corner, runaway
from polars_econ.numerics.matrices import independent_columns, left_inverse, scaled_eigen, whitener
from polars_econ.numerics.newton import Status
from polars_econ.numerics.optimise import Bounds, NotFinite, Point, Solution, not_converged, require_converged, search
from polars_econ.sample.selection import Sample

_ILL_CONDITIONED = 1e-6  # a smaller eigenvalue of the scaled Hessian costs the errors too many digits
_NO_CURVATURE = 1e-9
_ENORMOUS = 1e140
_VANISHED = 1e-9  # scores this small beside the others' are those of rows predicted perfectly
_MISWEIGHTED = 2.0  # the ratio of robust to model-based errors, either way, that shows weights not to be precisions
#: The covariances that take the likelihood, weights and all, for the truth.

#: The objective at some parameters, with derivatives along the columns of a matrix, or else in each parameter.
Objective = Callable[[Array, Array | None], Point | None]


@dataclass(frozen=True, eq=False)
class Optimum:
    """`point` has its derivatives along `directions`, which are well conditioned and move no parameter on a bound."""

    names: tuple[str, ...]
    coef: Array
    point: Point
    directions: Array
    free: Array
    evaluations: int

    @property
    def to_terms(self) -> Array:
        """From derivatives along the directions to derivatives in the free parameters."""
        matrix = np.zeros(self.directions.shape)
        matrix[self.free] = np.linalg.inv(self.directions[self.free]).T
        return matrix

    def bound_notes(self) -> tuple[str, ...]:
        """Warn of parameters on a bound, and say the same for the summary."""
        if self.free.all():
            return ()
        note = (
            f"On a bound: {listing(np.array(self.names)[~self.free].tolist())}. Such a parameter is held fixed, so it "
            "has no standard error and the others' are conditional on it."
        )
        warn(note)
        return (note,)


def unidentified(names: Sequence[str]) -> EconError:
    return EconError(
        f"The data do not identify {listing(names)}: near the estimate, a change there has no effect, or one that "
        "earlier parameters can undo. Remove or fix it, or try other starting values. If it stands only in a "
        "comparison, which has no slope, smooth that with norm_cdf()."
    )


def climb(objective: Objective, names: Sequence[str], start: Array, bounds: Bounds | None,
          sensitivities: Callable[[Array, Array], Array]) -> Optimum:  # fmt: skip
    """Maximise; and where the parameters are nearly collinear, finish in directions that are not.

    `sensitivities(theta, free)` is an R with R′R the information in the free parameters. It raises if R is singular.
    """
    found = search(lambda theta: objective(theta, None), start, names, bounds)
    return settle(objective, names, found, bounds, sensitivities)


def settle(
    objective: Objective,
    names: Sequence[str],
    found: Solution,
    bounds: Bounds | None,
    sensitivities: Callable[[Array, Array], Array],
) -> Optimum:
    """The rest of `climb`, from where a search ended."""
    bounds = bounds or Bounds.none(len(names))
    if found.status is Status.STALLED and found.point.unit > 0 and _is_well_conditioned(found):
        found = corner(lambda at: objective(at, None), found, names, bounds) or found
    theta, free, point = found.parameters, found.free, found.point
    if not free.any():
        raise EconError("Every parameter ended on a bound, so nothing is estimated. Widen the bounds.")
    directions, hessian = np.eye(len(theta))[:, free], point.hessian[np.ix_(free, free)]
    point = point._replace(gradient=point.gradient[free], hessian=hessian, spread=point.spread[free])
    if not _is_well_conditioned(found) and found.status is not Status.UNBOUNDED:
        if not point.spread.max() < _ENORMOUS:
            raise not_converged(found.failure or "its derivatives overflow")
        directions = directions @ left_inverse(sensitivities(theta, free))
        again = _finish(objective, found, directions, names, bounds)
        if again.failure:
            stuck = "it ended short of an optimum, where the parameters are nearly collinear"
            raise not_converged(found.failure or stuck)
        theta, point, found = theta + directions @ again.parameters, again.point, again
    require_converged(found)
    values, vectors, scale = scaled_eigen(-point.hessian)
    if values[0] < _NO_CURVATURE:
        weakest = np.abs(directions @ (vectors[:, 0] / scale)) / np.maximum(np.abs(directions) @ (1 / scale), 1e-300)
        raise unidentified([names[int(np.argmax(weakest))]])
    if (j := runaway(lambda at: objective(at, None), theta, point, directions, bounds)) is not None:
        failure = f"the objective flattens out with no optimum as {names[j]!r} (now {theta[j]:.6g}) moves on"
        raise not_converged(failure)
    return Optimum(tuple(names), theta, point, directions, free, found.evaluations)


def _is_well_conditioned(found: Solution) -> bool:
    curvature = -found.point.hessian[np.ix_(found.free, found.free)]
    return not scaled_eigen(curvature)[0][0] < _ILL_CONDITIONED


def _finish(objective: Objective, found: Solution, directions: Array, names: Sequence[str], bounds: Bounds) -> Solution:
    def evaluate(shift: Array) -> Point | None:
        theta = found.parameters + directions @ shift
        return objective(theta, directions) if bounds.contain(theta) else None

    # The origin is moved, so that the search knows how finely the parameters can be set.
    origin = np.abs(np.linalg.inv(directions[found.free])) @ np.abs(found.parameters[found.free])
    again = search(lambda at: evaluate(at - origin), origin, np.array(names)[found.free].tolist(), most=100)
    return again._replace(parameters=again.parameters - origin, evaluations=found.evaluations + again.evaluations)


def row_sensitivities(sample: Sample, function: RowFunction, theta: Array, free: Array) -> Array:
    """The triangular factor of a function's slopes over the rows."""
    columns = [Column(*pair) for pair in zip(function.names, function.expand(theta).slopes[0], strict=True)]
    columns = [column for column, is_free in zip(columns, free, strict=True) if is_free]
    space = build_space(sample.table, columns, sample.weight)
    return require_rank(space.coordinates, [column.name for column in columns], function.resolution)


def require_rank(slopes: Array, names: Sequence[str], resolution: float) -> Array:
    """The triangular factor of a Jacobian, which must have full column rank."""
    kept = independent_columns(slopes, resolution)
    if len(kept) < len(names):
        raise unidentified([name for j, name in enumerate(names) if j not in kept])
    return np.linalg.qr(slopes)[1]


def not_finite(values: Sequence[Expr], slopes: Sequence[Expr] = ()) -> Expr:
    """The count of rows that a sum would skip or spoil."""
    return count_if(~is_finite(total([*values, *slopes])))


def bad_start(sample: Sample, function: RowFunction, start: Array, what: str) -> EconError:
    (rows,) = totals(sample.table, [not_finite(function.expand(start).values)])
    if not rows:
        return EconError(
            f"The derivatives of the {what} are not finite at the starting values. Start away from where a root, a "
            "power or a logarithm is taken of zero, and rescale columns with extreme values."
        )
    return EconError(
        f"The {what} is not finite at the starting values, on {rows:,.0f} of {sample.row_count:,} rows. Choose a "
        "start= inside the model's range (a scale above zero, an exponent that does not overflow), or filter them."
    )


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
        directions, root = self.optimum.directions, whitener(-self.optimum.point.hessian).T
        columns = [self.sample.precision * slope for slope in self.expansion().slopes[0]]
        bread, to_terms = directions @ root @ root.T, self.optimum.to_terms
        return Scores(self.sample, columns, bread, directions @ root, is_likelihood=True, to_terms=to_terms)

    def covariance(self, kind: Vcov) -> Covariance:
        """As `covariance(kind, self.scores())`, which cannot invert an outer product with a parameter on a bound."""
        if not kind.is_outer_product:
            return covariance(kind, self.scores())
        along = covariance(kind, replace(self.scores(), to_terms=None))
        return replace(along, root=self.optimum.directions @ along.root)


def _sum_at(sample: Sample, function: RowFunction, theta: Array, directions: Array | None) -> Point | None:
    weight, size = sample.weight, len(theta) if directions is None else directions.shape[1]

    def aggregates(at: Expansion) -> list[Expr]:
        (value,), (slopes,) = at.values, at.slopes
        weighted = [weight * slope for slope in slopes]
        squares = [a * b for a, b in zip(weighted, slopes, strict=True)]
        sums = [weight * value, weight * abs(value), *weighted, *squares, *at.curvature([weight])]
        return [not_finite([value], slopes), *map(sum_of, sums)]

    found = function.totals(partial(totals, sample.table), theta, directions, aggregates)
    if found[0]:
        return None
    gradient, spread, triangle = np.split(found[3:], [size, 2 * size])
    hessian = symmetric(triangle, size)
    # The objective need not be a log-likelihood: its own scores say how much of it a standard error is worth.
    curved = np.diag(hessian) != 0
    ratios = spread[curved] / np.abs(np.diag(hessian))[curved]
    ratios = ratios[ratios >= _VANISHED * ratios.max(initial=0)] if np.isfinite(ratios).all() else ratios
    unit = (np.median(ratios) if curved.any() else 1.0) * sample.sums(weight)[0] / sample.nobs
    return Point(found[1], gradient, hessian, spread, found[2], unit)


def maximise_sum(sample: Sample, function: RowFunction, start: Array, bounds: Bounds | None = None) -> Maximum:
    """One scan a step. Raises unless it ends at a maximum that identifies every free parameter."""
    objective, sensitivities = partial(_sum_at, sample, function), partial(row_sensitivities, sample, function)
    with session(sample.source):
        try:
            return Maximum(sample, function, climb(objective, function.names, start, bounds, sensitivities))
        except NotFinite:
            raise bad_start(sample, function, start, "log-likelihood") from None


def maximise_rows(sample: Sample, loglik: Expr, start: Mapping[Expr, float], bounds: Bounds | None = None) -> Maximum:
    """`maximise_sum` for an expression. `start` is keyed by its `param` nodes."""
    return maximise_sum(sample, Symbolic([loglik], list(start)), np.array(list(start.values()), dtype=float), bounds)


def misweighted_notes(kind: Vcov, scores: Scores) -> tuple[str, ...]:
    """Warn where analytic weights, such as a survey's, put a likelihood's own errors on the wrong scale."""
    if not kind.is_model_based or scores.sample.precision is ONE or scores.classical is None:
        return ()
    robust, classical = covariance(HC0, scores).errors, np.linalg.norm(scores.classical, axis=1)
    ratios = robust[classical > 0] / classical[classical > 0]
    if not len(ratios) or 1 / _MISWEIGHTED < (ratio := np.median(ratios)) < _MISWEIGHTED:
        return ()
    note = (
        f"The {kind} standard errors take a weight for a number of observations, so they depend on the weights' "
        f"units. Robust errors are {ratio:.3g} times the inverse Hessian's. For sampling weights use vcov='HC1' or "
        "cluster=; for counts of rows, weights_type='frequency'."
    )
    warn(note)
    return (note,)


def require_rows(sample: Sample, parameters: int) -> None:
    if sample.nobs <= parameters:
        raise EconError(
            f"Too few rows: {sample.nobs:,} observations for {parameters:,} parameters"
            f"{after_dropping(sample.dropped)}. Use fewer parameters, or more rows."
        )


def information_criteria(loglik: float, rank: int, nobs: int) -> dict[str, float]:
    return {"loglik": loglik, "aic": 2 * rank - 2 * loglik, "bic": math.log(nobs) * rank - 2 * loglik}
