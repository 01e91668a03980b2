"""Kernel smoothing of a bounded table of cells, each of which sums the rows at or near one value of x."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polars_econ.expr.tree import Array

_BLOCK = 500_000  # pairs of a point and a cell held at once
_COLLAPSED = 1e-10


class Kernel(NamedTuple):
    """`shape` integrates to one, and is zero beyond ±`reach`. Past ±`bulk` it is nothing beside its peak."""

    shape: Callable[[Array], Array]
    reach: float = 1.0
    bulk: float = 1.0
    #: How many bins a bandwidth is cut into. A kernel with a jump needs more.
    bins: int = 32


KERNELS = {
    "gaussian": Kernel(lambda u: np.exp(-0.5 * u * u) / math.sqrt(2 * math.pi), 26.0, 8.0, 16),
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


class Local(NamedTuple):
    """A weighted fit at each point of a window. A cell's Σ w·v enters its level and its slope in u by these."""

    level: Array
    slope: Array
    #: What a unit of weight at the point itself would add to its level, for each unit of v; NaN with no fit.
    own: Array

    def applied(self, linear: Array) -> Array:
        return np.where(np.isnan(self.own)[:, None], np.nan, self.level @ linear)


@dataclass(frozen=True)
class Smoother:
    """`x` is in ascending order. `degree` is 0 for local means, and 1 for local lines."""

    x: Array
    sums: Sums
    kernel: Kernel
    bandwidth: float
    degree: int = 0

    def windows(self, points: Array, reach: float | None = None) -> Iterator[Window]:
        reach = reach or self.kernel.reach
        order, margin = np.argsort(points), self.bandwidth * reach * (1 + 1e-9)
        first = np.searchsorted(self.x, points[order] - margin)
        last = np.searchsorted(self.x, points[order] + margin, side="right")
        start = 0
        while start < len(points):
            widths = last[start : start + 256] - first[start]
            stop = start + max(int(np.searchsorted(widths * np.arange(1, len(widths) + 1), _BLOCK)), 1)
            chosen, cells = order[start:stop], slice(first[start], last[stop - 1])
            u = (self.x[cells] - points[chosen, None]) / self.bandwidth
            yield Window(chosen, cells, u, self.kernel.shape(np.clip(u, -reach, reach)) * (np.abs(u) <= reach))
            start = stop

    def _local(self, window: Window, at_cells: bool = False) -> Local:
        """With `at_cells`, a point whose window has one value of x gets that value's mean in place of no line."""
        weight, kernel = self.sums.weight[window.cells], window.kernel
        mass = kernel @ weight
        share = 1 / np.where(mass > 0, mass, np.nan)
        level, peak = kernel * share[:, None], self.kernel.shape(np.zeros(1))
        if not self.degree:
            return Local(level, np.zeros((len(mass), 1)), peak * share)
        centre = (level * window.u) @ weight
        offset = window.u - centre[:, None]
        spread = (level * offset * offset) @ weight
        inverse = 1 / np.where(spread > _COLLAPSED * (centre**2 + _COLLAPSED), spread, np.inf if at_cells else np.nan)
        slope = level * offset * inverse[:, None]
        return Local(level - centre[:, None] * slope, slope, peak * share * (1 + centre**2 * inverse))

    def fit(self, points: Array) -> Array:
        """One row a point and one column a variable; NaN where the window has too little data."""
        found = np.empty((len(points), self.sums.linear.shape[1]))
        for window in self.windows(points):
            found[window.points] = self._local(window).applied(self.sums.linear[window.cells])
        return found

    def fit_near_cells(self, points: Array) -> tuple[Array, Array]:
        """The fits and `Local.own`, at points that have data close by. Far cells are skipped."""
        found, own = np.empty((len(points), self.sums.linear.shape[1])), np.empty(len(points))
        for window in self.windows(points, self.kernel.bulk):
            local = self._local(window, at_cells=True)
            found[window.points] = local.applied(self.sums.linear[window.cells])
            own[window.points] = local.own
        return found, own

    def fit_errors(self, points: Array, squared: Sums) -> Array:
        """Sandwich errors of the first variable's fit. `squared` has the sums with w² in place of w."""
        found = np.empty(len(points))
        for window in self.windows(points):
            local, cells = self._local(window), window.cells
            linear = self.sums.linear[cells, 0]
            line = (local.level @ linear)[:, None] + window.u * (local.slope * linear).sum(axis=1, keepdims=True)
            residuals = squared.squares[cells, 0] - line * (2 * squared.linear[cells, 0] - line * squared.weight[cells])
            with np.errstate(divide="ignore", invalid="ignore"):
                size = (window.kernel @ self.sums.weight[cells]) ** 2 / (window.kernel**2 @ squared.weight[cells])
            free = size - self.degree - 1
            factor = size / np.where(free > 1e-6, free, np.nan)
            found[window.points] = np.sqrt(factor * (local.level**2 * np.maximum(residuals, 0)).sum(axis=1))
        return found

    def density(self, points: Array, squared_weight: Array) -> tuple[Array, Array]:
        """The density, and its standard error as a weighted mean of kernels."""
        whole, found, errors = self.sums.weight.sum(), np.empty(len(points)), np.empty(len(points))
        for window in self.windows(points):
            mean = window.kernel @ self.sums.weight[window.cells] / whole
            inside = squared_weight[window.cells]
            outside = max(squared_weight.sum() - inside.sum(), 0)
            variance = (window.kernel - mean[:, None]) ** 2 @ inside + mean**2 * outside
            found[window.points], errors[window.points] = mean, np.sqrt(variance) / whole
        return found / self.bandwidth, errors / self.bandwidth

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
        fit, own = smoother.fit_near_cells(smoother.x)
        fit = fit[:, 0]
        if not exact:
            fit, own = np.interp(self.x, smoother.x, fit), np.interp(self.x, smoother.x, own)
        weight, linear, squares = self.sums.weight, self.sums.linear[:, 0], self.sums.squares[:, 0]
        mean, rest = linear / weight, 1 - own * unit_weight
        errors = np.maximum(squares - linear * mean, 0) + weight * (mean - fit) ** 2
        return float(np.where(rest > 1e-8, errors / np.maximum(rest, 1e-8) ** 2, squares).sum())
