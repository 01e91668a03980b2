"""Further regressions among a fit's own columns, for tests. Only their covariances need the rows."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from polars_econ.absorb.design import Design
from polars_econ.absorb.space import Space
from polars_econ.covariance.base import Covariance
from polars_econ.covariance.scores import Scores
from polars_econ.covariance.wald import wald_test
from polars_econ.errors import EconError, after_dropping
from polars_econ.estimators.linear.least_squares import LinearModel
from polars_econ.expr.tree import Array
from polars_econ.numerics.inference import Test
from polars_econ.numerics.matrices import left_inverse


@dataclass(frozen=True, eq=False)
class Auxiliary(LinearModel):
    """Least squares on the columns of `matrix`, which are coordinates in the space and need not be terms."""

    matrix: Array = field(kw_only=True)

    @property
    def regressors(self) -> Array:
        return self.matrix

    @property
    def explained(self) -> Array:
        return self.matrix

    @property
    def is_instrumented(self) -> bool:
        return False

    def last(self, count: int) -> Array:
        """The contrasts that pick the last coefficients."""
        return np.eye(len(self.coef))[len(self.coef) - count :]

    def scores_of_last(self, count: int) -> Scores:
        """Scores that give the other coefficients no variance, so that they cannot make a covariance indefinite."""
        tested = self.last(count).T @ self.last(count) @ self.influence
        return replace(self, influence=tested).scores().with_regression(self.scores().regression)

    def test_last(self, count: int, errors: Covariance, name: str, null: str) -> Test:
        return wald_test(name, errors, self.last(count), self.last(count) @ self.coef, null)


def regress(design: Design, space: Space, outcome: Array, regressors: Array) -> Auxiliary:
    """The regressors must have full rank."""
    size = regressors.shape[1]
    if design.sample.nobs <= size + space.first.rank:
        raise EconError(
            f"Too few rows: {design.sample.nobs:,} observations leave no degrees of freedom for a regression on "
            f"{size + space.first.rank:,} terms, instruments and absorbed levels"
            f"{after_dropping(design.sample.dropped)}. Use fewer of them, or more rows."
        )
    influence = left_inverse(regressors)
    coef = influence @ outcome
    if regressors[size:].any():
        residual = outcome - regressors @ coef
    else:  # the regressors span the first directions, so that the residual is exact
        residual = np.where(np.arange(len(outcome)) < size, 0.0, outcome)
    return Auxiliary(design, space, tuple(range(size)), influence, coef, residual, matrix=regressors)
