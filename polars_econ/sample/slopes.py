"""An effect's slope variables, made well conditioned within each of its levels.

A calendar year and its square are nearly collinear with each other and with a constant. So within each level every
variable is centred, less its fit on the earlier ones, and scaled to a range of one. These are the *directions*, which
span what the variables do. Where a variable adds nothing to a level, its direction is zero there. That settles the rank
once, whatever the weights.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import NamedTuple

from polars_econ.aggregate.level_regression import LevelRegression
from polars_econ.aggregate.totals import totals
from polars_econ.errors import EconError
from polars_econ.expr.tree import ONE, ZERO, Expr, call, count, count_if, dot, max_of, min_of, sum_of, total, where
from polars_econ.formula.columns import Key
from polars_econ.numerics.orthogonal import NOISE
from polars_econ.plan.tables import Table, grouping_of

#: Times the rounding within a level: a new row that departs by more breaks the level's collinearity.
_NOISE_MARGIN = 100.0
#: A variable's squared range in a level as a share of its square. Below this, sums cannot tell it from a constant.
_NEARLY_CONSTANT = 1e-7


class _Direction(NamedTuple):
    #: Its value on each row.
    column: Expr
    #: Its coefficients on the centred variables, as look-ups.
    loadings: Sequence[Expr]
    #: A column of `levels`: true where the variable adds a direction.
    is_kept: Expr
    levels: Table
    #: True on a row whose level has the direction, or which keeps the collinearity that took it away.
    is_identified: Expr


def level_summaries(key: Key) -> list[Expr]:
    """The aggregates that `Slopes` needs of each level."""
    return [each for _, x in key.slopes for each in (count(), min_of(x), max_of(x), sum_of(x))]


class Slopes:
    """`levels` is the rows' grouping on the key, staged with its `level_summaries`. Making one scans nothing."""

    def __init__(self, key: Key, levels: Table) -> None:
        self.levels = levels
        self._key = key
        self._variables = [slope.expr for slope in key.slopes]
        self._centres = [levels.lookup(sum_of(x) / count()) if key.has_constant else ZERO for x in self._variables]
        self._centred = [x - centre for x, centre in zip(self._variables, self._centres, strict=True)]
        self._kept: list[int] | None = None
        self._directions = [self._first_direction()]
        while len(self._directions) < len(self._variables):
            self._directions.append(self._next_direction())

    @property
    def directions(self) -> list[Expr]:
        return [direction.column for direction in self._directions]

    @property
    def rank(self) -> int:
        """How many slopes the levels identify, in all."""
        return sum(self._kept_counts())

    def kept_in_level(self) -> Expr:
        """How many slopes a level identifies, as a column of any grouping on its key."""
        return total(each.levels.lookup(where(each.is_kept, 1.0, 0.0)) for each in self._directions)

    def identified_rows(self, level_count: int) -> list[Expr]:
        """Conditions for a row's prediction to need no slope that its level lacks."""
        pairs = zip(self._directions, self._kept_counts(), strict=True)
        return [direction.is_identified for direction, kept in pairs if kept < level_count]

    def of_variables(self, coefficients: Sequence[Expr]) -> list[Expr]:
        """From a level's coefficients on the constant, if any, and the directions to those on the variables."""
        constant = coefficients[: int(self._key.has_constant)]
        slopes = self._on_centred(coefficients[len(constant) :])
        return [*(value - dot(slopes, self._centres) for value in constant), *slopes]

    def require_apart_from_constant(self) -> None:
        """For slopes without their constant, beside other effects, whose own constants they may all but span."""
        shares = [where(_size(x) > 0.0, (_range(x) / _size(x)) ** 2.0, 0.0) for x in self._variables]
        levels, *summed = totals(self.levels, [count(), *map(sum_of, shares)])
        for slope, share in zip(self._key.slopes, summed, strict=True):
            if NOISE**2 < share / levels < _NEARLY_CONSTANT:
                raise EconError(
                    f"{slope.name!r} varies too little for its size within the levels of {self._key.name!r}, so that "
                    "its slopes cannot be told from the other effects. Subtract a constant from it, or absorb the "
                    f"levels too, as {self._key.name}[{slope.name}]."
                )

    def _kept_counts(self) -> list[int]:
        if self._kept is None:
            self._kept = [round(totals(each.levels, [count_if(each.is_kept)])[0]) for each in self._directions]
        return self._kept

    def _on_centred(self, coefficients: Sequence[Expr]) -> list[Expr]:
        """From coefficients on the directions so far to those on as many centred variables."""
        return [
            dot([direction.loadings[j] for direction in self._directions[j:]], coefficients[j:])
            for j in range(len(coefficients))
        ]

    def _first_direction(self) -> _Direction:
        variable = self._variables[0]
        return self._direction(self.levels, variable, loadings=[ONE], noise=NOISE * _size(variable))

    def _next_direction(self) -> _Direction:
        """One grouping fits the next variable on the earlier directions, and another measures what is left of it."""
        place = len(self._directions)
        grouping = grouping_of(self.levels)
        constant = [ONE] if self._key.has_constant else []
        regression = LevelRegression([*constant, *self.directions], ONE)
        coefficients = regression.coefficients(regression.sums(self._centred[place]))[len(constant) :]
        fitted = self._on_centred(coefficients)
        fits = grouping.stage(*fitted)
        loadings = [*(-fits.lookup(value) for value in fitted), ONE]
        residual = dot(self._centred[: place + 1], loadings)

        # Rounding comes from the variables themselves, and from the sums of the fit.
        sizes = [self.levels.lookup(_size(x)) for x in self._variables[: place + 1]]
        of_sums = self.levels.lookup(sys.float_info.epsilon * count() * self._spread(self._variables[place]))
        noise = NOISE * dot(map(abs, loadings), sizes) + of_sums
        return self._direction(grouping.stage(min_of(residual), max_of(residual)), residual, loadings, noise)

    def _direction(self, levels: Table, residual: Expr, loadings: Sequence[Expr], noise: Expr) -> _Direction:
        """`residual` is the centred variables times their `loadings`, up to the constant. `noise` is its rounding."""
        spread = self._spread(residual)
        is_kept = spread > noise
        scale = levels.lookup(where(is_kept, 1.0 / spread, 0.0))
        departure = residual - levels.lookup(min_of(residual)) if self._key.has_constant else residual
        return _Direction(
            column=dot(self._centred[: len(loadings)], loadings) * scale,
            loadings=[loading * scale for loading in loadings],
            is_kept=is_kept,
            levels=levels,
            is_identified=(scale > 0.0) | (abs(departure) <= levels.lookup(_NOISE_MARGIN * noise)),
        )

    def _spread(self, column: Expr) -> Expr:
        """How far the column is from one that adds nothing to a level."""
        return _range(column) if self._key.has_constant else _size(column)


def _range(column: Expr) -> Expr:
    return max_of(column) - min_of(column)


def _size(column: Expr) -> Expr:
    return call("greatest", abs(min_of(column)), abs(max_of(column)))
