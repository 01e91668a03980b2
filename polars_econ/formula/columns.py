"""The source's columns by name, checked for the use they are put to."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import polars as pl

from polars_econ.engines.imported import declared_levels
from polars_econ.engines.session import collect
from polars_econ.errors import EconError, suggestion
from polars_econ.expr.tree import TRUE, Expr, as_float, col, column_names, is_finite, is_null, lit, walk
from polars_econ.formula.advice.csv_headers import misread_header
from polars_econ.formula.advice.other_tools import check_key_spelling
from polars_econ.formula.advice.text_columns import describe_text
from polars_econ.plan.tables import Source

_PEEK_ROWS = 1000


class Slope(NamedTuple):
    """A variable whose coefficient differs between the levels of an effect."""

    name: str
    expr: Expr


@dataclass(frozen=True)
class Key:
    """Columns that together name a group, such as the effect `firm^year`. Only an effect has `slopes`."""

    name: str
    columns: tuple[str, ...]
    slopes: tuple[Slope, ...] = ()
    has_constant: bool = True

    @property
    def exprs(self) -> tuple[Expr, ...]:
        return tuple(map(col, self.columns))

    @property
    def text(self) -> str:
        """As a formula has it."""
        variables = ", ".join(slope.name for slope in self.slopes)
        if not variables:
            return self.name
        return f"{self.name}[{variables}]" if self.has_constant else f"{self.name}[[{variables}]]"

    @property
    def part_names(self) -> list[str]:
        """Those of the constant and of each slope: `firm[year]` is `firm` and `firm[[year]]`."""
        constant = [self.name] if self.has_constant else []
        return [*constant, *(f"{self.name}[[{slope.name}]]" for slope in self.slopes)]


def is_text(dtype: pl.DataType) -> bool:
    return isinstance(dtype, pl.String | pl.Categorical | pl.Enum)


def as_list(value: Any) -> list[Any]:
    """An option that takes one item or several."""
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple) else [value]


class Columns:
    """A *stored value* is a column, its lag or a Polars expression, in the type that the source gives it."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.schema = source.schema

    def dtype(self, name: object) -> pl.DataType:
        """The type of a column. This is also the check that it exists."""
        if not isinstance(name, str):
            raise EconError(f"Expected a column name, and got {name!r}. Add it to the data and pass its name.")
        if name in self.schema:
            return self.schema[name]
        hint = suggestion(name, self.schema)
        if misread := misread_header(name, self.source):
            hint = misread
        elif any(re.match(rf"{re.escape(name)}\W", other) for other in self.schema):
            hint += " In a formula, a name with spaces or symbols goes in `backticks`."
        raise EconError(f"There is no column {name!r}. {hint}")

    def dtype_of(self, expr: Expr) -> pl.DataType:
        if expr.op == "lag":
            return self.dtype_of(expr.args[0])
        if expr.op == "native":
            return expr.value.dtype
        return self.dtype(expr.value) if expr.op == "col" else pl.Float64()

    def declared_levels(self, value: Expr) -> pl.Series | None:
        """The levels, in order, of numbers or dates that pandas or Arrow held as a category."""
        while value.op == "lag":
            value = value.args[0]
        return declared_levels(self.source, value.value) if value.op == "col" else None

    def is_category(self, value: Expr) -> bool:
        return is_text(self.dtype_of(value)) or self.declared_levels(value) is not None

    def number(self, value: Expr) -> Expr:
        """A stored value as a 64-bit float, which no product can overflow."""
        dtype = self.dtype_of(value)
        name = label(value)
        if dtype.is_numeric() or dtype in (pl.Boolean, pl.Null):
            return as_float(value)
        if is_text(dtype):
            seen = collect(self.source.filter(~is_null(value)), [value], _PEEK_ROWS).to_series().unique().sort()
            raise EconError(f"{name!r} is text, and a number is needed here. {describe_text(name, seen.to_list())}")
        remedy = f"Convert it to a number first, or write C({name}) for dummies." if dtype.is_temporal() else "Cast it."
        raise EconError(f"{name!r} has type {dtype}, and a number is needed here. {remedy}")

    def level(self, value: Expr) -> Expr:
        """A stored value that rows can be grouped on."""
        dtype = self.dtype_of(value)
        if dtype.is_nested() or dtype == pl.Object:
            raise EconError(
                f"{label(value)!r} has type {dtype}, which cannot name groups. Cast it to text or a number."
            )
        return value

    def key(self, text: str | Sequence[str]) -> Key:
        """`"a"`, `"a^b"`, or a list of columns."""
        if not isinstance(text, str | list | tuple) or not text:
            self.dtype(text)
        names = self.combined(text) if isinstance(text, str) else list(text)
        for name in names:
            if isinstance(name, str) and name not in self.schema:
                check_key_spelling(name, self.schema)
            self.dtype(name)
            self.level(col(name))
        return Key("^".join(names), tuple(dict.fromkeys(names)))

    def combined(self, text: str) -> list[str]:
        """The names in `"a^b"`, unless that is a column's own name."""
        if text in self.schema:
            return [text]
        return [part.strip("`") for part in _split_outside_backticks(text, "^")] or [text]

    def summands(self, text: str) -> list[str]:
        """The keys in `"a + b^c"`, unless that is a column's own name."""
        if text in self.schema or "+" not in text:
            return [text]
        return _split_outside_backticks(text, "+") or [text]

    def present(self, key: Expr) -> Expr:
        """Whether a key has a value. NaN and ±inf are not values."""
        if key.op == "lit":
            return TRUE
        return is_finite(key) if self.dtype_of(key).is_float() else ~is_null(key)

    def reads_float32(self, expr: Expr) -> bool:
        return any(self.schema.get(name) == pl.Float32 for name in column_names([expr]))

    def as_compared(self, a: Expr, b: Expr) -> tuple[Expr, Expr]:
        """Two sides of a comparison. Beside a Float32 column, 0.2 means the Float32 nearest to it."""
        return self._rounded_like(a, b), self._rounded_like(b, a)

    def _rounded_like(self, value: Expr, other: Expr) -> Expr:
        other_is_float32 = other.op in ("float", "lag") and self.dtype_of(_stored(other)) == pl.Float32
        if value.op == "lit" and other_is_float32:
            return lit(pl.Series([value.value]).cast(pl.Float32).item())
        return value


def _split_outside_backticks(text: str, separator: str) -> list[str]:
    return [part.strip() for part in re.findall(rf"(?:`[^`]*`|[^{re.escape(separator)}])+", text)]


def _stored(expr: Expr) -> Expr:
    while expr.op in ("float", "lag"):
        expr = expr.args[0]
    return expr


def columns_read(exprs: Iterable[Expr]) -> list[str]:
    """The source's columns that these need, including those inside a user's Polars expression."""
    nodes = list(walk(exprs))
    named = [expr.value for expr in nodes if expr.op == "col"]
    in_natives = [name for expr in nodes if expr.op == "native" for name in expr.value.expr.meta.root_names()]
    return named + in_natives


def label(expr: Expr) -> str:
    """The name of the column that a stored value comes from."""
    while expr.op not in ("col", "native") and expr.args:
        expr = expr.args[0]
    return expr.value.name if expr.op == "native" else str(expr.value)
