"""Correlations of columns, without a model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import polars as pl

from polars_econ.absorb.design import prepare
from polars_econ.absorb.space import build_space
from polars_econ.diagnostics.serial import autocorrelations, read_lags
from polars_econ.engines.session import session
from polars_econ.errors import EconError
from polars_econ.expr.tree import is_constant
from polars_econ.formula.coding import Column
from polars_econ.formula.columns import Columns
from polars_econ.formula.expressions import read_number
from polars_econ.formula.factors import Factor
from polars_econ.formula.language import Formula, read_terms
from polars_econ.formula.polars_exprs import read_selection
from polars_econ.plan.tables import Source
from polars_econ.sample.lags import SampleLags
from polars_econ.sample.selection import Options, Screen


def _number(columns: Columns, item: str | pl.Expr) -> Factor:
    if isinstance(item, str):
        return Factor(item, read_number(item, columns))
    found = read_selection(item, columns)
    if len(found) != 1:
        raise EconError(f"Expected one column, and {item} gives {len(found)}.")
    return Factor(found[0][0], columns.number(found[0][1]))


def acf(source: Source, x: str | pl.Expr, lags: int, options: Options) -> pl.DataFrame:
    from scipy.special import chdtrc

    with session(source):
        series = _number(Columns(source), x)
        if series.value is None or is_constant(series.value):
            raise EconError(f"{series.name!r} is constant, so it has no autocorrelations.")
        sample = Screen(Columns(source), options, {series.name: series.value}).survey()
        distances = read_lags(lags, sample.nobs)
        found = autocorrelations(SampleLags(sample, "acf()", [series.value]), distances, sample.nobs)
    return pl.DataFrame(
        {
            "lag": np.array(distances),
            "acf": found.values,
            "pairs": found.pairs.astype(np.int64),
            "box_pierce": found.box_pierce,
            "ljung_box": found.ljung_box,
            "p_value": chdtrc(np.array(distances), found.ljung_box),
        }
    )


def partial_corr(
    source: Source, y: str | pl.Expr, z: str | pl.Expr, given: str | Sequence[str] | None, options: Options
) -> float:
    columns = Columns(source)
    with session(source):
        first, second = _number(columns, y), _number(columns, z)
        controls = Formula(None, ())
        if given is not None and (not isinstance(given, Sequence) or given):
            controls = read_terms(columns, given)
        assert first.value is not None and second.value is not None
        pair = [Column(f"z={second.name}", second.value), Column(f"y={first.name}", first.value)]
        design = prepare(source, controls, options, dict(pair))
        space = build_space(design.sample.table, [*design.columns, *pair], design.sample.weight)
    left = space.coordinates[int(space.independent[:-2].sum()) :, -2:]
    lengths = np.linalg.norm(left, axis=0)
    for factor, length, square in zip((second, first), lengths, np.diag(space.first.raw_gram)[-2:], strict=True):
        if length <= 1e-13 * square**0.5:
            raise EconError(f"{factor.name!r} is constant, or explained exactly by given=, so it has no correlation.")
    return float(np.clip(left[:, 0] @ left[:, 1] / lengths.prod(), -1, 1))
