"""Dummies of one category, handled together: by grouping on the key, not by one column a level."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from polars_econ.expr.tree import ONE, Array, Expr, call, coalesce, col, dot, dummy, sum_of, total, walk
from polars_econ.plan.tables import Values

#: A category with more dummies than this is too wide to give each one a sum in a table of groups.
WIDE = 24
#: With fewer dummies than this, their products cost less than a grouping.
GROUPED_FROM = 6
_EXACT_BITS = 53
_PACKED_FROM = 4  # fewer counts cost less than the look-up that packs them


@dataclass(frozen=True, eq=False)
class Family:
    """The columns `value` × (keys = level), one for each row of `levels`. `slots` are their places in a matrix."""

    keys: tuple[Expr, ...]
    levels: pl.DataFrame
    value: Expr
    slots: Array
    #: No level has more rows than this, if that is known.
    most_rows: int | None = None

    @cached_property
    def slot(self) -> Expr:
        """The slot of a row's level, or null for a level without a column."""
        numbered = self.levels.with_columns(slot=pl.Series(self.slots, dtype=pl.Int32))
        return Values(numbered, (*self.keys, col("level slot")), self.keys).lookup(col("level slot"))

    @staticmethod
    def places(slots: pl.Series) -> Array:
        """Values of `slot` as an array, with −1 for null."""
        return slots.fill_null(-1).to_numpy()


def dummies(keys: Sequence[Expr], levels: pl.DataFrame) -> list[Expr]:
    """One dummy for each row of `levels`."""
    plain = (pl.String, pl.Boolean, pl.Date, pl.Float64)
    wide = (pl.UInt64, pl.Int128, pl.UInt128)
    if all(dtype in plain or (dtype.is_integer() and dtype not in wide) for dtype in levels.dtypes):
        return [dummy(keys, level) for level in levels.iter_rows()]
    # Other types do not survive the trip through a Python literal in every engine.
    numbered = levels.with_columns(code=pl.int_range(pl.len()))
    code = Values(numbered, (*keys, col("level code")), tuple(keys)).lookup(col("level code"))
    return [dummy([code], [i]) for i in range(levels.height)]


def dummy_sums(flags: Sequence[Expr], weight: Expr, most_rows: int | None) -> list[Expr]:
    """Σ weight · flag for each dummy of one category, as columns of a grouping whose groups have at most `most_rows`.

    Counts that small are packed: they are the digits of one sum, in a base that none can reach.
    """
    digits = _EXACT_BITS // most_rows.bit_length() if most_rows and weight is ONE else 0
    if not most_rows or min(digits, len(flags)) < _PACKED_FROM or any(flag.args[0] is not ONE for flag in flags):
        return [sum_of(weight * flag) for flag in flags]
    base, keys = 2.0 ** most_rows.bit_length(), flags[0].args[1:]
    word, digit = np.divmod(np.arange(len(flags)), digits)
    words = {f"word {i}": np.where(word == i, base**digit, 0.0) for i in range(word[-1] + 1)}
    frame = _frame([flag.value for flag in flags]).hstack(pl.DataFrame(words))
    table = Values(frame, (*keys, *map(col, words)), keys)
    sums = [sum_of(coalesce(table.lookup(col(name)), 0.0)) for name in words]

    def shifted(i: int, places: int) -> Expr:
        return call("floor", sums[i] * base**-places)

    return [shifted(i, j) - base * shifted(i, j + 1) for i, j in zip(word.tolist(), digit.tolist(), strict=True)]


def stored_count(columns: Sequence[Expr]) -> int:
    """How many sums a grouping takes to give these columns."""
    return sum(expr.op == "sum" for expr in walk(columns, lambda expr: () if expr.op == "sum" else expr.args))


def level_sums(columns: Sequence[Expr], weight: Expr, most_rows: int | None) -> list[Expr]:
    """Σ weight · column for each column, with the counts of each category that is not wide packed."""
    sums = [sum_of(weight * column) for column in columns]
    for family in find_families(columns, _PACKED_FROM)[1]:
        slots = family.slots.tolist()
        if len(slots) <= WIDE:
            for slot, packed in zip(slots, dummy_sums([columns[j] for j in slots], weight, most_rows), strict=True):
                sums[slot] = packed
    return sums


def summed_families(columns: Sequence[Expr], least: int) -> tuple[list[int], list[Family]]:
    """`find_families` for the columns of a grouping, some of which are sums of dummies."""
    return find_families([column.args[0] if column.op == "sum" else None for column in columns], least)


def wide_sums(columns: Sequence[Expr]) -> tuple[list[int], list[Family]]:
    """Among the columns of a grouping, the families of summed dummies that are always kept sparse."""
    return summed_families(columns, WIDE + 1)


def find_families(columns: Sequence[Expr | None], least: int) -> tuple[list[int], list[Family]]:
    """Split columns into the places of plain ones and the families with at least `least` dummies."""
    members: defaultdict[tuple[Expr, ...], dict[tuple[Any, ...], int]] = defaultdict(dict)
    for slot, column in enumerate(columns):
        if column is not None and column.op == "dummy" and len(set(column.args[1:])) == len(column.args) - 1:
            members[column.args].setdefault(column.value, slot)
    families = [
        Family(args[1:], _frame(list(slots)), args[0], np.array(list(slots.values()), dtype=np.int32))
        for args, slots in members.items()
        if len(slots) >= least
    ]
    taken = {slot for family in families for slot in family.slots}
    return [slot for slot in range(len(columns)) if slot not in taken], families


def _frame(levels: list[tuple[Any, ...]]) -> pl.DataFrame:
    return pl.DataFrame({str(i): values for i, values in enumerate(zip(*levels, strict=True))})


def combination(columns: Sequence[Expr], coefficients: Array, least: int = WIDE + 1) -> Expr:
    """Σ coefficient · column, with one look-up in place of each family of at least `least` dummies."""
    used = np.flatnonzero(coefficients).tolist()
    columns, coefficients = [columns[j] for j in used], np.asarray(coefficients, dtype=float)[used]
    plain, families = find_families(columns, least)
    parts = [dot([columns[j] for j in plain], coefficients[plain])]
    for family in families:
        frame = family.levels.with_columns(coefficient=pl.Series(coefficients[family.slots]))
        table = Values(frame, (*family.keys, col("level coefficient")), family.keys)
        parts.append(family.value * coalesce(table.lookup(col("level coefficient")), 0.0))
    return total(parts)
