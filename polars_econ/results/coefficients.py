"""Inference on coefficients, from the estimate and its covariance alone."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polars_econ.covariance.wald import wald_test
from polars_econ.errors import EconError
from polars_econ.estimators.estimate import Estimate
from polars_econ.expr.tree import Array
from polars_econ.numerics.inference import Test, critical_value, two_sided_p
from polars_econ.results.hypotheses import Hypothesis


class Coefficients(NamedTuple):
    """Named estimates, each with its standard error and degrees of freedom, which are infinite for z."""

    terms: Sequence[str | None]
    values: Array
    errors: Array
    df: Array

    @classmethod
    def of(cls, estimate: Estimate) -> Coefficients:
        covariance = estimate.covariance
        if covariance is None:
            return cls.unknown(estimate.terms)._replace(values=estimate.coef)
        df = np.full(len(estimate.terms), covariance.df) if covariance.term_df is None else covariance.term_df
        return cls(estimate.terms, estimate.coef, covariance.errors, df)

    @classmethod
    def unknown(cls, terms: Sequence[str | None]) -> Coefficients:
        missing = np.full(len(terms), np.nan)
        return cls(terms, values=missing, errors=missing, df=np.full(len(terms), np.inf))

    @classmethod
    def stacked(cls, parts: Sequence[Coefficients]) -> Coefficients:
        return cls(
            terms=[term for part in parts for term in part.terms],
            values=np.concatenate([part.values for part in parts]),
            errors=np.concatenate([part.errors for part in parts]),
            df=np.concatenate([part.df for part in parts]),
        )

    @property
    def statistics(self) -> Array:
        return self.values / np.where(self.errors > 0, self.errors, np.nan)

    def tidy(self, level: float) -> pl.DataFrame:
        distinct_df, place = np.unique(self.df, return_inverse=True)  # quantiles of t are slow, and groups share them
        margin = critical_value(level, distinct_df)[place] * self.errors
        columns = {
            "estimate": self.values,
            "std_error": self.errors,
            "statistic": self.statistics,
            "p_value": two_sided_p(self.statistics, self.df),
            "conf_low": self.values - margin,
            "conf_high": self.values + margin,
        }
        numbers = [pl.Series(name, column, pl.Float64, nan_to_null=True) for name, column in columns.items()]
        return pl.DataFrame([pl.Series("term", self.terms, pl.String), *numbers])


def tidy(estimate: Estimate, level: float = 0.95) -> pl.DataFrame:
    return Coefficients.of(estimate).tidy(level)


def p_values(estimate: Estimate) -> Array:
    """Unlike `tidy`, this raises for an estimator without standard errors."""
    coefficients = Coefficients.of(estimate)._replace(errors=estimate.errors.errors)
    return two_sided_p(coefficients.statistics, coefficients.df)


def intervals(estimate: Estimate, level: float) -> dict[str, tuple[float, float]]:
    """Like `p_values`, this raises for an estimator without standard errors."""
    table = Coefficients.of(estimate)._replace(errors=estimate.errors.errors).tidy(level)
    return {term: (low, high) for term, low, high in table.select("term", "conf_low", "conf_high").iter_rows()}


def scalar_stats(estimate: Estimate) -> dict[str, int | float | str]:
    return {name: value for name, value in estimate.stats.items() if isinstance(value, int | float | str)}


def glance_row(estimate: Estimate) -> dict[str, Any]:
    return {"nobs": estimate.nobs, "df_resid": estimate.df_resid, **scalar_stats(estimate)}


def glance(estimate: Estimate) -> pl.DataFrame:
    return pl.DataFrame([glance_row(estimate)]).fill_nan(None)


def delta_method(estimate: Estimate, functions: Hypothesis, names: Sequence[str], level: float) -> pl.DataFrame:
    _require_contrast_df(estimate)
    covariance = estimate.errors
    errors = np.linalg.norm(functions.matrix @ covariance.root, axis=1)
    df = covariance.contrast_df(functions.matrix) if covariance.contrast_df else np.full(len(names), covariance.df)
    return Coefficients(names, functions.values, errors, df).tidy(level)


def wald(estimate: Estimate, null: Hypothesis) -> Test:
    _require_contrast_df(estimate)
    return wald_test("Wald test", estimate.errors, null.matrix, null.values, null.text)


def _require_contrast_df(estimate: Estimate) -> None:
    if estimate.errors.term_df is not None and estimate.errors.contrast_df is None:
        raise EconError(
            "Satterthwaite degrees of freedom need the data, which a loaded fit lacks. Fit the model again."
        )
