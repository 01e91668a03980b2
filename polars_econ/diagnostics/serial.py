"""Tests of the residuals' serial correlation up to some lag: portmanteau tests, and Breusch and Godfrey's."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polars_econ.absorb.projection import project
from polars_econ.aggregate.products import gram_with
from polars_econ.aggregate.totals import sums, totals
from polars_econ.diagnostics.autocorrelation import Autocorrelations, autocorrelations, read_lags, require_pairs
from polars_econ.diagnostics.residuals import fitted_basis, pearson, with_residuals
from polars_econ.errors import EconError, choice, warn
from polars_econ.estimators.estimate import Estimate
from polars_econ.estimators.linear.least_squares import LinearModel
from polars_econ.expr.tree import Array, all_of, count_if, sqrt, sum_of
from polars_econ.formula.expressions import lag
from polars_econ.numerics.inference import Test, chi2_test, f_test
from polars_econ.numerics.matrices import whitener
from polars_econ.sample.effects import Effect
from polars_econ.sample.lags import SampleLags, lag_or_zero
from polars_econ.sample.sample import Sample

MAX_REGRESSION_LAGS = 100
OTHER_MODELS = "For a dynamic panel use test.ar(); otherwise use HAC errors."
_MAX_NONCENTRALITY = 0.25  # times √lags: there a 5% test rejects about 8% of the time
_MANY_LEVELS = 0.1  # absorbed levels for each observation
_SINGULAR = 1e-10  # an eigenvalue of I − Φ, whose largest is about 1


def box_pierce(estimate: Estimate, lags: int) -> Test:
    correlations = _residual_autocorrelations(estimate, lags, "box_pierce")
    return _no_correlation("Box–Pierce test", correlations.box_pierce[-1], len(correlations.values))


def ljung_box(estimate: Estimate, lags: int) -> Test:
    correlations = _residual_autocorrelations(estimate, lags, "ljung_box")
    return _no_correlation("Ljung–Box test", correlations.ljung_box[-1], len(correlations.values))


def breusch_godfrey(estimate: Estimate, lags: int, form: str = "lm") -> Test:
    """N·R² of the residuals on their lags and the regressors, or that regression's F test of the lags."""
    form = choice("form", form, ["lm", "f"])
    model = with_residuals(estimate, "breusch_godfrey", hint=OTHER_MODELS)
    distances = read_lags(lags, estimate.df_resid, MAX_REGRESSION_LAGS)
    lagged = _lagged_residuals(model, "breusch_godfrey", distances)
    root = whitener(lagged.unexplained)
    if len(root) < len(distances):
        raise EconError("The lagged residuals are collinear with each other or the terms. Use fewer lags.")
    count = len(distances)
    lm = _no_correlation("Breusch–Godfrey test", np.square(root @ lagged.products).sum(), count)
    if form == "lm":
        return lm
    df = estimate.df_resid - count
    r2 = lm.statistic / model.sample.nobs
    if df < 1 or r2 >= 1:
        raise EconError("The lags and the terms fit the residuals exactly, so there is no F. Use fewer lags.")
    return f_test(lm.name, r2 / (1 - r2) * df / count, count, df, lm.null)


def modified_box_pierce(estimate: Estimate, lags: int) -> Test:
    """N·r′(I − Φ)⁻¹r, where Φ allows for regressors that are only predetermined."""
    model = with_residuals(estimate, "box_pierce", hint=OTHER_MODELS)
    nobs = model.sample.nobs
    distances = read_lags(lags, nobs, MAX_REGRESSION_LAGS)
    lagged = _lagged_residuals(model, "box_pierce", distances)
    correlations = Autocorrelations(lagged.products / nobs, lagged.pairs, nobs)
    phi = (lagged.squares - lagged.unexplained) * estimate.df_resid / nobs**2
    variance = np.diag(correlations.coverage) - phi
    if np.linalg.eigvalsh(variance)[0] < _SINGULAR:
        raise EconError(
            "I − Φ is not positive definite in this sample, so there is no statistic. Use breusch_godfrey()."
        )
    statistic = nobs * correlations.values @ np.linalg.solve(variance, correlations.values)
    return _no_correlation("Modified Box–Pierce test", statistic, len(distances))


