"""Rows summed by their value of x, or by narrow bins of it: the bounded table that kernel estimators smooth."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polars_econ.algebra.expr import ONE, Array, Expr, call, max_of, min_of, sum_of, where
from polars_econ.algebra.smoothing import Sums
from polars_econ.design.coding import Column
from polars_econ.design.sample import Sample, Screen
from polars_econ.engines.arrays import tabulated
from polars_econ.engines.session import collect
from polars_econ.engines.totals import source_changed, sums, totals
from polars_econ.errors import EconError

#: Samples with no more rows than this are not binned.
EXACT_ROWS = 5_000
MAX_CELLS = 250_000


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
    found = totals(
        screen.rows, [min_of(kept), max_of(kept), sum_of(weighted), sum_of(weighted * kept), *screen.tally()]
    )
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
    """In the order of `x`, each cell's weighted mean. `width` is that of the bins, or zero if there are none."""

    x: Array
    width: float
    sums: Sums
    #: The sums with each observation's weight squared.
    squared: Sums
    keys: tuple[Expr, ...]
    levels: list[Array]

    def per_row(self, values: Array) -> list[Expr]:
        """For each column of `values`, which has a row for each cell, the entry of a row's own cell."""
        return tabulated(self.keys, self.levels, list(values.T))


def too_many_cells() -> EconError:
    return EconError(f"The bandwidth is so small that the data fill over {MAX_CELLS:,} bins. Widen it.")


def summed(sample: Sample, x: Expr, values: Sequence[Expr], width: float, origin: float, *,
           squares: bool = True) -> Cells:  # fmt: skip
    """One scan. A small sample is summed by value, and a large one in bins of `width` that start from `origin`."""
    weight, precision = sample.weight, sample.precision
    if sample.row_count <= EXACT_ROWS:
        width, keys, place = 0.0, (x,) if precision is ONE or precision is x else (x, precision), min_of(x)
    else:
        keys, place = (call("floor", (x - origin) * (1 / width)),), sum_of(weight * (x - origin)) / sum_of(weight)
    terms = [ONE, *values, *(value * value for value in values if squares)]
    factors = [weight, weight * precision if squares else weight]
    wanted = [place, *(sum_of(factor * term) for factor in factors for term in terms), *keys]
    frame = collect(sample.table.group(*keys), wanted, MAX_CELLS + 1)
    if frame.height > MAX_CELLS:
        raise too_many_cells()
    found = frame.to_numpy()
    found = found[np.argsort(found[:, 0])]
    if not np.isfinite(found).all():
        raise EconError("The values are too large to square in floating point. Rescale them.")
    if not math.isclose(found[:, 1].sum(), sample.sums(weight)[0], rel_tol=1e-9):
        raise source_changed()
    plain, squared = (
        Sums(block[:, 0], block[:, 1 : 1 + len(values)], block[:, 1 + len(values) :])
        for block in np.split(found[:, 1 : -len(keys)], 2, axis=1)
    )
    return Cells(found[:, 0] + origin * bool(width), width, plain, squared, keys, list(found[:, -len(keys) :].T))
