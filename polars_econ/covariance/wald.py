"""The Wald test of linear restrictions under any covariance."""

from __future__ import annotations

import numpy as np

from polars_econ.covariance.base import Covariance
from polars_econ.errors import EconError
from polars_econ.expr.tree import Array
from polars_econ.numerics.inference import Test, chi2_test, f_test, wald_statistic


def wald_test(name: str, errors: Covariance, matrix: Array, distance: Array, null: str) -> Test:
    """That `matrix` · β is at its null value, from which the estimate lies `distance` away. F or χ²."""
    count = len(distance)
    if count > errors.max_rank:
        raise EconError(
            f"{count} restrictions cannot be tested jointly: with so few clusters or periods the covariance has rank "
            f"{int(errors.max_rank)} at most. Test fewer."
        )
    statistic = wald_statistic(distance, matrix @ errors.root)
    if np.isinf(errors.df):
        return chi2_test(name, statistic, count, null)
    if errors.joint_test:
        f_statistic, df = errors.joint_test(matrix, statistic)
        return f_test(name, f_statistic, count, df, null)
    return f_test(name, statistic / count, count, float(errors.df), null)
