"""Inference on coefficients, from the estimate and its covariance alone."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import polars as pl

from polars_econ.covariance.wald import wald_test
from polars_econ.errors import EconError
from polars_econ.estimators.estimate import Estimate
from polars_econ.expr.tree import Array
from polars_econ.numerics.inference import Test, critical_value, two_sided_p
from polars_econ.results.hypotheses import Hypothesis


def errors_and_df(estimate: Estimate) -> tuple[Array, Array]:
    """Each term's standard error and degrees of freedom; NaN if the estimator has none."""
    errors, size = estimate.covariance, len(estimate.terms)
    if errors is None:
        return np.full(size, np.nan), np.full(size, np.inf)
    return errors.errors, np.full(size, errors.df) if errors.term_df is None else errors.term_df


def tidy_frame(terms: Sequence[str | None], values: Array, errors: Array, df: Array, level: float) -> pl.DataFrame:
    statistic = values / np.where(errors > 0, errors, np.nan)
    distinct, which = np.unique(df, return_inverse=True)
    margin = critical_value(level, distinct)[which] * errors
    columns = {
        "estimate": values,
        "std_error": errors,
        "statistic": statistic,
        "p_value": two_sided_p(statistic, df),
        "conf_low": values - margin,
        "conf_high": values + margin,
    }
    series = [pl.Series(name, column, pl.Float64, nan_to_null=True) for name, column in columns.items()]
    return pl.DataFrame([pl.Series("term", terms, pl.String), *series])


def delta_method(estimate: Estimate, functions: Hypothesis, names: Sequence[str], level: float) -> pl.DataFrame:
    errors = estimate.errors
    _require_contrast_df(estimate)
    df = errors.contrast_df(functions.matrix) if errors.contrast_df else np.full(len(names), errors.df)
    return tidy_frame(names, functions.values, np.linalg.norm(functions.matrix @ errors.root, axis=1), df, level)


def wald(estimate: Estimate, hypothesis: Hypothesis) -> Test:
    _require_contrast_df(estimate)
    return wald_test("Wald test", estimate.errors, hypothesis.matrix, hypothesis.values, hypothesis.text)


def _require_contrast_df(estimate: Estimate) -> None:
    if estimate.errors.term_df is not None and estimate.errors.contrast_df is None:
        raise EconError(
            "Satterthwaite degrees of freedom need the data, which a loaded fit lacks. Fit the model again."
        )
