"""The kernel density of a regression's residuals, from one scan.

Each residual is shared between the two nearest knots of a fine grid, and the rest is done on the sums by knot.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from polars_econ.aggregate.arrays import tabulated
from polars_econ.engines.session import collect
from polars_econ.estimators.robust.regressors import Regressors
from polars_econ.estimators.smoothing.cells import MAX_CELLS, too_many_cells
from polars_econ.expr.tree import Array, Expr, call
from polars_econ.numerics.smoothing import KERNELS, Kernel, Smoother, Sums, Window

_RAMP = 1.0  # in the log density: the width over which trimming fades a row out
_BISECTIONS = 60


class SmoothKernel(NamedTuple):
    """A kernel with its variance, and its first two derivatives as functions of u and K(u)."""

    kernel: Kernel
    variance: float
    slope: Callable[[Array, Array], Array]
    bend: Callable[[Array, Array], Array]


def _gap(u: Array) -> Array:
    return np.maximum(1 - u * u, 0)


SMOOTH_KERNELS = {
    "gaussian": SmoothKernel(KERNELS["gaussian"], 1.0, slope=lambda u, k: -u * k, bend=lambda u, k: (u * u - 1) * k),
    "quartic": SmoothKernel(
        KERNELS["quartic"],
        1 / 7,
        slope=lambda u, k: -15 / 4 * u * _gap(u),
        # It jumps at ±1, where there are knots: they take the mean of the two sides.
        bend=lambda u, k: 15 / 4 * (3 * u * u - 1) * np.heaviside(1 - np.abs(u), 0.5),
    ),
    "triweight": SmoothKernel(
        KERNELS["triweight"],
        1 / 9,
        slope=lambda u, k: -105 / 16 * u * _gap(u) ** 2,
        bend=lambda u, k: 105 / 16 * (5 * u * u - 1) * _gap(u),
    ),
}


class DensityOptions(NamedTuple):
    smooth: SmoothKernel
    bandwidth: float
    trim: float


def _trimming(height: Array, mass: Array, trim: float) -> tuple[Array, Array]:
    """The share τ of each knot that is kept, and its slope in the log density. `trim` of the mass is left out.

    A sharp cut would make the equations jump, and they might then have no solution.
    """
    if not trim:
        return np.ones(len(mass)), np.zeros(len(mass))
    levels = np.log(height) / _RAMP
    low, high = levels.min() - 1, levels.max()
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        rise = np.clip(levels - middle, 0, 1)
        kept = rise * rise * (3 - 2 * rise)
        if mass @ (1 - kept) < trim * mass.sum():
            low = middle
        else:
            high = middle
    return kept, 6 * rise * (1 - rise) / _RAMP


class ResidualDensity:
    """Its arrays have a row for each knot."""

    def __init__(self, regressors: Regressors, theta: Array, options: DensityOptions) -> None:
        self.options = options
        self.bandwidth = options.bandwidth
        kernel = options.smooth.kernel
        place = regressors.residual(theta) * (kernel.bins / self.bandwidth)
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
        self._smoother = Smoother(knots / kernel.bins, Sums(self.mass, self.centred, self.centred), kernel, 1.0)
        #: The density f but for a factor.
        self.height, score, bend = self._smooth()
        self._kept, fading = _trimming(self.height, self.mass, options.trim)
        #: The trimmed score ψ = −τ·f′/f, and ψ′.
        self.score = self._kept * score
        self.bend = self._kept * bend - fading * score**2
        #: How ψ falls as log f rises, with f′ held fixed.
        self._through_height = (self._kept - fading) * score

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
        smooth = self.options.smooth
        height, score, bend = np.empty((3, len(self.mass)))
        for at, near, u, kernel in self._windows():
            mass = self.mass[near]
            height[at] = kernel @ mass
            score[at] = smooth.slope(u, kernel) @ mass / (height[at] * self.bandwidth)
            bend[at] = -smooth.bend(u, kernel) @ mass / (height[at] * self.bandwidth**2) + score[at] ** 2
        return height, score, bend

    def _windows(self) -> Iterator[Window]:
        return self._smoother.windows(self._smoother.x, self._smoother.kernel.bulk)

    def mean(self, values: Array) -> float:
        return float(self.mass @ values / self.mass.sum())

    @property
    def bend_from_others(self) -> Array:
        """ψ′ less the part from an observation's own kernel, which moves with it and so gives no curvature."""
        smooth = self.options.smooth
        at_peak = smooth.bend(np.zeros(1), smooth.kernel.shape(np.zeros(1)))
        return self.bend + self._kept * at_peak / (self.height * self.bandwidth**2)

    def feedback(self) -> tuple[Array, Array]:
        """What an observation at each knot adds to Σ ψ·x through the density itself, and the slope of that."""
        value, slope = np.empty((2, *self.centred.shape))
        shares = self.centred / self.height[:, None]
        h = self.bandwidth
        smooth = self.options.smooth
        for at, near, u, kernel in self._windows():
            kept = self._kept[near]
            through_height = self._through_height[near]
            kernel_slope = smooth.slope(u, kernel) / h
            value[at] = -(kept * kernel_slope + through_height * kernel) @ shares[near]
            slope[at] = (kept * smooth.bend(u, kernel) / h**2 + through_height * kernel_slope) @ shares[near]
        return value, slope

    def per_row(self, values: Array) -> list[Expr]:
        """Each column of `values`, which has a row for each knot, interpolated at a row's residual."""
        at_lower = values[self._lower_knot]
        rises = values[self._upper_knot] - at_lower
        looked_up = tabulated([self._bin], [self._bins], [*at_lower.T, *rises.T])
        size = values.shape[1]
        return [lower + rise * self._share for lower, rise in zip(looked_up[:size], looked_up[size:], strict=True)]
