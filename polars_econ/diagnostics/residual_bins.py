"""Residuals against fitted values, counted on a grid in the engine."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polars_econ.aggregate.totals import totals
from polars_econ.engines.session import collect, session
from polars_econ.expr.tree import Array, Expr, call, is_finite, max_of, min_of, sum_of
from polars_econ.sample.sample import Sample

FITTED_BINS = 40
RESIDUAL_BINS = 400
_NO_RANGE = 1e-12  # of the largest value


class ResidualBins(NamedTuple):
    fitted_edges: Array
    residual_edges: Array
    #: Observations by fitted bin and residual bin.
    counts: Array
    #: The mean residual by fitted bin: NaN where that is empty.
    means: Array
    #: Of all the residuals.
    mean: float
    deviation: float


def bin_residuals(sample: Sample, fitted: Expr, residual: Expr) -> ResidualBins:
    repeats = sample.repeats
    with session(sample.source):
        extremes = [min_of(fitted), max_of(fitted), min_of(residual), max_of(residual)]
        least_fitted, most_fitted, least_residual, most_residual, summed, squares = totals(
            sample.table, [*extremes, sum_of(repeats * residual), sum_of(repeats * residual**2.0)]
        )
        fitted_edges, fitted_bin = _grid(fitted, least_fitted, most_fitted, FITTED_BINS)
        residual_edges, residual_bin = _grid(residual, least_residual, most_residual, RESIDUAL_BINS)
        cell = call("int", fitted_bin * RESIDUAL_BINS + residual_bin)
        by_cell = sample.table.filter(is_finite(residual)).group(cell)
        frame = collect(by_cell, [cell, sum_of(repeats), sum_of(repeats * residual)])
    cells, cell_counts, cell_sums = (column.to_numpy() for column in frame.iter_columns())
    counts = _on_grid(cells, cell_counts)
    mean = summed / sample.nobs
    return ResidualBins(
        fitted_edges=fitted_edges,
        residual_edges=residual_edges,
        counts=counts,
        means=_on_grid(cells, cell_sums).sum(axis=1) / np.where(counts.any(axis=1), counts.sum(axis=1), np.nan),
        mean=mean,
        deviation=max(squares / sample.nobs - mean**2, 0) ** 0.5,
    )


def _grid(value: Expr, low: float, high: float, bins: int) -> tuple[Array, Expr]:
    """The edges of equal bins, and each row's bin. A constant gets a range around it."""
    if high - low <= _NO_RANGE * abs(high):
        low -= 0.5 + abs(low) / 100
        high += 0.5 + abs(high) / 100
    number = call("floor", (value - low) * (bins / (high - low)))
    return np.linspace(low, high, bins + 1), call("greatest", call("least", number, bins - 1.0), 0.0)


def _on_grid(cells: Array, values: Array) -> Array:
    return np.bincount(cells, values, FITTED_BINS * RESIDUAL_BINS).reshape(FITTED_BINS, RESIDUAL_BINS)
