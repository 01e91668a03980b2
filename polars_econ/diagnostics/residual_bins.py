"""Residuals against fitted values, counted on a grid in the engine."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polars_econ.aggregate.totals import totals
from polars_econ.engines.session import collect, session
from polars_econ.expr.tree import Array, Expr, call, is_finite, max_of, min_of, sum_of
from polars_econ.sample.selection import Sample

FITTED_BINS, RESIDUAL_BINS = 40, 400


class ResidualBins(NamedTuple):
    fitted_edges: Array
    residual_edges: Array
    #: Observations by fitted bin and residual bin, and the mean residual by fitted bin (NaN where it is empty).
    counts: Array
    means: Array
    mean: float
    deviation: float


def bin_residuals(sample: Sample, fitted: Expr, residual: Expr) -> ResidualBins:
    repeats = sample.repeats
    with session(sample.source):
        extremes = [extreme(value) for value in (fitted, residual) for extreme in (min_of, max_of)]
        *bounds, first, second = totals(sample.table, [*extremes, *(sum_of(repeats * residual**p) for p in (1.0, 2.0))])
        across, column = _grid(fitted, bounds[0], bounds[1], FITTED_BINS)
        up, row = _grid(residual, bounds[2], bounds[3], RESIDUAL_BINS)
        cell = call("int", column * RESIDUAL_BINS + row)
        cells = collect(
            sample.table.filter(is_finite(residual)).group(cell), [cell, sum_of(repeats), sum_of(repeats * residual)]
        )
    place, size = cells.to_series().to_numpy(), FITTED_BINS * RESIDUAL_BINS
    counts, sums = (np.bincount(place, cells.to_series(j).to_numpy(), size).reshape(FITTED_BINS, -1) for j in (1, 2))
    means = sums.sum(axis=1) / np.where(counts.any(axis=1), counts.sum(axis=1), np.nan)
    mean = first / sample.nobs
    return ResidualBins(across, up, counts, means, mean, max(second / sample.nobs - mean**2, 0) ** 0.5)


def _grid(value: Expr, low: float, high: float, bins: int) -> tuple[Array, Expr]:
    if high - low <= 1e-12 * abs(high):
        low, high = low - 0.5 - abs(low) / 100, high + 0.5 + abs(high) / 100
    number = call("floor", (value - low) * (bins / (high - low)))
    return np.linspace(low, high, bins + 1), call("greatest", call("least", number, bins - 1.0), 0.0)
