"""The sums that a penalised regression needs, and the coefficients that follow from them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polars_econ.absorb.design import Design
from polars_econ.absorb.space import check_sizes
from polars_econ.aggregate.products import gram
from polars_econ.expr.tree import ONE, Array, Expr
from polars_econ.formula.coding import Column
from polars_econ.numerics.elastic_net import penalty_path
from polars_econ.sample.folds import Folds

# Each is a column's variance as a share of its mean square.
_LOSES_DIGITS = 1e-5  # below this, the column is centred and summed again
_CONSTANT_AS_SUMMED = 1e-13  # the rounding of one pass of sums
_CONSTANT_ONCE_CENTRED = 1e-27  # the rounding of the values themselves


class Standardised(NamedTuple):
    """X′WX and X′Wy over Σw, with each regressor times its `scale`: one over its deviation, or zero if it has none."""

    gram: Array
    cross: Array
    scale: Array


@dataclass(frozen=True, eq=False)
class Moments:
    """Some rows, as the weighted Gram matrix of a constant, the regressors and the outcome."""

    gram: Array
    has_intercept: bool

    @property
    def weight(self) -> float:
        return self.gram[0, 0]

    @property
    def means(self) -> Array:
        return self.gram[0, 1:] / self.weight

    @property
    def mean_products(self) -> Array:
        return self.gram[1:, 1:] / self.weight

    @property
    def covariances(self) -> Array:
        return self.mean_products - np.outer(self.means, self.means)

    @property
    def outcome_variation(self) -> float:
        """The sum of squares that R² is a share of."""
        return self.weight * self.covariances[-1, -1] if self.has_intercept else self.gram[-1, -1]

    def without(self, part: Moments) -> Moments:
        return Moments(self.gram - part.gram, self.has_intercept)

    def standardised(self) -> Standardised:
        variances = np.diag(self.covariances)[:-1]
        varies = variances > _CONSTANT_AS_SUMMED * np.diag(self.mean_products)[:-1]
        scale = varies / np.sqrt(np.where(varies, variances, 1.0))
        products = self.covariances if self.has_intercept else self.mean_products
        return Standardised(products[:-1, :-1] * np.outer(scale, scale), products[:-1, -1] * scale, scale)

    def solve(self, penalties: Array, l1_ratio: float) -> Array:
        """For each penalty, the constant and then the slopes. Without an intercept the constant is zero."""
        problem = self.standardised()
        slopes = penalty_path(problem.gram, problem.cross, penalties, l1_ratio) * problem.scale
        constants = self.means[-1] - slopes @ self.means[:-1] if self.has_intercept else np.zeros(len(slopes))
        return np.column_stack([constants, slopes])

    def ssr(self, coef: Array) -> Array:
        """The sum of squared residuals, for each row of coefficients as `solve` gives them."""
        to_residual = np.column_stack([-coef, np.ones(len(coef))])
        return np.maximum(((to_residual @ self.gram) * to_residual).sum(axis=-1), 0.0)


class FoldSums(NamedTuple):
    """Each fold's Gram matrix of a constant and the columns less their `shifts`. Without folds there is one."""

    grams: Array
    shifts: Array
    varies: Array

    def of_varying_columns(self) -> FoldSums:
        kept = np.flatnonzero([True, *self.varies])
        return FoldSums(self.grams[:, kept][:, :, kept], self.shifts[self.varies], self.varies[self.varies])

    def unshifted(self, coef: Array) -> Array:
        """Rows of coefficients for the shifted columns, as those for the columns themselves."""
        slopes = coef[:, 1:]
        constants = coef[:, 0] + self.shifts[-1] - slopes @ self.shifts[:-1]
        return np.column_stack([constants, slopes])


def sum_by_fold(design: Design, columns: Sequence[Column], folds: Folds | None) -> FoldSums:
    """One scan, or two if a column is so far from zero that its variance needs it centred."""
    sample = design.sample
    has_intercept = design.formula.intercept

    def scan(exprs: Sequence[Expr]) -> Array:
        return folds.grams([ONE, *exprs]) if folds else gram(sample.table, [ONE, *exprs], sample.weight)[None]

    grams = scan([column.expr for column in columns])
    whole = Moments(grams.sum(axis=0), has_intercept)
    check_sizes(sample.table, columns, np.diag(whole.gram)[1:])
    mean_squares = np.diag(whole.mean_products)
    variances = np.diag(whole.covariances)
    if not has_intercept:
        return FoldSums(grams, np.zeros(len(columns)), variances > _CONSTANT_AS_SUMMED * mean_squares)

    shifts = np.where(variances < _LOSES_DIGITS * mean_squares, whole.means, 0.0)
    if shifts.any():
        grams = scan([column.expr - shift for column, shift in zip(columns, shifts, strict=True)])
        variances = np.diag(Moments(grams.sum(axis=0), has_intercept).covariances)
    return FoldSums(grams, shifts, variances > _CONSTANT_ONCE_CENTRED * mean_squares)
