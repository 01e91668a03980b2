"""Kernel smoothing of a bounded table of cells, each of which sums the rows at or near one value of x."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polars_econ.expr.tree import Array

_BLOCK = 500_000  # pairs of a point and a cell held at once
_BLOCK_POINTS = 256
_EDGE = 1e-9  # of a window's reach: cells this far beyond it are looked at, in case rounding put them there
_COLLAPSED = 1e-10  # a window's variance of u, against its squared mean: with less it has one value of x
_NO_FREEDOM = 1e-6  # a window's effective number of observations, less its parameters
_ALONE = 1e-8  # one less an observation's leverage: with less, it has no neighbour


class Kernel(NamedTuple):
    """`shape` integrates to one, and is zero beyond ±`reach`. Past ±`bulk` it is nothing beside its peak."""

    shape: Callable[[Array], Array]
    reach: float = 1.0
    bulk: float = 1.0
    #: How many bins a bandwidth is cut into. A kernel with a jump needs more.
    bins: int = 32


KERNELS = {
    "gaussian": Kernel(lambda u: np.exp(-0.5 * u * u) / math.sqrt(2 * math.pi), reach=26.0, bulk=8.0, bins=16),
    "uniform": Kernel(lambda u: np.full(u.shape, 0.5), bins=128),
    "triangle": Kernel(lambda u: 1 - np.abs(u)),
    "epanechnikov": Kernel(lambda u: 3 / 4 * (1 - u * u)),
    "quartic": Kernel(lambda u: 15 / 16 * (1 - u * u) ** 2),
    "triweight": Kernel(lambda u: 35 / 32 * (1 - u * u) ** 3),
    "cosine": Kernel(lambda u: math.pi / 4 * np.sin(math.pi / 2 * (1 - np.abs(u)))),
}


class Sums(NamedTuple):
    """Σ w, Σ w·v and Σ w·v² in each cell; v has a column for each variable. The squares may be left out."""

    weight: Array
    linear: Array
    squares: Array


class Window(NamedTuple):
    """Some of the points against the cells within their reach: u = (cell − point)/bandwidth and its kernel weight."""

    points: Array
    cells: slice
    u: Array
    kernel: Array


class LocalWeights(NamedTuple):
    """A weighted fit at each point of a window. A cell's Σ w·v enters its level and its slope in u by these."""

    level: Array
    slope: Array
    #: What a unit of weight at the point itself would add to its level, for each unit of v; NaN with no fit.
    leverage: Array

    def applied(self, linear: Array) -> Array:
        return np.where(np.isnan(self.leverage)[:, None], np.nan, self.level @ linear)


class LocalFits(NamedTuple):
    """`values` has a row for each point and a column for each variable. `leverage` is as in `LocalWeights`."""

    values: Array
    leverage: Array


