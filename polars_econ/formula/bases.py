"""Transforms that learn from the sample: `scale`, `poly`, `bs` and `ns`.

What each learns is written as numbers into ordinary expressions of its argument. So the columns are frozen for
prediction and in saved fits, and can be differentiated like any others.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from polars_econ.aggregate.quantiles import quantiles
from polars_econ.aggregate.totals import sums, totals
from polars_econ.engines.session import collect
from polars_econ.errors import EconError
from polars_econ.expr.splines import b_splines, natural_splines
from polars_econ.expr.tree import ZERO, Expr, lit, max_of, min_of, node, sum_of
from polars_econ.plan.tables import Table

#: Engines only estimate the count of distinct values, and are never wrong by this factor.
_DISTINCT_MARGIN = 4


@dataclass(frozen=True, eq=False)
class Observed:
    """An argument's values in a sample, where a row of `table` stands for `repeats` observations."""

    value: Expr
    table: Table
    repeats: Expr
    nobs: float
    low: float
    high: float
    mean: float
    #: With N − 1.
    sd: float
    roughly_distinct: float

    def count_distinct(self, up_to: int) -> int:
        """Exactly. Only an argument with few values is grouped."""
        if self.roughly_distinct > _DISTINCT_MARGIN * up_to:
            return up_to
        return collect(self.table.group(self.value), [self.value], up_to).height

    def quantiles(self, shares: Sequence[float]) -> list[float]:
        near = (self.low, self.high)
        return quantiles(self.table, self.value, shares, self.nobs, self.repeats, near).tolist()


def observe(values: Sequence[Expr], table: Table, repeats: Expr) -> list[Observed]:
    """In two scans, however many values there are."""
    aggregates = [
        aggregate
        for value in values
        for aggregate in (min_of(value), max_of(value), sum_of(repeats * value), node("distinct", value))
    ]
    nobs, *by_value = totals(table, [sum_of(repeats), *aggregates]).tolist()
    low, high, value_sums, distinct = np.reshape(by_value, (len(values), -1)).T
    means = value_sums / nobs
    # In units of the range, no square overflows.
    ranges = np.where(high > low, high - low, 1.0)
    deviations = [(value - mean) / size for value, mean, size in zip(values, means, ranges, strict=True)]
    squares = sums(table, [repeats * (deviation * deviation) for deviation in deviations])
    sds = ranges * np.sqrt(squares / max(nobs - 1, 1))
    return [
        Observed(
            value,
            table,
            repeats,
            nobs=nobs,
            low=float(low[j]),
            high=float(high[j]),
            mean=float(means[j]),
            sd=float(sds[j]),
            roughly_distinct=float(distinct[j]),
        )
        for j, value in enumerate(values)
    ]


@dataclass(frozen=True)
class Basis(ABC):
    """A call, with its `name` and its `argument` as they are written."""

    name: str
    argument: str

    @property
    @abstractmethod
    def size(self) -> int:
        """How many columns it has."""

    @abstractmethod
    def _exprs(self, x: Observed) -> list[Expr]: ...

    @property
    def column_names(self) -> list[str]:
        return [f"{self.name}[{j}]" for j in range(1, self.size + 1)]

    def learn(self, x: Observed) -> list[Expr]:
        """The columns, as expressions in `x.value`."""
        needed = self.size + 1  # one for the constant, which no basis includes
        distinct = x.count_distinct(up_to=needed)
        if distinct == 1:
            raise EconError(f"{self.argument!r} is constant in the sample, so {self.name} does not exist. Remove it.")
        if distinct < needed:
            raise EconError(
                f"{self.name} has {self.size} columns and needs {needed} distinct values of {self.argument!r}, but the "
                f"sample has {distinct}. Use fewer knots or a lower degree, or C({self.argument}) for dummies."
            )
        return self._exprs(x)


@dataclass(frozen=True)
class Scale(Basis):
    """(x − mean) / sd."""

    @property
    def size(self) -> int:
        return 1

    @property
    def column_names(self) -> list[str]:
        return [self.name]

    def _exprs(self, x: Observed) -> list[Expr]:
        return [(x.value - x.mean) / x.sd]


@dataclass(frozen=True)
class Polynomials(Basis):
    """Of degrees 1 to `degree`, orthonormal over the observations, and orthogonal to a constant."""

    degree: int

    @property
    def size(self) -> int:
        return self.degree

    def _exprs(self, x: Observed) -> list[Expr]:
        """Stieltjes' recurrence, with a scan for each degree: sums of powers would lose the higher ones to rounding."""
        standard = (x.value - x.mean) / x.sd
        polynomials = [ZERO, lit(1 / math.sqrt(x.nobs))]
        centre = 0.0
        length = 0.0
        for _ in range(self.degree):
            following = (standard - centre) * polynomials[-1] - length * polynomials[-2]
            square = x.repeats * (following * following)
            squares, moment = sums(x.table, [square, square * standard]).tolist()
            centre = moment / squares
            length = math.sqrt(squares)
            polynomials.append(following / length)
        return polynomials[2:]


@dataclass(frozen=True)
class BSplines(Basis):
    """All but the first. The inner `knots` are given, or else are `knot_count` evenly spaced quantiles."""

    degree: int
    knot_count: int
    knots: tuple[float, ...] | None

    @property
    def size(self) -> int:
        return self.knot_count + self.degree

    def _exprs(self, x: Observed) -> list[Expr]:
        return b_splines(x.value, self._all_knots(x), self.degree)

    def _all_knots(self, x: Observed) -> list[float]:
        """With the extremes at the ends."""
        if self.knots is None:
            return [x.low, *self._quantile_knots(x), x.high]
        if outside := [knot for knot in self.knots if not x.low < knot < x.high]:
            raise EconError(
                f"In {self.name}, the knot {outside[0]:g} is not inside the sample's range of {self.argument!r}, "
                f"{x.low:g} to {x.high:g}. Remove it: the extremes are the boundary knots."
            )
        return [x.low, *self.knots, x.high]

    def _quantile_knots(self, x: Observed) -> list[float]:
        if not self.knot_count:
            return []
        knots = x.quantiles([j / (self.knot_count + 1) for j in range(1, self.knot_count + 1)])
        # Each repeat of a knot costs the curve a derivative there, and one too many would break it.
        for knot, copies in Counter(knots).items():
            if copies > self.degree or knot in (x.low, x.high):
                raise EconError(
                    f"So many rows have {self.argument!r} equal to {knot:g} that the knots of {self.name}, which are "
                    "quantiles, coincide there. Lower df=, or choose the knots with knots=[...]."
                )
        return knots


@dataclass(frozen=True)
class NaturalSplines(BSplines):
    """Cubic between the extremes, and linear beyond them."""

    @property
    def size(self) -> int:
        return self.knot_count + 1

    def _exprs(self, x: Observed) -> list[Expr]:
        return natural_splines(x.value, self._all_knots(x))
