"""Arithmetic written as text. Python's parser reads it, and nothing is ever evaluated."""

from __future__ import annotations

import ast
import math
import operator
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import polars as pl

from polars_econ.algebra.expr import Expr, all_of, any_of, call, col, is_finite, is_null, lit, log, node, where
from polars_econ.algebra.special import careful_log, norm_pdf
from polars_econ.design.columns import Columns, is_text
from polars_econ.design.limits import MAX_LAG, MAX_NESTING
from polars_econ.errors import EconError, suggestion

NAME = r"`[^`]+`|(?:[^\W\d]|\.(?=[^\W\d]))[\w.\u0300-\u036f]*"
STRING = r"'(?:[^'\\]|\\.)*'|\"(?:[^\"\\]|\\.)*\""
NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_TOKEN = re.compile(rf"(?P<kept>{STRING}|{NUMBER}|\b(?:True|False|None|and|or|not)\b(?![.\w]))|(?P<name>{NAME})|\^")
_PLACEHOLDER = re.compile(rf"{STRING}|\b_(\d+)_")
_MAX_DEPTH = 8 * MAX_NESTING  # a chain of sums nests without brackets
_BINARY = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div", ast.Pow: "pow"}
_COMPARISONS: dict[type, Callable[[Expr, Expr], Expr]] = {
    ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge,
    ast.Eq: Expr.eq, ast.NotEq: lambda a, b: ~a.eq(b),
}  # fmt: skip
LAGS = ("lag", "lead", "diff")
#: Functions of one argument.
FUNCTIONS: dict[str, Callable[[Expr], Expr]] = {
    "I": lambda x: x,
    "log": careful_log,
    "norm_pdf": norm_pdf,
    **{name: partial(call, name) for name in ("log1p", "exp", "sqrt", "abs", "expit", "softplus", "erfc")},
    **{name: partial(call, name) for name in ("lgamma", "digamma", "norm_cdf", "norm_logcdf")},
    "log2": lambda x: log(x) / math.log(2),
    "log10": lambda x: log(x) / math.log(10),
}


class Syntax:
    """A parsed expression. Names are swapped for placeholders first, so that any column name will do."""

    def __init__(self, text: str) -> None:
        check_nesting(text)
        self.text, self._names = text, list[str]()
        try:
            self.tree = ast.parse(_TOKEN.sub(self._hide, " ".join(text.strip().splitlines())), mode="eval").body
        except (SyntaxError, ValueError) as error:
            raise EconError(
                f"Cannot read {text!r}. Check its brackets, and put unusual names in `backticks`."
            ) from error
        except (RecursionError, MemoryError):
            raise _too_deep() from None
        level, depth = [self.tree], 0
        while level:
            level, depth = [child for tree in level for child in ast.iter_child_nodes(tree)], depth + 1  # type: ignore[misc]
            if depth > _MAX_DEPTH // 2:
                raise _too_deep()

    def _hide(self, match: re.Match[str]) -> str:
        if match["name"] is None:
            return match["kept"] or "**"
        self._names.append(match["name"])
        return f"_{len(self._names) - 1}_"

    def name(self, placeholder: str) -> str:
        return self._names[int(placeholder.strip("_"))].strip("`")

    def function(self, tree: ast.AST) -> str | None:
        """The name of the function that `tree` calls, if it is a call."""
        if isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name):
            return self.name(tree.func.id).removeprefix("np.")
        return None

    def arguments(self, tree: ast.AST, names: list[str], required: int) -> dict[str, ast.expr]:
        assert isinstance(tree, ast.Call)
        given = dict(zip(names, tree.args, strict=False))
        keywords = {self.name(keyword.arg or "_0_"): keyword.value for keyword in tree.keywords}
        known = len(tree.args) <= len(names) and set(keywords) <= set(names) - set(given)
        if not known or not set(names[:required]) <= {*given, *keywords}:
            raise EconError(f"{self.show(tree)} has the wrong arguments. It takes ({', '.join(names)}).")
        return given | keywords

    def constant(self, tree: ast.expr) -> Any:
        """A number, a string, or a list of them. A bare word is read as a string."""
        if isinstance(tree, ast.Name):
            return self.name(tree.id)
        if isinstance(tree, ast.List | ast.Tuple):
            return [self.constant(item) for item in tree.elts]
        if isinstance(tree, ast.Constant):
            return tree.value
        if isinstance(tree, ast.UnaryOp) and isinstance(tree.op, ast.USub):
            value = self.constant(tree.operand)
            if isinstance(value, int | float):
                return -value
        raise EconError(f"Expected a plain value in {self.text!r}, and got {self.show(tree)}.")

    def show(self, tree: ast.AST) -> str:
        """The term's name: as `ast.unparse` prints it, with backticks only where they are needed."""
        if isinstance(tree, ast.Name):
            return self.name(tree.id)

        def reveal(match: re.Match[str]) -> str:
            if match[1] is None:
                return match[0]
            name = self.name(match[0])
            return name if re.fullmatch(NAME, name) else f"`{name}`"

        return _PLACEHOLDER.sub(reveal, ast.unparse(tree))


def _too_deep() -> EconError:
    return EconError(
        f"The expression nests too deeply: the limit is {MAX_NESTING} brackets, or {_MAX_DEPTH // 2} operations in a "
        "chain. Compute part of it as a column first."
    )


def check_nesting(text: str) -> None:
    depth = 0
    for bracket in re.findall(r"[()\[\]]", re.sub(rf"`[^`]*`|{STRING}", "", text)):
        depth += 1 if bracket in "([" else -1
        if depth > MAX_NESTING:
            raise _too_deep()