@dataclass(frozen=True)
class Smoother:
    """`x` is in ascending order. `degree` is 0 for local means, and 1 for local lines."""

    x: Array
    sums: Sums
    kernel: Kernel
    bandwidth: float
    degree: int = 0

    def windows(self, points: Array, reach: float | None = None) -> Iterator[Window]:
        """The points in blocks of neighbours, each with the cells within `reach` bandwidths of any of them."""
        reach = reach or self.kernel.reach
        margin = self.bandwidth * reach * (1 + _EDGE)
        order = np.argsort(points)
        first = np.searchsorted(self.x, points[order] - margin)
        last = np.searchsorted(self.x, points[order] + margin, side="right")
        start = 0
        while start < len(points):
            widths = last[start : start + _BLOCK_POINTS] - first[start]
            pairs = widths * np.arange(1, len(widths) + 1)
            stop = start + max(int(np.searchsorted(pairs, _BLOCK)), 1)
            chosen = order[start:stop]
            cells = slice(first[start], last[stop - 1])
            u = (self.x[cells] - points[chosen, None]) / self.bandwidth
            kernel = self.kernel.shape(np.clip(u, -reach, reach)) * (np.abs(u) <= reach)
            yield Window(chosen, cells, u, kernel)
            start = stop

    def _local_weights(self, window: Window, *, at_cells: bool = False) -> LocalWeights:
        """With `at_cells`, a point whose window has one value of x gets that value's mean in place of no line."""
        weight = self.sums.weight[window.cells]
        mass = window.kernel @ weight
        inverse_mass = 1 / np.where(mass > 0, mass, np.nan)
        to_mean = window.kernel * inverse_mass[:, None]
        mean_leverage = self.kernel.shape(np.zeros(1)) * inverse_mass
        if not self.degree:
            return LocalWeights(level=to_mean, slope=np.zeros((len(mass), 1)), leverage=mean_leverage)

        centre = (to_mean * window.u) @ weight
        offset = window.u - centre[:, None]
        variance = (to_mean * offset * offset) @ weight
        has_line = variance > _COLLAPSED * (centre**2 + _COLLAPSED)
        inverse_variance = 1 / np.where(has_line, variance, np.inf if at_cells else np.nan)
        slope = to_mean * offset * inverse_variance[:, None]
        return LocalWeights(
            level=to_mean - centre[:, None] * slope,
            slope=slope,
            leverage=mean_leverage * (1 + centre**2 * inverse_variance),
        )

    def fit(self, points: Array) -> Array:
        """One row a point and one column a variable; NaN where the window has too little data."""
        values = np.empty((len(points), self.sums.linear.shape[1]))
        for window in self.windows(points):
            values[window.points] = self._local_weights(window).applied(self.sums.linear[window.cells])
        return values

    def fit_near_cells(self, points: Array) -> LocalFits:
        """The fits at points that have data close by. Far cells are skipped."""
        values = np.empty((len(points), self.sums.linear.shape[1]))
        leverage = np.empty(len(points))
        for window in self.windows(points, self.kernel.bulk):
            local = self._local_weights(window, at_cells=True)
            values[window.points] = local.applied(self.sums.linear[window.cells])
            leverage[window.points] = local.leverage
        return LocalFits(values, leverage)

    def fit_errors(self, points: Array, squared: Sums) -> Array:
        """Sandwich errors of the first variable's fit. `squared` has the sums with w² in place of w."""
        errors = np.empty(len(points))
        for window in self.windows(points):
            cells = window.cells
            local = self._local_weights(window)
            linear = self.sums.linear[cells, 0]
            line = (local.level @ linear)[:, None] + window.u * (local.slope * linear).sum(axis=1, keepdims=True)
            ssr = squared.squares[cells, 0] - line * (2 * squared.linear[cells, 0] - line * squared.weight[cells])
            variance = (local.level**2 * np.maximum(ssr, 0)).sum(axis=1)
            errors[window.points] = np.sqrt(self._small_sample_factor(window, squared) * variance)
        return errors

    def _small_sample_factor(self, window: Window, squared: Sums) -> Array:
        """n/(n − k), for the effective number of observations n in each point's window."""
        mass = window.kernel @ self.sums.weight[window.cells]
        with np.errstate(divide="ignore", invalid="ignore"):
            effective_nobs = mass**2 / (window.kernel**2 @ squared.weight[window.cells])
        df = effective_nobs - self.degree - 1
        return effective_nobs / np.where(df > _NO_FREEDOM, df, np.nan)

    def density(self, points: Array, squared_weight: Array) -> tuple[Array, Array]:
        """The density, and its standard error as a weighted mean of kernels."""
        total_weight = self.sums.weight.sum()
        means = np.empty(len(points))
        errors = np.empty(len(points))
        for window in self.windows(points):
            mean = window.kernel @ self.sums.weight[window.cells] / total_weight
            inside = squared_weight[window.cells]
            outside = max(squared_weight.sum() - inside.sum(), 0)
            variance = (window.kernel - mean[:, None]) ** 2 @ inside + mean**2 * outside
            means[window.points] = mean
            errors[window.points] = np.sqrt(variance) / total_weight
        return means / self.bandwidth, errors / self.bandwidth

    def coarsened(self) -> Smoother:
        """The same smoother on bins no finer than its bandwidth needs."""
        bins = np.floor((self.x - self.x[0]) * (self.kernel.bins / self.bandwidth))
        starts = np.flatnonzero(np.diff(bins, prepend=-1))
        sums = Sums(*(np.add.reduceat(values, starts) for values in self.sums))
        x = self.x[0] + np.add.reduceat((self.x - self.x[0]) * self.sums.weight, starts) / sums.weight
        return Smoother(x, sums, self.kernel, self.bandwidth, self.degree)

    def left_out_error(self, unit_weight: Array, exact: bool) -> float:
        """Σ w·(v − its fit without that observation)². One with no neighbour is predicted by zero.

        `unit_weight` is the weight of one observation in each cell.
        """
        smoother = self if exact else self.coarsened()
        values, leverage = smoother.fit_near_cells(smoother.x)
        fit = values[:, 0]
        if not exact:
            fit = np.interp(self.x, smoother.x, fit)
            leverage = np.interp(self.x, smoother.x, leverage)
        linear = self.sums.linear[:, 0]
        squares = self.sums.squares[:, 0]
        mean = linear / self.sums.weight
        ssr = np.maximum(squares - linear * mean, 0) + self.sums.weight * (mean - fit) ** 2
        # Leaving an observation out divides its residual by one less its leverage.
        shrinkage = 1 - leverage * unit_weight
        return float(np.where(shrinkage > _ALONE, ssr / np.maximum(shrinkage, _ALONE) ** 2, squares).sum())
