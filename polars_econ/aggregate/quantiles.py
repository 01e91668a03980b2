"""Exact quantiles in bounded memory, by histograms that close in on each one."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polars_econ.aggregate.arrays import tabulated
from polars_econ.aggregate.totals import source_changed, totals
from polars_econ.engines.session import collect, session
from polars_econ.expr.tree import (
    ONE,
    Array,
    Expr,
    any_of,
    as_float,
    bin_of,
    call,
    count,
    max_of,
    min_of,
    sum_of,
    total,
    where,
)
from polars_econ.plan.tables import Checked, SameColumns, Table

_BINS = 800  # few enough for every engine to sum in place
_LAST_ROWS = 10_000  # an interval with no more rows than this gets a bin for each value
_FEW_INTERVALS = 8  # are told apart by comparisons; more are looked up, and share a bounded number of bins
_SHARED_INTERVALS = 4  # many intervals get as many bins together as this many could get alone


class _Interval(NamedTuple):
    """The rows with values from `low` to `high`. `below` is the weight of those before them."""

    low: float
    high: float
    below: float
    rows: float


class _Histogram(NamedTuple):
    """Each bin's least and greatest value, weight and rows, in rising order."""

    low: Array
    high: Array
    weight: Array
    rows: Array

    def within(self, interval: _Interval) -> _Histogram:
        """The bins of an interval, whose rows an earlier scan has counted."""
        inside = (self.low >= interval.low) & (self.low <= interval.high)
        if self.rows[inside].sum() != interval.rows:
            raise source_changed()
        return _Histogram(*(column[inside] for column in self))

    def bin_reaching(self, rank: float, below: float) -> _Interval:
        """The bin in which the weight reaches `rank`, given the weight `below` the first."""
        reached = below + np.cumsum(self.weight)
        i = min(int(np.searchsorted(reached, rank)), len(reached) - 1)
        return _Interval(
            low=float(self.low[i]),
            high=float(self.high[i]),
            below=float(reached[i - 1]) if i else below,
            rows=float(self.rows[i]),
        )


def quantiles(
    table: Table,
    value: Expr,
    shares: Sequence[float],
    nobs: float,
    repeats: Expr = ONE,
    near: tuple[float, float] | None = None,
) -> Array:
    """Quantiles of `nobs` observations, interpolated as in NumPy and R. A row stands for `repeats` of them."""
    places = (nobs - 1) * np.asarray(shares, dtype=float)
    ranks = np.concatenate([np.floor(places), np.ceil(places)]) + 1
    lower, upper = np.split(order_statistics(table, value, ranks.tolist(), repeats, near), 2)
    return lower + (places - np.floor(places)) * (upper - lower)


def order_statistics(
    table: Table, value: Expr, ranks: Sequence[float], weight: Expr = ONE, near: tuple[float, float] | None = None
) -> Array:
    """For each rank, the least value at which the weight of the rows up to it reaches that rank.

    `value` must be finite on every row. `near` is a range that probably holds the answers, which saves scans.
    """
    with session(table.source):
        first = _first_histogram(table, value, weight, near)
        intervals = [first.bin_reaching(rank, below=0.0) for rank in ranks]
        while unsettled := sorted({interval for interval in intervals if interval.low < interval.high}):
            finer = _finer_histogram(table, value, weight, unsettled)
            intervals = [
                finer.within(interval).bin_reaching(rank, interval.below) if interval in unsettled else interval
                for interval, rank in zip(intervals, ranks, strict=True)
            ]
    return np.array([interval.low for interval in intervals])


def _first_histogram(table: Table, value: Expr, weight: Expr, near: tuple[float, float] | None) -> _Histogram:
    if _known_rows(table) <= _LAST_ROWS:
        return _histogram(table, value, weight, keys=[value])
    if near is None or not near[0] < near[1]:
        one_bin = totals(table, _bin_aggregates(value, weight))
        return _Histogram(*one_bin[:, None])
    place = _bin(value, _Interval(*near, below=0.0, rows=math.inf))
    return _histogram(table, value, weight, keys=[place])


def _finer_histogram(table: Table, value: Expr, weight: Expr, intervals: Sequence[_Interval]) -> _Histogram:
    """Cut each of the intervals, which are disjoint and in order, into bins, in one scan."""
    if len(intervals) > _FEW_INTERVALS:
        return _histogram_of_many(table, value, weight, intervals)
    first, *later = intervals
    place = _bin(value, first)
    for interval in later:
        place = where(value >= interval.low, _bin(value, interval), place)
    which_interval = total(where(value >= interval.low, 1.0, 0.0) for interval in later)
    inside = any_of((value >= interval.low) & (value <= interval.high) for interval in intervals)
    # With their number known, an engine need not partition the whole table to group these few rows.
    rows = Checked(table.filter(inside), round(sum(interval.rows for interval in intervals)), ())
    return _histogram(rows, value, weight, keys=[which_interval, place])


def _histogram_of_many(table: Table, value: Expr, weight: Expr, intervals: Sequence[_Interval]) -> _Histogram:
    lows, highs, _, counts = np.array(intervals).T
    most_bins = _SHARED_INTERVALS * _LAST_ROWS
    bins_each = max(most_bins // len(intervals), 2)
    which_interval = bin_of(value, highs[:-1])
    low, width = tabulated([which_interval], [np.arange(len(intervals))], [lows, highs - lows])
    rows = Checked(table.filter((value >= low) & (value <= float(highs[-1]))), round(counts.sum()), ())
    if counts.sum() <= most_bins:
        return _histogram(rows, value, weight, keys=[value])
    place = call("floor", (value - low) / width * float(bins_each))
    place = call("least", call("greatest", place, 0.0), float(bins_each))
    return _histogram(rows, value, weight, keys=[as_float(which_interval) * (bins_each + 1.0) + place])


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
    place = call("floor", (value - interval.low) / (interval.high - interval.low) * float(_BINS))
    # One bin for each tail, so that the key is seen to have few values on the whole table.
    return call("least", call("greatest", place, -1.0), _BINS + 1.0)


def _bin_aggregates(value: Expr, weight: Expr) -> list[Expr]:
    """The fields of a `_Histogram`."""
    return [min_of(value), max_of(value), sum_of(weight), count()]


def _histogram(table: Table, value: Expr, weight: Expr, keys: Sequence[Expr]) -> _Histogram:
    grouped = table.group(*(key for key in keys if key.op != "lit"))
    bins = _Histogram(*collect(grouped, _bin_aggregates(value, weight)).to_numpy().T)
    order = np.argsort(bins.low)
    return _Histogram(*(column[order] for column in bins))
