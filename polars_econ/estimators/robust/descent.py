"""Newton's method for a convex loss of the residuals.

Steps are judged by slopes alone: in the loss itself one gross outlier would hide every change.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polars_econ.aggregate.totals import sums
from polars_econ.estimators.robust.regressors import Regressors
from polars_econ.expr.tree import Array, Expr
from polars_econ.numerics.newton import Ending, Iterate, Refusal, Status, iterate

_OVERSHOOT = 0.2  # of the slope at a step's start: how steeply the loss may rise at its end
_LENGTHS = 0.4 ** np.arange(10)  # tried in one scan
_MAX_LENGTH_SCANS = 6

#: From the residual, the first and second derivatives of a row's loss in it.
Derivatives = Callable[[Expr], tuple[Expr, Expr]]


def descend(
    regressors: Regressors, loss: Derivatives, theta: Array, *, tolerance: float, max_trials: int
) -> Ending[Descent]:
    """Until a step is no longer than `tolerance`, in the outcome's units."""
    return iterate(Descent.at(regressors, loss, theta, tolerance), max_trials=max_trials)


@dataclass(frozen=True, eq=False)
class Descent(Iterate):
    regressors: Regressors
    loss: Derivatives
    tolerance: float
    theta: Array
    #: The loss's gradient, with its sign turned.
    pull: Array
    step: Array

    @staticmethod
    def at(regressors: Regressors, loss: Derivatives, theta: Array, tolerance: float) -> Descent:
        here = regressors.loss_sums(*loss(regressors.residual(theta)))
        return Descent(regressors, loss, tolerance, theta, here.pull, here.newton_step())

    @property
    def best(self) -> Array:
        """θ, with the last step if that is short enough to need no trial."""
        return self.theta + self.step if self.verdict() else self.theta

    def verdict(self) -> Status | None:
        return Status.CONVERGED if np.linalg.norm(self.step) <= self.tolerance else None

    def try_step(self, length: float, refusals: int) -> Descent | Refusal:
        there = Descent.at(self.regressors, self.loss, self.theta + length * self.step, self.tolerance)
        if refusals or there.pull @ self.step >= -_OVERSHOOT * (self.pull @ self.step):
            return there
        return Refusal(self._best_length())

    def _best_length(self) -> float | None:
        """Where the loss stops falling along a step that went too far."""
        residual = self.regressors.residual(self.theta)
        change = self.regressors.index(self.step)
        lengths = _LENGTHS
        for _ in range(_MAX_LENGTH_SCANS):
            falls = sums(
                self.regressors.table, [self.loss(residual - length * change)[0] * change for length in lengths]
            )
            if falls[-1] >= 0:
                known = np.isfinite(falls)
                return float(np.interp(0.0, [*falls[known], self.pull @ self.step], [*lengths[known], 0.0]))
            lengths = lengths * _LENGTHS[-1]
        return None
