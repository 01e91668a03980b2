"""New data, checked against what a fit's predictions need of them."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import polars as pl

from polars_econ.engines.native import takes_polars_expressions
from polars_econ.engines.session import collect, session
from polars_econ.errors import EconError, warn
from polars_econ.estimators.estimate import Estimate, Predictor
from polars_econ.expr.tree import Expr, walk
from polars_econ.formula.columns import Columns, columns_read, is_text, label
from polars_econ.plan.tables import Derived, Source, Table, Values
from polars_econ.sample.periods import PanelIndex, Timeline

_TRIAL_ROWS = 64
_TRIED_ALONE = 8


def new_rows(estimate: Estimate, predictor: Predictor, source: Source, exprs: Iterable[Expr]) -> Table:
    """The source's rows, able to supply these expressions."""
    exprs = list(exprs)
    columns = Columns(source)
    for name in columns_read(exprs):
        columns.dtype(name)  # raises if there is no such column
    for expr in walk(exprs):
        _check_node(expr, columns, estimate)
    return with_lags(columns, predictor.panel, exprs)


def with_lags(columns: Columns, panel: PanelIndex, exprs: Iterable[Expr]) -> Table:
    """The source's rows, able to supply any lags in the expressions."""
    source = columns.source
    if not any(expr.op == "lag" for expr in walk(exprs)):
        return source
    with session(source):
        return Timeline(columns, source, panel).lagged


def _check_node(expr: Expr, columns: Columns, estimate: Estimate) -> None:
    match expr.op:
        case "float" if expr.args[0].op == "col":
            columns.number(expr.args[0])  # raises if it is not numeric
        case "dummy":
            _check_levels(expr, columns)
        case "native" if not takes_polars_expressions(columns.source):
            raise EconError(f"{expr.value.name!r} is a Polars expression, so new data must be a Polars frame.")
        case "native" if _uses_other_rows(expr.value.expr, estimate.model.sample.source.native):
            warn(f"{expr.value.name!r} depends on other rows, and is computed afresh from the new data, not the fit's.")
        case "lookup" if columns.source.is_sql:
            for key, fitted in zip(expr.args, expr.value.keys, strict=True):
                _check_key(key, _key_type(expr.value.table, fitted), columns)


def _uses_other_rows(expr: pl.Expr, data: pl.DataFrame | pl.LazyFrame) -> bool:
    with suppress(pl.exceptions.PolarsError):
        return not expr.meta.is_row_separable()
    # Polars cannot tell for a selector or a Python function, so see whether a row alone gives what it gave in company.
    try:
        rows = _trial_rows(data)
        together = rows.with_columns(_tried=expr)["_tried"]
        alone = pl.concat(rows.slice(i, 1).with_columns(_tried=expr)["_tried"] for i in range(_TRIED_ALONE))
    except Exception:  # a user's function may raise anything, as one that needs several rows does when given one
        return True
    return not alone.equals(together.head(_TRIED_ALONE))


def _trial_rows(data: pl.DataFrame | pl.LazyFrame) -> pl.DataFrame:
    """The first rows' values, drawn column by column, so that each key recurs beside different values."""
    first = data.lazy().head(_TRIAL_ROWS).collect()
    rng = np.random.default_rng(0)
    return pl.DataFrame([column.gather(rng.integers(first.height, size=4 * _TRIAL_ROWS)) for column in first])


def _key_type(table: Table, key: Expr) -> pl.DataType:
    while isinstance(table, Derived):
        table = table.child
    if isinstance(table, Values):
        return table.select([key], lambda _: "key").dtypes[0]
    return Columns(table.source).dtype_of(key)


def _check_key(key: Expr, fitted: pl.DataType, columns: Columns) -> None:
    """SQL casts keys as it joins them, and would fail only once the lazy result is read."""
    dtype = columns.dtype_of(key)
    kinds = (is_text, lambda t: t.is_temporal(), lambda t: t.is_numeric() or t == pl.Boolean)
    if dtype in (fitted, pl.Null) or any(is_kind(dtype) and is_kind(fitted) for is_kind in kinds):
        return
    if is_text(dtype) and key.op == "col" and (fitted.is_numeric() or fitted == pl.Date):
        seen = collect(columns.source.group(key), [key]).to_series().drop_nulls()
        parsed = seen.str.to_date("%Y-%m-%d", strict=False) if fitted == pl.Date else seen.cast(fitted, strict=False)
        if not parsed.has_nulls():
            return
    raise EconError(f"{label(key)!r} was {fitted} when the model was fitted, and is {dtype} here. Cast it to {fitted}.")


def _check_levels(flag: Expr, columns: Columns) -> None:
    for key, level in zip(flag.args[1:], flag.value, strict=True):
        if key.op != "col":
            continue
        dtype = columns.dtype_of(key)
        if dtype != pl.Null and is_text(dtype) != isinstance(level, str):
            raise EconError(f"{label(key)!r} had values such as {level!r}, and is {dtype} here. Cast it.")
