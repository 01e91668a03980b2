"""The first stages of `by=` groups: what `ReducedForm` finds for one fit, with a leading axis for the groups."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from polars_econ.covariance.base import Covariance
from polars_econ.covariance.sandwich import ratio
from polars_econ.errors import EconError
from polars_econ.estimators.iv.first_stage import report_strength
from polars_econ.expr.tree import Array
from polars_econ.formula.coding import Coding
from polars_econ.numerics.inference import wald_statistic
from polars_econ.numerics.matrices import transpose
from polars_econ.numerics.orthogonal import solve_upper


class GroupStages:
    """Each term's first stage and, if there are several, that of their least explained combination.

    The results hold for groups whose terms and instruments are all independent. The others are fitted alone.
    """

    def __init__(self, coding: Coding, coordinates: Array, nobs: Array, absorbed_rank: Array) -> None:
        self._names, self._count = [column.name for column in coding.endogenous], len(coding.instruments)
        first, count = len(coding.exogenous), self._count
        size = first + count
        treatments = coordinates[..., size:-1]
        basis = np.linalg.qr(treatments[:, first:])[0]
        left, _, right = np.linalg.svd(basis[:, :count])
        if len(self._names) > 1:
            weakest = np.pad(basis @ right[:, -1, :, None], ((0, 0), (first, 0), (0, 0)))
            treatments = np.concatenate([treatments, weakest], axis=-1)
        instruments, explained = coordinates[:, first:size, first:size], treatments[:, first:size]
        #: For the excluded instruments' coefficients alone.
        self.influence = solve_upper(instruments, np.tile(np.eye(size)[first:], (len(nobs), 1, 1)))
        self.residuals = np.moveaxis(treatments, -1, 0) * (np.arange(treatments.shape[1]) >= size)
        self.rank = size + absorbed_rank
        self._coef = solve_upper(instruments, explained)
        self._contrasts = transpose(left[..., len(self._names) - 1 :]) @ instruments
        variance = ratio(np.square(self.residuals[-1]).sum(axis=1), nobs - self.rank)
        self._cragg_donald = ratio(np.square(explained[..., -1]).sum(axis=1) / count, variance)

    def strength(self, i: int, errors: Sequence[Covariance]) -> tuple[dict[str, float], tuple[str, ...]]:
        """One group's statistics and notes, from the covariances of `residuals`."""
        coef, contrasts = self._coef[i].T, self._contrasts[i]

        def f_of(j: int) -> float:
            if self._count > np.broadcast_to(errors[j].max_rank, len(self._coef))[i]:
                raise EconError("There are too few clusters or periods to test the instruments jointly.")
            return wald_statistic(coef[j], errors[j].root[i]) / self._count

        def rk() -> float:
            return wald_statistic(contrasts @ coef[-1], contrasts @ errors[-1].root[i])

        return report_strength(self._names, self._count, float(self._cragg_donald[i]), f_of, rk)
