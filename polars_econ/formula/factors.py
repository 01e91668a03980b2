"""The pieces that a formula's terms multiply together."""

from __future__ import annotations

import ast
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from polars_econ.errors import EconError
from polars_econ.expr.tree import Expr, col
from polars_econ.formula.columns import Columns, as_list
from polars_econ.formula.expressions import LAGS, Reader
from polars_econ.formula.limits import check_term_count
from polars_econ.formula.syntax import Syntax, is_plain_value


@dataclass(frozen=True)
class Factor:
    """A number (`value`), a category (`key`), or with `i(g, x)` both. Factors of the same name are the same."""

    name: str
    value: Expr | None = field(default=None, compare=False)
    key: Expr | None = field(default=None, compare=False)
    references: tuple[Any, ...] = field(default=(), compare=False)
    #: For `i()`: what stands before and after the level in a column's name.
    affixes: tuple[str, str] | None = field(default=None, compare=False)
    #: Whether the user asked for dummies, as against their following from a text column.
    declared: bool = field(default=True, compare=False)
    #: For a column of numbers that is a category by its type.
    number: Expr | None = field(default=None, compare=False)

    def preferring_number(self) -> Factor:
        """For a place where dummies have no meaning, such as the outcome."""
        return self if self.number is None else Factor(self.name, value=self.number)


def stored_factor(name: str, stored: Expr, columns: Columns) -> Factor:
    dtype = columns.dtype_of(stored)
    if columns.is_category(stored):
        number = columns.number(stored) if dtype.is_numeric() else None
        return Factor(name, key=stored, declared=dtype != pl.String, number=number)
    return Factor(name, value=columns.number(stored))


def read_factors(text: str, columns: Columns) -> list[Factor]:
    """The factors that a name or a call stands for: one, except for a list of lags."""
    if text.strip("`") in columns.schema and (text.startswith("`") or "(" not in text):
        return [stored_factor(text.strip("`"), col(text.strip("`")), columns)]
    reader = Reader(Syntax(text), columns)
    return [_factor(tree, reader, columns) for tree in _each_lag(reader.syntax.tree, reader)]


def _each_lag(tree: ast.expr, reader: Reader) -> list[ast.expr]:
    function = reader.syntax.function(tree)
    if function not in LAGS:
        return [tree]
    assert isinstance(tree, ast.Call)
    inner, periods = reader.lag_arguments(tree)
    items, periods = _each_lag(inner, reader), list(dict.fromkeys(periods))
    check_term_count(len(items) * len(periods))
    if len(tree.args) == 1 and not tree.keywords:
        return [tree] if len(items) == 1 else [ast.Call(tree.func, [item], []) for item in items]
    return [
        item if k == 0 and function != "diff" else ast.Call(tree.func, [item, ast.Constant(k)], [])
        for item in items
        for k in periods
    ]


def _factor(tree: ast.expr, reader: Reader, columns: Columns) -> Factor:
    syntax = reader.syntax
    name, function = syntax.show(tree), syntax.function(tree)
    if function not in ("C", "i"):
        stored = reader.stored(tree)
        if stored is not None and columns.is_category(stored):
            return stored_factor(name, stored, columns)
        return Factor(name, value=reader.number(tree))
    arguments = syntax.arguments(tree, ["g", "ref"] if function == "C" else ["g", "x", "ref"], required=1)
    if "x" in arguments and is_plain_value(arguments["x"]):
        if "ref" in arguments:
            raise EconError(f"In {name}, the slope is a constant. Name a column, or list all the base levels in ref=.")
        arguments["ref"] = arguments.pop("x")  # i(t, -1) can only mean the base level
    stored = reader.stored(arguments["g"])
    key = reader.number(arguments["g"]) if stored is None else columns.level(stored)
    references = tuple(as_list(syntax.constant(arguments["ref"]))) if "ref" in arguments else ()
    if function == "C":
        return Factor(name, key=key, references=references)
    slope = arguments.get("x")
    affixes = (f"{syntax.show(arguments['g'])}::", f":{syntax.show(slope)}" if slope else "")
    return Factor(name, reader.number(slope) if slope else None, key, references, affixes)