def lag(expr: Expr, periods: int) -> Expr:
    """The value `periods` earlier for the same entity. Only a table with a timeline can supply it."""
    return expr if periods == 0 else node("lag", expr, value=periods)


class Reader:
    """Turns syntax into expressions. `symbols` are names with a meaning of their own, such as parameters."""

    def __init__(self, syntax: Syntax, columns: Columns | None, symbols: Mapping[str, Expr] | None = None) -> None:
        self.syntax, self._columns, self._symbols = syntax, columns, symbols or {}

    def number(self, tree: ast.expr) -> Expr:
        """A float expression. A comparison is 0 or 1, and is missing where either side is."""
        match tree:
            case ast.Constant(value=bool() | int() | float() as value):
                return lit(float(value))
            case ast.Name():
                return self._name(self.syntax.name(tree.id))
            case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                return -self.number(tree.operand) if isinstance(tree.op, ast.USub) else self.number(tree.operand)
            case ast.UnaryOp():
                return _indicator(self.number(tree.operand).eq(0.0), self.number(tree.operand))
            case ast.BinOp() if type(tree.op) in _BINARY:
                return call(_BINARY[type(tree.op)], self.number(tree.left), self.number(tree.right))
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr()) | ast.BoolOp():
                parts = [
                    self.number(p) for p in (tree.values if isinstance(tree, ast.BoolOp) else [tree.left, tree.right])
                ]
                combine = all_of if isinstance(tree.op, ast.BitAnd | ast.And) else any_of
                return _indicator(combine(~part.eq(0.0) for part in parts), *parts)
            case ast.Compare(ops=[op], comparators=[right]) if type(op) in _COMPARISONS:
                return self._compare(_COMPARISONS[type(op)], tree.left, right)
            case ast.Call() if self.syntax.function(tree):
                return self._call(tree)
        raise EconError(
            f"{self.syntax.show(tree)} is not arithmetic that a model can use. Use + - * / **, one comparison in each "
            "pair of brackets, and the listed functions, or compute it as a column first."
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
                return lag(value, periods[0] * (1 if function == "lag" else -1))
        return None

    def lag_arguments(self, tree: ast.expr) -> tuple[ast.expr, list[int]]:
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

    def _compare(self, compare: Callable[[Expr, Expr], Expr], left: ast.expr, right: ast.expr) -> Expr:
        sides = [self._text(left), self._text(right)]
        if sides[0] is not None and sides[1] is not None:
            if compare not in (_COMPARISONS[ast.Eq], _COMPARISONS[ast.NotEq]):
                name = self.syntax.show(right if sides[0].op == "lit" else left)
                raise EconError(
                    f"{name!r} is text, which would be ordered by the alphabet, so only == and != can compare it. "
                    "Convert it to a number or a date, and compute the comparison as a column."
                )
            known = all_of(~is_null(side) for side in sides if side is not None)
            return where(known, where(compare(sides[0], sides[1]), 1.0, 0.0))
        a, b = self.number(left), self.number(right)
        if self._columns:
            a, b = self._columns.as_compared(a, b)
        return _indicator(compare(a, b), a, b)

    def _text(self, tree: ast.expr) -> Expr | None:
        if isinstance(tree, ast.Constant) and isinstance(tree.value, str):
            return lit(tree.value)
        value = self.stored(tree)
        return value if value is not None and self._columns and is_text(self._columns.dtype_of(value)) else None

    def _call(self, tree: ast.Call) -> Expr:
        function = self.syntax.function(tree) or ""
        if function in LAGS and self._columns:
            inner, periods = self.lag_arguments(tree)
            if len(periods) > 1:
                raise EconError(f"{self.syntax.show(tree)} is several terms, so it cannot stand inside an expression.")
            x = self.number(inner)
            return (
                x - lag(x, periods[0]) if function == "diff" else lag(x, periods[0] * (1 if function == "lag" else -1))
            )
        if function == "where":
            arguments = self.syntax.arguments(tree, ["condition", "then", "otherwise"], required=3)
            condition, then, otherwise = (self.number(arguments[name]) for name in ("condition", "then", "otherwise"))
            return where(is_finite(condition), where(condition.eq(0.0), otherwise, then))
        if function not in FUNCTIONS:
            if function in ("C", "i"):
                raise EconError(f"{self.syntax.show(tree)} is a set of dummies, and a single number is needed here.")
            raise EconError(f"There is no function {function!r}. {suggestion(function, [*FUNCTIONS, *LAGS, 'where'])}")
        return FUNCTIONS[function](self.number(self.syntax.arguments(tree, ["x"], required=1)["x"]))


def _indicator(condition: Expr, *operands: Expr) -> Expr:
    # Engines order NaN above every number, which would make it count as true.
    return where(all_of(map(is_finite, operands)), where(condition, 1.0, 0.0))


def read_number(text: str, columns: Columns | None, symbols: Mapping[str, Expr] | None = None) -> Expr:
    """One float expression. A column's exact name needs no backticks."""
    if columns and text in columns.schema and text not in (symbols or {}):
        return columns.number(col(text))
    syntax = Syntax(text)
    return Reader(syntax, columns, symbols).number(syntax.tree)


def read_option(keyword: str, value: Any, columns: Columns) -> Expr:
    """A keyword that takes one number for each row: a column, text, or a Polars expression."""
    if isinstance(value, str):
        return read_number(value, columns)
    found = columns.expand(value) if isinstance(value, pl.Expr) else []
    if len(found) != 1:
        raise EconError(f"{keyword}= takes one column name or expression; got {type(value).__name__}.")
    return columns.number(found[0][1])
