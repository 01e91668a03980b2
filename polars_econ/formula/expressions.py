"""Arithmetic written as text, read into expressions."""

from __future__ import annotations

import ast
import math
import operator
from collections.abc import Callable, Mapping
from functools import partial
from itertools import pairwise
from typing import Any

import polars as pl

from polars_econ.errors import EconError, suggestion
from polars_econ.expr.special import careful_log, norm_pdf
from polars_econ.expr.tree import Expr, all_of, any_of, call, col, is_finite, is_null, lit, log, node, product, where
from polars_econ.formula.advice.other_tools import naming_ours
from polars_econ.formula.columns import Columns, is_text
from polars_econ.formula.limits import MAX_LAG
from polars_econ.formula.polars_exprs import read_selection
from polars_econ.formula.syntax import Syntax, is_plain_value

_BINARY = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div", ast.Pow: "pow"}
_COMPARISONS: dict[type, Callable[[Expr, Expr], Expr]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: Expr.eq,
    ast.NotEq: lambda a, b: ~a.eq(b),
}
LAGS = ("lag", "lead", "diff")
#: The calls that only a formula's term can be, since their columns depend on the sample.
CATEGORY_CALLS = ("C", "factor", "i", "cut")
BASIS_CALLS = ("scale", "poly", "bs", "ns")
#: Functions of one argument.
FUNCTIONS: dict[str, Callable[[Expr], Expr]] = {
    "I": lambda x: x,
    "log": careful_log,
    "norm_pdf": norm_pdf,
    **{name: partial(call, name) for name in ("log1p", "exp", "sqrt", "abs", "asinh", "expit", "softplus", "erfc")},
    **{name: partial(call, name) for name in ("lgamma", "digamma", "norm_cdf", "norm_logcdf")},
    "log2": lambda x: log(x) / math.log(2),
    "log10": lambda x: log(x) / math.log(10),
}


def lag(expr: Expr, periods: int) -> Expr:
    """The value `periods` earlier for the same entity. Only a table with a timeline can supply it."""
    return expr if periods == 0 else node("lag", expr, value=periods)


def _shifted(function: str, value: Expr, periods: int) -> Expr:
    """One of `LAGS`, applied."""
    if function == "diff":
        return value - lag(value, periods)
    return lag(value, -periods if function == "lead" else periods)