def _no_correlation(name: str, statistic: float, lags: int) -> Test:
    return chi2_test(name, statistic, lags, f"no serial correlation up to lag {lags}")


def _residual_autocorrelations(estimate: Estimate, lags: int, test: str) -> Autocorrelations:
    model = with_residuals(estimate, test, hint=OTHER_MODELS)
    sample = model.sample
    distances = read_lags(lags, sample.nobs)
    rows = SampleLags(sample, f"{test}()", [pearson(model)])
    correlations = autocorrelations(rows, distances, sample.nobs)
    _warn_of_demeaning(sample, rows, test, len(distances))
    return correlations


class _LaggedResiduals(NamedTuple):
    """For residuals e with Σ e² = N, and their lags E with the missing ones as zero."""

    #: E′e.
    products: Array
    #: E′E.
    squares: Array
    #: E′E less what the regressors and effects explain.
    unexplained: Array
    pairs: Array


def _lagged_residuals(model: LinearModel, test: str, lags: range) -> _LaggedResiduals:
    sample = model.sample
    rows = SampleLags(sample, f"{test}()", [pearson(model)], [sample.weight, *fitted_basis(model)])
    (residual,) = rows.values
    weight, *basis = rows.carried
    columns = [*(lag_or_zero(residual, j) / sqrt(weight) for j in lags), residual / sqrt(weight), *basis]
    has_pair = [rows.has(j) for j in lags]
    if sample.effects:
        keys = [key for effect in sample.effects.all for key in effect.inputs]
        table = rows.table.stage(*columns, *has_pair, weight, *keys)
        projection = project(table, columns, weight, sample.effects)
        raw = projection.raw_gram
        within = projection.gram
        pairs = sums(table, has_pair)
    else:
        raw, pairs = gram_with(rows.table, columns, [sum_of(flag) for flag in has_pair], weight)
        within = raw
    require_pairs(pairs)
    _warn_of_demeaning(sample, rows, test, len(lags))

    lagged = slice(len(lags))
    current = len(lags)
    regressors = slice(current + 1, None)
    explained = within[regressors, lagged]
    return _LaggedResiduals(
        products=raw[current, lagged],
        squares=raw[lagged, lagged],
        unexplained=within[lagged, lagged] - explained.T @ explained,
        pairs=pairs,
    )


def adjacent_pairs(rows: SampleLags, effects: Sequence[Effect]) -> tuple[float, Array]:
    """The pairs of adjacent rows, and how many of them share a level of each effect."""
    same_level = [count_if(all_of(lag(key, 1).eq(key) for key in effect.exprs)) for effect in effects]
    pairs, *sharing = totals(rows.table, [sum_of(rows.has(1)), *same_level])
    require_pairs(np.array([pairs]))
    return pairs, np.array(sharing)


def _warn_of_demeaning(sample: Sample, rows: SampleLags, test: str, lags: int) -> None:
    """Two residuals in a level of n rows correlate at −1/(n − 1), which enough pairs will detect."""
    if sample.effects is None:
        return
    pairs, sharing = adjacent_pairs(rows, sample.effects.all)
    levels_a_row = np.array([effect.rank for effect in sample.effects.all]) / sample.nobs
    noncentrality = lags * (sharing @ levels_a_row) ** 2 / pairs
    if noncentrality > _MAX_NONCENTRALITY * lags**0.5 or levels_a_row.sum() > _MANY_LEVELS:
        warn(
            f"The absorbed effects have too few rows a level for {test}(): demeaning itself correlates the residuals, "
            "so it rejects too often. Use test.durbin_watson(), which allows for that, or wooldridge() after panel()."
        )
