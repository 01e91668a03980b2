"""The Gaussian kernel density of a regression's residuals, from one scan.

Each residual is shared between the two nearest knots of a fine grid, and the rest is done on the sums by knot.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from polars_econ.aggregate.arrays import tabulated
from polars_econ.engines.session import collect
from polars_econ.estimators.robust.regressors import Regressors
from polars_econ.estimators.smoothing.cells import MAX_CELLS, too_many_cells
from polars_econ.expr.tree import Array, Expr, call
from polars_econ.numerics.smoothing import KERNELS, Smoother, Sums, Window

_KERNEL = KERNELS["gaussian"]


class ResidualDensity:
    """Its arrays have a row for each knot."""

    def __init__(self, regressors: Regressors, theta: Array, bandwidth: float) -> None:
        self.bandwidth = bandwidth
        place = regressors.residual(theta) * (_KERNEL.bins / bandwidth)
        self._bin = call("floor", place)
        #: The share of a row that goes to its bin's upper knot.
        self._share = place - self._bin
        self._bins, whole, upper = self._sums_by_bin(regressors)

        knots, knot_of_edge = np.unique([self._bins, self._bins + 1], return_inverse=True)
        self._lower_knot, self._upper_knot = knot_of_edge.reshape(2, -1)
        moments = np.zeros((len(knots), len(theta)))
        np.add.at(moments, self._lower_knot, whole - upper)
        np.add.at(moments, self._upper_knot, upper)

        #: The weight, which is the sum of the intercept.
        self.mass = moments[:, 0]
        #: The other regressors' means over the sample, and their sums about those.
        self.means = moments[:, 1:].sum(axis=0) / self.mass.sum()
        self.centred = moments[:, 1:] - np.outer(self.mass, self.means)
        self._smoother = Smoother(knots / _KERNEL.bins, Sums(self.mass, self.centred, self.centred), _KERNEL, 1.0)
        #: The density f but for a factor, the score ψ = −f′/f, and ψ′.
        self.height, self.score, self.bend = self._smooth()

    def _sums_by_bin(self, regressors: Regressors) -> tuple[Array, Array, Array]:
        """The bins, the regressors' weighted sums in each, and the part of those that goes to the upper knot."""
        weight = regressors.sample.weight
        wanted = [self._bin, *regressors.moments(weight), *regressors.moments(weight * self._share)]
        by_bin = collect(regressors.table.group(self._bin), wanted, MAX_CELLS + 1).to_numpy()
        if len(by_bin) > MAX_CELLS:
            raise too_many_cells()
        whole, upper = np.split(by_bin[:, 1:], 2, axis=1)
        return by_bin[:, 0], whole / regressors.scales, upper / regressors.scales

    def _smooth(self) -> tuple[Array, Array, Array]:
        height, score, bend = np.empty((3, len(self.mass)))
        for at, near, u, kernel in self._windows():
            mass = self.mass[near]
            height[at] = kernel @ mass
            score[at] = -(kernel * u) @ mass / (height[at] * self.bandwidth)
            bend[at] = (kernel * (1 - u * u)) @ mass / (height[at] * self.bandwidth**2) + score[at] ** 2
        return height, score, bend

    def _windows(self) -> Iterator[Window]:
        return self._smoother.windows(self._smoother.x, _KERNEL.bulk)

    def mean(self, values: Array) -> float:
        return float(self.mass @ values / self.mass.sum())

    @property
    def bend_from_others(self) -> Array:
        """ψ′ less the part from an observation's own kernel, which moves with it and so gives no curvature."""
        return self.bend - _KERNEL.shape(np.zeros(1)) / (self.height * self.bandwidth**2)

    def feedback(self) -> tuple[Array, Array]:
        """What an observation at each knot adds to Σ ψ·x through the density itself, and the slope of that."""
        value, slope = np.empty((2, *self.centred.shape))
        shares = self.centred / self.height[:, None]
        h = self.bandwidth
        for at, near, u, kernel in self._windows():
            value[at] = (kernel * (u / h - self.score[near])) @ shares[near]
            slope[at] = -(kernel * ((1 - u * u) / h**2 + u * self.score[near] / h)) @ shares[near]
        return value, slope

    def per_row(self, values: Array) -> list[Expr]:
        """Each column of `values`, which has a row for each knot, interpolated at a row's residual."""
        at_lower = values[self._lower_knot]
        rises = values[self._upper_knot] - at_lower
        looked_up = tabulated([self._bin], [self._bins], [*at_lower.T, *rises.T])
        size = values.shape[1]
        return [lower + rise * self._share for lower, rise in zip(looked_up[:size], looked_up[size:], strict=True)]
