"""What a term's name means, so that `lag(x, 1)` finds `lag(x)`, and `z:x` finds `x:z`."""

from __future__ import annotations

import ast
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import cached_property, lru_cache
from typing import Any, Literal, TypeVar

from polars_econ.errors import EconError
from polars_econ.formula.syntax import Syntax
from polars_econ.formula.tokens import NAME, split_outside_brackets

Value = TypeVar("Value")
#: How much of a category's column counts: all of it, all but the choice of base, or only which category it is.
Detail = Literal["base", "level", "category"]

_DUMMY = re.compile(r"(?P<factor>.+\)|[^\[]+)\[(?P<contrast>T\.)?(?P<level>.*)\]")
_ONE_FACTOR = re.compile(rf"(?:{NAME})(?:\s*\(.*\))?", re.DOTALL)
_MIRRORED = {ast.Gt: "Lt", ast.GtE: "LtE"}
_COMMUTATIVE = {ast.Add: "+", ast.BitAnd: "&", ast.And: "&", ast.BitOr: "|", ast.Or: "|"}
_MAX_EXPANDED_POWER = 8


class TermIndex:
    """A model's terms, by any spelling that can mean only one of them."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = dict.fromkeys(names)

    def find(self, typed: object) -> str | None:
        if not isinstance(typed, str):
            return None
        if typed in self.names:
            return typed
        matches = self._by_meaning.get(term_meaning(typed), [])
        if not matches:
            prefix, rest, fit_terms = self._within_fit(typed)
            matches = [prefix + name] if fit_terms and (name := fit_terms.find(rest)) else []
        return matches[0] if len(matches) == 1 else None

    def rename(self, by_term: Mapping[Any, Value]) -> dict[Any, Value]:
        """The mapping with each term under its own name. Other keys stay as they are."""
        return {self.find(typed) or typed: value for typed, value in by_term.items()}

    def family(self, typed: str) -> list[str]:
        """The columns of a category, a basis or an interaction, such as `g[T.b]` and `g[T.c]` for `g`.

        Failing that, x stands for the columns of `poly(x, 2)`, and of its other bases and bins.
        """
        meaning = term_meaning(typed, "category")
        if meaning != term_meaning(typed, "level"):
            return []
        if members := [name for name in self.names if term_meaning(name, "category") == meaning]:
            return members
        if members := [name for name in self.names if _expanded_argument(name) == meaning]:
            return members
        prefix, rest, fit_terms = self._within_fit(typed)
        return [prefix + name for name in fit_terms.family(rest)] if fit_terms else []

    @cached_property
    def _by_meaning(self) -> dict[tuple[str, ...], list[str]]:
        names: dict[tuple[str, ...], list[str]] = {}
        for name in self.names:
            for meaning in {term_meaning(name), term_meaning(name, "level")}:
                names.setdefault(meaning, []).append(name)
        return names

    def _within_fit(self, typed: str) -> tuple[str, str, TermIndex | None]:
        """A joint fit's terms are `fit.term`. This gives `fit.`, `term`, and that fit's terms if there is one."""
        fit, _, rest = typed.partition(".")
        prefix = f"{fit}."
        names = [name.removeprefix(prefix) for name in self.names if name.startswith(prefix)]
        return prefix, rest, TermIndex(names) if names else None


def term_meaning(name: str, detail: Detail = "base") -> tuple[str, ...]:
    """The factors that a column multiplies, each in one standard spelling, and sorted."""
    try:
        pieces = [piece.strip() for piece in split_outside_brackets(name, ":")]
    except EconError:
        return (name,)
    factors: list[str] = []
    while pieces:
        piece = pieces.pop(0)
        if len(pieces) >= 2 and not pieces[0]:  # g::b
            _, level, *pieces = pieces
            factors.append(_dummy(piece, "::", level, detail))
        elif dummy := _DUMMY.fullmatch(piece):
            factors.append(_dummy(dummy["factor"], f"[{dummy['contrast'] or ''}", dummy["level"], detail))
        else:
            factors += _factors(piece, keeps_base=detail == "base")
    return tuple(sorted(factors))


def factor_meaning(name: str) -> tuple[str, ...]:
    """As `term_meaning`, for a formula's factor, in which C(x) is not x."""
    return (name,) if name.startswith(("C(", "factor(", "i(")) else _factors(name, keeps_base=True)


def _expanded_argument(name: str) -> tuple[str, ...] | None:
    """The meaning of x, if the column is one of `poly(x, ...)`, `bs`, `ns` or `cut`, in no interaction."""
    column = _DUMMY.fullmatch(name)
    if not column or not name.startswith(("poly(", "bs(", "ns(", "cut(")) or len(term_meaning(name)) > 1:
        return None
    try:
        syntax = Syntax(column["factor"])
    except EconError:
        return None
    arguments = syntax.tree.args if isinstance(syntax.tree, ast.Call) else []
    return term_meaning(syntax.show(arguments[0]), "category") if arguments else None


