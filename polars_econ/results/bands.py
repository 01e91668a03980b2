"""Simultaneous confidence bands: intervals that cover all the terms at once."""

from __future__ import annotations

import numpy as np
import polars as pl

from polars_econ.covariance.base import Covariance
from polars_econ.errors import EconError
from polars_econ.estimators.estimate import Estimate
from polars_econ.numerics.inference import critical_value
from polars_econ.results.coefficients import tidy

#: In all, these leave the 95% critical value a standard error of about 0.005.
_BATCHES = 20
_DRAWS_A_BATCH = 5000


def bands(estimate: Estimate, level: float, seed: int) -> pl.DataFrame:
    if estimate.errors.term_df is not None:
        raise EconError("Simultaneous bands need one distribution for all terms, which CR2 lacks. Use CR1 or CR3.")
    rows = tidy(estimate, level).select("term", "estimate", "std_error")
    margin = _critical_value(estimate.errors, level, seed) * pl.col("std_error")
    return rows.with_columns(conf_low=pl.col("estimate") - margin, conf_high=pl.col("estimate") + margin)


def _critical_value(errors: Covariance, level: float, seed: int) -> float:
    """The quantile of the largest |t| among the terms, by simulation."""
    pointwise = float(critical_value(level, errors.df))
    varies = errors.errors > 0
    if varies.sum() < 2:
        return pointwise
    # The symmetric root is the same on every engine, and so then are the draws.
    vectors, lengths, _ = np.linalg.svd(errors.root[varies] / errors.errors[varies, None], full_matrices=False)
    root = (vectors * lengths) @ vectors.T
    rng = np.random.default_rng(seed)
    batches = (rng.standard_normal((_DRAWS_A_BATCH, len(root))) @ root for _ in range(_BATCHES))
    largest = np.concatenate([np.abs(draws).max(axis=1) for draws in batches])
    if np.isfinite(errors.df):
        largest /= np.sqrt(rng.chisquare(errors.df, len(largest)) / errors.df)
    return max(float(np.quantile(largest, level)), pointwise)
