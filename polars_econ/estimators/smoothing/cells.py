"""Rows summed by their value of x, or by narrow bins of it: the bounded table that kernel estimators smooth."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polars_econ.aggregate.arrays import tabulated
from polars_econ.aggregate.totals import source_changed, sums
from polars_econ.engines.session import collect
from polars_econ.errors import EconError, warn
from polars_econ.expr.tree import ONE, Array, Expr, call, max_of, min_of, sum_of, where
from polars_econ.formula.coding import Column
from polars_econ.numerics.smoothing import Sums
from polars_econ.sample.sample import Sample
from polars_econ.sample.selection import SampleBuilder

#: Samples with no more rows than this are not binned.
EXACT_ROWS = 5_000
MAX_CELLS = 250_000
_SWAMPED = 0.25  # of a bandwidth: data within so little are hardly told apart
_NO_VARIANCE = 1e-10  # of the mean square of x within its bin: less is rounding
_LARGEST_SQUARE = 1e300
_LOSES_DIGITS = 1e-5  # the variance of x, of its mean square: with less, x is centred and summed again
_SAME_WEIGHT = 1e-9  # of the sample's total weight, which its cells must add up to


class Spread(NamedTuple):
    """Where the sample's values of x lie."""

    low: float
    high: float
    deviation: float

    def rule_of_thumb(self, name: str, nobs: int) -> float:
        if self.low == self.high:
            raise EconError(f"{name!r} is constant in the sample, so no bandwidth follows from it. Give bandwidth=.")
        return 1.06 * self.deviation * nobs**-0.2


def survey(builder: SampleBuilder, x: Column) -> tuple[Sample, Spread]:
    """The sample and the spread of x, in one scan unless x is far from zero."""
    kept = where(builder.valid, x.expr)
    weighted = where(builder.valid, builder.weight * x.expr)
    aggregates = [min_of(kept), max_of(kept), sum_of(weighted), sum_of(weighted * kept)]
    low, high, linear, squares, *tally = builder.scan(aggregates).tolist()
    sample = builder.survey(np.array(tally))
    if not squares < _LARGEST_SQUARE:
        raise EconError(f"The values of {x.name!r} are too large to square in floating point. Rescale it.")

    (weight,) = sample.sums(sample.weight)
    if squares - linear / weight * linear < _LOSES_DIGITS * squares:
        centred = x.expr - linear / weight
        linear, squares = sums(sample.table, [sample.weight * centred, sample.weight * centred * centred])
    variation = max(squares - linear / weight * linear, 0)
    variance = variation / weight * sample.nobs / max(sample.nobs - 1, 1)
    if low < high and not variance:
        raise EconError(f"The values of {x.name!r} are too small to square in floating point. Rescale it.")
    return sample, Spread(low, high, math.sqrt(variance))


@dataclass(frozen=True, eq=False)
class Cells:
    """Sums at points `x`, in ascending order. `width` is that of the bins, or zero if there are none.

    A bin whose rows differ in x is two points, which have its mean, its variance and its covariance with each value.
    """

    x: Array
    width: float
    sums: Sums
    #: The sums with each observation's weight squared.
    squared: Sums
    keys: tuple[Expr, ...]
    levels: list[Array]
    #: For each point, its place in `levels`.
    owners: Array

    def per_row(self, values: Array) -> list[Expr]:
        """For each column of `values`, which has a row for each point, the mean over the points of a row's own cell."""
        points = np.bincount(self.owners)
        return tabulated(self.keys, self.levels, [np.bincount(self.owners, column) / points for column in values.T])


def too_many_cells() -> EconError:
    return EconError(f"The bandwidth is so small that the data fill over {MAX_CELLS:,} bins. Widen it.")


def sum_cells(
    sample: Sample, x: Expr, values: Sequence[Expr], *, width: float, origin: float, squares: bool = True
) -> Cells:
    """One scan. A small sample is summed by value, and a large one in bins of `width` that start from `origin`."""
    if sample.row_count <= EXACT_ROWS:
        keys = (x,) if sample.precision is ONE or sample.precision is x else (x, sample.precision)
        table = _fetch(sample, keys, values, squares=squares)
        return Cells(
            x=table.levels[0],
            width=0.0,
            sums=table.sums,
            squared=table.squared,
            keys=keys,
            levels=table.levels,
            owners=np.arange(len(table.levels[0])),
        )

    place = (x - origin) * (1 / width)
    bin_number = call("floor", place)
    offset = place - bin_number
    offset_sums = [sum_of(sample.weight * offset * term) for term in (ONE, offset, *values)]
    table = _fetch(sample, (bin_number,), values, squares=squares, further=offset_sums)
    halves = _halves(table.levels[0], table.sums, table.further)
    return Cells(
        x=origin + width * halves.places,
        width=width,
        sums=halves.of(table.sums),
        squared=halves.of(table.squared),
        keys=(bin_number,),
        levels=table.levels,
        owners=halves.owners,
    )


