"""Where a Wald statistic stays below a bound, when the estimate is linear in a parameter."""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np

from polars_econ.expr.tree import Array
from polars_econ.numerics.matrices import whitener


def accepted_set(estimates: Array, covariances: Array, bound: float) -> list[tuple[float, float]]:
    """The intervals of t on which g′V⁻¹g ≤ bound, from a linear g and a quadratic V given at t = −1, 0 and 1.

    Their ends solve det(bound·V − g·g′) = 0, a quadratic eigenvalue problem, so none is missed between grid points.
    """
    from scipy.linalg import eigvals

    scale = whitener(covariances.sum(axis=0))
    estimates = estimates @ scale.T
    below, constant, above = bound * scale @ covariances @ scale.T - estimates[:, :, None] * estimates[:, None, :]
    linear, square = (above - below) / 2, (above + below) / 2 - constant
    zero, one = np.zeros(constant.shape), np.eye(len(constant))
    roots = eigvals(np.block([[zero, one], [-constant, -linear]]), np.block([[one, zero], [zero, square]]))
    ends = sorted({float(root.real) for root in roots if np.isfinite(root) and root.imag == 0})
    intervals: list[tuple[float, float]] = []
    for low, high in pairwise([-math.inf, *ends, math.inf]):
        t = math.tan((math.atan(low) + math.atan(high)) / 2)
        if np.linalg.eigvalsh(constant + t * linear + t * t * square)[0] >= 0:
            start = intervals.pop()[0] if intervals and intervals[-1][1] == low else low
            intervals.append((start, high))
    return intervals
