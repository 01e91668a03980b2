"""Lazy results with one row for each row of data: predictions, residuals and scores."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import polars as pl

from polars_econ.algebra.expr import Expr, call, dot, finite_or_null, node, sqrt, substitute, total, walk, where
from polars_econ.algebra.inference import critical_value
from polars_econ.design.columns import Columns, columns_read, is_text, label
from polars_econ.design.periods import Timeline
from polars_econ.engines.plan import Derived, Table, Values
from polars_econ.engines.session import collect, export, session
from polars_econ.engines.sources import open_source
from polars_econ.errors import EconError, choice, listing, warn
from polars_econ.estimators.estimate import INDEX, Estimate, Predictor

_USES_OTHER_ROWS = re.compile(
    r"\.(mean|median|std|var|sum|min|max|quantile|count|first|last|rank|shift|over|cum_\w+)\("
)


def predictor_of(estimate: Estimate) -> Predictor:
    if estimate.stored_predictor:
        return estimate.stored_predictor
    model = estimate.model
    with session(model.sample.source):
        return model.predictor()


def linear_index(predictor: Predictor) -> Expr:
    effects = (effect.table.lookup(effect.value) for effect in predictor.effects)
    return where(predictor.known, predictor.index + total(effects))


def _at(expr: Expr, index: Expr) -> Expr:
    return finite_or_null(substitute([expr], {INDEX: index})[0])


def fitted_and_residual(estimate: Estimate) -> tuple[Expr, Expr]:
    predictor = predictor_of(estimate)
    if predictor.outcome is None:
        raise EconError(f"{estimate.method} has no residuals.")
    index = linear_index(predictor)
    return _at(predictor.response, index), _at(predictor.outcome - predictor.response, index)


def predict(estimate: Estimate, new: Any, interval: str | None, level: float) -> Any:
    predictor = predictor_of(estimate)
    if not predictor.gradient and predictor.outcome is None:
        raise EconError(f"{estimate.method} has no fitted values.")
    index = linear_index(predictor)
    columns = {"fitted": _at(predictor.response, index)}
    if interval is not None:
        margin = _margin(estimate, predictor, choice("interval", interval, ["confidence", "prediction"]), level)
        columns |= {
            "conf_low": _at(predictor.response, index - margin),
            "conf_high": _at(predictor.response, index + margin),
        }
    return export(_rows_for(estimate, predictor, new, columns.values()), columns)


def _margin(estimate: Estimate, predictor: Predictor, interval: str, level: float) -> Expr:
    if predictor.effects:
        raise EconError("Intervals need the effects' covariance, which absorbing skips. Fit them as C(g) instead.")
    if not predictor.gradient or (interval == "prediction" and predictor.error_variance is None):
        raise EconError(f"{estimate.method} has no {interval} interval for a row. Leave interval= out.")
    errors = estimate.errors
    root = np.linalg.qr(errors.root.T, mode="r")
    variance = total(dot(predictor.gradient, row) ** 2.0 for row in root)
    if interval == "prediction" and predictor.error_variance is not None:
        variance += predictor.error_variance
    df = errors.df if errors.term_df is None else np.nanmin(errors.term_df)
    return sqrt(variance) * float(critical_value(level, df))


def augment(estimate: Estimate, new: Any) -> Any:
    predictor = predictor_of(estimate)
    index = linear_index(predictor)
    schema = (estimate.model.sample.source if new is None else open_source(new)).schema
    added = {"fitted": predictor.response} if predictor.gradient or predictor.outcome is not None else {}
    optional = {} if predictor.outcome is None else {"resid": predictor.outcome - predictor.response}
    for name, expr in (optional | dict(predictor.extras)).items():
        # New data need not have the outcome.
        if all(needed in schema for needed in columns_read([expr])):
            added[name] = expr
    if taken := [name for name in added if name in schema]:
        raise EconError(
            f"The data already have {listing(taken)}, which augment() would overwrite. Rename or drop first."
        )
    columns = {name: _at(expr, index) for name, expr in added.items()}
    return export(_rows_for(estimate, predictor, new, columns.values()), with_input(schema, columns))


def with_input(schema: Iterable[str], columns: Mapping[str, Expr]) -> dict[str, Expr]:
    """Every column of the source as it is stored, and then these."""
    return {**{name: node("raw", value=name) for name in schema}, **columns}


def _rows_for(estimate: Estimate, predictor: Predictor, new: Any, exprs: Iterable[Expr]) -> Table:
    if new is None:
        return estimate.model.sample.rows
    exprs, source = list(exprs), open_source(new)
    columns, nodes = Columns(source), list(walk(exprs))
    for name in columns_read(exprs):
        columns.dtype(name)
    for expr in nodes:
        if expr.op == "float" and expr.args[0].op == "col":
            columns.number(expr.args[0])
        if expr.op == "native" and source.kind != "polars":
            raise EconError(f"{expr.value.name!r} is a Polars expression, so new data must be a Polars frame.")
        if expr.op == "native" and _USES_OTHER_ROWS.search(str(expr.value.expr)):
            warn(f"{expr.value.name!r} depends on other rows, and is computed afresh from the new data, not the fit's.")
        if expr.op == "dummy":
            _check_levels(expr, columns)
        if expr.op == "lookup" and source.kind != "polars":
            for key, fitted in zip(expr.args, expr.value.keys, strict=True):
                _check_key(key, _key_type(expr.value.table, fitted), columns)
    with session(source):
        return Timeline(columns, source, predictor.panel).lagged if any(e.op == "lag" for e in nodes) else source


def _key_type(table: Table, key: Expr) -> pl.DataType:
    while isinstance(table, Derived):
        table = table.child
    return (
        table.select([key], lambda _: "key").dtypes[0]
        if isinstance(table, Values)
        else Columns(table.source).dtype_of(key)
    )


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
        if (
            key.op == "col"
            and columns.dtype_of(key) != pl.Null
            and is_text(columns.dtype_of(key)) != isinstance(level, str)
        ):
            raise EconError(
                f"{label(key)!r} had values such as {level!r}, and is {columns.dtype_of(key)} here. Cast it."
            )


def fixef(estimate: Estimate) -> dict[str, pl.DataFrame]:
    frames = {}
    for effect in predictor_of(estimate).effects if estimate.absorbed else ():
        if "effect" in effect.key.columns:
            raise EconError("An absorbed column is named 'effect', as fixef()'s values are. Rename it and fit again.")
        frame = collect(effect.table, [*effect.key.exprs, effect.value])
        frame = frame.sort(frame.columns[:-1])
        frame.columns = [*effect.key.columns, "effect"]
        frames[effect.key.name] = (
            frame if estimate.stored_predictor else as_stored(frame, estimate.model.sample.source.schema)
        )
    return frames


def as_stored(frame: pl.DataFrame, schema: Mapping[str, pl.DataType]) -> pl.DataFrame:
    """Keys in the source's own types, so that they join back to it: categories come from the engine as text."""
    return pl.DataFrame([s.cast(schema[s.name]) if s.dtype == pl.String and s.name in schema else s for s in frame])


def scores(estimate: Estimate) -> Any:
    found = estimate.model.scores()
    if not estimate.terms:
        raise EconError("The model has no terms, and so no scores.")
    found.sample.verify()
    columns = found.columns if found.to_terms is None else [dot(found.columns, row) for row in found.to_terms]
    weighted = (call("mul", found.sample.repeats, column) for column in columns)
    return export(found.sample.table, dict(zip(estimate.terms, weighted, strict=True)))
