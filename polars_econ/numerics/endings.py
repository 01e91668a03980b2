"""Second looks at where a search ended: an optimum that is none, and a stall that is one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from polars_econ.expr.tree import Array
from polars_econ.numerics.matrices import whitener
from polars_econ.numerics.optimise import Bounds, Evaluate, Point, Solution, search

_SUSPECTS = 3
_ROUNDING = 1e-13  # of `Point.size`
# Changes in the function, in `Point.unit`s: 0.5 is one standard error's worth.
_NO_FALL, _NO_GAIN, _SUSPECT_FALL, _STEEP_FALL = 1e-9, 1e-4, 2e-4, 1e-2
_NUDGE = 0.01  # in standard errors


def corner(evaluate: Evaluate, stalled: Solution, names: Sequence[str], bounds: Bounds) -> Solution | None:
    """The maximum, if a search stalled because one parameter sits at a corner, as a kink does at a data point.

    The others are finished with that one held, and then it must have nothing to gain in either direction.
    """
    point, curvatures = stalled.point, -np.diag(stalled.point.hessian)
    candidates = np.flatnonzero(stalled.free & (curvatures > 0))
    slopes = np.abs(point.gradient[candidates]) / np.sqrt(curvatures[candidates] * point.unit)
    if len(candidates) < stalled.free.sum() or not slopes.max() < 1:
        return None
    for j in candidates[np.argsort(-slopes)][:_SUSPECTS]:
        is_held = np.arange(len(names)) == j
        held = Bounds(*(np.where(is_held, stalled.parameters, side) for side in bounds))
        found = search(evaluate, stalled.parameters, names, held, most=30)
        if found.failure:
            continue
        nudge = is_held * _NUDGE * np.sqrt(point.unit / curvatures[j])
        sides = [evaluate(np.clip(found.parameters + sign * nudge, *bounds)) for sign in (1, -1)]
        if all(side is not None and side.value < found.point.value + _NO_GAIN * point.unit for side in sides):
            return found._replace(free=stalled.free, evaluations=stalled.evaluations + found.evaluations)
    return None


def runaway(evaluate: Evaluate, theta: Array, point: Point, directions: Array, bounds: Bounds) -> int | None:
    """The parameter, if any, that stopped only because rounding hid its slope. `point` is along `directions`.

    Its curvature has vanished, so it seems not to differ from zero. Yet the function falls steeply towards zero, and
    not at all the other way.
    """
    root = directions @ whitener(-point.hessian, 0.0).T
    inverse = root @ root.T
    variances = np.diag(inverse)
    falls = np.divide(theta**2, 2 * variances, out=np.full(len(theta), np.inf), where=variances > 0)
    for j in np.argsort(falls)[:_SUSPECTS]:
        if not 0 < falls[j] < _SUSPECT_FALL * point.unit:
            continue
        step = 0.9 * theta[j] * inverse[j] / variances[j]
        if (theta + step != np.clip(theta + step, *bounds)).any():
            continue
        with np.errstate(all="ignore"):
            beyond = evaluate(theta + step)
            no_fall = 0.01 * falls[j] + _NO_FALL * point.unit + _ROUNDING * point.size
            if beyond is None or not point.value - beyond.value < no_fall:
                continue
            before = evaluate(np.clip(theta - step, *bounds))
        if before is not None and point.value - before.value > max(_STEEP_FALL * point.unit, 100 * no_fall):
            return int(j)
    return None
