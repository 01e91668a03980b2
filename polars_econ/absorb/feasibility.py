"""Refuse a very wide model that the data cannot identify, before the minutes that its sums would take."""

from __future__ import annotations

from polars_econ.aggregate.totals import totals
from polars_econ.errors import EconError
from polars_econ.expr.tree import col, count, walk
from polars_econ.formula.language import Formula
from polars_econ.plan.tables import Source, Table
from polars_econ.sample.options import Options

#: Narrower models fail soon enough by themselves, and are spared the scan that counts rows.
_MANY_TERMS = 500
_MANY_LAGS = 50


def require_enough_rows(source: Source, formula: Formula, options: Options, *, is_penalised: bool) -> None:
    _require_periods_for_lags(source, formula, options.index.time)
    # A penalty identifies any number of terms, and a row with a frequency is several observations.
    if not is_penalised and not options.frequency:
        _require_rows_for_terms(source, formula)


def _require_periods_for_lags(source: Source, formula: Formula, time: str | None) -> None:
    exprs = [expr for factor in formula.factors for expr in (factor.value, factor.key) if expr is not None]
    distances = {expr.value for expr in walk(exprs) if expr.op == "lag"}
    if len(distances) < _MANY_LAGS:
        return
    periods = _size(source if time is None else source.group(col(time)))
    if periods <= len(distances):
        raise EconError(
            f"No rows are left: each needs {len(distances):,} other periods for its lags, and the data have "
            f"{periods:,} periods. Use fewer lags."
        )


def _require_rows_for_terms(source: Source, formula: Formula) -> None:
    # Dummies do not count, since those of empty cells are dropped and the rest may be few.
    terms = sum(all(factor.key is None for factor in term) for term in (*formula.terms, *formula.instruments))
    if terms < _MANY_TERMS:
        return
    rows = _size(source)
    if rows <= terms:
        raise EconError(
            f"Too few rows: {rows:,} observations for {terms:,} terms leave no degrees of freedom. "
            "Use fewer terms or more rows, or lasso() or ridge()."
        )


def _size(table: Table) -> int:
    return round(totals(table, [count()])[0])
