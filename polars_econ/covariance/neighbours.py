"""Sums over the pairs of points on the globe that lie within a cutoff of each other.

Points are unit vectors, and space is cut into cubes as wide as the cutoff's chord, so neighbours lie in the same cube
or in adjacent ones. Neither the date line nor a pole is special. Each point is copied into half of the cubes around
it, and a join on the cube then meets every pair once.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from polars_econ.aggregate.arrays import frame_of
from polars_econ.aggregate.totals import totals
from polars_econ.errors import EconError
from polars_econ.expr.tree import (
    ZERO,
    Expr,
    call,
    col,
    count,
    count_if,
    is_null,
    min_of,
    sqrt,
    sum_of,
    total,
    where,
)
from polars_econ.plan.tables import Join, Table, Values, other

EARTH_RADIUS_KM = 6371.0

_MAX_PAIRS = 2e10  # of points in the same or adjacent cubes
#: Along one axis. Three such places make one 64-bit number, and the least width is then about 12 metres.
_CUBES = 2**20
#: Relative to the cutoff: a pair that is this little beyond it is at it, but for rounding.
_DISTANCE_ROUNDING = 1e-10
_SERIES_UP_TO = 0.2


class NeighbourSums(NamedTuple):
    """A row for each point. Σ `own`·`around`′, plus its transpose, is Σ weight·s·s′ over all ordered pairs."""

    table: Table
    own: list[Expr]
    around: list[Expr]
    points: int


def neighbour_sums(
    points: Table,
    *,
    latitude: Expr,
    longitude: Expr,
    columns: Sequence[Expr],
    cutoff_km: float,
    kernel: Callable[[Expr], Expr],
) -> NeighbourSums:
    """`points` has one row for each value of its keys. The `kernel` weighs a pair by its distance over the cutoff."""
    position = _unit_vector(latitude, longitude)
    reach = _chord(cutoff_km) * (1 + _DISTANCE_ROUNDING)
    copies = _copies_in_adjacent_cubes(points, position, reach, carried=[*points.keys, *position, *columns])

    squared_chord = total((axis - other(axis)) ** 2.0 for axis in position)
    originals = copies.table.filter(copies.is_original)
    pairs = Join(originals, copies.table, (copies.cube,), (copies.cube,)).filter(squared_chord <= reach**2)
    distance = 2 * EARTH_RADIUS_KM * _arcsine(0.5 * sqrt(squared_chord), at_most=0.5 * reach)
    # Two points of one cube meet in both orders, and a point meets itself.
    weight = kernel(distance / cutoff_km) * where(other(copies.is_original), 0.5, 1.0)

    own = [min_of(column) for column in columns]  # the same in all of a point's pairs
    around = [sum_of(weight * other(column)) for column in columns]
    table = pairs.group(copies.cube, *points.keys).stage(*own, *around)
    return NeighbourSums(table, own, around, copies.points)


def _unit_vector(latitude: Expr, longitude: Expr) -> list[Expr]:
    north = latitude * (math.pi / 180)
    east = longitude * (math.pi / 180)
    from_axis = call("cos", north)
    return [from_axis * call("cos", east), from_axis * call("sin", east), call("sin", north)]


def _chord(distance_km: float) -> float:
    """The straight line between two unit vectors that are this far apart along the surface."""
    return 2 * math.sin(min(distance_km / EARTH_RADIUS_KM, math.pi) / 2)


def _arcsine(x: Expr, at_most: float) -> Expr:
    """Exact to rounding from 0 to `at_most`: the angle is halved until a few terms of the series are enough."""
    if at_most > _SERIES_UP_TO:
        cosine = sqrt(call("greatest", 1.0 - x * x, 0.0))
        return 2.0 * _arcsine(x / sqrt(2.0 + 2.0 * cosine), math.sin(math.asin(min(at_most, 1.0)) / 2))
    terms = math.ceil(math.log(sys.float_info.epsilon) / (2 * math.log(at_most)))
    series = ZERO
    for n in reversed(range(terms)):
        series = series * (x * x) + math.comb(2 * n, n) / (4**n * (2 * n + 1))
    return x * series


class _Copies(NamedTuple):
    table: Table
    cube: Expr
    is_original: Expr
    points: int


def _copies_in_adjacent_cubes(points: Table, position: Sequence[Expr], reach: float, carried: list[Expr]) -> _Copies:
    """Each point in its own cube, and in those of the 13 adjacent ones with higher numbers that hold a point."""
    width = max(reach, 2 / _CUBES)
    base = 2 * _CUBES  # so that a step past the last cube of an axis reaches no other
    places = [call("int", call("floor", (axis + 1.0) / width)) for axis in position]
    home = (places[0] * base + places[1]) * base + places[2]
    located = points.stage(home, *carried)

    steps = np.array([(x * base + y) * base + z for x, y, z in product((-1, 0, 1), repeat=3)], dtype=np.int64)
    step = col("step to a cube")
    adjacent = Values(frame_of({"step": steps[steps >= 0]}), exprs=(step,))
    cube = home + other(step)
    is_original = other(step).eq(0)
    residents = located.group(home).stage(count()).lookup(count(), at=[cube])
    copies = Join(located, adjacent).filter(~is_null(residents)).stage(cube, is_original, residents, *carried)

    point_count, pairs = totals(copies, [count_if(is_original), sum_of(residents)])
    if pairs > _MAX_PAIRS:
        raise EconError(
            f"With this cutoff, {pairs:.2g} pairs of locations are near enough to be compared; the limit is "
            f"{_MAX_PAIRS:.0g}. Round the coordinates, to a hundredth of the cutoff or so, or use a shorter cutoff."
        )
    return _Copies(copies, cube, is_original, int(point_count))