class _Fetched(NamedTuple):
    """A grouping of the sample, in the order of its first key. `levels` has an array for each key."""

    levels: list[Array]
    sums: Sums
    squared: Sums
    further: Array


def _fetch(
    sample: Sample, keys: tuple[Expr, ...], values: Sequence[Expr], *, squares: bool, further: Sequence[Expr] = ()
) -> _Fetched:
    """Without `squares`, nothing is summed for standard errors: neither v² nor anything under w²."""
    terms = [ONE, *values, *(value * value for value in values if squares)]
    squared_weight = sample.weight * sample.precision if squares else sample.weight
    plain_sums = [sum_of(sample.weight * term) for term in terms]
    squared_sums = [sum_of(squared_weight * term) for term in terms]
    frame = collect(sample.table.group(*keys), [*keys, *further, *plain_sums, *squared_sums], MAX_CELLS + 1)
    if frame.height > MAX_CELLS:
        raise too_many_cells()
    rows = frame.to_numpy()
    if not np.isfinite(rows).all():
        raise EconError("The values are too large to square in floating point. Rescale them.")
    rows = rows[np.argsort(rows[:, 0])]
    levels, extra, plain, squared = np.split(rows, np.cumsum([len(keys), len(further), len(terms)]), axis=1)

    def as_sums(block: Array) -> Sums:
        return Sums(weight=block[:, 0], linear=block[:, 1 : 1 + len(values)], squares=block[:, 1 + len(values) :])

    table = _Fetched(list(levels.T), as_sums(plain), as_sums(squared), extra)
    if not math.isclose(table.sums.weight.sum(), sample.sums(sample.weight)[0], rel_tol=_SAME_WEIGHT):
        raise source_changed()
    return table


class _Halves(NamedTuple):
    """Points in ascending order: the bin that each is from, its share of it, and its mean values less the bin's."""

    places: Array
    owners: Array
    shares: Array
    shifts: Array

    def of(self, bins: Sums) -> Sums:
        weight = self.shares * bins.weight[self.owners]
        linear = self.shares[:, None] * bins.linear[self.owners]
        squares = self.shares[:, None] * bins.squares[self.owners]
        if squares.size:  # both halves keep the same variance about their own means
            squares = squares + 2 * linear * self.shifts
        return Sums(weight, linear + weight[:, None] * self.shifts, squares)


def _halves(bins: Array, plain: Sums, offsets: Array) -> _Halves:
    """Each bin's rows, half at a standard deviation below their mean x and half above, on the bin's own line.

    `offsets` has Σ w·d, Σ w·d² and each Σ w·d·v, for d a row's place within its bin.
    """
    means = offsets / plain.weight[:, None]
    centre = means[:, 0]
    mean_square = means[:, 1]
    variance = mean_square - centre**2
    covariances = means[:, 2:] - centre[:, None] * plain.linear / plain.weight[:, None]
    is_split = variance > _NO_VARIANCE * mean_square
    deviation = np.sqrt(np.where(is_split, variance, 1.0))

    # Every bin has a lower point, and one that is split has an upper point too.
    owners = np.concatenate([np.arange(len(bins)), np.flatnonzero(is_split)])
    sides = np.concatenate([np.where(is_split, -1.0, 0.0), np.ones(is_split.sum())])
    places = bins[owners] + centre[owners] + sides * deviation[owners]
    order = np.argsort(places)
    owners = owners[order]
    sides = sides[order]
    shifts = (sides / deviation[owners])[:, None] * covariances[owners]
    return _Halves(places=places[order], owners=owners, shares=np.where(sides == 0, 1.0, 0.5), shifts=shifts)


def warn_if_swamped(name: str, cells: Cells, bandwidth: float) -> None:
    """The rule of thumb follows the standard deviation, which one wild value can make wider than all the rest."""
    shares = np.cumsum(cells.sums.weight) / cells.sums.weight.sum()
    low, high = cells.x[np.searchsorted(shares, [0.025, 0.975])]
    if high - low < _SWAMPED * bandwidth and (low < high or cells.width):
        warn(
            f"A few extreme values of {name!r} set the default bandwidth, {bandwidth:.4g}, which is far wider than the "
            "middle 95% of the data. Filter them, take logs, or give bandwidth=."
        )
