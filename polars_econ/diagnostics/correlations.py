"""Correlations of columns, without a model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import polars as pl

from polars_econ.absorb.design import prepare
from polars_econ.absorb.space import build_space
from polars_econ.diagnostics.autocorrelation import autocorrelations, read_lags
from polars_econ.engines.session import session
from polars_econ.errors import EconError
from polars_econ.expr.tree import is_constant
from polars_econ.formula.coding import Column
from polars_econ.formula.columns import Columns
from polars_econ.formula.expressions import read_number
from polars_econ.formula.language import Formula, read_terms
from polars_econ.formula.polars_exprs import read_selection
from polars_econ.plan.tables import Source
from polars_econ.sample.lags import SampleLags
from polars_econ.sample.options import Options
from polars_econ.sample.selection import SampleBuilder

_EXPLAINED = 1e-13  # of a column's length: a shorter residual is rounding


def acf(source: Source, x: str | pl.Expr, lags: int, options: Options) -> pl.DataFrame:
    """A row for each lag, with the portmanteau tests up to it."""
    from scipy.special import chdtrc

    with session(source):
        name, series = _read_column(Columns(source), x)
        if is_constant(series):
            raise EconError(f"{name!r} is constant, so it has no autocorrelations.")
        sample = SampleBuilder(Columns(source), options, {name: series}).survey()
        distances = read_lags(lags, sample.nobs)
        correlations = autocorrelations(SampleLags(sample, "acf()", [series]), distances, sample.nobs)
    return pl.DataFrame(
        {
            "lag": np.array(distances),
            "acf": correlations.values,
            "pairs": correlations.pairs.astype(np.int64),
            "box_pierce": correlations.box_pierce,
            "ljung_box": correlations.ljung_box,
            "p_value": chdtrc(np.array(distances), correlations.ljung_box),
        }
    )


def partial_corr(
    source: Source, y: str | pl.Expr, z: str | pl.Expr, given: str | Sequence[str] | None, options: Options
) -> float:
    """The correlation of the residuals of `y` and `z` on a constant and the `given` terms."""
    columns = Columns(source)
    with session(source):
        first = _read_column(columns, y)
        second = _read_column(columns, z)
        pair = [Column(f"z={second.name}", second.expr), Column(f"y={first.name}", first.expr)]
        design = prepare(source, _read_controls(columns, given), options, dict(pair))
        space = build_space(design.sample.table, [*design.columns, *pair], design.sample.weight)
    control_rank = int(space.independent[:-2].sum())
    residuals = space.coordinates[control_rank:, -2:]
    lengths = np.linalg.norm(residuals, axis=0)
    raw_lengths = np.sqrt(np.diag(space.first.raw_gram)[-2:])
    for column, length, raw_length in zip((second, first), lengths, raw_lengths, strict=True):
        if length <= _EXPLAINED * raw_length:
            raise EconError(f"{column.name!r} is constant, or explained exactly by given=, so it has no correlation.")
    return float(np.clip(residuals[:, 0] @ residuals[:, 1] / lengths.prod(), -1, 1))


def _read_column(columns: Columns, item: str | pl.Expr) -> Column:
    if isinstance(item, str):
        return Column(item, read_number(item, columns))
    expanded = read_selection(item, columns)
    if len(expanded) != 1:
        raise EconError(f"Expected one column, and {item} gives {len(expanded)}.")
    name, expr = expanded[0]
    return Column(name, columns.number(expr))


def _read_controls(columns: Columns, given: str | Sequence[str] | None) -> Formula:
    if given is None or (isinstance(given, Sequence) and not given):
        return Formula(None, ())
    return read_terms(columns, given)
