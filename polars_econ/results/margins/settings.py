"""`at=`: columns set to one value on every row, for each combination of the values given."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import polars as pl

from polars_econ.engines.session import collect
from polars_econ.engines.sources import open_source
from polars_econ.errors import EconError, listing
from polars_econ.expr.row_functions import replace_nodes
from polars_econ.expr.tree import Expr, dummy, node, param, rewrite, substitute, walk
from polars_econ.formula.columns import Columns, columns_read, is_text

MAX_SETTINGS = 1000


class Settings:
    """`grid` has a row for each combination, with the last column varying fastest. Without `at` there is one."""

    def __init__(self, at: Mapping[str, Any] | None, columns: Columns, used: Sequence[Expr]) -> None:
        """`used` are the expressions that the fitted value is made of."""
        if not isinstance(at, Mapping | None):
            raise EconError(f"at= maps columns to values, as in at={{'age': [30, 50]}}; got {at!r}.")
        values = [_read_values(name, given, columns, used) for name, given in (at or {}).items()]
        self.names = [column.name for column in values]
        self.count = math.prod(map(len, values))
        if self.count > MAX_SETTINGS:
            raise EconError(f"at= has {self.count:,} combinations, and the limit is {MAX_SETTINGS:,}. Give fewer.")
        places = zip(*itertools.product(*(range(len(column)) for column in values)), strict=True)
        self.grid = pl.DataFrame([column.gather(list(rows)) for column, rows in zip(values, places, strict=True)])

    def describe(self, setting: int) -> str:
        return ", ".join(f"{name} = {value!r}" for name, value in self.grid.row(setting, named=True).items())

    def apply(self, exprs: Iterable[Expr]) -> list[dict[Expr, Expr]]:
        """For each setting, what each expression becomes. The parts that it fixes are computed here, on the grid."""
        exprs = list(dict.fromkeys(exprs))
        if not self.names:
            return [{expr: expr for expr in exprs}]
        separated = rewrite(exprs, self._separate)
        fixed = self._fixed_nodes(separated)
        outermost = [expr for expr in walk(separated, lambda e: () if e in fixed else e.args) if expr in fixed]
        stand_ins = [param(f"fixed part {j}") for j in range(len(outermost))]
        templates = replace_nodes(separated, dict(zip(outermost, stand_ins, strict=True)))
        rows = collect(open_source(self.grid), outermost).rows() if outermost else [()] * self.count
        filled = (substitute(templates, dict(zip(stand_ins, row, strict=True))) for row in rows)
        return [dict(zip(exprs, results, strict=True)) for results in filled]

    def _fixed_nodes(self, exprs: Sequence[Expr]) -> set[Expr]:
        """Those that depend on the set columns, and on no others."""
        fixed: set[Expr] = set()
        for expr in walk(exprs):
            inputs = [arg for arg in expr.args if arg.op != "lit"]
            if (expr.op == "col" and expr.value in self.names) or (inputs and fixed.issuperset(inputs)):
                fixed.add(expr)
        return fixed

    def _is_fixed(self, expr: Expr) -> bool:
        return expr in self._fixed_nodes([expr])

    def _separate(self, expr: Expr) -> Expr:
        """A set column is its own lag, and a dummy's set keys become a factor of their own."""
        if expr.op == "lag" and self._is_fixed(expr.args[0]):
            return expr.args[0]
        if expr.op != "dummy":
            return expr
        rest, *keys = expr.args
        flags = []
        for key, level in zip(keys, expr.value, strict=True):
            if self._is_fixed(key):
                flags.append(dummy([key], [level]))
            else:
                rest = rest * dummy([key], [level])
        if not flags:
            return expr
        for flag in flags:
            rest = node("mul", flag, rest)  # `*` would merge them again
        return rest


def _read_values(name: str, given: Any, columns: Columns, used: Sequence[Expr]) -> pl.Series:
    dtype = _type_of_used_column(name, columns, used)
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    refusal = EconError(f"at= needs one or more values that suit {name!r}, which is {dtype}; got {given!r}.")
    if not listed or any(isinstance(value, str) != is_text(dtype) or value is None for value in listed):
        raise refusal
    try:
        values = pl.Series(name, listed, strict=False)
        is_number = values.dtype.is_numeric() or values.dtype == pl.Boolean
        if values.has_nulls() or is_number != (dtype.is_numeric() or dtype == pl.Boolean):
            raise refusal
        return values if is_text(dtype) else _in_type(values, dtype)
    except (TypeError, ValueError, pl.exceptions.PolarsError):
        raise refusal from None


def _in_type(values: pl.Series, dtype: pl.DataType) -> pl.Series:
    """In the column's own type, so that they match its levels, unless that would round them."""
    if dtype.is_temporal():
        return values.cast(dtype)
    stored = values.cast(dtype, strict=False)
    return stored if dtype.is_float() or stored.cast(values.dtype).equals(values) else values.cast(pl.Float64)


def _type_of_used_column(name: str, columns: Columns, used: Sequence[Expr]) -> pl.DataType:
    known = list(dict.fromkeys(columns_read(used)))
    if name not in known:
        fault = "which the fitted value does not use" if name in columns.schema else "and there is no such column"
        raise EconError(f"at= names {name!r}, {fault}. Choose from {listing(known, most=12)}.")
    if name in columns_read(expr for expr in walk(used) if expr.op == "native"):
        raise EconError(f"at= cannot set {name!r} inside a Polars expression. Write the term in the formula instead.")
    return columns.dtype(name)
