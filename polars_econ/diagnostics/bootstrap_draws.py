"""The wild bootstrap's t statistics as functions of the null, which give its p-value and its confidence interval."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from polars_econ.expr.tree import Array

# Of the sample's |t|. A draw of equal weights gives that back, but for rounding. Were it not counted, three clusters
# could give a p-value of zero.
_TIE = 1 - 1e-9
_LEVEL_ROUNDING = 1e-12  # 1 − level is not exact
#: Distances from the estimate, in standard errors, at which a null is tried.
_GRID = np.concatenate([np.arange(1, 81) / 10, np.geomspace(8.5, 1e5, 60)])
_BISECTIONS = 40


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
        return float(np.mean(numerator**2 >= (_TIE * t) ** 2 * variance))

    def critical_value(self, sign: int, level: float) -> float:
        """The largest |t| on one side that is not rejected."""

        def accepts(distance: float) -> bool:
            return self.p_value(sign * distance) > 1 - level + _LEVEL_ROUNDING

        accepted = [i for i, distance in enumerate(_GRID) if accepts(distance)]
        if accepted and accepted[-1] == len(_GRID) - 1:
            return math.inf
        low, high = _GRID[accepted[-1] : accepted[-1] + 2] if accepted else (0.0, _GRID[0])
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            if accepts(middle):
                low = middle
            else:
                high = middle
        return float(low)
