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
from polars_econ.sample.selection import Sample, Screen

#: Samples with no more rows than this are not binned.
EXACT_ROWS = 5_000
MAX_CELLS = 250_000
_SWAMPED = 0.25  # of a bandwidth: data within so little are hardly told apart
_NO_VARIANCE = 1e-10  # of the mean square of x within its bin: less is rounding


class Spread(NamedTuple):
    """Where the sample's values of x lie."""

    low: float
    high: float
    deviation: float

    def rule_of_thumb(self, name: str, nobs: int) -> float:
        if self.low == self.high:
            raise EconError(f"{name!r} is constant in the sample, so no bandwidth follows from it. Give bandwidth=.")
        return 1.06 * self.deviation * nobs**-0.2


def survey(screen: Screen, x: Column) -> tuple[Sample, Spread]:
    """The sample and the spread of x, in one scan unless x is far from zero."""
    kept, weighted = where(screen.valid, x.expr), where(screen.valid, screen.weight * x.expr)
    found = screen.scan([min_of(kept), max_of(kept), sum_of(weighted), sum_of(weighted * kept)])
    sample, (low, high, linear, squares) = screen.survey(found[4:]), found[:4].tolist()
    weight = sample.sums(sample.weight)[0]
    if not squares < 1e300:
        raise EconError(f"The values of {x.name!r} are too large to square in floating point. Rescale it.")
    if squares - linear / weight * linear < 1e-5 * squares:
        centred = x.expr - linear / weight
        linear, squares = sums(sample.table, [sample.weight * centred, sample.weight * centred * centred])
    variance = max(squares - linear / weight * linear, 0) / weight * sample.nobs / max(sample.nobs - 1, 1)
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


def summed(sample: Sample, x: Expr, values: Sequence[Expr], width: float, origin: float, *,
           squares: bool = True) -> Cells:  # fmt: skip
    """One scan. A small sample is summed by value, and a large one in bins of `width` that start from `origin`."""
    weight, precision = sample.weight, sample.precision
    size = len(values)
    is_binned = sample.row_count > EXACT_ROWS
    within = []
    if is_binned:
        place = (x - origin) * (1 / width)
        keys: tuple[Expr, ...] = (call("floor", place),)
        offset = place - keys[0]
        within = [sum_of(weight * offset * term) for term in (ONE, offset, *values)]
    else:
        keys = (x,) if precision is ONE or precision is x else (x, precision)
    terms = [ONE, *values, *(value * value for value in values if squares)]
    factors = [weight, weight * precision if squares else weight]
    wanted = [*keys, *within, *(sum_of(factor * term) for factor in factors for term in terms)]
    frame = collect(sample.table.group(*keys), wanted, MAX_CELLS + 1)
    if frame.height > MAX_CELLS:
        raise too_many_cells()
    found = frame.to_numpy()
    found = found[np.argsort(found[:, 0])]
    if not np.isfinite(found).all():
        raise EconError("The values are too large to square in floating point. Rescale them.")
    levels, offsets, blocks = np.split(found, np.cumsum([len(keys), len(within)]), axis=1)
    plain, squared = (Sums(b[:, 0], b[:, 1 : 1 + size], b[:, 1 + size :]) for b in np.split(blocks, 2, axis=1))
    if not math.isclose(plain.weight.sum(), sample.sums(weight)[0], rel_tol=1e-9):
        raise source_changed()
    if not is_binned:
        return Cells(levels[:, 0], 0.0, plain, squared, keys, list(levels.T), np.arange(len(levels)))
    halves = _halves(levels[:, 0], plain, offsets)
    points = origin + width * halves.places
    return Cells(points, width, halves.of(plain), halves.of(squared), keys, list(levels.T), halves.owners)


class _Halves(NamedTuple):
    """Points in ascending order: the bin that each is from, its share of it, and its mean values less the bin's."""

    places: Array
    owners: Array
    shares: Array
    shifts: Array

    def of(self, bins: Sums) -> Sums:
        weight = self.shares * bins.weight[self.owners]
        linear, squares = (self.shares[:, None] * part[self.owners] for part in (bins.linear, bins.squares))
        if squares.size:  # both halves keep the same variance about their own means
            squares = squares + 2 * linear * self.shifts
        return Sums(weight, linear + weight[:, None] * self.shifts, squares)


def _halves(bins: Array, plain: Sums, offsets: Array) -> _Halves:
    """Each bin's rows, half at a standard deviation below their mean x and half above, on the bin's own line.

    `offsets` has Σ w·d, Σ w·d² and each Σ w·d·v, for d a row's place within its bin.
    """
    means = offsets / plain.weight[:, None]
    centre, variance = means[:, 0], means[:, 1] - means[:, 0] ** 2
    covariances = means[:, 2:] - centre[:, None] * plain.linear / plain.weight[:, None]
    is_split = variance > _NO_VARIANCE * means[:, 1]
    deviation = np.sqrt(np.where(is_split, variance, 1.0))
    owners = np.concatenate([np.arange(len(bins)), np.flatnonzero(is_split)])
    sides = np.concatenate([np.where(is_split, -1.0, 0.0), np.ones(is_split.sum())])
    places = bins[owners] + centre[owners] + sides * deviation[owners]
    order = np.argsort(places)
    owners, sides = owners[order], sides[order]
    shifts = (sides / deviation[owners])[:, None] * covariances[owners]
    return _Halves(places[order], owners, np.where(sides == 0, 1.0, 0.5), shifts)


def warn_if_swamped(name: str, cells: Cells, bandwidth: float) -> None:
    """The rule of thumb follows the standard deviation, which one wild value can make wider than all the rest."""
    shares = np.cumsum(cells.sums.weight) / cells.sums.weight.sum()
    low, high = cells.x[np.searchsorted(shares, [0.025, 0.975])]
    if high - low < _SWAMPED * bandwidth and (low < high or cells.width):
        warn(
            f"A few extreme values of {name!r} set the default bandwidth, {bandwidth:.4g}, which is far wider than the "
            "middle 95% of the data. Filter them, take logs, or give bandwidth=."
        )
