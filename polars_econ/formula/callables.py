"""A user's function from parameters to Polars expressions, differentiated by central differences row by row."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polars_econ.engines.native import native, takes_polars_expressions, with_float64
from polars_econ.errors import EconError
from polars_econ.expr.row_functions import Expansion, Scan
from polars_econ.expr.tree import NULL, Array, Expr, as_float, dot, is_finite, is_null, sum_of, total, where
from polars_econ.formula.columns import Columns, as_list
from polars_econ.formula.polars_exprs import read_selection
from polars_econ.plan.tables import Source

#: What a step should change the rows' values by, relative to their size. In the second difference, its square balances
#: truncation and rounding.
_CHANGE = 1e-4
#: A step within this factor of the right length is kept.
_SLACK = 3.0
#: Relative to the parameter.
_LEAST_STEP = 1e-10
#: The most that one scan may lengthen or shorten a step by, and the factor for one that left the function's domain.
_MOST_RESCALING = 1e4
_RETREAT = 1e-3
_MAX_CALIBRATIONS = 8


def in_double_precision(source: Source) -> Source:
    """Arithmetic on a 32-bit column stays in 32 bits, which leaves nothing of a difference."""
    if not takes_polars_expressions(source):
        raise EconError(
            f"A function that returns Polars expressions cannot run in {source.kind}. Write the expression as text."
        )
    return with_float64(source)


class _Differences(NamedTuple):
    """The outputs at a point, and for each direction their changes one step up and one step down."""

    centre: list[Expr]
    ups: list[list[Expr]]
    downs: list[list[Expr]]

    def slopes(self, steps: Array) -> list[list[Expr]]:
        """By output and direction."""
        sides = list(zip(self.ups, self.downs, steps, strict=True))
        return [[(up[i] - down[i]) / (2 * step) for up, down, step in sides] for i in range(len(self.centre))]

    def sizes(self) -> list[Expr]:
        """Σ |·| of the outputs, then of their first differences, then of their second. NaN if any is not finite."""
        pairs = [pair for ups, downs in zip(self.ups, self.downs, strict=True) for pair in zip(ups, downs, strict=True)]
        first = [0.5 * (up - down) for up, down in pairs]
        second = [up + down for up, down in pairs]
        return [sum_of(where(is_finite(value), abs(value), np.nan)) for value in (*self.centre, *first, *second)]


class Numeric:
    """A `RowFunction`. Its steps follow the function's own sensitivity, so they do not depend on the units."""

    resolution = 1e-6

    def __init__(self, function: Callable[..., Any], names: Sequence[str], start: Array, columns: Columns) -> None:
        self.names = tuple(names)
        self._function = function
        self._columns = columns
        #: How the function takes a parameter: as a float, or as a Polars literal.
        self._wrap: Callable[[float], Any] = float
        #: The calibrated step along each direction that has been asked for, by its bytes.
        self._steps: dict[bytes, float] = {}
        self._first = self._first_call(start)

    def _call(self, theta: Array) -> list[Any]:
        return as_list(self._function(dict(zip(self.names, map(self._wrap, theta.tolist()), strict=True))))

    def _first_call(self, start: Array) -> list[pl.Expr]:
        try:
            try:
                outputs = self._call(start)
            except AttributeError:  # it is written with methods, as in p["s"].exp()
                self._wrap = pl.lit
                outputs = self._call(start)
        except KeyError as error:
            raise EconError(f"The function looks up {error}, which is not in start=. Add it there.") from error
        except (ArithmeticError, ValueError, TypeError) as error:
            raise EconError(f"The function fails at the starting values: {error}. Choose another start=.") from error
        if not outputs or not all(isinstance(item, pl.Expr) for item in outputs):
            raise EconError(f"The function must return a Polars expression, or a list of them; got {outputs!r}.")
        for item in outputs:
            self._check_output(item)
        return outputs

    def _check_output(self, output: pl.Expr) -> None:
        stored = [value for _, value in read_selection(output, self._columns)]
        if len(stored) != 1 or self._columns.dtype_of(stored[0]) == pl.Float32:
            raise EconError(f"The expression {output} must give one column of 64-bit floats.")
        self._columns.number(stored[0])

    @property
    def inputs(self) -> list[str]:
        return list(dict.fromkeys(name for item in self._first for name in item.meta.root_names()))

    @property
    def presence(self) -> Expr:
        """Null on the rows where the function is, such as those before a shift."""
        return total(where(is_null(value), NULL, 0.0) for value in map(_native, self._first))

    def _values(self, theta: Array) -> list[Expr]:
        try:
            return list(map(_native, self._call(theta)))
        except (ArithmeticError, ValueError, TypeError):  # such as math.log of a negative scale
            return [_native(pl.lit(np.nan))] * len(self._first)

    def _changes(self, theta: Array, centre: Sequence[Expr]) -> list[Expr]:
        return [value - base for value, base in zip(self._values(theta), centre, strict=True)]

    def _steps_along(self, directions: Array, theta: Array) -> Array:
        """The calibrated steps, or for a new direction a guess from the size of the parameters that it moves."""
        with np.errstate(divide="ignore", invalid="ignore"):
            sizes = np.nanmin(np.where(directions != 0, np.abs(theta[:, None] / directions), np.nan), axis=0)
        guesses = _CHANGE * np.where(sizes > 0, sizes, 1.0)
        steps = [self._steps.get(key, guess) for key, guess in zip(_keys(directions), guesses, strict=True)]
        return np.maximum(steps, _LEAST_STEP * sizes)

    def _differences(self, theta: Array, directions: Array, steps: Array) -> _Differences:
        moves = (directions * steps).T
        centre = self._values(theta)
        return _Differences(
            centre=centre,
            ups=[self._changes(theta + move, centre) for move in moves],
            downs=[self._changes(theta - move, centre) for move in moves],
        )

    def _expansion(self, theta: Array, directions: Array, steps: Array, differences: _Differences) -> Expansion:
        moves = (directions * steps).T
        centre, ups, downs = differences

        def curvature(multipliers: Sequence[Expr]) -> list[Expr]:
            along = [dot(up, multipliers) + dot(down, multipliers) for up, down in zip(ups, downs, strict=True)]

            def across(j: int, k: int) -> Expr:
                move = moves[j] + moves[k]
                up = dot(self._changes(theta + move, centre), multipliers)
                down = dot(self._changes(theta - move, centre), multipliers)
                return 0.5 * (up + down - along[j] - along[k])

            pairs = [(j, k) for j in range(len(steps)) for k in range(j, len(steps))]
            return [(along[j] if j == k else across(j, k)) / (steps[j] * steps[k]) for j, k in pairs]

        return Expansion(centre, differences.slopes(steps), curvature)

    def expand(self, theta: Array, directions: Array | None = None) -> Expansion:
        if directions is None:
            directions = np.eye(len(theta))
        steps = self._steps_along(directions, theta)
        return self._expansion(theta, directions, steps, self._differences(theta, directions, steps))

    def totals(
        self, scan: Scan, theta: Array, directions: Array | None, aggregates: Callable[[Expansion], list[Expr]]
    ) -> Array:
        """The scan also measures the steps, and is repeated if they prove far off."""
        if directions is None:
            directions = np.eye(len(theta))
        for _ in range(_MAX_CALIBRATIONS):
            steps = self._steps_along(directions, theta)
            differences = self._differences(theta, directions, steps)
            probes = differences.sizes()
            wanted = aggregates(self._expansion(theta, directions, steps, differences))
            sizes, sums = np.split(scan([*probes, *wanted]), [len(probes)])
            value_sizes, difference_sizes = np.split(sizes, [len(differences.centre)])
            if not np.isfinite(value_sizes).all():
                break
            self._recalibrate(directions, steps, _relative_changes(value_sizes, difference_sizes))
            if (self._steps_along(directions, theta) == steps).all():
                break
        return sums

    def _recalibrate(self, directions: Array, steps: Array, changes: Array) -> None:
        """Rescale each step that changed the rows' values by far more or less than it should."""
        keys = _keys(directions)
        with np.errstate(divide="ignore", invalid="ignore"):
            wanted = np.clip(_CHANGE / changes, 1 / _MOST_RESCALING, _MOST_RESCALING)
        factors = np.where(np.isfinite(changes), wanted, _RETREAT)
        # A parameter with no effect here gets one longer try, in case its step was lost to rounding.
        was_tried = np.array([key in self._steps for key in keys])
        factors[(changes == 0) & was_tried] = 1.0
        is_far_off = np.abs(np.log(factors)) > np.log(_SLACK)
        self._steps.update(zip(keys, np.where(is_far_off, steps * factors, steps), strict=True))


def _keys(directions: Array) -> list[bytes]:
    """Unit directions share their steps, whichever of them are asked for."""
    return [direction.tobytes() for direction in directions.T]


def _relative_changes(value_sizes: Array, difference_sizes: Array) -> Array:
    """For each direction, the most that its step changed an output, to first or to second order."""
    by_order = difference_sizes.reshape(2, -1, len(value_sizes))
    with np.errstate(divide="ignore", invalid="ignore"):
        first, second = (by_order / np.where(value_sizes > 0, value_sizes, np.inf)).max(axis=2)
        return np.maximum(first, np.sqrt(second))


def _native(expr: pl.Expr) -> Expr:
    return as_float(native(expr, "the function", pl.Float64()))
