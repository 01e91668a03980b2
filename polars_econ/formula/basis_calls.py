"""The arguments of `scale`, `poly`, `bs`, `ns` and `cut`, read and checked."""

from __future__ import annotations

import ast
import math
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from polars_econ.errors import EconError
from polars_econ.expr.splines import CUBIC
from polars_econ.expr.tree import Expr, is_constant, is_finite, lit, total, where
from polars_econ.formula.bases import Basis, BSplines, NaturalSplines, Polynomials, Scale
from polars_econ.formula.columns import Columns
from polars_econ.formula.expressions import Reader
from polars_econ.formula.limits import MAX_BREAKS, MAX_DEGREE, MAX_SPLINES
from polars_econ.formula.syntax import Syntax, is_plain_value


class _Call:
    """One call, whose first argument is x."""

    def __init__(self, tree: ast.expr, syntax: Syntax, options: list[str], required: int = 0) -> None:
        self._syntax = syntax
        self.name = syntax.show(tree)
        self.arguments = syntax.arguments(tree, ["x", *options], required=1 + required)
        self.argument = syntax.show(self.arguments["x"])

    def value(self, reader: Reader) -> Expr:
        value = reader.number(self.arguments["x"])
        if is_constant(value):
            raise EconError(f"In {self.name}, {self.argument} is a constant. The first argument names a column.")
        return value

    def whole_number(self, option: str, *, least: int, most: int, default: int) -> int:
        if option not in self.arguments:
            return default
        number = self._plain(option)
        if type(number) is not int or not least <= number <= most:
            raise EconError(f"In {self.name}, {option} must be a whole number from {least} to {most}.")
        return number

    def rising_numbers(self, option: str, *, most: int) -> tuple[float, ...]:
        """A list, which may be written in any order."""
        numbers = self._plain(option)
        if not isinstance(numbers, list) or not numbers or not all(map(_is_finite_number, numbers)):
            raise EconError(f"In {self.name}, {option} must be a list of finite numbers, as in [27, 37].")
        if len(set(numbers)) < len(numbers):
            raise EconError(f"In {self.name}, a number is repeated among the {option}. List each once.")
        if len(numbers) > most:
            raise EconError(f"{self.argument!r} is given {len(numbers):,} {option}, and the limit is {most}.")
        return tuple(sorted(map(float, numbers)))

    def _plain(self, option: str) -> object:
        tree = self.arguments[option]
        return self._syntax.constant(tree) if is_plain_value(tree) else None


def _is_finite_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _scale(call: _Call) -> Basis:
    return Scale(call.name, call.argument)


def _polynomials(call: _Call) -> Basis:
    return Polynomials(call.name, call.argument, call.whole_number("degree", least=1, most=MAX_DEGREE, default=1))


def _b_splines(call: _Call) -> Basis:
    degree = call.whole_number("degree", least=1, most=MAX_DEGREE, default=CUBIC)
    return BSplines(call.name, call.argument, degree, *_inner_knots(call, df_without_knots=degree))


def _natural_splines(call: _Call) -> Basis:
    return NaturalSplines(call.name, call.argument, CUBIC, *_inner_knots(call, df_without_knots=1))


def _inner_knots(call: _Call, df_without_knots: int) -> tuple[int, tuple[float, ...] | None]:
    """How many there are, and where, if the call says so."""
    if "knots" not in call.arguments:
        df = call.whole_number("df", least=df_without_knots, most=MAX_SPLINES, default=df_without_knots)
        return df - df_without_knots, None
    if "df" in call.arguments:
        raise EconError(f"{call.name} has both df and knots. Give one: the knots decide the number of columns.")
    knots = call.rising_numbers("knots", most=MAX_SPLINES - df_without_knots)
    return len(knots), knots


class _Signature(NamedTuple):
    options: list[str]
    read: Callable[[_Call], Basis]


BASES: Mapping[str, _Signature] = {
    "scale": _Signature([], _scale),
    "poly": _Signature(["degree"], _polynomials),
    "bs": _Signature(["df", "knots", "degree"], _b_splines),
    "ns": _Signature(["df", "knots"], _natural_splines),
}


def read_basis(tree: ast.expr, reader: Reader) -> tuple[Basis, Expr]:
    """A call of one of `BASES`, and the value of its argument."""
    signature = BASES[reader.syntax.function(tree) or ""]
    call = _Call(tree, reader.syntax, signature.options)
    return signature.read(call), call.value(reader)


def read_bins(tree: ast.expr, reader: Reader, columns: Columns) -> tuple[Expr, tuple[str, ...]]:
    """For `cut(x, breaks)`: the number of a row's bin, from 0, and each bin's label. Bins are closed on the right."""
    call = _Call(tree, reader.syntax, ["breaks"], required=1)
    value = call.value(reader)
    breaks = call.rising_numbers("breaks", most=MAX_BREAKS)
    compared = [columns.as_compared(lit(edge), value)[0] for edge in breaks]
    breaks_below = total(where(edge < value, 1.0, 0.0) for edge in compared)
    edges = [np.format_float_positional(edge, trim="-") for edge in (-math.inf, *breaks, math.inf)]
    return where(is_finite(value), breaks_below), tuple(f"({low}, {high}]" for low, high in pairwise(edges))
