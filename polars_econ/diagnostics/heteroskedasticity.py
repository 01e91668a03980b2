"""Breusch and Pagan's and White's tests, which regress the squared residuals on some terms."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from polars_econ.absorb.space import build_space
from polars_econ.aggregate.totals import sums
from polars_econ.diagnostics.residuals import standardised, with_residuals
from polars_econ.errors import EconError, warn
from polars_econ.estimators.estimate import Estimate
from polars_econ.estimators.linear.least_squares import LinearModel
from polars_econ.expr.tree import ONE, Expr, walk
from polars_econ.formula.coding import Column, code
from polars_econ.formula.language import read_terms
from polars_econ.numerics.inference import Test, chi2_test
from polars_econ.sample.sample import Sample

MAX_PRODUCTS = 250
_SHORT_LEVELS = 0.2  # absorbed levels for each observation
_NULL = "the error variance is constant"


def breusch_pagan(estimate: Estimate, on: str | Sequence[str] | None, studentize: bool) -> Test:
    model = with_residuals(estimate, "breusch_pagan")
    columns = model.columns if on is None else _read_columns(model.sample, on)
    explained = _explained_variance(model, "breusch_pagan", _slopes(columns))
    if studentize:
        return chi2_test("Breusch–Pagan test (Koenker's N·R²)", explained.n_r_squared, explained.df, _NULL)
    return chi2_test("Breusch–Pagan test", explained.if_normal, explained.df, f"{_NULL}, and the errors are normal")


def white(estimate: Estimate) -> Test:
    model = with_residuals(estimate, "white")
    names = {column.expr: column.name for column in _slopes(model.columns)}
    pairs = [pair for pair in combinations_with_replacement(names, 2) if _is_new_product(*pair)]
    if len(names) + len(pairs) > MAX_PRODUCTS:
        raise EconError(
            f"white() would need {len(names) + len(pairs):,} terms, squares and products, and the limit is "
            f"{MAX_PRODUCTS}. Use breusch_pagan(studentize=True), with on= for the terms that matter."
        )
    centred = _centred(model.sample, list(names))
    terms = [Column(name, centred[expr]) for expr, name in names.items()]
    products = [Column(f"{names[a]}:{names[b]}", centred[a] * centred[b]) for a, b in pairs]
    explained = _explained_variance(model, "white", [*terms, *products])
    return chi2_test("White's test", explained.n_r_squared, explained.df, _NULL)


class _Explained(NamedTuple):
    """What some terms explain of the squared residuals, as two χ² statistics."""

    #: Half the explained sum of squares of e²/σ̂².
    if_normal: float
    n_r_squared: float
    df: int


def _explained_variance(model: LinearModel, test: str, columns: Sequence[Column]) -> _Explained:
    sample = model.sample
    residual, repeats = standardised(model, test)
    space = build_space(sample.table, [Column("1", ONE), *columns, Column("residual", residual * residual)], repeats)
    df = int(space.independent[1:-1].sum())
    nobs = space.first.raw_gram[0, 0]
    if not df:
        raise EconError(f"{test}() needs a term that varies, and there is none. Name one with breusch_pagan(on=...).")
    if nobs <= df + 1:
        raise EconError(f"Too few rows for {test}(): {nobs:,.0f} for {df} terms. Use breusch_pagan() on fewer.")
    if model.space.first.rank > _SHORT_LEVELS * sample.nobs:
        warn(
            f"With so few rows for each absorbed level, residuals in a level are correlated and {test}() rejects too "
            "often. Use clustered errors whatever it says."
        )
    # The squared residuals' coordinates are on the constant, on the terms, and then on what those leave.
    on_constant, *about_mean = space.coordinates[:, -1]
    explained = np.square(about_mean[:df]).sum()
    variation = np.square(about_mean).sum()
    return _Explained(
        if_normal=explained * nobs / (2 * on_constant**2),
        n_r_squared=nobs * explained / variation if variation else 0.0,
        df=df,
    )


def _slopes(columns: Sequence[Column]) -> list[Column]:
    return [column for column in columns if column.expr is not ONE]


def _read_columns(sample: Sample, on: str | Sequence[str]) -> Sequence[Column]:
    """The columns of the user's terms, which every row of the sample must have."""
    terms = read_terms(sample.columns, on)
    values = {factor.name: factor.value for factor in terms.factors if factor.value is not None}
    keys = [factor.key for factor in terms.factors if factor.key is not None]
    if any(node.op == "lag" and not sample.table.provides(node) for node in walk([*values.values(), *keys])):
        raise EconError("on= can use lags only if the fit's formula does. Add the lag to the data as a column.")
    sample.require(values, keys)
    return code(terms, sample.columns, sample.table, sample.repeats).exogenous


def _centred(sample: Sample, exprs: Sequence[Expr]) -> dict[Expr, Expr]:
    """Each column less its mean, over its mean absolute value. Dummies stay as they are.

    Centred columns span the same products with far less cancellation, and scaled ones cannot overflow.
    """
    numbers = [expr for expr in exprs if expr.op != "dummy"]
    nobs, *summed = sums(sample.table, [sample.repeats * x for x in (ONE, *numbers, *map(abs, numbers))])
    means, sizes = np.reshape(summed, (2, len(numbers))) / nobs
    centred = {x: (x - mean) * (1 / size) for x, mean, size in zip(numbers, means, sizes, strict=True)}
    return {expr: centred.get(expr, expr) for expr in exprs}


def _is_new_product(a: Expr, b: Expr) -> bool:
    """Two dummies of one category multiply to zero, or to one of them."""
    if not a.op == b.op == "dummy":
        return True
    a_slope, *a_keys = a.args
    b_slope, *b_keys = b.args
    if a_keys != b_keys:
        return True
    return a.value == b.value and ONE not in (a_slope, b_slope)
