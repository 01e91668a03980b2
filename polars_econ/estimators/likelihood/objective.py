"""From a search to an optimum that can be reported: converged, well conditioned, and identifying every parameter."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from polars_econ.errors import listing, warn
from polars_econ.expr.tree import Array
from polars_econ.numerics.endings import corner, runaway
from polars_econ.numerics.matrices import independent_columns, left_inverse, scaled_eigen
from polars_econ.numerics.newton import Status
from polars_econ.numerics.optimise import (
    MAX_EVALUATIONS,
    Bounds,
    NoOptimum,
    Point,
    Solution,
    not_converged,
    require_converged,
    search,
)
from polars_econ.numerics.quadratic_model import TINY

# Least eigenvalues of the Hessian, scaled to a unit diagonal.
_ILL_CONDITIONED = 1e-6  # a smaller one costs the errors too many digits
_NO_CURVATURE = 1e-9
_LARGEST_SPREAD = 1e140  # a sum of squared scores that can still be squared
_MAX_FINISHING_EVALUATIONS = 100

#: The objective at some parameters, with derivatives along the columns of a matrix, or else in each parameter.
Objective = Callable[[Array, Array | None], Point | None]
#: From the parameters and which are free: an R with R′R the information in those. It raises if R is singular.
InformationRoot = Callable[[Array, Array], Array]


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
            f"On a bound: {listing(compress(self.names, ~self.free))}. Such a parameter is held fixed, so it "
            "has no standard error and the others' are conditional on it."
        )
        warn(note)
        return (note,)


def climb(
    objective: Objective,
    names: Sequence[str],
    start: Array,
    bounds: Bounds | None,
    information_root: InformationRoot,
    *,
    most: int = MAX_EVALUATIONS,
) -> Optimum:
    """Maximise; and where the parameters are nearly collinear, finish in directions that are not."""
    solution = search(lambda theta: objective(theta, None), start, names, bounds, most=most)
    return settle(objective, names, solution, bounds, information_root)


def settle(
    objective: Objective,
    names: Sequence[str],
    solution: Solution,
    bounds: Bounds | None,
    information_root: InformationRoot,
) -> Optimum:
    """The rest of `climb`, from where a search ended."""
    bounds = bounds or Bounds.none(len(names))
    if solution.status is Status.STALLED and solution.point.unit > 0 and _is_well_conditioned(solution):
        solution = corner(lambda theta: objective(theta, None), solution, names, bounds) or solution
    if not solution.free.any():
        raise NoOptimum("Every parameter ended on a bound, so nothing is estimated", "Widen the bounds.")

    optimum = _in_free_parameters(solution, names)
    if _is_well_conditioned(solution) or solution.status is Status.UNBOUNDED:
        require_converged(solution)
    else:
        optimum = _reconditioned(objective, optimum, bounds, information_root, failure=solution.failure)
    _require_curvature(optimum)
    _require_no_runaway(objective, optimum, bounds)
    return optimum


def _is_well_conditioned(solution: Solution) -> bool:
    curvature = -solution.point.hessian[np.ix_(solution.free, solution.free)]
    eigenvalues, _, _ = scaled_eigen(curvature)
    return not eigenvalues[0] < _ILL_CONDITIONED


def _in_free_parameters(solution: Solution, names: Sequence[str]) -> Optimum:
    free = solution.free
    point = solution.point
    return Optimum(
        names=tuple(names),
        coef=solution.parameters,
        point=point._replace(
            gradient=point.gradient[free], hessian=point.hessian[np.ix_(free, free)], spread=point.spread[free]
        ),
        directions=np.eye(len(names))[:, free],
        free=free,
        evaluations=solution.evaluations,
    )


def _reconditioned(
    objective: Objective, rough: Optimum, bounds: Bounds, information_root: InformationRoot, failure: str
) -> Optimum:
    """Search on, along directions in which the information is the identity. `failure` is the first search's."""
    if not rough.point.spread.max() < _LARGEST_SPREAD:
        raise not_converged(failure or "its derivatives overflow")
    free = rough.free
    directions = rough.directions @ left_inverse(information_root(rough.coef, free))
    # The search starts away from zero, so that it knows how finely the parameters can be set.
    origin = np.abs(np.linalg.inv(directions[free])) @ np.abs(rough.coef[free])

    def parameters_at(place: Array) -> Array:
        return rough.coef + directions @ (place - origin)

    def evaluate(place: Array) -> Point | None:
        theta = parameters_at(place)
        return objective(theta, directions) if bounds.contain(theta) else None

    finished = search(evaluate, origin, list(compress(rough.names, free)), most=_MAX_FINISHING_EVALUATIONS)
    if finished.failure:
        raise not_converged(failure or "it ended short of an optimum, where the parameters are nearly collinear")
    return Optimum(
        names=rough.names,
        coef=parameters_at(finished.parameters),
        point=finished.point,
        directions=directions,
        free=free,
        evaluations=rough.evaluations + finished.evaluations,
    )


def _require_curvature(optimum: Optimum) -> None:
    eigenvalues, eigenvectors, scale = scaled_eigen(-optimum.point.hessian)
    if eigenvalues[0] < _NO_CURVATURE:
        flat_move = np.abs(optimum.directions @ (eigenvectors[:, 0] / scale))
        usual_move = np.maximum(np.abs(optimum.directions) @ (1 / scale), TINY)
        raise _unidentified([optimum.names[int(np.argmax(flat_move / usual_move))]])


def _require_no_runaway(objective: Objective, optimum: Optimum, bounds: Bounds) -> None:
    place = runaway(lambda theta: objective(theta, None), optimum.coef, optimum.point, optimum.directions, bounds)
    if place is not None:
        parameter = f"{optimum.names[place]!r} (now {optimum.coef[place]:.6g})"
        raise not_converged(f"the objective flattens out with no optimum as {parameter} moves on")


def require_rank(slopes: Array, names: Sequence[str], resolution: float) -> Array:
    """The triangular factor of a Jacobian, which must have full column rank."""
    kept = independent_columns(slopes, resolution)
    if len(kept) < len(names):
        raise _unidentified([name for j, name in enumerate(names) if j not in kept])
    return np.linalg.qr(slopes)[1]


def _unidentified(names: Sequence[str]) -> NoOptimum:
    return NoOptimum(
        f"The data do not identify {listing(names)}: near the estimate, a change there has no effect, or one that "
        "earlier parameters can undo",
        "Remove or fix it, or try other starting values. If it stands only in a comparison, which has no slope, "
        "smooth that with norm_cdf().",
    )
