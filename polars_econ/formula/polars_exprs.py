"""Simple Polars expressions as ours, so that `weights=pl.col("n") / 2` works on a SQL source too."""

from __future__ import annotations

import json
import operator
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import polars as pl

from polars_econ.errors import EconError
from polars_econ.expr.tree import Expr, call, col, is_null, lit, log, where

if TYPE_CHECKING:
    from polars_econ.formula.columns import Columns


def _comparison(compare: Callable[[Expr, Expr], Expr]) -> Callable[[Expr, Expr], Expr]:
    return lambda a, b: where(~is_null(a + b), where(compare(a, b), 1.0, 0.0))


_COMPARISONS = ("Lt", "LtEq", "Gt", "GtEq", "Eq", "NotEq")
_OPERATORS: dict[str, Callable[..., Expr]] = {
    "Plus": operator.add, "Minus": operator.sub, "Multiply": operator.mul, "TrueDivide": operator.truediv,
    "Lt": _comparison(operator.lt), "LtEq": _comparison(operator.le), "Gt": _comparison(operator.gt),
    "GtEq": _comparison(operator.ge), "Eq": _comparison(Expr.eq), "NotEq": _comparison(lambda a, b: ~a.eq(b)),
    "Generic": operator.pow, "Negate": operator.neg, "Log": lambda x, base: log(x) / log(base),
    **{name.capitalize(): partial(call, name) for name in ("log1p", "exp", "sqrt", "abs", "floor", "sin", "cos")},
}  # fmt: skip


def translate(expr: pl.Expr, columns: Columns) -> Expr:
    """Arithmetic on named columns. Polars does not promise its serialised form, so anything unknown is refused."""
    try:
        if "python_udf" in str(expr):  # serialising it would pickle the function
            raise TypeError
        return _translate(json.loads(expr.meta.undo_aliases().meta.serialize(format="json")), columns)
    except (KeyError, TypeError, ValueError, AttributeError, pl.exceptions.PolarsError):
        raise EconError(
            f"The Polars expression {expr} cannot run in {columns.source.kind}, where only arithmetic on named "
            "columns can. Write it in the formula, or compute it in SQL first."
        ) from None


def _translate(tree: dict[str, Any], columns: Columns) -> Expr:
    ((kind, body),) = tree.items()
    if kind == "Column":
        return columns.number(col(body))
    if kind == "Literal":
        while isinstance(body, dict):
            ((kind, body),) = body.items()
        if not kind.startswith(("Int", "UInt", "Float")):
            raise KeyError(kind)
        return lit(float(body))
    if kind == "BinaryExpr":
        sides = _translate(body["left"], columns), _translate(body["right"], columns)
        return _OPERATORS[body["op"]](*(columns.as_compared(*sides) if body["op"] in _COMPARISONS else sides))
    if kind == "Cast" and body["dtype"] == {"Literal": "Float64"}:
        return _translate(body["expr"], columns)
    name = body["function"]
    return _OPERATORS[name if isinstance(name, str) else name["Pow"]](
        *(_translate(arg, columns) for arg in body["input"])
    )
