"""Choosing a penalty by its error out of fold. A fold's training sums are the whole sample's less its own."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polars_econ.errors import EconError
from polars_econ.estimators.penalised.moments import Moments
from polars_econ.expr.tree import Array

_CANDIDATES = 100
_LARGEST_RIDGE = 1e3
_SMALLEST_RIDGE = 1e-5
# The smallest lasso penalty, as a share of the one that sets every slope to zero.
_SMALLEST_LASSO = 1e-4
_SMALLEST_LASSO_IF_WIDE = 1e-2  # with no more observations than regressors
_SLIGHT_SHRINKAGE = 1e-3  # the share of a slope that a ridge penalty of this size takes


class CrossValidation(NamedTuple):
    """For each penalty, largest first: the mean squared error out of fold, and its standard error."""

    penalties: Array
    errors: Array
    std_errors: Array

    @property
    def best(self) -> int:
        return int(self.errors.argmin())

    @property
    def penalty_1se(self) -> float:
        """The largest penalty whose error is within one standard error of the least."""
        is_close = self.errors <= self.errors[self.best] + self.std_errors[self.best]
        return float(self.penalties[is_close][0])


def candidate_penalties(whole: Moments, l1_ratio: float, nobs: int) -> Array:
    if l1_ratio == 0:
        return np.geomspace(_LARGEST_RIDGE, _SMALLEST_RIDGE, _CANDIDATES)
    cross = whole.standardised().cross
    largest = float(np.abs(cross).max()) or 1.0
    smallest = largest * (_SMALLEST_LASSO if nobs > len(cross) else _SMALLEST_LASSO_IF_WIDE)
    penalties = np.geomspace(largest / l1_ratio, smallest, _CANDIDATES)
    if smallest * (1 - l1_ratio) <= _SLIGHT_SHRINKAGE:
        return penalties
    # The lasso's part is in the outcome's units and the ridge's part has none, so it needs its own range.
    return np.append(penalties, np.geomspace(smallest, _SMALLEST_RIDGE, _CANDIDATES + 1)[1:])


def cross_validate(whole: Moments, folds: Sequence[Moments], penalties: Array, l1_ratio: float) -> CrossValidation:
    folds = [fold for fold in folds if fold.weight > 0]
    if len(folds) < 2:
        raise EconError("Every row fell in one fold. Try another seed=, or give penalty=.")
    weights = [fold.weight for fold in folds]
    errors = np.array([fold.ssr(whole.without(fold).solve(penalties, l1_ratio)) / fold.weight for fold in folds])
    mean = np.average(errors, axis=0, weights=weights)
    variance = np.average((errors - mean) ** 2, axis=0, weights=weights)
    return CrossValidation(penalties, mean, np.sqrt(variance / (len(folds) - 1)))
