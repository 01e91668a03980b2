"""Warn of a model that jumps as its parameters move: no derivative sees a jump, so the standard errors miss it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from polars_econ.aggregate.totals import sums
from polars_econ.errors import warn
from polars_econ.estimators.likelihood.objective import Optimum
from polars_econ.expr.row_functions import RowFunction, Symbolic, dependants
from polars_econ.expr.tree import Array, Expr, is_finite, total, where
from polars_econ.sample.sample import Sample

_SWITCHES = frozenset({"lt", "le", "sign", "floor"})
_CORNERS = frozenset({"abs", "least", "greatest"})
_PLACES = np.linspace(-1.5, 1.5, 10)  # in standard errors
_SUDDEN = 5.0  # a jump is a change this many times those before and after it together
_ROUNDING = 1e-6  # of the value, with room for numerical derivatives
_ONE_SIDED = 0.9  # net over gross change: above this, the corners nearly all bend one way
_ENOUGH_CORNERS = 12
_GOLDEN_ANGLE = 2.4  # in radians: the cosines of its multiples never repeat


class Jumps(NamedTuple):
    """Over the rows: how many there are, their sum, and the sum of their sizes."""

    number: float
    net: float
    gross: float


def _jumps(sample: Sample, paths: Sequence[Sequence[Expr]]) -> Jumps:
    """Each path is one function of a row, at evenly spaced parameters."""
    jumps = [jump for path in paths for jump in _sudden_changes(path)]
    number, net, gross = sums(
        sample.table, [total(where(jump.eq(0.0), 0.0, 1.0) for jump in jumps), total(jumps), total(map(abs, jumps))]
    )
    return Jumps(number, net, gross)


def _sudden_changes(path: Sequence[Expr]) -> Iterator[Expr]:
    """Each inner change along a path if it dwarfs its neighbours, and otherwise zero."""
    changes = [after - before for before, after in pairwise(path)]
    for before, change, after, value in zip(changes, changes[1:], changes[2:], path[1:], strict=False):
        usual = _SUDDEN * (abs(before) + abs(after)) + _ROUNDING * abs(value)
        yield where(is_finite(change + usual) & (abs(change) > usual), change, 0.0)


def _may_have(function: RowFunction, operators: frozenset[str]) -> bool:
    return not isinstance(function, Symbolic) or any(e.op in operators for e in dependants(function.exprs))


def _fault(sample: Sample, function: RowFunction, optimum: Optimum, root: Array, *, is_objective: bool) -> str | None:
    """What the function does along a line through the estimate, in words; None if it is smooth there."""
    # An irregular mix, so that no parameter's move undoes another's.
    mix = np.cos(np.arange(root.shape[1]) * _GOLDEN_ANGLE)
    direction = root @ mix / np.linalg.norm(mix)
    if not (np.isfinite(direction).all() and direction.any()):
        return None
    line = [function.expand(optimum.coef + place * direction, direction[:, None]) for place in _PLACES]
    values_by_output = list(zip(*(row.values for row in line), strict=True))
    if _jumps(sample, values_by_output).number:
        return "jumps"
    if is_objective:
        # Corners that bend both ways, as those of a kink in the mean do, add no curvature.
        corners = _jumps(sample, [[row.slopes[0][0] for row in line]])
        if corners.number >= _ENOUGH_CORNERS and abs(corners.net) > _ONE_SIDED * corners.gross:
            return "has corners"
    return None


def jump_notes(
    sample: Sample, function: RowFunction, optimum: Optimum, root: Array, *, is_objective: bool = False
) -> tuple[str, ...]:
    """`root`·`root`′ is the estimate's covariance. An objective's corners count too: they are jumps in its scores."""
    if not _may_have(function, _SWITCHES | _CORNERS if is_objective else _SWITCHES):
        return ()
    fault = _fault(sample, function, optimum, root, is_objective=is_objective)
    if not fault:
        return ()
    note = (
        f"The model {fault} as the parameters move near the estimate. Derivatives miss that, so the standard errors "
        "are wrong, and the search may have stopped early. Smooth it, as with norm_cdf((m - y) / h) for y <= m and a "
        "small h, or use quantile()."
    )
    warn(note)
    return (note,)
