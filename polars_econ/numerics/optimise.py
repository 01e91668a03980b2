"""Maximise a smooth function from its value, gradient and Hessian, within bounds.

Newton's method in a trust region. Every length is measured against the function's own sensitivity to each parameter,
so the path does not depend on the parameters' units, nor on the function's.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from polars_econ.errors import EconError
from polars_econ.expr.tree import Array
from polars_econ.numerics.matrices import whitener
from polars_econ.numerics.newton import Iterate, Refusal, Status, iterate
from polars_econ.numerics.quadratic_model import FLAT, TINY, QuadraticModel

MAX_EVALUATIONS = 500
VALUE_ROUNDING = 1e-13  # of `Point.size`
# The step that is left, in standard errors: to stop, and to accept a point where rounding stops all progress.
_TOLERANCE = 1e-7
_STALLED_TOLERANCE = 1e-3
# The same, as shares of the parameters themselves.
_EXACT = 1e-14
_STALLED_EXACT = 1e-11
# Shares of the gain that the quadratic model promised.
_LEAST_GAIN = 0.1
_POOR_GAIN = 0.25
_GOOD_GAIN = 0.7
_NO_PROGRESS = 0.8  # of the last decrement
_FADING = 0.75  # of the curvature along a step, at its start
_FADING_STEPS = 8
_NO_EFFECT = 1e-22  # of the greatest effect of any parameter, squared
_MEMORY = 0.5  # the share of a parameter's spread that outlasts a step
_NEAR = 0.01  # the share of a sum of squares that is left to gain
_SADDLE_STEPS = (1.0, -1.0, 0.1, -0.1, 0.01, -0.01)  # in standard errors


class Point(NamedTuple):
    """The function at some parameters."""

    value: float
    gradient: Array
    hessian: Array
    #: Sensitivity to each parameter, squared: Σ score² for a sum over rows.
    spread: Array
    #: What the value's rounding error is proportional to, such as Σ|row|.
    size: float
    #: Twice the fall in value one standard error from the maximum: 1 for a log-likelihood, s² for −SSR/2.
    unit: float = 1.0

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in self)


#: Gives None where the function is undefined.
Evaluate = Callable[[Array], Point | None]


class Bounds(NamedTuple):
    lower: Array
    upper: Array

    @staticmethod
    def none(size: int) -> Bounds:
        return Bounds(np.full(size, -np.inf), np.full(size, np.inf))

    def clip(self, theta: Array) -> Array:
        return np.clip(theta, self.lower, self.upper)

    def contain(self, theta: Array) -> bool:
        return bool((theta == self.clip(theta)).all())


class Solution(NamedTuple):
    """Where the search ended. `point` was taken a negligible step before `parameters`."""

    parameters: Array
    point: Point
    #: False for the parameters that a bound holds.
    free: Array
    evaluations: int
    status: Status
    #: Why this is not a maximum, as a sentence; empty if it is one.
    failure: str = ""


class NotFinite(EconError):
    """The function cannot be evaluated where the search was to begin."""


class NoOptimum(EconError):
    """A search that failed. An estimator whose users choose no start gives the `cause` a remedy of its own."""

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(cause, remedy)
        self.cause = cause
        self.remedy = remedy

    def __str__(self) -> str:
        return f"{self.cause}. {self.remedy}"


def search(
    evaluate: Evaluate,
    start: Array,
    names: Sequence[str],
    bounds: Bounds | None = None,
    *,
    tolerance: float = _TOLERANCE,
    most: int = MAX_EVALUATIONS,
) -> Solution:
    """A local maximum, to within `tolerance` standard errors, or else where the search ended and why."""
    start = np.asarray(start, dtype=float)
    problem = _Problem(evaluate, names, bounds or Bounds.none(len(start)), tolerance)
    with np.errstate(all="ignore"):
        point = problem.at(start)
        if point is None:
            raise NotFinite("The objective or its derivatives are not finite at the starting values. Choose others.")
        is_inert = (point.spread == 0) & (start != 0)
        here = _Position(problem, start, point, last_step=np.zeros(len(start)), is_inert=is_inert)
        while problem.evaluations < most:
            ending = iterate(here, max_trials=most - problem.evaluations)
            status = ending.last.reviewed(ending.status)
            higher = ending.last.off_saddle() if status is Status.CONVERGED else None
            if higher is None:
                return ending.last.solution(status)
            here = higher
        return here.solution(Status.EXHAUSTED)


def require_converged(solution: Solution) -> Solution:
    if solution.failure:
        raise not_converged(solution.failure)
    return solution


def not_converged(failure: str) -> NoOptimum:
    return NoOptimum(
        f"The fit did not converge: {failure}",
        "Try other starting values or bounds=, and check that the objective is smooth and has a finite optimum, "
        "which it lacks if some rows are predicted perfectly.",
    )


def squares_point(squares: float, gradient: Array, information: Array, bend: Array, size: float, unit: float) -> Point:
    """For −|r|²/2, with `information` J′J and `bend` Σ r·∂²r. Far out, Gauss–Newton does better without it."""
    point = Point(-squares / 2, gradient, -information, np.diag(information), size, unit)
    if not point.is_finite or np.square(whitener(information, FLAT) @ gradient).sum() > _NEAR * squares:
        return point
    return point._replace(hessian=-information - bend) if np.isfinite(bend).all() else point


@dataclass(eq=False)
class _Problem:
    evaluate: Evaluate
    names: Sequence[str]
    bounds: Bounds
    tolerance: float
    evaluations: int = 0

    def at(self, theta: Array) -> Point | None:
        self.evaluations += 1
        point = self.evaluate(theta) if np.isfinite(theta).all() else None
        return point if point is not None and point.is_finite else None

    def model_at(self, theta: Array, point: Point, radius: float = np.inf) -> QuadraticModel:
        """Hold the parameters that the slope presses against a bound, and then those that the step would."""
        free = ~self._pressed(theta, point.gradient)
        while True:
            model = QuadraticModel(point.gradient, point.hessian, point.spread, free)
            pressed = self._pressed(theta, model.step(radius))
            if not pressed.any():
                return model
            free = free & ~pressed

    def within_bounds(self, theta: Array, step: Array, model: QuadraticModel) -> Array:
        """The better of the step clipped to the bounds and the step cut short at the first."""
        clipped = self.bounds.clip(theta + step)
        crosses = clipped != theta + step
        if not crosses.any():
            return clipped
        shares = np.where(crosses, (clipped - theta) / np.where(crosses, step, 1.0), np.inf)
        short = np.where(shares == shares.min(), clipped, self.bounds.clip(theta + shares.min() * step))
        return clipped if model.gain(clipped - theta) > model.gain(short - theta) else short

    def _pressed(self, theta: Array, direction: Array) -> Array:
        return ((theta <= self.bounds.lower) & (direction < 0)) | ((theta >= self.bounds.upper) & (direction > 0))


@dataclass(frozen=True, eq=False)
class _Position(Iterate):
    """A step's length is the radius of the trust region."""

    problem: _Problem
    theta: Array
    point: Point
    last_step: Array
    #: Parameters that have had no effect yet, such as the share of two components that start alike.
    is_inert: Array
    #: The next step may be this many times as long as the last.
    growth: float = np.inf
    #: How many steps in a row have ended where the function is much flatter than where they began.
    fading_steps: int = 0
    #: How many positions in a row before this one were within the tolerance.
    close_before: int = 0

    def verdict(self) -> Status | None:
        if self._close_positions > _FADING_STEPS:
            return Status.UNBOUNDED
        is_settled = self._close_positions and not self.fading_steps
        return Status.CONVERGED if is_settled or self._is_exact else None

    def first_length(self) -> float:
        model = self._model
        if model.decrement <= 1e4 * self._noise:  # too near the top for values to judge a shorter step
            return np.inf
        if last := model.length(self.last_step):
            return self.growth * last
        return model.length(self.theta) or np.inf

    def try_step(self, length: float, refusals: int) -> _Position | Refusal:
        model = self.problem.model_at(self.theta, self.point, length)
        theta = self.problem.within_bounds(self.theta, model.step(length), model)
        step = theta - self.theta
        promised = model.gain(step)
        is_negligible = promised <= self._noise
        if not step.any() or (refusals and is_negligible):
            return Refusal(None)
        if (point := self.problem.at(theta)) is not None:
            full = self._model.length(self._model.step())
            if is_negligible and point.value >= self.point.value - 10 * self._noise:
                is_futile = length >= full and not self._makes_progress(theta, point)
                return Refusal(None) if is_futile else self._moved(theta, point, growth=np.inf)
            share_gained = (point.value - self.point.value + self._noise) / promised
            if share_gained > _LEAST_GAIN:
                reach = min(length, full) / max(self._model.length(step), TINY)  # past a bound that cut the step short
                return self._moved(theta, point, growth=_growth(share_gained, refusals) * max(reach, 1.0))
        # A step that promises more than the whole objective is far beyond where the model holds.
        plausible = 10 * self.point.size / max(model.steepness, TINY) or np.inf
        shrinkage = 3 if refusals < 3 else 10
        return Refusal(min(model.length(step) / shrinkage, plausible))

    def reviewed(self, status: Status) -> Status:
        """A stall within rounding of the top is convergence, and convergence where the curvature fades away is not."""
        is_near = self._distance <= _STALLED_TOLERANCE or self._is_within_rounding(_STALLED_EXACT)
        if status is Status.CONVERGED or (status is Status.STALLED and is_near):
            return Status.UNBOUNDED if self.fading_steps > _FADING_STEPS else Status.CONVERGED
        return status

    def off_saddle(self) -> _Position | None:
        """A higher position, if this is a saddle."""
        if (step := self._model.way_up(self.point.unit)) is None:
            return None
        for share in _SADDLE_STEPS:
            theta = self.problem.bounds.clip(self.theta + share * step)
            point = self.problem.at(theta)
            if point is not None and point.value > self.point.value + 100 * self._noise:
                return self._moved(theta, point, growth=2.0)
        return None

    def solution(self, status: Status) -> Solution:
        step = self._model.step()
        theta = self.theta
        failure = ""
        match status:
            case Status.CONVERGED:
                theta = self.problem.bounds.clip(theta + step)
            case Status.UNBOUNDED:
                failure = f"the objective flattens out with no optimum as {self._mover(self.last_step)} moves on"
            case Status.STALLED:
                failure = f"no step in {self._mover(step)} improves the objective, though it has a slope"
            case Status.EXHAUSTED:
                failure = f"{self._mover(self.last_step)} was still moving after {self.problem.evaluations} evaluations"
        return Solution(theta, self.point, self._model.free, self.problem.evaluations, status, failure)

    @cached_property
    def _model(self) -> QuadraticModel:
        return self.problem.model_at(self.theta, self.point)

    @property
    def _noise(self) -> float:
        return VALUE_ROUNDING * self.point.size

    @property
    def _distance(self) -> float:
        """The full step, in standard errors."""
        return np.sqrt(self._model.decrement / max(min(self.point.unit, self.point.size), TINY))

    @property
    def _close_positions(self) -> int:
        return self.close_before + 1 if self._distance <= self.problem.tolerance else 0

    @property
    def _is_exact(self) -> bool:
        return not self.fading_steps and self._is_within_rounding(_EXACT)

    def _is_within_rounding(self, share: float) -> bool:
        """Whether the full step does less than changing the parameters by this share of themselves could."""
        return bool(self._model.decrement <= share**2 * (self.theta**2 @ np.abs(np.diag(self.point.hessian))))

    def _makes_progress(self, theta: Array, point: Point) -> bool:
        """Where the values can no longer tell: whether the slopes have shrunk, or a parameter has reached a bound."""
        bounds = self.problem.bounds
        reaches_bound = ((theta == bounds.lower) | (theta == bounds.upper)) & (theta != self.theta)
        is_as_steep = self.problem.model_at(theta, point).decrement > _NO_PROGRESS * self._model.decrement
        return not is_as_steep or bool(reaches_bound.any())

    def _moved(self, theta: Array, point: Point, growth: float) -> _Position:
        step = theta - self.theta
        is_flatter = abs(step @ point.hessian @ step) < _FADING * abs(step @ self.point.hessian @ step)
        # A parameter whose effect is dying away would otherwise be free to run off, so it keeps some of its scale.
        before = self.point.spread
        common_fall = min(np.max(point.spread[before > 0] / before[before > 0], initial=0.0), 1.0)
        spread = np.maximum(point.spread, _MEMORY * common_fall * before)
        # Rounding gives an inert parameter a slope, and following that would throw it anywhere.
        effects = spread * theta**2
        is_inert = self.is_inert & (effects < _NO_EFFECT * effects.max())
        live = ~is_inert
        point = point._replace(
            gradient=point.gradient * live, hessian=point.hessian * np.outer(live, live), spread=spread * live
        )
        return _Position(
            self.problem,
            theta,
            point,
            last_step=step,
            is_inert=is_inert,
            growth=growth,
            fading_steps=self.fading_steps + 1 if is_flatter else 0,
            close_before=self._close_positions,
        )

    def _mover(self, step: Array) -> str:
        """The parameter that a step moves most, for a message."""
        moves = np.abs(step) * np.sqrt(np.abs(np.diag(self.point.hessian)))
        relative = np.abs(step) / np.maximum(np.abs(self.theta), TINY)
        j = int(np.argmax(moves * relative if moves.any() else relative))
        return f"{self.problem.names[j]!r} (now {self.theta[j]:.6g})"


def _growth(share_gained: float, refusals: int) -> float:
    """How the trust region changes after a step that gained this share of its promise."""
    if share_gained < _POOR_GAIN:
        return 0.5
    return 1.5 if share_gained < _GOOD_GAIN or refusals else 3.0
