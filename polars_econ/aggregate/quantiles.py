"""Exact quantiles in bounded memory, by histograms that close in on each one."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polars_econ.aggregate.totals import source_changed, totals
from polars_econ.engines.session import collect, session
from polars_econ.expr.tree import ONE, Array, Expr, any_of, call, count, max_of, min_of, sum_of, total, where
from polars_econ.plan.tables import Checked, SameColumns, Table

_BINS = 800  # few enough for every engine to sum in place
_LAST_ROWS = 10_000  # an interval with no more rows than this gets a bin for each value


class _Interval(NamedTuple):
    """The rows with values from `low` to `high`. `below` is the weight of those before them."""

    low: float
    high: float
    below: float
    rows: float


def quantiles(table: Table, value: Expr, shares: Sequence[float], nobs: float, repeats: Expr = ONE,
              near: tuple[float, float] | None = None) -> Array:  # fmt: skip
    """Quantiles of `nobs` observations, interpolated as in NumPy and R. A row stands for `repeats` of them."""
    places = (nobs - 1) * np.asarray(shares, dtype=float)
    ranks = np.concatenate([np.floor(places), np.ceil(places)]) + 1
    lower, upper = np.split(order_statistics(table, value, ranks.tolist(), repeats, near), 2)
    return lower + (places - np.floor(places)) * (upper - lower)


def order_statistics(table: Table, value: Expr, ranks: Sequence[float], weight: Expr = ONE,
                     near: tuple[float, float] | None = None) -> Array:  # fmt: skip
    """For each rank, the least value at which the weight of the rows up to it reaches that rank.

    `value` must be finite on every row. `near` is a range that probably holds the answers, which saves scans.
    """
    with session(table.source):
        first = _first_histogram(table, value, weight, near)
        found = [_narrowed(first, 0.0, rank) for rank in ranks]
        while unsettled := sorted({interval for interval in found if interval.low < interval.high}):
            inside = [(value >= interval.low) & (value <= interval.high) for interval in unsettled]
            key = _bin(value, unsettled[0])
            for interval in unsettled[1:]:
                key = where(value >= interval.low, _bin(value, interval), key)
            which = total(where(value >= interval.low, 1.0, 0.0) for interval in unsettled[1:])
            bins = _histogram(table.filter(any_of(inside)), value, weight, which, key)
            for i, (interval, rank) in enumerate(zip(found, ranks, strict=True)):
                if interval in unsettled:
                    own = bins[(bins[:, 0] >= interval.low) & (bins[:, 0] <= interval.high)]
                    if own[:, 3].sum() != interval.rows:
                        raise source_changed()
                    found[i] = _narrowed(own, interval.below, rank)
    return np.array([interval.low for interval in found])


def _first_histogram(table: Table, value: Expr, weight: Expr, near: tuple[float, float] | None) -> Array:
    if _known_rows(table) <= _LAST_ROWS:
        return _histogram(table, value, weight, value)
    if near is None or not near[0] < near[1]:
        return totals(table, [min_of(value), max_of(value), sum_of(weight), count()])[None]
    place = _bin(value, _Interval(*near, 0.0, math.inf))
    return _histogram(table, value, weight, call("least", call("greatest", place, -1.0), _BINS + 1.0))


def _known_rows(table: Table) -> float:
    """The most rows that the table can have, where an earlier scan has counted them."""
    while isinstance(table, SameColumns):
        if isinstance(table, Checked):
            return table.rows
        table = table.child
    return math.inf


def _bin(value: Expr, interval: _Interval) -> Expr:
    """A key that never falls as the value rises, and that parts the interval's ends."""
    if interval.rows <= _LAST_ROWS:
        return value
    return call("floor", (value - interval.low) / (interval.high - interval.low) * float(_BINS))


def _histogram(table: Table, value: Expr, weight: Expr, *keys: Expr) -> Array:
    """Each bin's least and greatest value, weight and rows, in order."""
    grouped = table.group(*(key for key in keys if key.op != "lit"))
    bins = collect(grouped, [min_of(value), max_of(value), sum_of(weight), count()]).to_numpy()
    return bins[np.argsort(bins[:, 0])]


def _narrowed(bins: Array, below: float, rank: float) -> _Interval:
    reached = below + np.cumsum(bins[:, 2])
    i = min(int(np.searchsorted(reached, rank)), len(bins) - 1)
    low, high, _, rows = bins[i].tolist()
    return _Interval(low, high, float(reached[i - 1]) if i else below, rows)
