"""Kernel densities and regressions in two or three variables, with product kernels.

Bins fine enough for several variables would be nearly as many as the rows. So each point has its own exact sums.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product as grid_of
from typing import Any

import numpy as np

from polars_econ.aggregate.arrays import DataFrame, frame_of
from polars_econ.aggregate.totals import pair_sums, symmetric, totals
from polars_econ.errors import EconError, listing, whole_number
from polars_econ.estimators.smoothing.kernels import DENSITY_TAIL, with_intervals
from polars_econ.expr.kernels import SHAPES
from polars_econ.expr.tree import ONE, Array, Expr, dot, max_of, min_of, product, sum_of
from polars_econ.formula.coding import Column
from polars_econ.formula.columns import Columns
from polars_econ.numerics.smoothing import KERNELS
from polars_econ.plan.tables import Source
from polars_econ.sample.options import Options
from polars_econ.sample.sample import Sample
from polars_econ.sample.selection import SampleBuilder

MAX_VARIABLES = 3
_MAX_POINTS = 2500
_SUMS_A_SCAN = 500  # each is a column of a batch of rows while it is summed
_EMPTY = 1e-140  # a window's share of the weight: with less, the squares of its kernels underflow
_COLLAPSED = 1e-10  # the least eigenvalue of a window's Gram matrix, once that has a unit diagonal
_NO_FREEDOM = 1e-6  # a window's effective number of observations, less its parameters


@dataclass(frozen=True, eq=False)
class _Windows:
    """The sample, and the points with their kernels."""

    sample: Sample
    variables: Sequence[Column]
    kernel: str
    bandwidths: Array
    points: Array

    def offsets(self, point: Array) -> list[Expr]:
        """u = (x − a)/h, for each variable."""
        by_variable = zip(self.variables, point.tolist(), self.bandwidths.tolist(), strict=True)
        return [(x.expr - centre) * (1 / bandwidth) for x, centre, bandwidth in by_variable]

    def height(self, point: Array) -> Expr:
        return product(map(SHAPES[self.kernel], self.offsets(point)))

    def totals(self, by_point: Sequence[Sequence[Expr]]) -> Array:
        """A row for each point's aggregates."""
        flat = [aggregate for aggregates in by_point for aggregate in aggregates]
        scans = (flat[start : start + _SUMS_A_SCAN] for start in range(0, len(flat), _SUMS_A_SCAN))
        values = np.concatenate([totals(self.sample.table, scan) for scan in scans])
        if not np.isfinite(values).all():
            raise EconError("The values are too large to square in floating point. Rescale them.")
        return values.reshape(len(by_point), -1)

    def frame(self, estimates: dict[str, Array]) -> DataFrame:
        names = [x.name for x in self.variables]
        by_name = zip(names, self.bandwidths, strict=True)
        results = estimates | {f"bandwidth_{name}": np.full(len(self.points), width) for name, width in by_name}
        if taken := [name for name in names if name in results]:
            raise EconError(f"The column {taken[0]!r} has the name of a result column. Rename it.")
        return frame_of(dict(zip(names, self.points.T, strict=True)) | results)


def _windows(
    builder: SampleBuilder, variables: Sequence[Column], kernel: str, bandwidths: Array | None, points: Any, tail: float
) -> _Windows:
    """Evenly spaced points run on for `tail` bandwidths beyond the data."""
    wanted = _read_points(points, [x.name for x in variables])
    sample = builder.survey()
    weight = sample.weight
    (total_weight,) = sample.sums(weight)
    ranges = [[min_of(x.expr), max_of(x.expr), sum_of(weight * x.expr)] for x in variables]
    low, high, summed = totals(sample.table, [each for three in ranges for each in three]).reshape(-1, 3).T
    if bandwidths is None:
        if constant := [x.name for x, width in zip(variables, high - low, strict=True) if not width]:
            raise EconError(f"{listing(constant)} is constant, so no bandwidth follows from it. Give bandwidth=.")
        centred = [x.expr - float(mean) for x, mean in zip(variables, summed / total_weight, strict=True)]
        squares = sample.sums(*(weight * column * column for column in centred))
        deviations = np.sqrt(squares / total_weight * sample.nobs / (sample.nobs - 1))
        if not (np.isfinite(deviations) & (deviations > 0)).all():
            raise EconError("The values are too large or small to square in floating point. Rescale them.")
        bandwidths = 1.06 * deviations * sample.nobs ** (-1 / (4 + len(variables)))
    if isinstance(wanted, int):
        axes = np.linspace(low - tail * bandwidths, high + tail * bandwidths, wanted)
        wanted = np.array(list(grid_of(*axes.T)))
    return _Windows(sample, variables, kernel, bandwidths, wanted)


