"""The wild bootstrap's t statistics as functions of the null, which give its p-value and its confidence interval."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from polars_econ.diagnostics.cluster_weights import SUPPORTS
from polars_econ.expr.tree import Array

# Of the sample's |t|. A draw of equal weights gives that back, but for rounding. Were it not counted, three clusters
# could give a p-value of zero.
TIE = 1 - 1e-9
_LEVEL_ROUNDING = 1e-12  # 1 − level is not exact
#: Distances from the estimate, in standard errors, at which a null is tried.
_GRID = np.concatenate([np.arange(1, 81) / 10, np.geomspace(8.5, 1e5, 60)])
_BISECTIONS = 40


class Resampling(NamedTuple):
    """The options of `wild_bootstrap`."""

    reps: int
    weights: str
    seed: int | None
    level: float
    by: str | None

    def enumerates(self, clusters: int) -> bool:
        """Whether there are no more distinct draws than `reps`. The logarithm spares an enormous power."""
        values = len(SUPPORTS[self.weights])
        return clusters * math.log2(values) < 64 and values**clusters <= self.reps

    def count(self, clusters: int) -> int:
        return len(SUPPORTS[self.weights]) ** clusters if self.enumerates(clusters) else self.reps

    def title(self, clusters: int) -> str:
        count = f"all {self.count(clusters):,}" if self.enumerates(clusters) else f"{self.reps:,}"
        return f"Wild cluster bootstrap ({count} {self.weights.title()} draws, {clusters:,} clusters)"

    def details(self, clusters: int) -> dict[str, Any]:
        return {
            "level": self.level,
            "reps": self.count(clusters),
            "weights": self.weights,
            "enumerated": self.enumerates(clusters),
            "clusters": clusters,
        }


class Draws(NamedTuple):
    """Each draw's statistic is (n₀ + t·n₁)/√(q₀ + 2t·q₁ + t²·q₂), under the null at which the sample's is t."""

    n0: Array
    n1: Array
    q0: Array
    q1: Array
    q2: Array

    def p_value(self, t: float) -> float:
        """The share of draws whose statistic is at least as large as the sample's, in absolute value."""
        numerator = self.n0 + t * self.n1
        variance = self.q0 + t * (2 * self.q1 + t * self.q2)
        return float(np.mean(numerator**2 >= (TIE * t) ** 2 * variance))


def critical_value(
    p_value: Callable[[float], float], sign: int, level: float, *, grid: Array = _GRID, bisections: int = _BISECTIONS
) -> float:
    """The largest |t| on one side that is not rejected."""

    def accepts(distance: float) -> bool:
        return p_value(sign * distance) > 1 - level + _LEVEL_ROUNDING

    furthest = next((i for i in reversed(range(len(grid))) if accepts(grid[i])), None)
    if furthest == len(grid) - 1:
        return math.inf
    low, high = (0.0, grid[0]) if furthest is None else grid[furthest : furthest + 2]
    for _ in range(bisections):
        middle = (low + high) / 2
        if accepts(middle):
            low = middle
        else:
            high = middle
    return float(low)
