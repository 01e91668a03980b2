"""Kernel densities and kernel regression."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from polars_econ.aggregate.arrays import DataFrame, frame_of
from polars_econ.errors import EconError, warn, whole_number
from polars_econ.estimators.smoothing.cells import Cells, Spread, sum_cells, survey, warn_if_swamped
from polars_econ.expr.tree import Array, Expr
from polars_econ.formula.coding import Column
from polars_econ.formula.columns import Columns
from polars_econ.formula.language import Formula
from polars_econ.numerics.smoothing import Kernel, Smoother
from polars_econ.plan.tables import Source
from polars_econ.sample.options import Options
from polars_econ.sample.sample import Sample
from polars_econ.sample.selection import SampleBuilder

_MAX_POINTS = 1_000_000
DENSITY_TAIL = 3  # bandwidths beyond the data, for a density's evenly spaced points
_CV_NARROWEST = 1 / 16  # of the rule of thumb
_CV_WIDEST = 32.0
_CV_TIED = 1e-12  # of the least error
_CV_PRECISION = 2e-3  # in the logarithm of the bandwidth
_CV_GRID = 19
_CV_EXACT_CELLS = 1000
_CV_BINS = 8  # in the narrowest bandwidth tried


class Smoothing(NamedTuple):
    """`bandwidth` is a number, "cv", or None for the rule of thumb."""

    kernel: Kernel
    bandwidth: float | str | None = None
    degree: int = 0

    def first_bandwidth(self, name: str, spread: Spread, nobs: int) -> float:
        """The one that was given, or else the rule of thumb, which cross-validation starts from."""
        return self.bandwidth if isinstance(self.bandwidth, float) else spread.rule_of_thumb(name, nobs)


def read_points(points: Any) -> int | Array:
    """A count of evenly spaced points, or their values."""
    if isinstance(points, int | np.integer):
        if points > _MAX_POINTS:
            raise EconError(f"points can be at most {_MAX_POINTS:,}; got {points:,}. Interpolate between fewer.")
        return whole_number("points", points, 2)
    try:
        values = np.asarray(points, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise EconError(f"points= takes a count, or a list of finite numbers such as [0.5]; got {points!r}.")
    return values


@dataclass(frozen=True, eq=False)
class Curve:
    """A kernel regression of an outcome less `centre`."""

    name: str
    spread: Spread
    cells: Cells
    smoother: Smoother
    centre: float

    def frame(self, points: int | Array, level: float) -> DataFrame:
        at = np.linspace(self.spread.low, self.spread.high, points) if isinstance(points, int) else points
        fit = self.smoother.fit(at)[:, 0] + self.centre
        errors = self.smoother.fit_errors(at, self.cells.squared)
        estimates = with_intervals("fit", fit, errors, level)
        return _frame(self.name, at, estimates, bandwidth=self.smoother.bandwidth, bin_width=self.cells.width)


def with_intervals(
    name: str, values: Array, errors: Array, level: float, *, floor: float = -math.inf
) -> dict[str, Array]:
    margin = NormalDist().inv_cdf(0.5 + level / 2) * errors
    return {
        name: values,
        "std_error": errors,
        "conf_low": np.maximum(values - margin, floor),
        "conf_high": values + margin,
    }


def _frame(name: str, points: Array, estimates: dict[str, Array], *, bandwidth: float, bin_width: float) -> DataFrame:
    columns = {**estimates, "bandwidth": np.full(len(points), bandwidth), "bin_width": np.full(len(points), bin_width)}
    if name in columns:
        raise EconError(f"The column {name!r} has the name of a result column. Rename it.")
    return frame_of({name: points} | columns)


def kde(source: Source, x: Column, options: Options, how: Smoothing, points: int | Array, level: float) -> DataFrame:
    sample, spread = survey(SampleBuilder(Columns(source), options, {x.name: x.expr}), x)
    bandwidth = float(how.bandwidth or spread.rule_of_thumb(x.name, sample.nobs))
    cells = sum_cells(sample, x.expr, [], width=bandwidth / how.kernel.bins, origin=spread.low)
    if how.bandwidth is None:
        warn_if_swamped(x.name, cells, bandwidth)
    tail = bandwidth * min(how.kernel.reach, DENSITY_TAIL)
    at = np.linspace(spread.low - tail, spread.high + tail, points) if isinstance(points, int) else points
    density, errors = Smoother(cells.x, cells.sums, how.kernel, bandwidth).density(at, cells.squared.weight)
    errors = np.where((density > 0) & (sample.nobs > 1), errors, np.nan)
    estimates = with_intervals("density", density, errors, level, floor=0.0)
    return _frame(x.name, at, estimates, bandwidth=bandwidth, bin_width=cells.width)


def kernreg(
    source: Source, outcome: Column, x: Column, options: Options, how: Smoothing, points: int | Array, level: float
) -> DataFrame:
    sample, spread = survey(SampleBuilder(Columns(source), options, {outcome.name: outcome.expr, x.name: x.expr}), x)
    return regress(sample, x, spread, outcome.expr, how).frame(points, level)


def smoothed_variables(formula: Formula, most: int) -> list[Column]:
    rule = f"kernreg() smooths on one to {most} numeric regressors, as in 'y ~ x + z'"
    factors = [factor.preferring_number() for term in formula.terms for factor in term]
    variables = [Column(f.name, f.value) for f in factors if f.key is None and f.value is not None]
    if not 1 <= len(factors) == len(variables) == len(formula.terms) <= most:
        raise EconError(f"{rule}; got {formula.text!r}. For further regressors, use partial_linear().")
    if bases := [factor.value_name for factor in factors if factor.basis]:
        raise EconError(f"{rule}, and finds the curve's shape itself. Write {bases[0]} alone.")
    if formula.effects or formula.endogenous or not formula.intercept:
        raise EconError(f"{rule}, with no effects, instruments or '0 +'; got {formula.text!r}.")
    return variables


def regress(sample: Sample, x: Column, spread: Spread, outcome: Expr, how: Smoothing) -> Curve:
    """The kernel regression of `outcome` on x, from one scan."""
    weight, linear = sample.sums(sample.weight, sample.weight * outcome)
    centre = float(linear / weight)
    bandwidth = how.first_bandwidth(x.name, spread, sample.nobs)
    width = bandwidth * _CV_NARROWEST / _CV_BINS if how.bandwidth == "cv" else bandwidth / how.kernel.bins
    cells = sum_cells(sample, x.expr, [outcome - centre], width=width, origin=spread.low)
    if how.bandwidth is None:
        warn_if_swamped(x.name, cells, bandwidth)
    smoother = Smoother(cells.x, cells.sums, how.kernel, bandwidth, how.degree)
    if how.bandwidth == "cv":
        smoother = _cross_validated(smoother, cells.squared.weight / cells.sums.weight)
    return Curve(x.name, spread, cells, smoother, centre)


def _cross_validated(rough: Smoother, unit_weight: Array) -> Smoother:
    """The smoother with the least leave-one-out error: the best of a grid, and then refined between its neighbours."""
    from scipy.optimize import minimize_scalar

    def at(power: float) -> Smoother:
        return replace(rough, bandwidth=rough.bandwidth * math.exp(power))

    def error(power: float) -> float:
        return at(power).left_out_error(unit_weight, exact=len(rough.x) <= _CV_EXACT_CELLS)

    grid = np.linspace(math.log(_CV_NARROWEST), math.log(_CV_WIDEST), _CV_GRID)
    errors = np.array([error(power) for power in grid])
    # Narrow windows on a discrete x all give the same fit at the data, but only the widest reaches between them.
    best = int(np.flatnonzero(errors <= errors.min() * (1 + _CV_TIED))[-1])
    if best in (0, len(grid) - 1):
        end = "widest" if best else "narrowest"
        cause = "the data show little or no curve" if best else "rows may repeat, or the curve be rough"
        warn(f"Cross-validation chose the {end} bandwidth tried, {at(grid[best]).bandwidth:.4g}: {cause}.")
        return at(grid[best])
    neighbours = (grid[best - 1], grid[best + 1])
    refined = minimize_scalar(error, bounds=neighbours, options={"xatol": _CV_PRECISION}, method="bounded")
    return at(refined.x if refined.fun < errors[best] else grid[best])
