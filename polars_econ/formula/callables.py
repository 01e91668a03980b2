"""A user's function from parameters to Polars expressions, differentiated by central differences row by row."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import polars as pl

from polars_econ.errors import EconError
from polars_econ.expr.row_functions import Expansion, Scan
from polars_econ.expr.tree import NULL, Array, Expr, as_float, dot, is_finite, is_null, node, sum_of, total, where
from polars_econ.formula.columns import Columns, as_list
from polars_econ.plan.tables import Native, Source

_CHANGE = 1e-4  # of the rows' values, in a step; its square in the second difference balances truncation and rounding
_SLACK = 3.0
_LEAST_STEP = 1e-10  # of the parameter
_CALIBRATIONS = 8


def in_double_precision(source: Source) -> Source:
    """Arithmetic on a 32-bit column stays in 32 bits, which leaves nothing of a difference."""
    if source.kind != "polars":
        raise EconError(
            f"A function that returns Polars expressions cannot run in {source.kind}. Write the expression as text."
        )
    if pl.Float32 not in source.schema.values():
        return source
    wide = source.native.cast({pl.Float32: pl.Float64})
    return Source(wide, wide.collect_schema(), source.kind, source.engine)


class Numeric:
    """A `RowFunction`. Its steps follow the function's own sensitivity, so they do not depend on the units."""

    resolution = 1e-6

    def __init__(self, function: Callable[..., Any], names: Sequence[str], start: Array, columns: Columns) -> None:
        self.names, self._function, self._columns = tuple(names), function, columns
        self._wrap: Callable[[float], Any] = float
        self._steps: dict[bytes, Array] = {}
        self._first = self._first_call(start)

    def _call(self, theta: Array) -> list[Any]:
        return as_list(self._function(dict(zip(self.names, map(self._wrap, theta.tolist()), strict=True))))

    def _first_call(self, start: Array) -> list[pl.Expr]:
        try:
            try:
                found = self._call(start)
            except AttributeError:  # it is written with methods, as in p["s"].exp()
                self._wrap = pl.lit
                found = self._call(start)
        except KeyError as error:
            raise EconError(f"The function looks up {error}, which is not in start=. Add it there.") from error
        except (ArithmeticError, ValueError, TypeError) as error:
            raise EconError(f"The function fails at the starting values: {error}. Choose another start=.") from error
        if not found or not all(isinstance(item, pl.Expr) for item in found):
            raise EconError(f"The function must return a Polars expression, or a list of them; got {found!r}.")
        for item in found:
            outputs = self._columns.expand(item)
            if len(outputs) != 1 or self._columns.dtype_of(outputs[0][1]) == pl.Float32:
                raise EconError(f"The expression {item} must give one column of 64-bit floats.")
            self._columns.number(outputs[0][1])
        return found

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

    def _frame(self, theta: Array, directions: Array | None) -> tuple[Array, Array]:
        """The directions and the present step along each."""
        directions = np.eye(len(theta)) if directions is None else directions
        with np.errstate(divide="ignore", invalid="ignore"):
            sizes = np.nanmin(np.where(directions != 0, np.abs(theta[:, None] / directions), np.nan), axis=0)
        guess = _CHANGE * np.where(sizes > 0, sizes, 1.0)
        # Unit directions share their steps, whichever of them are asked for.
        steps = np.array([self._steps.get(d.tobytes(), h) for d, h in zip(directions.T, guess, strict=True)])
        return directions, np.maximum(steps, _LEAST_STEP * sizes)

    def _expand(self, theta: Array, directions: Array, steps: Array) -> tuple[Expansion, list[Expr]]:
        moves, centre = (directions * steps).T, self._values(theta)

        def changes(move: Array) -> list[Expr]:
            return [value - base for value, base in zip(self._values(theta + move), centre, strict=True)]

        ups, downs = [changes(move) for move in moves], [changes(-move) for move in moves]

        def curvature(multipliers: Sequence[Expr]) -> list[Expr]:
            own = [dot(up, multipliers) + dot(down, multipliers) for up, down in zip(ups, downs, strict=True)]
            entries = []
            for j, k in zip(*np.triu_indices(len(steps)), strict=True):
                second = own[j]
                if j != k:
                    both = dot(changes(moves[j] + moves[k]), multipliers)
                    second = 0.5 * (both + dot(changes(-moves[j] - moves[k]), multipliers) - own[j] - own[k])
                entries.append(second / (steps[j] * steps[k]))
            return entries

        sides = list(zip(ups, downs, steps, strict=True))
        slopes = [[(up[i] - down[i]) / (2 * step) for up, down, step in sides] for i in range(len(centre))]
        pairs = [pair for up, down, _ in sides for pair in zip(up, down, strict=True)]
        differences = [*(0.5 * (a - b) for a, b in pairs), *(a + b for a, b in pairs)]
        sizes = [sum_of(where(is_finite(value), abs(value), np.nan)) for value in (*centre, *differences)]
        return Expansion(centre, slopes, curvature), sizes

    def expand(self, theta: Array, directions: Array | None = None) -> Expansion:
        return self._expand(theta, *self._frame(theta, directions))[0]

    def totals(self, scan: Scan, theta: Array, directions: Array | None,
               aggregates: Callable[[Expansion], list[Expr]]) -> Array:  # fmt: skip
        """The scan also measures the steps, and is repeated if they prove far off."""
        for _ in range(_CALIBRATIONS):
            directions, steps = self._frame(theta, directions)
            expansion, probes = self._expand(theta, directions, steps)
            sizes, found = np.split(scan([*probes, *aggregates(expansion)]), [len(probes)])
            level, *moved = sizes.reshape(2 * len(steps) + 1, -1)
            if not np.isfinite(level).all():
                break
            with np.errstate(divide="ignore", invalid="ignore"):
                first, second = np.split((np.array(moved) / np.where(level > 0, level, np.inf)).max(axis=1), 2)
                shares = np.maximum(first, np.sqrt(second))
                factors = np.where(np.isfinite(shares), np.clip(_CHANGE / shares, 1e-4, 1e4), 1e-3)
            # A parameter with no effect here gets one longer try, in case its step was lost to rounding.
            factors[(shares == 0) & np.array([d.tobytes() in self._steps for d in directions.T])] = 1.0
            off = np.abs(np.log(factors)) > np.log(_SLACK)
            self._steps.update(zip((d.tobytes() for d in directions.T), steps * factors**off, strict=True))
            if (self._frame(theta, directions)[1] == steps).all():
                break
        return found


def _native(expr: pl.Expr) -> Expr:
    return as_float(node("native", value=Native(expr, "the function", pl.Float64())))
