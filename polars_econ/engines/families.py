"""Dummies of one category, handled together: by grouping on the key, not by one column a level."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from polars_econ.algebra.expr import Array, Expr, coalesce, col, dot, dummy, total
from polars_econ.engines.plan import Values
from polars_econ.engines.polars_exprs import positions

#: A category with more dummies than this is too wide to give each one a sum in a table of groups.
WIDE = 24


@dataclass(frozen=True, eq=False)
class Family:
    """The columns `value` × (keys = level), one for each row of `levels`. `slots` are their places in a matrix."""

    keys: tuple[Expr, ...]
    levels: pl.DataFrame
    value: Expr
    slots: Array

    def locate(self, keys: pl.DataFrame) -> Array:
        """The slot for each row of keys, or −1 for a level without a column."""
        return np.append(self.slots, np.int32(-1))[positions(self.levels, keys).fill_null(len(self.slots)).to_numpy()]


def dummies(keys: Sequence[Expr], levels: pl.DataFrame) -> list[Expr]:
    """One dummy for each row of `levels`."""
    plain = (pl.String, pl.Boolean, pl.Date, pl.Float64)
    if all(dtype in plain or (dtype.is_integer() and dtype not in (pl.UInt64, pl.Int128)) for dtype in levels.dtypes):
        return [dummy(keys, level) for level in levels.iter_rows()]
    # Other types do not survive the trip through a Python literal in every engine.
    numbered = levels.with_columns(code=pl.int_range(pl.len()))
    code = Values(numbered, (*keys, col("level code")), tuple(keys)).lookup(col("level code"))
    return [dummy([code], [i]) for i in range(levels.height)]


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


def combination(columns: Sequence[Expr], coefficients: Array) -> Expr:
    """Σ coefficient · column, with one look-up in place of each wide family."""
    used = np.flatnonzero(coefficients).tolist()
    columns, coefficients = [columns[j] for j in used], np.asarray(coefficients, dtype=float)[used]
    plain, families = find_families(columns, WIDE + 1)
    parts = [dot([columns[j] for j in plain], coefficients[plain])]
    for family in families:
        frame = family.levels.with_columns(coefficient=pl.Series(coefficients[family.slots]))
        table = Values(frame, (*family.keys, col("level coefficient")), family.keys)
        parts.append(family.value * coalesce(table.lookup(col("level coefficient")), 0.0))
    return total(parts)
