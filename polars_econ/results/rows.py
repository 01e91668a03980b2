"""Lazy results with one row for each row of data: predictions, residuals and scores."""

from __future__ import annotations

from collections.abc import Container, Iterable, Mapping
from typing import Any

from polars_econ.engines.row_order import warn_if_unordered
from polars_econ.engines.session import export
from polars_econ.engines.sources import open_source
from polars_econ.errors import EconError, listing, warn
from polars_econ.estimators.estimate import INDEX, Estimate, Predictor
from polars_econ.expr.tree import Expr, call, dot, finite_or_null, node, substitute, total, where
from polars_econ.formula.columns import columns_read
from polars_econ.plan.tables import Source, Table
from polars_econ.results.intervals import row_critical_value, standard_error
from polars_econ.results.new_data import new_rows
from polars_econ.results.predictors import predictor_of, sample_predictor_of, source_predictor_of

NO_KEY = "So predict() cannot be matched to them by position; augment() keeps their columns."


def _linear_index(predictor: Predictor) -> Expr:
    effects = (effect.on_rows for effect in predictor.effects)
    return where(predictor.known, predictor.index + total(effects))


def _at_index(expr: Expr, index: Expr) -> Expr:
    return finite_or_null(substitute([expr], {INDEX: index})[0])


def fitted_and_residual(estimate: Estimate) -> tuple[Expr, Expr]:
    """For the rows of the sample."""
    predictor = sample_predictor_of(estimate)
    if predictor.outcome is None:
        raise EconError(f"{estimate.method} has no residuals.")
    index = _linear_index(predictor)
    return _at_index(predictor.response, index), _at_index(predictor.outcome - predictor.response, index)


def predict(estimate: Estimate, new: Any, interval: str | None, level: float) -> Any:
    source = None if new is None else open_source(new)
    predictor = _predictor_for(estimate, source)
    if not _has_fitted_values(predictor):
        raise EconError(f"{estimate.method} has no fitted values.")
    index = _linear_index(predictor)
    columns = fitted_columns(predictor)
    if interval is None:
        rows = _rows_for(estimate, predictor, source, columns.values())
    else:
        error = standard_error(estimate, predictor, interval)
        rows = _rows_for(estimate, predictor, source, [*columns.values(), error])
        margin = error * row_critical_value(estimate.errors, predictor, rows, level)
        columns["conf_low"] = _at_index(predictor.response, index - margin)
        columns["conf_high"] = _at_index(predictor.response, index + margin)
    warn_if_unordered(rows.source, NO_KEY)
    return lazy_rows(rows, columns)


def augment(estimate: Estimate, new: Any) -> Any:
    source = None if new is None else open_source(new)
    predictor = _predictor_for(estimate, source)
    schema = (source or estimate.model.sample.source).schema
    columns = augmenting_columns(predictor, schema)
    return lazy_rows(_rows_for(estimate, predictor, source, columns.values()), with_input(schema, columns))


def augmenting_columns(predictor: Predictor, schema: Container[str]) -> dict[str, Expr]:
    added = _added_columns(predictor, schema)
    if taken := [name for name in added if name in schema]:
        raise EconError(
            f"The data already have {listing(taken)}, which augment() would overwrite. Rename or drop first."
        )
    index = _linear_index(predictor)
    return {name: _at_index(expr, index) for name, expr in added.items()}


def fitted_columns(predictor: Predictor) -> dict[str, Expr]:
    if not _has_fitted_values(predictor):
        raise EconError("This estimator has no fitted values.")
    index = _linear_index(predictor)
    return {name: _at_index(expr, index) for name, expr in _responses(predictor).items()}


def _responses(predictor: Predictor) -> dict[str, Expr]:
    by_level = {f"fitted_{level}": chance for level, chance in predictor.probabilities.items()}
    return by_level or {"fitted": predictor.response}


def _added_columns(predictor: Predictor, available: Container[str]) -> dict[str, Expr]:
    """`fitted`, and those of the others that the data allow: new data need not have the outcome."""
    added = _responses(predictor) if _has_fitted_values(predictor) else {}
    residual = {} if predictor.outcome is None else {"resid": predictor.outcome - predictor.response}
    for name, expr in {**residual, **predictor.extras}.items():
        if all(needed in available for needed in columns_read([expr])):
            added[name] = expr
    return added


def _has_fitted_values(predictor: Predictor) -> bool:
    return bool(predictor.gradient or predictor.probabilities) or predictor.outcome is not None


def with_input(schema: Iterable[str], columns: Mapping[str, Expr]) -> dict[str, Expr]:
    """Every column of the source as it is stored, and then these."""
    return {**{name: node("raw", value=name) for name in schema}, **columns}


def lazy_rows(table: Table, columns: Mapping[str, Expr]) -> Any:
    """The columns as a lazy frame of the source's library, which may not tell their names apart."""
    twins = alike_but_for_case(columns) if table.source.is_sql else []
    if any(columns[name].op != "raw" for name in twins):
        warn(
            f"The result has the columns {listing(twins)}, and SQL ignores letter case, so selecting one by name may "
            "give another. Rename the data's column or levels first, or select by position."
        )
    return export(table, columns)


def alike_but_for_case(names: Iterable[str]) -> list[str]:
    spellings: dict[str, list[str]] = {}
    for name in dict.fromkeys(names):
        spellings.setdefault(name.lower(), []).append(name)
    return [name for twins in spellings.values() if len(twins) > 1 for name in twins]


def _predictor_for(estimate: Estimate, new: Source | None) -> Predictor:
    if new is None:
        return source_predictor_of(estimate)
    predictor = predictor_of(estimate)
    for caveat in predictor.caveats:
        warn(caveat)
    return predictor


def _rows_for(estimate: Estimate, predictor: Predictor, new: Source | None, exprs: Iterable[Expr]) -> Table:
    return estimate.model.sample.rows if new is None else new_rows(estimate, predictor, new, exprs)


def scores(estimate: Estimate) -> Any:
    scored = estimate.model.scores()
    if not estimate.terms:
        raise EconError("The model has no terms, and so no scores.")
    scored.sample.verify()
    columns = scored.columns if scored.to_terms is None else [dot(scored.columns, row) for row in scored.to_terms]
    weighted = (call("mul", scored.sample.repeats, column) for column in columns)
    warn_if_unordered(scored.sample.source, "So the scores cannot be matched to them by position.")
    return lazy_rows(scored.sample.table, dict(zip(estimate.terms, weighted, strict=True)))
