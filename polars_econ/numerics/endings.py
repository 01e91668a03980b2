"""Second looks at where a search ended: a stall that is an optimum, and an optimum that is none."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from polars_econ.expr.tree import Array
from polars_econ.numerics.matrices import whitener
from polars_econ.numerics.optimise import VALUE_ROUNDING, Bounds, Evaluate, Point, Solution, search

_SUSPECTS = 3  # the most parameters that are looked at
_MAX_EVALUATIONS = 30
_NUDGE = 0.01  # in standard errors
_PROBE = 0.9  # of a parameter's distance from zero
# Changes in the function, in `Point.unit`s: 0.5 is one standard error's worth.
_NO_FALL = 1e-9
_NO_GAIN = 1e-4
_SUSPECT_FALL = 2e-4
_STEEP_FALL = 1e-2


def corner(evaluate: Evaluate, stalled: Solution, names: Sequence[str], bounds: Bounds) -> Solution | None:
    """The maximum, if a search stalled because one parameter sits at a corner, as a kink does at a data point.

    The others are finished with that one held, and then it must have nothing to gain in either direction.
    """
    point = stalled.point
    curvatures = -np.diag(point.hessian)
    candidates = np.flatnonzero(stalled.free & (curvatures > 0))
    distances = np.abs(point.gradient[candidates]) / np.sqrt(curvatures[candidates] * point.unit)
    if len(candidates) < stalled.free.sum() or not distances.max() < 1:
        return None
    for j in candidates[np.argsort(-distances)][:_SUSPECTS]:
        is_held = np.arange(len(names)) == j
        held = Bounds(*(np.where(is_held, stalled.parameters, side) for side in bounds))
        finished = search(evaluate, stalled.parameters, names, held, most=_MAX_EVALUATIONS)
        if finished.failure:
            continue
        nudge = np.where(is_held, _NUDGE * np.sqrt(point.unit / curvatures[j]), 0.0)
        sides = [evaluate(bounds.clip(finished.parameters + sign * nudge)) for sign in (1, -1)]
        if all(side is not None and side.value < finished.point.value + _NO_GAIN * point.unit for side in sides):
            return finished._replace(free=stalled.free, evaluations=stalled.evaluations + finished.evaluations)
    return None


def runaway(evaluate: Evaluate, theta: Array, point: Point, directions: Array, bounds: Bounds) -> int | None:
    """The parameter, if any, that stopped only because rounding hid its slope. `point` is along `directions`.

    Its curvature has vanished, so it seems not to differ from zero. Yet the function falls steeply towards zero, and
    not at all the other way.
    """
    root = directions @ whitener(-point.hessian, 0.0).T
    inverse = root @ root.T
    variances = np.diag(inverse)
    # What the quadratic model says it would cost to set each parameter to zero.
    falls = np.divide(theta**2, 2 * variances, out=np.full(len(theta), np.inf), where=variances > 0)
    for j in np.argsort(falls)[:_SUSPECTS]:
        if not 0 < falls[j] < _SUSPECT_FALL * point.unit:
            continue
        step = _PROBE * theta[j] * inverse[j] / variances[j]
        if not bounds.contain(theta + step):
            continue
        no_fall = 0.01 * falls[j] + _NO_FALL * point.unit + VALUE_ROUNDING * point.size
        steep_fall = max(_STEEP_FALL * point.unit, 100 * no_fall)
        with np.errstate(all="ignore"):
            beyond = evaluate(theta + step)
            if beyond is None or not point.value - beyond.value < no_fall:
                continue
            before = evaluate(bounds.clip(theta - step))
        if before is not None and point.value - before.value > steep_fall:
            return int(j)
    return None