def _read_points(points: Any, names: Sequence[str]) -> int | Array:
    """How many to space evenly along each axis, or a row for each point."""
    size = len(names)
    too_many = EconError(f"In several variables, points can be at most {_MAX_POINTS:,}. Interpolate between fewer.")
    if isinstance(points, int | np.integer):
        if points > _MAX_POINTS:
            raise too_many
        return max(round(whole_number("points", points, 2) ** (1 / size)), 2)
    if isinstance(points, DataFrame) and set(names) <= set(points.columns):
        points = points.select(names)
    elif isinstance(points, DataFrame):
        raise EconError(f"A frame of points needs the columns {listing(names)}.")
    try:
        values = np.asarray(points, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.shape[1:] != (size,) or not len(values) or not np.isfinite(values).all():
        raise EconError(f"points= takes a count, or a list of points, each with a finite value of {listing(names)}.")
    if len(values) > _MAX_POINTS:
        raise too_many
    return values


def product_kde(
    source: Source,
    variables: Sequence[Column],
    options: Options,
    *,
    kernel: str,
    bandwidths: Array | None,
    points: Any,
    level: float,
) -> DataFrame:
    builder = SampleBuilder(Columns(source), options, dict(variables))
    windows = _windows(builder, variables, kernel, bandwidths, points, tail=min(KERNELS[kernel].reach, DENSITY_TAIL))
    sample = windows.sample
    squared_weight = sample.weight * sample.precision
    total_weight, total_squared = sample.sums(sample.weight, squared_weight)
    heights = map(windows.height, windows.points)
    by_point = [
        [sum_of(sample.weight * k), sum_of(squared_weight * k), sum_of(squared_weight * k * k)] for k in heights
    ]
    mass, linear, squares = windows.totals(by_point).T
    mean = mass / total_weight
    variance = np.maximum(squares - mean * (2 * linear - mean * total_squared), 0) / total_weight**2
    errors = np.where((mean > _EMPTY) & (sample.nobs > 1), np.sqrt(variance), np.nan)
    volume = math.prod(windows.bandwidths)
    return windows.frame(with_intervals("density", mean / volume, errors / volume, level, floor=0.0))


def product_kernreg(
    source: Source,
    outcome: Column,
    variables: Sequence[Column],
    options: Options,
    *,
    kernel: str,
    bandwidths: Array | None,
    degree: int,
    points: Any,
    level: float,
) -> DataFrame:
    """One pass fits each point's mean or plane, and another sums its squared scores."""
    builder = SampleBuilder(Columns(source), options, dict([outcome, *variables]))
    windows = _windows(builder, variables, kernel, bandwidths, points, tail=0.0)
    sample = windows.sample
    total_weight, total_outcome = sample.sums(sample.weight, sample.weight * outcome.expr)
    centre = float(total_outcome / total_weight)
    y = outcome.expr - centre
    heights = [windows.height(point) for point in windows.points]
    terms = [[ONE, *windows.offsets(point)] if degree else [ONE] for point in windows.points]
    size = len(terms[0])

    normal_equations = [
        [*(sum_of(sample.weight * k * y * term) for term in row), *pair_sums(row, sample.weight * k)]
        for k, row in zip(heights, terms, strict=True)
    ]
    moments, triangles = np.hsplit(windows.totals(normal_equations), [size])
    grams = symmetric(triangles, size)
    mass = grams[:, 0, 0]
    inverses, has_fit = _inverses(grams, has_data=mass > _EMPTY * total_weight)
    coefs = np.einsum("pij,pj->pi", inverses, moments)

    def squared_scores(k: Expr, row: Sequence[Expr], inverse: Array, coef: Array) -> list[Expr]:
        score = k * dot(row, inverse[0]) * (y - dot(row, coef))
        return [sum_of(sample.weight * sample.precision * (each * each)) for each in (score, k)]

    variance, squared_mass = windows.totals(list(map(squared_scores, heights, terms, inverses, coefs))).T
    effective_nobs = mass**2 / np.where(has_fit, squared_mass, np.nan)
    df = effective_nobs - size
    errors = np.sqrt(variance * effective_nobs / np.where(df > _NO_FREEDOM, df, np.nan))
    return windows.frame(with_intervals("fit", np.where(has_fit, coefs[:, 0] + centre, np.nan), errors, level))


def _inverses(grams: Array, has_data: Array) -> tuple[Array, Array]:
    """Each window's inverse Gram matrix, or zeros if its rows do not span the terms, and whether they do."""
    lengths = np.sqrt(np.einsum("pii->pi", grams))
    lengths = np.where(has_data[:, None] & (lengths > 0), lengths, 1.0)
    scales = lengths[:, :, None] * lengths[:, None, :]
    has_fit = has_data & (np.linalg.eigvalsh(grams / scales)[:, 0] > _COLLAPSED)
    inverses = np.zeros(grams.shape)
    inverses[has_fit] = np.linalg.inv((grams / scales)[has_fit]) / scales[has_fit]
    return inverses, has_fit
