"""Tests on the residuals' higher moments: heteroskedasticity and normality."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from polars_econ.absorb.effect_leverage import effect_leverage
from polars_econ.absorb.space import build_space
from polars_econ.aggregate.totals import sums
from polars_econ.covariance.leverage import FITTED_EXACTLY
from polars_econ.diagnostics.residuals import pearson, with_residuals
from polars_econ.errors import EconError, warn
from polars_econ.estimators.estimate import Estimate
from polars_econ.estimators.linear.least_squares import LinearModel
from polars_econ.expr.tree import ONE, Expr, sqrt, walk, where
from polars_econ.formula.coding import Column, code
from polars_econ.formula.language import read_terms
from polars_econ.numerics.inference import Test, chi2_test

MAX_PRODUCTS = 250
_SHORT_LEVELS = 0.2  # absorbed levels for each observation
_CONSTANT = "the error variance is constant"


def _standardised(model: LinearModel, test: str) -> tuple[Expr, Expr]:
    """Residuals whose variance under the null does not depend on the size of their levels, and each row's count."""
    sample = model.sample
    if sample.effects is None:
        return pearson(model), sample.repeats
    left = 1.0 - sample.precision * effect_leverage(model.space.working, f"{test}()", "Absorb fewer effects.")
    is_free = left > FITTED_EXACTLY
    return pearson(model) / sqrt(where(is_free, left, 1.0)), where(is_free, sample.repeats, 0.0)


def _explained_variance(model: LinearModel, test: str, columns: Sequence[Column]) -> tuple[float, float, int]:
    """From regressing squared residuals on a constant and the columns: the two forms of the statistic, and its df."""
    (residual, repeats), sample = _standardised(model, test), model.sample
    space = build_space(sample.table, [Column("1", ONE), *columns, Column("residual", residual * residual)], repeats)
    df, nobs, squares = int(space.independent[1:-1].sum()), space.first.raw_gram[0, 0], space.coordinates[:, -1]
    if not df:
        raise EconError(f"{test}() needs a term that varies, and there is none. Name one with breusch_pagan(on=...).")
    if nobs <= df + 1:
        raise EconError(f"Too few rows for {test}(): {nobs:,.0f} for {df} terms. Use breusch_pagan() on fewer.")
    if model.space.first.rank > _SHORT_LEVELS * sample.nobs:
        warn(
            f"With so few rows for each absorbed level, residuals in a level are correlated and {test}() rejects too "
            "often. Use clustered errors whatever it says."
        )
    explained, variation = np.square(squares[1 : df + 1]).sum(), np.square(squares[1:]).sum()
    return explained * nobs / (2 * squares[0] ** 2), nobs * explained / variation if variation else 0.0, df


def breusch_pagan(estimate: Estimate, on: str | Sequence[str] | None, studentize: bool) -> Test:
    model = with_residuals(estimate, "breusch_pagan")
    sample, columns = model.sample, [column for column in model.columns if column.expr is not ONE]
    if on is not None:
        terms = read_terms(sample.columns, on)
        values = {factor.name: factor.value for factor in terms.factors if factor.value is not None}
        keys = [factor.key for factor in terms.factors if factor.key is not None]
        _require_no_new_lags(model, [*values.values(), *keys])
        sample.require(values, keys)
        columns = [column for column in code(terms, sample.columns, sample.table).exogenous if column.expr is not ONE]
    original, studentized, df = _explained_variance(model, "breusch_pagan", columns)
    if studentize:
        return chi2_test("Breusch–Pagan test (Koenker's N·R²)", studentized, df, _CONSTANT)
    return chi2_test("Breusch–Pagan test", original, df, f"{_CONSTANT}, and the errors are normal")


def _require_no_new_lags(model: LinearModel, exprs: Sequence[Expr]) -> None:
    if any(e.op == "lag" and not model.sample.table.provides(e) for e in walk(exprs)):
        raise EconError("on= can use lags only if the fit's formula does. Add the lag to the data as a column.")


def white(estimate: Estimate) -> Test:
    model = with_residuals(estimate, "white")
    sample, names = model.sample, {column.expr: column.name for column in model.columns if column.expr is not ONE}
    plain = [expr for expr in names if expr.op != "dummy"]
    weight, *moments = sums(sample.table, [sample.repeats * x for x in (ONE, *plain, *map(abs, plain))])
    # Centred columns span the same products with far less cancellation, and scaled ones cannot overflow.
    centred = {x: (x - moments[j] / weight) * (weight / moments[len(plain) + j]) for j, x in enumerate(plain)}
    pairs = [pair for pair in combinations_with_replacement(names, 2) if _is_new_product(*pair)]
    if len(names) + len(pairs) > MAX_PRODUCTS:
        raise EconError(
            f"white() would need {len(names) + len(pairs):,} terms, squares and products, and the limit is "
            f"{MAX_PRODUCTS}. Use breusch_pagan(studentize=True), with on= for the terms that matter."
        )
    columns = [Column(name, centred.get(x, x)) for x, name in names.items()]
    columns += [Column(f"{names[a]}:{names[b]}", centred.get(a, a) * centred.get(b, b)) for a, b in pairs]
    _, statistic, df = _explained_variance(model, "white", columns)
    return chi2_test("White's test", statistic, df, _CONSTANT)


def _is_new_product(a: Expr, b: Expr) -> bool:
    """Two dummies of one category multiply to zero, or to one of them."""
    if a.op == b.op == "dummy" and a.args[1:] == b.args[1:]:
        return a.value == b.value and ONE not in (a.args[0], b.args[0])
    return True


def jarque_bera(estimate: Estimate) -> Test:
    model = with_residuals(estimate, "jarque_bera", instruments=True)
    e, repeats = _standardised(model, "jarque_bera")
    nobs, *raw = sums(model.sample.table, [repeats * power for power in (ONE, e, e * e, e * e * e, (e * e) * (e * e))])
    mean, second, third, fourth = np.array(raw) / nobs
    variance = second - mean**2
    skewness = (third - 3 * mean * second + 2 * mean**3) / variance**1.5
    kurtosis = (fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4) / variance**2
    statistic = nobs * (skewness**2 / 6 + (kurtosis - 3) ** 2 / 24)
    test = chi2_test("Jarque–Bera test", statistic, 2, "the errors are normal")
    return replace(test, details={"skewness": float(skewness), "kurtosis": float(kurtosis)})