def _dummy(factor: str, coding: str, level: str, detail: Detail) -> str:
    category = "*".join(_factors(factor.strip(), keeps_base=detail == "base"))
    level = re.sub(r"(?<=\d)\.0$", "", level.strip().strip("'\""))
    return category if detail == "category" else f"{category}{coding}{level}"


@lru_cache(maxsize=8192)
def _factors(text: str, keeps_base: bool) -> tuple[str, ...]:
    if "(" not in text or not _ONE_FACTOR.fullmatch(text):
        return (repr(text.strip("`")),)
    try:
        syntax = Syntax(text)
        if isinstance(syntax.tree, ast.Call):
            return tuple(sorted(_Speller(syntax, keeps_base).factors(syntax.tree)))
    except EconError:
        pass
    return (repr(text),)


class _Speller:
    """Writes a tree so that spellings of one value come out alike."""

    def __init__(self, syntax: Syntax, keeps_base: bool) -> None:
        self._syntax = syntax
        self._keeps_base = keeps_base

    def factors(self, tree: ast.expr) -> list[str]:
        match tree:
            case ast.BinOp(op=ast.Mult()):
                return [*self.factors(tree.left), *self.factors(tree.right)]
            case ast.BinOp(op=ast.Pow(), right=ast.Constant(value=int() | float() as power)):
                base = self.factors(tree.left)
                if power in range(1, _MAX_EXPANDED_POWER + 1) and len(base) <= _MAX_EXPANDED_POWER:
                    return base * int(power)
                return [f"Pow({_product(base)},{self._text(tree.right)})"]
            case ast.Call():
                return self._call(tree)
        return [self._operation(tree)]

    def _text(self, tree: ast.expr) -> str:
        return _product(self.factors(tree))

    def _call(self, tree: ast.Call) -> list[str]:
        syntax = self._syntax
        function = syntax.function(tree)
        if function == "I":
            return self.factors(syntax.arguments(tree, ["x"], required=1)["x"])
        if function in ("C", "factor", "i"):
            names = ["g", "x", "ref"] if function == "i" else ["g", "ref"]
            return self._category(syntax.arguments(tree, names, required=1))
        if function in ("lag", "lead", "diff"):
            return self._shift(function, syntax.arguments(tree, ["x", "k"], required=1))
        values = [*tree.args, *(keyword.value for keyword in tree.keywords)]
        return [f"{function}({','.join(map(self._text, values))})"]

    def _category(self, arguments: Mapping[str, ast.expr]) -> list[str]:
        category = self._text(arguments["g"])
        if self._keeps_base and "ref" in arguments:
            category += f" against {self._syntax.constant(arguments['ref'])}"
        slope = self.factors(arguments["x"]) if "x" in arguments else []
        return [category, *slope]

    def _shift(self, function: str, arguments: Mapping[str, ast.expr]) -> list[str]:
        periods = self._syntax.constant(arguments["k"]) if "k" in arguments else 1
        if function == "lead" and isinstance(periods, int):
            function = "lag"
            periods = -periods
        if function == "lag" and periods == 0:
            return self.factors(arguments["x"])
        return [f"{function}({self._text(arguments['x'])},{periods})"]

    def _operation(self, tree: ast.expr) -> str:
        match tree:
            case ast.Name():
                return repr(self._syntax.name(tree.id))
            case ast.Constant(value=int() | float() as value):
                return repr(value).removesuffix(".0")
            case ast.BinOp() | ast.BoolOp() if type(tree.op) in _COMMUTATIVE:
                symbol = _COMMUTATIVE[type(tree.op)]
                return f"({symbol.join(sorted(self._operands(tree, symbol)))})"
            case ast.BinOp():
                return f"{type(tree.op).__name__}({self._text(tree.left)},{self._text(tree.right)})"
            case ast.UnaryOp():
                return f"{type(tree.op).__name__}({self._text(tree.operand)})"
            case ast.Compare(ops=[op], comparators=[right]):
                sides = [self._text(tree.left), self._text(right)]
                if type(op) in _MIRRORED:
                    sides.reverse()
                elif isinstance(op, ast.Eq | ast.NotEq):
                    sides.sort()
                return f"{_MIRRORED.get(type(op), type(op).__name__)}({','.join(sides)})"
        return f"<{self._syntax.show(tree)}>"

    def _operands(self, tree: ast.expr, symbol: str) -> list[str]:
        if not isinstance(tree, ast.BinOp | ast.BoolOp) or _COMMUTATIVE.get(type(tree.op)) != symbol:
            return [self._text(tree)]
        parts = tree.values if isinstance(tree, ast.BoolOp) else [tree.left, tree.right]
        return [operand for part in parts for operand in self._operands(part, symbol)]


def _product(factors: Iterable[str]) -> str:
    powers = sorted(Counter(factors).items())
    return "*".join(factor if power == 1 else f"{factor}^{power}" for factor, power in powers)
