"""Lazy results with one row for each row of data: predictions, residuals and scores."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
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


def linear_index(predictor: Predictor) -> Expr:
    effects = (effect.table.lookup(effect.value) for effect in predictor.effects)
    return where(predictor.known, predictor.index + total(effects))


def _at(expr: Expr, index: Expr) -> Expr:
    return finite_or_null(substitute([expr], {INDEX: index})[0])


def fitted_and_residual(estimate: Estimate) -> tuple[Expr, Expr]:
    """For the rows of the sample."""
    predictor = sample_predictor_of(estimate)
    if predictor.outcome is None:
        raise EconError(f"{estimate.method} has no residuals.")
    index = linear_index(predictor)
    return _at(predictor.response, index), _at(predictor.outcome - predictor.response, index)


def predict(estimate: Estimate, new: Any, interval: str | None, level: float) -> Any:
    source = None if new is None else open_source(new)
    predictor = _predictor_for(estimate, source)
    if not predictor.gradient and predictor.outcome is None:
        raise EconError(f"{estimate.method} has no fitted values.")
    index = linear_index(predictor)
    columns = {"fitted": _at(predictor.response, index)}
    if interval is None:
        rows = _rows_for(estimate, predictor, source, columns.values())
    else:
        error = standard_error(estimate, predictor, interval)
        rows = _rows_for(estimate, predictor, source, [*columns.values(), error])
        margin = error * row_critical_value(estimate.errors, predictor, rows, level)
        columns["conf_low"] = _at(predictor.response, index - margin)
        columns["conf_high"] = _at(predictor.response, index + margin)
    warn_if_unordered(rows.source, "So predict() cannot be matched to them by position; augment() keeps their columns.")
    return lazy_rows(rows, columns)


def augment(estimate: Estimate, new: Any) -> Any:
    source = None if new is None else open_source(new)
    predictor = _predictor_for(estimate, source)
    index = linear_index(predictor)
    schema = (source or estimate.model.sample.source).schema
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
    return lazy_rows(_rows_for(estimate, predictor, source, columns.values()), with_input(schema, columns))


def with_input(schema: Iterable[str], columns: Mapping[str, Expr]) -> dict[str, Expr]:
    """Every column of the source as it is stored, and then these."""
    return {**{name: node("raw", value=name) for name in schema}, **columns}


def lazy_rows(table: Table, columns: Mapping[str, Expr]) -> Any:
    """The columns as a lazy frame of the source's library, which may not tell their names apart."""
    twins = alike_but_for_case(columns) if table.source.kind != "polars" else []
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
    predictor = source_predictor_of(estimate) if new is None else predictor_of(estimate)
    for caveat in () if new is None else predictor.caveats:
        warn(caveat)
    return predictor


def _rows_for(estimate: Estimate, predictor: Predictor, new: Source | None, exprs: Iterable[Expr]) -> Table:
    return estimate.model.sample.rows if new is None else new_rows(estimate, predictor, new, exprs)


def scores(estimate: Estimate) -> Any:
    found = estimate.model.scores()
    if not estimate.terms:
        raise EconError("The model has no terms, and so no scores.")
    found.sample.verify()
    columns = found.columns if found.to_terms is None else [dot(found.columns, row) for row in found.to_terms]
    weighted = (call("mul", found.sample.repeats, column) for column in columns)
    warn_if_unordered(found.sample.source, "So the scores cannot be matched to them by position.")
    return lazy_rows(found.sample.table, dict(zip(estimate.terms, weighted, strict=True)))
