"""Autocorrelations of a series. Pairs of rows are matched on periods, within entities; a gap gives no pair."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polars_econ.aggregate.totals import sums
from polars_econ.errors import EconError, whole_number
from polars_econ.expr.tree import Array
from polars_econ.formula.expressions import lag
from polars_econ.sample.lags import SampleLags

MAX_LAGS = 1000
_LAGS_A_SCAN = 8  # each is a join
_CONSTANT = 1e-27  # of N·mean²: squared deviations below this are rounding


class Autocorrelations(NamedTuple):
    """For lags from 1: r = Σ e_t·e_{t−j} / Σ e², and the number of pairs in its numerator."""

    values: Array
    pairs: Array
    nobs: int

    @property
    def coverage(self) -> Array:
        """The pairs as a share of an unbroken series'. The variance of r is in proportion."""
        return self.pairs / (self.nobs - np.arange(1, len(self.pairs) + 1))

    @property
    def box_pierce(self) -> Array:
        """Q = N·Σ r², up to each lag."""
        return self.nobs * np.cumsum(self.values**2 / self.coverage)

    @property
    def ljung_box(self) -> Array:
        """Q = N(N + 2)·Σ r²/pairs, up to each lag."""
        return self.nobs * (self.nobs + 2) * np.cumsum(self.values**2 / self.pairs)


def read_lags(lags: int, nobs: int, most: int = MAX_LAGS) -> range:
    """The distances from 1 to the user's `lags`."""
    lags = whole_number("lags", lags, 1)
    limit = min(most, nobs - 1)
    if lags > limit:
        raise EconError(f"lags can be at most {limit:,} here, with {nobs:,} observations; got {lags:,}.")
    return range(1, lags + 1)


def require_pairs(pairs: Array) -> None:
    """`pairs` counts the rows that are 1, 2, … periods apart."""
    if not pairs.all():
        distance = int(np.argmin(pairs)) + 1
        remedy = "Use fewer lags, or check" if distance > 1 else "Check"
        raise EconError(f"No two rows of an entity are {distance} periods apart. {remedy} entity=, time= and every=.")


def autocorrelations(rows: SampleLags, lags: range, nobs: int) -> Autocorrelations:
    """Of the first of the rows' values, about its mean."""
    value = rows.values[0]
    mean = sums(rows.table, [value])[0] / nobs
    deviation = value - mean
    products = np.zeros(len(lags))
    pairs = np.zeros(len(lags))
    for start in range(0, len(lags), _LAGS_A_SCAN):
        batch = slice(start, start + _LAGS_A_SCAN)
        lagged_products = [deviation * (lag(value, j) - mean) for j in lags[batch]]
        has_pair = [rows.has(j) for j in lags[batch]]
        squares, *by_lag = sums(rows.table, [deviation**2.0, *lagged_products, *has_pair])
        products[batch], pairs[batch] = np.reshape(by_lag, (2, -1))
    require_pairs(pairs)
    if not squares > _CONSTANT * nobs * mean**2:
        raise EconError("The series is constant, so it has no autocorrelations.")
    return Autocorrelations(products / squares, pairs, nobs)
