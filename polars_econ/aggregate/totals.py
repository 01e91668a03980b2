"""Aggregates of a whole table, or of each `by=` group, brought back as arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_econ.engines.base import Request
from polars_econ.engines.polars.exprs import positions
from polars_econ.engines.session import session
from polars_econ.errors import DataError
from polars_econ.expr.tree import Array, Expr, Operand, col, lit, sum_of
from polars_econ.plan.tables import Check, Table, Values, checked_under, is_staged

_AGGREGATES_A_QUERY = 2500  # planning time grows faster than the count, in every engine


class SourceChanged(DataError):
    pass


def source_changed() -> SourceChanged:
    return SourceChanged(
        "The source gave different rows on a second scan, so no result can be trusted. This happens with an unseeded "
        "sample or shuffle, or when a file or table changes during or after the fit. Seed it, or collect or write "
        "the data first, and fit again."
    )


@dataclass(frozen=True, eq=False)
class Groups:
    """The groups that are fitted side by side. Every result has one leading axis for them, unless there are no keys."""

    keys: tuple[Expr, ...] = ()
    levels: pl.DataFrame | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.levels is None else (self.levels.height,)

    def constants(self, values: Array) -> list[Expr]:
        """An expression for each entry on the last axis of `values`, equal on every row to its group's value."""
        if self.levels is None:
            return [lit(float(value)) for value in values]
        varies = np.flatnonzero((values != values[0]).any(axis=0)).tolist()
        columns = {j: col(f"value {j}") for j in varies}
        frame = self.levels.hstack([pl.Series(f"value {j}", values[:, j], pl.Float64) for j in varies])
        table = Values(frame, (*self.keys, *columns.values()), self.keys)
        return [table.lookup(columns[j]) if j in columns else lit(float(values[0, j])) for j in range(values.shape[1])]

    def index(self, keys: pl.DataFrame) -> Array:
        assert self.levels is not None
        return required_positions(self.levels, keys)


WHOLE = Groups()


def required_positions(levels: pl.DataFrame, keys: pl.DataFrame) -> Array:
    """The row of `levels` for each key. All were seen on an earlier scan."""
    found = positions(levels, keys)
    if found.null_count():
        raise source_changed()
    return found.to_numpy()


def totals(
    table: Table, aggregates: Sequence[Expr], groups: Groups = WHOLE, along_with: Sequence[Request] = ()
) -> Array:
    """The aggregates over the table, in one scan that `along_with` may share. Verifies the table's checks."""
    with session(table.source) as engine:
        checked = checked_under(table)
        if checked and is_staged(checked):
            engine.used.add(checked)
            found = _checked_totals(table, aggregates, (), groups, along_with)
        else:
            found = _checked_totals(table, aggregates, table.checks, groups, along_with)
        while staged := engine.unverified():
            _checked_totals(staged, [], staged.checks)
            engine.verified.add(staged)
    return found


def _checked_totals(
    table: Table,
    aggregates: Sequence[Expr],
    checks: Sequence[Check],
    groups: Groups = WHOLE,
    along_with: Sequence[Request] = (),
) -> Array:
    wanted = list(dict.fromkeys(e for e in [*aggregates, *(c.aggregate for c in checks)] if e.op != "lit"))
    values: dict[Expr, Array] = {e: np.full(groups.shape, float(e.value)) for e in aggregates if e.op == "lit"}
    with session(table.source) as engine:
        for start in range(0, len(wanted), _AGGREGATES_A_QUERY):
            exprs, grouped = wanted[start : start + _AGGREGATES_A_QUERY], table.group(*groups.keys)
            if along_with and not start:
                engine.together([Request(grouped, exprs), *along_with])
            frame = engine.collect(grouped, [*groups.keys, *exprs])
            if groups.keys:
                found = np.zeros((*groups.shape, len(exprs)))
                found[groups.index(frame[:, : len(groups.keys)])] = frame[:, len(groups.keys) :].to_numpy()
            else:
                found = np.array(frame.row(0), dtype=float)
            values.update(zip(exprs, found.T, strict=True))
    if not all(abs(values[check.aggregate].sum() - check.expected) <= check.tolerance for check in checks):
        raise source_changed()
    return np.array([values[e] for e in aggregates]).T.reshape(*groups.shape, len(aggregates))


def sums(table: Table, columns: Sequence[Operand], groups: Groups = WHOLE) -> Array:
    return totals(table, [sum_of(column) for column in columns], groups)


def cross(table: Table, left: Sequence[Expr], right: Sequence[Expr], groups: Groups = WHOLE) -> Array:
    """Σ left · right′."""
    products = sums(table, [a * b for a in left for b in right], groups)
    return products.reshape(*groups.shape, len(left), len(right))


def pair_sums(columns: Sequence[Expr], weight: Expr) -> list[Expr]:
    """The upper triangle of Σ weight · columns · columns′, row by row."""
    return [sum_of(a * b) for i, a in enumerate(weight * column for column in columns) for b in columns[i:]]


def symmetric(triangle: Array, size: int) -> Array:
    """The matrices whose upper triangles are on the last axis."""
    matrix = np.zeros((*triangle.shape[:-1], size, size))
    rows, columns = np.triu_indices(size)
    matrix[..., rows, columns] = matrix[..., columns, rows] = triangle
    return matrix
