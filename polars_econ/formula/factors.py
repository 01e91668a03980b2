"""The pieces that a formula's terms multiply together."""

from __future__ import annotations

import ast
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from polars_econ.errors import EconError
from polars_econ.expr.tree import Expr, col
from polars_econ.formula.bases import Basis
from polars_econ.formula.basis_calls import BASES, read_basis, read_bins
from polars_econ.formula.columns import Columns, as_list
from polars_econ.formula.expressions import LAGS, Reader
from polars_econ.formula.limits import check_term_count
from polars_econ.formula.syntax import Syntax, is_plain_value


@dataclass(frozen=True)
class Factor:
    """A number (`value`), a category (`key`), or with `i(g, x)` both. Factors of the same name are the same.

    With a `basis`, such as `poly(x, 2)`, `value` is the argument, of which each of its columns is a function.
    """

    name: str
    value: Expr | None = field(default=None, compare=False)
    key: Expr | None = field(default=None, compare=False)
    #: The levels named by `ref=`.
    references: tuple[Any, ...] = field(default=(), compare=False)
    #: For `i()`: what stands before and after the level in a column's name.
    affixes: tuple[str, str] | None = field(default=None, compare=False)
    #: Whether the user asked for dummies, as against their following from a text column.
    declared: bool = field(default=True, compare=False)
    #: For a column of numbers that is a category by its type.
    number: Expr | None = field(default=None, compare=False)
    basis: Basis | None = field(default=None, compare=False)
    #: For `cut()`, whose key is the number of a bin: each bin's label.
    bins: tuple[str, ...] = field(default=(), compare=False)

    @property
    def value_name(self) -> str:
        """`value` as it is written: x in `i(g, x)` and in `poly(x, 2)`."""
        if self.basis:
            return self.basis.argument
        return self.affixes[1].removeprefix(":") if self.affixes else self.name

    @property
    def exprs(self) -> list[Expr]:
        return [expr for expr in (self.value, self.key) if expr is not None]

    @property
    def is_indicator_set(self) -> bool:
        """Whether it is an `i()`, which leaves out its `ref` wherever it stands, whatever the other terms span."""
        return self.affixes is not None

    def preferring_number(self) -> Factor:
        """For a place where dummies have no meaning, such as the outcome."""
        return self if self.number is None else Factor(self.name, value=self.number)


def stored_factor(name: str, stored: Expr, columns: Columns) -> Factor:
    """A category or a number, as its type says."""
    dtype = columns.dtype_of(stored)
    if columns.is_category(stored):
        number = columns.number(stored) if dtype.is_numeric() else None
        return Factor(name, key=stored, declared=dtype != pl.String, number=number)
    return Factor(name, value=columns.number(stored))


def read_factors(text: str, columns: Columns) -> list[Factor]:
    """The factors that a name or a call stands for: one, except for a list of lags."""
    name = text.strip("`")
    is_call = "(" in text and not text.startswith("`")
    if name in columns.schema and not is_call:
        return [stored_factor(name, col(name), columns)]
    reader = Reader(Syntax(text), columns)
    return [_factor(tree, reader, columns) for tree in _each_lag(reader.syntax.tree, reader)]


def _each_lag(tree: ast.expr, reader: Reader) -> list[ast.expr]:
    """`lag(x, [0, 1])` as `x` and `lag(x, 1)`. Anything without a list of lags stays as it was written."""
    function = reader.syntax.function(tree)
    if function not in LAGS:
        return [tree]
    assert isinstance(tree, ast.Call)
    inner, listed = reader.lag_arguments(tree)
    values = _each_lag(inner, reader)
    periods = list(dict.fromkeys(listed))
    check_term_count(len(values) * len(periods))

    def shifted(value: ast.expr, k: int) -> ast.expr:
        if len(tree.args) == 1 and not tree.keywords:
            return tree if len(values) == 1 else ast.Call(tree.func, [value], [])
        if k == 0 and function != "diff":
            return value
        return ast.Call(tree.func, [value, ast.Constant(k)], [])

    return [shifted(value, k) for value in values for k in periods]


def _factor(tree: ast.expr, reader: Reader, columns: Columns) -> Factor:
    read = _CODED_CALLS.get(reader.syntax.function(tree) or "", _plain)
    return read(tree, reader, columns)


def _plain(tree: ast.expr, reader: Reader, columns: Columns) -> Factor:
    """A column, its lag, or arithmetic."""
    name = reader.syntax.show(tree)
    stored = reader.stored(tree)
    if stored is not None and columns.is_category(stored):
        return stored_factor(name, stored, columns)
    return Factor(name, value=reader.number(tree))


def _category(tree: ast.expr, reader: Reader, columns: Columns) -> Factor:
    """`C(g, ref=)`, which is also spelled `factor`."""
    arguments = reader.syntax.arguments(tree, ["g", "ref"], required=1)
    key, bins = _key(arguments["g"], reader, columns)
    return Factor(
        reader.syntax.show(tree),
        key=key,
        bins=bins,
        references=_references(arguments.get("ref"), reader.syntax),
    )


def _indicator_set(tree: ast.expr, reader: Reader, columns: Columns) -> Factor:
    """`i(g, x, ref=)`: a dummy for each level, or with `x` a slope."""
    syntax = reader.syntax
    name = syntax.show(tree)
    arguments = syntax.arguments(tree, ["g", "x", "ref"], required=1)
    if "x" in arguments and is_plain_value(arguments["x"]):
        if "ref" in arguments:
            raise EconError(f"In {name}, the slope is a constant. Name a column, or list all the base levels in ref=.")
        arguments["ref"] = arguments.pop("x")  # i(t, -1) can only mean the base level
    slope = arguments.get("x")
    key, bins = _key(arguments["g"], reader, columns)
    return Factor(
        name,
        key=key,
        bins=bins,
        references=_references(arguments.get("ref"), syntax),
        value=reader.number(slope) if slope else None,
        affixes=(f"{syntax.show(arguments['g'])}::", f":{syntax.show(slope)}" if slope else ""),
    )


def _binned(tree: ast.expr, reader: Reader, columns: Columns) -> Factor:
    """`cut(x, breaks)`."""
    key, bins = read_bins(tree, reader, columns)
    return Factor(reader.syntax.show(tree), key=key, bins=bins)


def _basis(tree: ast.expr, reader: Reader, columns: Columns) -> Factor:
    basis, argument = read_basis(tree, reader)
    return Factor(basis.name, value=argument, basis=basis)


def _key(tree: ast.expr, reader: Reader, columns: Columns) -> tuple[Expr, tuple[str, ...]]:
    """What tells the levels apart, and the labels of its bins if it has any."""
    if reader.syntax.function(tree) == "cut":
        return read_bins(tree, reader, columns)
    stored = reader.stored(tree)
    return reader.number(tree) if stored is None else columns.level(stored), ()


def _references(tree: ast.expr | None, syntax: Syntax) -> tuple[Any, ...]:
    return () if tree is None else tuple(as_list(syntax.constant(tree)))


#: The calls whose columns depend on the sample, and so cannot stand inside arithmetic.
_CODED_CALLS: dict[str, Callable[[ast.expr, Reader, Columns], Factor]] = {
    "C": _category,
    "factor": _category,
    "i": _indicator_set,
    "cut": _binned,
    **dict.fromkeys(BASES, _basis),
}
