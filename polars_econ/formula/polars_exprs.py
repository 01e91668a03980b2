"""Polars selectors and expressions as ours, so that `weights=pl.col("n") / 2` works on a SQL source too."""

from __future__ import annotations

import json
import operator
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import polars as pl

from polars_econ.engines.native import native, takes_polars_expressions
from polars_econ.errors import EconError
from polars_econ.expr.tree import Expr, call, col, is_null, lit, log, where
from polars_econ.formula.columns import Columns, is_text

# The keys are the names in Polars' serialised form.
_COMPARISONS: dict[str, Callable[[Expr, Expr], Expr]] = {
    "Lt": operator.lt,
    "LtEq": operator.le,
    "Gt": operator.gt,
    "GtEq": operator.ge,
    "Eq": Expr.eq,
    "NotEq": lambda a, b: ~a.eq(b),
}
_ARITHMETIC: dict[str, Callable[..., Expr]] = {
    "Plus": operator.add,
    "Minus": operator.sub,
    "Multiply": operator.mul,
    "TrueDivide": operator.truediv,
    "Generic": operator.pow,
    "Negate": operator.neg,
    "Log": lambda x, base: log(x) / log(base),
    **{name.capitalize(): partial(call, name) for name in ("log1p", "exp", "sqrt", "abs", "floor", "sin", "cos")},
}


def read_selection(item: str | pl.Expr, columns: Columns) -> list[tuple[str, Expr]]:
    """The names and stored values that a column name, a selector or a Polars expression stands for."""
    if not isinstance(item, pl.Expr):
        columns.dtype(item)
        return [(item, col(item))]
    outputs = _output_schema(item, columns)
    if item.meta.is_column_selection():
        return [(name, col(name)) for name in outputs]
    if not takes_polars_expressions(columns.source):
        return [(name, _translate(item, columns)) for name in outputs]
    if len(outputs) > 1:
        fields = pl.struct(item).struct
        return [(name, native(fields[i], name, dtype)) for i, (name, dtype) in enumerate(outputs.items())]
    if not any(is_text(columns.schema[name]) for name in item.meta.root_names()):
        # Plain arithmetic is done our way: integers then cannot wrap, and every engine agrees.
        with suppress(EconError):
            return [(name, _translate(item, columns)) for name in outputs]
    return [(name, native(item, name, dtype)) for name, dtype in outputs.items()]


def _output_schema(expr: pl.Expr, columns: Columns) -> pl.Schema:
    for name in expr.meta.root_names():
        columns.dtype(name)
    try:
        return pl.LazyFrame(schema=dict(columns.schema)).select(expr).collect_schema()
    except pl.exceptions.PolarsError as error:
        raise EconError(f"The expression {expr} cannot be computed: {error}") from error


def _translate(expr: pl.Expr, columns: Columns) -> Expr:
    """Arithmetic on named columns. Polars does not promise its serialised form, so anything unknown is refused."""
    try:
        if "python_udf" in str(expr):  # serialising it would pickle the function
            raise TypeError
        return _from_serialised(json.loads(expr.meta.undo_aliases().meta.serialize(format="json")), columns)
    except (KeyError, TypeError, ValueError, AttributeError, pl.exceptions.PolarsError):
        raise EconError(
            f"The Polars expression {expr} cannot run in {columns.source.kind}, where only arithmetic on named "
            "columns can. Write it in the formula, or compute it in SQL first."
        ) from None


def _from_serialised(tree: dict[str, Any], columns: Columns) -> Expr:
    ((kind, body),) = tree.items()
    if kind == "Column":
        return columns.number(col(body))
    if kind == "Literal":
        while isinstance(body, dict):
            ((kind, body),) = body.items()
        if not kind.startswith(("Int", "UInt", "Float")):
            raise KeyError(kind)
        return lit(float(body))
    if kind == "Cast" and body["dtype"] == {"Literal": "Float64"}:
        return _from_serialised(body["expr"], columns)
    if kind == "BinaryExpr":
        left = _from_serialised(body["left"], columns)
        right = _from_serialised(body["right"], columns)
        return _binary(body["op"], left, right, columns)
    function = body["function"]
    name = function if isinstance(function, str) else function["Pow"]
    return _ARITHMETIC[name](*(_from_serialised(argument, columns) for argument in body["input"]))


def _binary(name: str, left: Expr, right: Expr, columns: Columns) -> Expr:
    if name not in _COMPARISONS:
        return _ARITHMETIC[name](left, right)
    left, right = columns.as_compared(left, right)
    return where(~is_null(left + right), where(_COMPARISONS[name](left, right), 1.0, 0.0))
