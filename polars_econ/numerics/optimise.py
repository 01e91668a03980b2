"""Maximise a smooth function from its value, gradient and Hessian, within bounds.

Newton's method in a trust region. Every length is measured against the function's own sensitivity to each parameter,
so the path does not depend on the parameters' units, nor on the function's.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from polars_econ.errors import EconError
from polars_econ.expr.tree import Array
from polars_econ.numerics.matrices import scaled_eigen, whitener

MAX_EVALUATIONS = 500
_TOLERANCE = 1e-7  # the last step, in standard errors
_STALLED = 1e-3  # the same, accepted once rounding stops all progress
_ROUNDING = 1e-13
_FLAT, _INDEFINITE = 1e-14, 1e-10
_NO_EFFECT = 1e-22
_FADING_STEPS = 8
_MEMORY = 0.5  # the share of a parameter's spread that outlasts a step
_NEAR = 0.01  # the share of a sum of squares that is left to gain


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


class Bounds(NamedTuple):
    lower: Array
    upper: Array

    @staticmethod
    def none(size: int) -> Bounds:
        return Bounds(np.full(size, -np.inf), np.full(size, np.inf))


class Solution(NamedTuple):
    """Where the search ended. `point` was taken a negligible step before `parameters`."""

    parameters: Array
    point: Point
    #: False for the parameters that a bound holds.
    free: Array
    evaluations: int
    #: Why this is not a maximum, as a sentence; empty if it is one.
    failure: str = ""
    #: Whether it failed because the function flattens out without a maximum.
    is_unbounded: bool = False
    #: Whether it failed because no step gained, though the function has a slope.
    is_stalled: bool = False


class NotFinite(EconError):
    """The function cannot be evaluated where the search was to begin."""


def squares_point(squares: float, gradient: Array, information: Array, bend: Array, size: float, unit: float) -> Point:
    """For −|r|²/2, with `information` J′J and `bend` Σ r·∂²r. Far out, Gauss–Newton does better without it."""
    point = Point(-squares / 2, gradient, -information, np.diag(information), size, unit)
    if not point.is_finite or np.square(whitener(information, _FLAT) @ gradient).sum() > _NEAR * squares:
        return point
    return point._replace(hessian=-information - bend) if np.isfinite(bend).all() else point


Evaluate = Callable[[Array], Point | None]


class _Quadratic:
    """The local model in the free parameters, with every curvature turned downwards."""

    def __init__(self, point: Point, free: Array) -> None:
        self.point, self.free = point, free
        curvature = -point.hessian[np.ix_(free, free)]
        spread, own = point.spread[free], np.abs(np.diag(curvature))
        # A score can vanish where the curvature does not, and the reverse.
        both = (spread > 0) & (own > 1e-290 * spread)
        squares = np.maximum(spread, own * (np.min(spread[both] / own[both]) if both.any() else 1.0))
        self.scale = np.sqrt(np.where(squares > 0, squares, 1.0))
        # Where the function is concave, the full step is found in the Hessian's own scale, which hides no direction.
        values, vectors, scale = scaled_eigen(curvature) if (own > 0).all() else (-np.ones(1), curvature, own)
        if not values.min(initial=0) > -_INDEFINITE:
            scale = self.scale
            values, vectors = np.linalg.eigh(curvature / scale / scale[:, None])
        slopes = vectors.T @ (point.gradient[free] / scale)
        floor = max(_FLAT * np.abs(values).max(initial=0), 1e-100 * np.abs(slopes).max(initial=0), 1e-300)
        bends = np.maximum(np.abs(values), floor)
        self._newton, self._root = vectors @ (slopes / bends) / scale, np.sqrt(bends)[:, None] * vectors.T * scale
        #: Twice the gain that a full step promises.
        self.decrement = float(slopes @ (slopes / bends))

    def length(self, step: Array) -> float:
        return float(np.linalg.norm(step[self.free] * self.scale))

    def gain(self, step: Array) -> float:
        return float(step @ self.point.gradient - 0.5 * np.square(self._root @ step[self.free]).sum())

    def is_within_rounding(self, theta: Array, share: float) -> bool:
        """Whether the full step does less than changing the parameters by this share of themselves could."""
        return bool(self.decrement <= share**2 * (theta**2 @ np.abs(np.diag(self.point.hessian))))

    def step(self, radius: float = np.inf) -> Array:
        """The best step of at most about this length."""
        if np.linalg.norm(self._newton * self.scale) <= 1.05 * radius:
            return self._spread_out(self._newton)
        _, roots, axes = np.linalg.svd(self._root / self.scale)
        slopes, bends = axes @ (self.point.gradient[self.free] / self.scale), roots**2
        damping = max((np.abs(slopes) / radius - bends).max(), 1e-300)
        for _ in range(100):
            along = slopes / (bends + damping)
            if (length := np.linalg.norm(along)) <= 1.05 * radius:
                break
            damping += (length / radius - 1) / np.sum((along / length) ** 2 / (bends + damping))
        return self._spread_out(along @ axes / self.scale)

    def way_up(self) -> Array | None:
        """At a saddle, a step in the direction that curves upwards most."""
        values, vectors, scale = scaled_eigen(-self.point.hessian[np.ix_(self.free, self.free)])
        if not len(values) or values[0] > -1e-6:
            return None
        direction = vectors[:, 0] * np.sign(vectors[np.argmax(np.abs(vectors[:, 0]) > 1e-3), 0])
        return self._spread_out(direction / scale * np.sqrt(self.point.unit / -values[0]))

    def _spread_out(self, step: Array) -> Array:
        full = np.zeros(len(self.free))
        full[self.free] = step
        return full


def _model_at(theta: Array, point: Point, bounds: Bounds, radius: float = np.inf) -> _Quadratic:
    """Hold the parameters that the slope presses against a bound, and then those that the step would."""
    free, direction = np.ones(len(theta), dtype=bool), point.gradient
    model = None
    while True:
        pressed = ((theta <= bounds.lower) & (direction < 0)) | ((theta >= bounds.upper) & (direction > 0))
        if model and not pressed.any():
            return model
        free = free & ~pressed
        model = _Quadratic(point, free)
        direction = model.step(radius)


def _within(theta: Array, step: Array, model: _Quadratic, bounds: Bounds) -> Array:
    """The better of the step clipped to the bounds and the step cut short at the first."""
    clipped = np.clip(theta + step, *bounds)
    if not (crossing := clipped != theta + step).any():
        return clipped
    shares = np.where(crossing, (clipped - theta) / np.where(crossing, step, 1.0), np.inf)
    short = np.where(shares == shares.min(), clipped, np.clip(theta + shares.min() * step, *bounds))
    return clipped if model.gain(clipped - theta) > model.gain(short - theta) else short


class _Search:
    def __init__(self, evaluate: Evaluate, start: Array, names: Sequence[str], bounds: Bounds) -> None:
        self._evaluate, self._names, self._bounds = evaluate, names, bounds
        self.evaluations, self.theta, self._last = 0, start, np.zeros(len(start))
        point = self._try(start)
        if point is None:
            raise NotFinite("The objective or its derivatives are not finite at the starting values. Choose others.")
        self.point = point
        #: Parameters that have had no effect yet, such as the share of two components that start alike.
        self._inert = (point.spread == 0) & (start != 0)
        #: The next step may be this many times as long as the last.
        self._growth = np.inf
        #: How many steps in a row have ended where the function is much flatter than where they began.
        self._fading = 0

    def _try(self, theta: Array) -> Point | None:
        self.evaluations += 1
        point = self._evaluate(theta) if np.isfinite(theta).all() else None
        return point if point is not None and point.is_finite else None

    def run(self, tolerance: float, most: int) -> Solution:
        idle = 0
        while self.evaluations < most:
            model = _model_at(self.theta, self.point, self._bounds)
            step, distance = model.step(), np.sqrt(model.decrement / max(min(self.point.unit, self.point.size), 1e-300))
            is_exact = not self._fading and model.is_within_rounding(self.theta, 1e-14)
            idle = idle + 1 if distance <= tolerance else 0
            if idle > _FADING_STEPS:
                return self._unbounded(model)
            if not (is_exact or (idle and not self._fading)) and self._advance(model, most):
                continue
            if self.evaluations >= most:
                break
            if not (is_exact or distance <= _STALLED or model.is_within_rounding(self.theta, 1e-11)):
                failure = f"no step in {self._mover(step)} improves the objective, though it has a slope"
                return self._ended(model, failure)._replace(is_stalled=True)
            if self._fading > _FADING_STEPS and not is_exact:
                return self._unbounded(model)
            if not self._escape(model):
                self.theta = np.clip(self.theta + step, *self._bounds)
                return self._ended(model)
        failure = f"{self._mover()} was still moving after {most} evaluations"
        return self._ended(_model_at(self.theta, self.point, self._bounds), failure)

    def _advance(self, model: _Quadratic, most: int) -> bool:
        """Take one step that raises the function, shrinking it as needed. False if there is none."""
        noise, full = _ROUNDING * self.point.size, model.length(model.step())
        radius = (
            self._growth * model.length(self._last) if model.length(self._last) else model.length(self.theta) or np.inf
        )
        radius, failures = np.inf if model.decrement <= 1e4 * noise else radius, 0
        while self.evaluations < most:
            local = _model_at(self.theta, self.point, self._bounds, radius)
            trial = _within(self.theta, local.step(radius), local, self._bounds)
            step = trial - self.theta
            promised = local.gain(step)
            if not step.any() or (failures and promised <= noise):
                return False
            found = self._try(trial)
            if found is not None and promised <= noise and found.value >= self.point.value - 10 * noise:
                # The values can no longer tell, so the slopes decide.
                if radius >= full and _model_at(trial, found, self._bounds).decrement > 0.8 * model.decrement:
                    is_blocked = (trial == self._bounds.lower) | (trial == self._bounds.upper)
                    if not step[is_blocked].any():
                        return False
                return self._move(trial, found, np.inf)
            ratio = -np.inf if found is None else (found.value - self.point.value + noise) / promised
            if found is not None and ratio > 0.1:
                growth = 0.5 if ratio < 0.25 else 1.5 if ratio < 0.7 or failures else 3.0
                reach = min(radius, full) / max(model.length(step), 1e-300)  # past a bound that cut the step short
                return self._move(trial, found, growth * max(reach, 1.0))
            # A step that promises more than the whole objective is far beyond where the model holds.
            plausible = (
                10 * self.point.size / max(float(np.linalg.norm(self.point.gradient[local.free] / local.scale)), 1e-300)
                or np.inf
            )
            failures += 1
            radius = min(local.length(step) / (3 if failures < 4 else 10), plausible)
        return False

    def _move(self, theta: Array, point: Point, growth: float) -> bool:
        step = theta - self.theta
        is_flatter = abs(step @ point.hessian @ step) < 0.75 * abs(step @ self.point.hessian @ step)
        self._fading = self._fading + 1 if is_flatter else 0
        # A parameter whose effect is dying away would otherwise be free to run off, so it keeps some of its scale.
        known = self.point.spread > 0
        common = min(np.max(point.spread[known] / self.point.spread[known], initial=0.0), 1.0)
        point = point._replace(spread=np.maximum(point.spread, _MEMORY * common * self.point.spread))
        # Rounding gives an inert parameter a slope, and following that would throw it anywhere.
        effects = point.spread * theta**2
        self._inert &= effects < _NO_EFFECT * effects.max()
        live = ~self._inert
        point = point._replace(
            gradient=point.gradient * live, hessian=point.hessian * np.outer(live, live), spread=point.spread * live
        )
        self.theta, self.point, self._last, self._growth = theta, point, step, growth
        return True

    def _escape(self, model: _Quadratic) -> bool:
        if (step := model.way_up()) is None:
            return False
        for share in (1.0, -1.0, 0.1, -0.1, 0.01, -0.01):
            trial = np.clip(self.theta + share * step, *self._bounds)
            found = self._try(trial)
            if found is not None and found.value > self.point.value + 100 * _ROUNDING * self.point.size:
                return self._move(trial, found, 2.0)
        return False

    def _mover(self, step: Array | None = None) -> str:
        step = self._last if step is None else step
        moves = np.abs(step) * np.sqrt(np.abs(np.diag(self.point.hessian)))
        relative = np.abs(step) / np.maximum(np.abs(self.theta), 1e-300)
        j = int(np.argmax(moves * relative if moves.any() else relative))
        return f"{self._names[j]!r} (now {self.theta[j]:.6g})"

    def _unbounded(self, model: _Quadratic) -> Solution:
        failure = f"the objective flattens out with no optimum as {self._mover()} moves on"
        return self._ended(model, failure)._replace(is_unbounded=True)

    def _ended(self, model: _Quadratic, failure: str = "") -> Solution:
        return Solution(self.theta, self.point, model.free, self.evaluations, failure)


def search(evaluate: Evaluate, start: Array, names: Sequence[str], bounds: Bounds | None = None, *,
           tolerance: float = _TOLERANCE, most: int = MAX_EVALUATIONS) -> Solution:  # fmt: skip
    """A local maximum, to within `tolerance` standard errors, or else where the search ended and why.

    `evaluate` gives None where the function is undefined.
    """
    with np.errstate(all="ignore"):
        return _Search(evaluate, np.asarray(start, dtype=float), names, bounds or Bounds.none(len(start))).run(
            tolerance, most
        )


def require_converged(solution: Solution) -> Solution:
    if solution.failure:
        raise EconError(
            f"The fit did not converge: {solution.failure}. Try other starting values or bounds=, and check that the "
            "objective is smooth and has a finite optimum, which it lacks if some rows are predicted perfectly."
        )
    return solution
