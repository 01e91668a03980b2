"""The screen for gross outliers that may precede an M-estimator."""

from __future__ import annotations

from polars_econ.absorb.design import design_on
from polars_econ.covariance.leverage import FITTED_EXACTLY
from polars_econ.estimators.linear.least_squares import LinearModel, least_squares
from polars_econ.expr.tree import total


def without_outliers(ols: LinearModel) -> LinearModel:
    """Least squares again, less the rows whose Cook's distance w·e²·h/(K·s²·(1 − h)²) passes 1.

    A row that is fitted exactly has no distance, and stays.
    """
    if not ols.ssr:
        return ols
    sample = ols.sample
    terms = len(ols.places)
    leverage = sample.precision * total(column * column for column in ols.space.basis()[:terms])
    remainder = 1.0 - leverage
    influence = sample.precision * ols.error * ols.error * leverage
    stays = (remainder <= FITTED_EXACTLY) | (influence <= remainder * remainder * (terms * ols.variance))
    screened = sample.narrowed(stays, "outlier")
    if screened.row_count == sample.row_count:
        return ols
    design = design_on(screened, ols.design.formula)
    return least_squares(design, design.space())