class Reader:
    """Turns syntax into expressions. `symbols` are names with a meaning of their own, such as parameters."""

    def __init__(self, syntax: Syntax, columns: Columns | None, symbols: Mapping[str, Expr] | None = None) -> None:
        self.syntax = syntax
        self._columns = columns
        self._symbols = symbols or {}

    def number(self, tree: ast.expr) -> Expr:
        """A float expression. A comparison is 0 or 1, and is missing where either side is."""
        match tree:
            case ast.Constant(value=bool() | int() | float() as value):
                return lit(float(value))
            case ast.Name():
                return self._name(self.syntax.name(tree.id))
            case ast.UnaryOp(op=ast.USub()):
                return -self.number(tree.operand)
            case ast.UnaryOp(op=ast.UAdd()):
                return self.number(tree.operand)
            case ast.UnaryOp(op=ast.Not() | ast.Invert()):
                operand = self.number(tree.operand)
                return _indicator(operand.eq(0.0), operand)
            case ast.BinOp() if type(tree.op) in _BINARY:
                return call(_BINARY[type(tree.op)], self.number(tree.left), self.number(tree.right))
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
                return self._join(tree, [tree.left, tree.right], needs_all=isinstance(tree.op, ast.BitAnd))
            case ast.BoolOp():
                return self._join(tree, tree.values, needs_all=isinstance(tree.op, ast.And))
            case ast.Compare() if all(type(op) in _COMPARISONS for op in tree.ops):
                pairs = zip(tree.ops, pairwise([tree.left, *tree.comparators]), strict=True)
                return product(self._compare(op, *sides) for op, sides in pairs)
            case ast.Call() if self.syntax.function(tree):
                return self._call(tree)
        raise EconError(
            f"{self.syntax.show(tree)} is not arithmetic that a model can use. Use + - * / **, comparisons, & and |, "
            "and the listed functions, or compute it as a column first."
        )

    def stored(self, tree: ast.expr) -> Expr | None:
        """The column, or its lag or lead, in its stored type; None if `tree` is anything else."""
        if isinstance(tree, ast.Name) and self._columns:
            name = self.syntax.name(tree.id)
            return col(name) if name in self._columns.schema and name not in self._symbols else None
        if (function := self.syntax.function(tree)) in ("lag", "lead"):
            inner, periods = self.lag_arguments(tree)
            value = self.stored(inner)
            if value is not None and len(periods) == 1:
                return _shifted(function, value, periods[0])
        return None

    def lag_arguments(self, tree: ast.expr) -> tuple[ast.expr, list[int]]:
        """What a call of one of `LAGS` shifts, and by which numbers of periods."""
        arguments = self.syntax.arguments(tree, ["x", "k"], required=1)
        periods = self.syntax.constant(arguments["k"]) if "k" in arguments else 1
        periods = periods if isinstance(periods, list) else [periods]
        if not periods or not all(type(k) is int and abs(k) <= MAX_LAG for k in periods):
            raise EconError(f"In {self.syntax.show(tree)}, periods must be whole numbers, at most {MAX_LAG:,} in size.")
        return arguments["x"], periods

    def _name(self, name: str) -> Expr:
        if name in self._symbols:
            return self._symbols[name]
        columns = self._columns.schema if self._columns else {}
        if name == "pi" and name not in columns:
            return lit(math.pi)
        if self._columns is None or (self._symbols and name not in columns):
            kind = "term" if self._columns is None else "column or parameter"
            raise EconError(f"There is no {kind} {name!r}. {suggestion(name, [*self._symbols, *columns])}")
        return self._columns.number(col(name))

    def _join(self, tree: ast.expr, conditions: list[ast.expr], *, needs_all: bool) -> Expr:
        for condition in conditions:
            if is_plain_value(condition) and not isinstance(getattr(condition, "value", None), bool):
                raise EconError(
                    f"In {self.syntax.show(tree)}, {self.syntax.show(condition)} is a value and not a condition. "
                    "Write each comparison in full, as in x == 1 | x == 2."
                )
        parts = [self.number(condition) for condition in conditions]
        combine = all_of if needs_all else any_of
        return _indicator(combine(~part.eq(0.0) for part in parts), *parts)

    def _compare(self, op: ast.cmpop, left: ast.expr, right: ast.expr) -> Expr:
        compare = _COMPARISONS[type(op)]
        left_text = self._text(left)
        right_text = self._text(right)
        if left_text is None or right_text is None:
            sides = self.number(left), self.number(right)
            if self._columns:
                sides = self._columns.as_compared(*sides)
            return _indicator(compare(*sides), *sides)
        if not isinstance(op, ast.Eq | ast.NotEq):
            name = self.syntax.show(right if left_text.op == "lit" else left)
            raise EconError(
                f"{name!r} is text, which would be ordered by the alphabet, so only == and != can compare it. "
                "Convert it to a number or a date, and compute the comparison as a column."
            )
        both_present = ~is_null(left_text) & ~is_null(right_text)
        return where(both_present, where(compare(left_text, right_text), 1.0, 0.0))

    def _text(self, tree: ast.expr) -> Expr | None:
        """A string or a column of text; None if `tree` is anything else."""
        if isinstance(tree, ast.Constant) and isinstance(tree.value, str):
            return lit(tree.value)
        value = self.stored(tree)
        return value if value is not None and self._columns and is_text(self._columns.dtype_of(value)) else None

    def _call(self, tree: ast.Call) -> Expr:
        function = self.syntax.function(tree) or ""
        if function in LAGS and self._columns:
            return self._shift(function, tree)
        if function == "where":
            return self._choice(tree)
        if function in CATEGORY_CALLS:
            raise EconError(f"{self.syntax.show(tree)} is a set of dummies, and a single number is needed here.")
        if function in BASIS_CALLS:
            raise EconError(
                f"{self.syntax.show(tree)} learns from the sample, so it can only be a formula's term, or part of an "
                "interaction. Put any arithmetic or lag inside it, as in scale(log(x)), or make it a column first."
            )
        if function in ("sw", "sw0", "csw", "csw0"):
            raise EconError(
                f"{self.syntax.show(tree)} makes several models, so it can only be a term of a model's formula, "
                "outside any other call."
            )
        if function not in FUNCTIONS:
            known = [*FUNCTIONS, *LAGS, "where", *CATEGORY_CALLS, *BASIS_CALLS]
            raise EconError(f"There is no function {function!r}. {suggestion(function, known)}")
        if function == "I" and tree.keywords:
            raise EconError(f"{self.syntax.show(tree)} has a single =. To compare two values, write ==.")
        argument = self.syntax.arguments(tree, ["x"], required=1)["x"]
        return FUNCTIONS[function](self.number(argument))

    def _shift(self, function: str, tree: ast.Call) -> Expr:
        inner, periods = self.lag_arguments(tree)
        if len(periods) > 1:
            raise EconError(f"{self.syntax.show(tree)} is several terms, so it cannot stand inside an expression.")
        return _shifted(function, self.number(inner), periods[0])

    def _choice(self, tree: ast.Call) -> Expr:
        arguments = self.syntax.arguments(tree, ["condition", "then", "otherwise"], required=3)
        condition = self.number(arguments["condition"])
        then = self.number(arguments["then"])
        otherwise = self.number(arguments["otherwise"])
        return where(is_finite(condition), where(condition.eq(0.0), otherwise, then))


def _indicator(condition: Expr, *operands: Expr) -> Expr:
    # Engines order NaN above every number, which would make it count as true.
    return where(all_of(map(is_finite, operands)), where(condition, 1.0, 0.0))


def read_number(text: str, columns: Columns | None, symbols: Mapping[str, Expr] | None = None) -> Expr:
    """One float expression. A column's exact name needs no backticks."""
    if columns and text in columns.schema and text not in (symbols or {}):
        return columns.number(col(text))
    with naming_ours(text, [*(columns.schema if columns else ()), *(symbols or ())]):
        syntax = Syntax(text)
        return Reader(syntax, columns, symbols).number(syntax.tree)


def read_option(keyword: str, value: Any, columns: Columns) -> Expr:
    """A keyword that takes one number for each row: a column, text, or a Polars expression."""
    if isinstance(value, str):
        _check_no_tilde(keyword, value, columns)
        return read_number(value, columns)
    selected = read_selection(value, columns) if isinstance(value, pl.Expr) else []
    if len(selected) != 1:
        raise EconError(f"{keyword}= takes one column name or expression; got {type(value).__name__}.")
    ((_, stored),) = selected
    return columns.number(stored)


def _check_no_tilde(keyword: str, text: str, columns: Columns) -> None:
    """R writes a column as `~w`, which here would be "not w": zero on nearly every row."""
    if text in columns.schema or not text.lstrip().startswith("~"):
        return
    rest = text.lstrip()[1:].strip()
    is_condition = columns.schema.get(rest.strip("`")) == pl.Boolean or any(symbol in rest for symbol in "<>=&|")
    if not is_condition:
        raise EconError(
            f"In {keyword}={text!r}, ~ means 'not'. Write {keyword}={rest!r} for the values, "
            f"or '{rest} == 0' for the condition."
        )
