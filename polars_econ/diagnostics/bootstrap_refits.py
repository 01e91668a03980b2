"""Least squares and 2SLS refitted to wild bootstrap samples, from sums by cell.

`distance` is R·β less its value under the null. `weights` has a row for each draw and a column for each cluster. A draw
whose weights are all one is the sample itself.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from polars_econ.diagnostics.bootstrap_cells import CellSums
from polars_econ.diagnostics.residuals import fitted_directions
from polars_econ.estimators.iv.k_class import KClassModel
from polars_econ.estimators.linear.least_squares import LinearModel
from polars_econ.expr.tree import Array
from polars_econ.numerics.matrices import left_inverse, transpose

_SINGULAR = 1e-12  # of a covariance's greatest eigenvalue


class Refitted(NamedTuple):
    """For each draw: its distance from the null, and the covariance of that with no factor."""

    distance: Array
    covariance: Array

    def wald(self) -> Array:
        """NaN where the covariance is not positive definite, as a multi-way one need not be."""
        values, vectors = np.linalg.eigh(self.covariance)
        is_definite = values[:, :1] > _SINGULAR * np.abs(values[:, -1:])
        along_axes = np.einsum("bij,bi->bj", vectors, self.distance)
        return (along_axes**2 / np.where(is_definite, values, np.nan)).sum(axis=1)


class Refit(ABC):
    """The rows of `matrix` · influence must be orthonormal."""

    cells: CellSums

    def __init__(self, model: LinearModel, matrix: Array) -> None:
        self._residual = model.residual
        self._tested = matrix @ model.influence
        self._residual_slopes = model.regressors @ model.influence @ self._tested.T

    def restricted_residual(self, distance: Array) -> Array:
        return self._residual + self._residual_slopes @ distance

    @abstractmethod
    def __call__(self, distance: Array, weights: Array) -> Refitted:
        """The draws under this null."""


class LeastSquaresRefit(Refit):
    """y* = Xβ̃ + v·ẽ, for the restricted fit's β̃ and ẽ."""

    def __init__(self, model: LinearModel, matrix: Array, sum_cells: Callable[..., CellSums]) -> None:
        super().__init__(model, matrix)
        self._sides = np.column_stack([self._tested.T, model.residual / np.linalg.norm(model.residual)])
        fitted = fitted_directions(model)
        self._to_tested = fitted.T @ self._tested.T
        self.cells = sum_cells(sides=self._sides, fitted=fitted)

    def __call__(self, distance: Array, weights: Array) -> Refitted:
        sums = self.cells.sums
        terms, size = self._to_tested.shape
        by_cell = weights.T[self.cells.cluster]
        moments = (self.restricted_residual(distance) @ self._sides) @ sums
        fits = by_cell.T @ moments
        explained = transpose((sums[:, :size].reshape(-1, sums.shape[2]) @ fits.T).reshape(len(sums), size, -1))
        scores = by_cell[:, :, None] * (moments[:, :terms] @ self._to_tested)[:, None] - explained
        return Refitted(fits[:, :terms] @ self._to_tested, self.cells.meat(scores))


class TwoStageRefit(Refit):
    """Davidson and MacKinnon's WRE: D* = ZΠ̃ + v·(D − ZΠ̃) and y* = X*β̃ + v·ẽ, with Π̃ from D on Z and ẽ."""

    def __init__(self, model: KClassModel, matrix: Array, sum_cells: Callable[..., CellSums]) -> None:
        super().__init__(model, matrix)
        form = model.form
        self._count = form.moment_count
        self._treatments = form.treatments
        self._exogenous = model.regressors[: self._count, : len(form.exogenous)]
        # Coefficients are solved for where the sample's first-stage fits are orthonormal, which keeps their digits.
        self._to_terms = left_inverse(np.linalg.qr(model.regressors[: self._count]).R)
        self._matrix = matrix @ self._to_terms
        whole_space = np.eye(len(model.residual))
        self.cells = sum_cells(sides=whole_space, fitted=whole_space[:, : self._count])

    def _first_stage(self, residual: Array) -> Array:
        """ZΠ̃, in the instruments' directions."""
        inside, outside = np.split(residual, [self._count])
        on_residual = outside @ self._treatments[self._count :] / (outside @ outside)
        return self._treatments[: self._count] - np.outer(inside, on_residual)

    def __call__(self, distance: Array, weights: Array) -> Refitted:
        sums = self.cells.sums
        count = self._count
        draws = len(weights)
        exogenous = self._exogenous.shape[1]
        residual = self.restricted_residual(distance)
        first_stage = self._first_stage(residual)
        disturbances = np.column_stack([residual, self._treatments])
        disturbances[:count, 1:] -= first_stage

        # Each draw's disturbances on the instruments and the crossing effects, and from those its estimate
        by_cell = weights.T[self.cells.cluster]
        moments = transpose(sums) @ disturbances
        fits = np.tensordot(by_cell.T, moments, 1)
        fixed = np.column_stack([self._exogenous, first_stage])
        explained = (fixed + np.pad(fits[:, :count, 1:], ((0, 0), (0, 0), (exogenous, 0)))) @ self._to_terms
        influence = np.linalg.solve(transpose(explained) @ explained, transpose(explained))
        change = (influence @ fits[:, :count, :1])[..., 0] @ self._to_terms.T
        tested = self._matrix @ influence

        # Its residual is v times a mix of the disturbances, less a fit on the instruments and the effects.
        mix = np.column_stack([np.ones(draws), -change[:, exogenous:]])
        fit = np.column_stack([change @ fixed.T, (fits[:, count:] @ mix[..., None])[..., 0]])
        scores = np.empty((len(sums), draws, tested.shape[1]))
        for j, row in enumerate(tested.swapaxes(0, 1)):
            scores[..., j] = by_cell * _bilinear(moments[:, :count], row, mix) - _bilinear(sums[:, :count], row, fit)
        return Refitted((tested @ fits[:, :count, :1])[..., 0], self.cells.meat(scores))


def _bilinear(matrices: Array, left: Array, right: Array) -> Array:
    """left′·matrix·right, for each cell's matrix and each draw's vectors."""
    products = left[:, :, None] * right[:, None, :]
    return matrices.reshape(len(matrices), -1) @ products.reshape(len(left), -1).T
