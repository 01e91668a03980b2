"""The half-width of the interval around each row's prediction."""

from __future__ import annotations

import numpy as np
import polars as pl

from polars_econ.covariance.base import Covariance
from polars_econ.engines.base import provided
from polars_econ.engines.session import collect
from polars_econ.errors import EconError, warn
from polars_econ.estimators.estimate import Estimate, Predictor
from polars_econ.expr.tree import Array, Expr, coalesce, col, dot, is_finite, lit, min_of, sqrt, total
from polars_econ.numerics.inference import critical_value
from polars_econ.plan.tables import Table, Values

#: Under CR2, this many distinct rows of regressors get degrees of freedom of their own.
MAX_DISTINCT_ROWS = 20_000
_VALUES_AT_ONCE = 2_000_000  # each row's degrees of freedom take a K×K matrix
_CRITICAL = col("critical value")


def standard_error(estimate: Estimate, predictor: Predictor, interval: str) -> Expr:
    """Of the index for "confidence", and of a new outcome for "prediction"."""
    if predictor.effects:
        raise EconError("Intervals need the effects' covariance, which absorbing skips. Fit them as C(g) instead.")
    if not predictor.gradient or (interval == "prediction" and predictor.error_variance is None):
        raise EconError(f"{estimate.method} has no {interval} interval for a row. Leave interval= out.")
    root = np.linalg.qr(estimate.errors.root.T, mode="r")
    variance = total(dot(predictor.gradient, row) ** 2.0 for row in root)
    if interval == "prediction" and predictor.error_variance is not None:
        variance += predictor.error_variance
    return sqrt(variance)


def row_critical_value(errors: Covariance, predictor: Predictor, rows: Table, level: float) -> Expr:
    """Under CR2 each row is a contrast with its own degrees of freedom, as it would be in `estimate()`."""
    if errors.term_df is None:
        return lit(float(critical_value(level, errors.df)))
    least = float(np.nanmin(errors.term_df))
    fallback = lit(float(critical_value(level, least)))
    keys = provided(rows, predictor.gradient)
    if not keys:  # the intercept alone
        return fallback
    if errors.contrast_df is None:
        _warn_of_shared_df(least, "a loaded fit lacks the data", "Fit the model again")
        return fallback

    usable = predictor.known & is_finite(total(map(abs, predictor.gradient)))
    by_value = rows.filter(usable).group(*keys)
    distinct = collect(by_value, [*keys, *map(min_of, predictor.gradient)], MAX_DISTINCT_ROWS + 1)
    if distinct.height > MAX_DISTINCT_ROWS:
        cause = f"the regressors take more than {MAX_DISTINCT_ROWS:,} distinct values"
        _warn_of_shared_df(least, cause, "Predict fewer rows at a time")
        return fallback
    if distinct.is_empty():
        return fallback
    key_values = distinct[:, : len(keys)]
    contrasts = distinct[:, len(keys) :].to_numpy().astype(float)
    critical = pl.Series(_CRITICAL.value, critical_value(level, _contrast_df(errors, contrasts)), nan_to_null=True)
    table = Values(key_values.hstack([critical]), (*keys, _CRITICAL), tuple(keys))
    return coalesce(table.lookup(_CRITICAL), fallback)


def _contrast_df(errors: Covariance, contrasts: Array) -> Array:
    assert errors.contrast_df
    step = max(_VALUES_AT_ONCE // contrasts.shape[1] ** 2, 1)
    return np.concatenate([errors.contrast_df(contrasts[i : i + step]) for i in range(0, len(contrasts), step)])


def _warn_of_shared_df(df: float, cause: str, remedy: str) -> None:
    warn(
        f"Under CR2 each prediction has its own degrees of freedom, but {cause}. Every interval uses the least of any "
        f"term, {df:.1f}, and may be much too wide. {remedy} for exact ones."
    )
