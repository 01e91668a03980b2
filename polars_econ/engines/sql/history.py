"""Weighted sums over each row's earlier periods, as SQL: by a window for a few periods, by a self-join for many."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from polars_econ.engines.sql.query import Query
from polars_econ.engines.sql.writer import SqlWriter
from polars_econ.expr.tree import ZERO, Expr, as_float, node, substitute, total, where
from polars_econ.plan.tables import DISTANCE, History

MAX_SHIFTS = 48  # past this, one LAG for each period takes longer to plan than a self-join


class Window(NamedTuple):
    """Rows that are ready to be shifted."""

    rows: Query
    #: A column whose differences are numbers of periods.
    clock: Expr
    #: The definition of the window that reaches earlier rows.
    definition: str


def ordered_window(writer: SqlWriter, table: History, rows: Query) -> Window:
    partition = f"PARTITION BY {', '.join(map(writer.name, table.within))} " if table.within else ""
    return Window(rows, table.period, f"{partition}ORDER BY {writer.name(table.period)} ASC NULLS LAST")


def by_window(writer: SqlWriter, table: History, window: Window, sums: Sequence[Expr]) -> Query:
    """Shift the clock and each column by 1 to `reach` rows, and weight each shift by its distance in periods."""
    shifts = range(1, table.reach + 1)
    clocks = {k: node("shift", window.clock, value=k) for k in shifts}
    values = {(past, k): node("shift", past.args[0], ZERO, value=k) for past in sums for k in shifts}
    shifted = _with_shifts(writer, window, [*clocks.values(), *values.values()])

    weights = {k: _weight_at(table, as_float(window.clock - clocks[k])) for k in shifts}
    weighted = writer.computed(shifted, list(weights.values()))

    terms = writer.sql([total(weights[k] * values[past, k] for k in shifts) for past in sums], weighted.have)
    added = ",\n    ".join(f"{term} AS {writer.name(past)}" for term, past in zip(terms, sums, strict=True))
    text = f"SELECT *,\n    {added}\n  FROM {weighted.name}"
    return writer.step("history", text, window.rows.have | set(sums), weighted)


def _with_shifts(writer: SqlWriter, window: Window, shifts: Sequence[Expr]) -> Query:
    rows = window.rows
    columns = writer.select_list(shifts, rows.have)
    text = f"SELECT *,\n    {columns}\n  FROM {rows.name} WINDOW earlier AS ({window.definition})"
    return writer.step("shifted", text, rows.have | set(shifts), rows)


def _weight_at(table: History, distance: Expr) -> Expr:
    (weight,) = substitute([table.weight], {DISTANCE: distance})
    return where(distance <= table.reach, weight, 0.0)


def by_join(writer: SqlWriter, table: History, rows: Query, sums: Sequence[Expr]) -> Query:
    """Pair each row with the earlier ones within reach, and add up its pairs."""
    pairs = _pairs(writer, table, rows, [past.args[0] for past in sums])
    (weight,) = writer.sql([table.weight], pairs.have)
    sum_of = writer.operators["sum"].format
    added = "".join(f", {sum_of(f'{weight} * earlier{i}')} AS {writer.name(past)}" for i, past in enumerate(sums))
    columns = ", ".join(sorted(map(writer.name, rows.have)))
    text = f"SELECT {columns}{added}\n  FROM {pairs.name} GROUP BY {columns}"
    return writer.step("history", text, rows.have | set(sums), pairs)


def _pairs(writer: SqlWriter, table: History, rows: Query, columns: Sequence[Expr]) -> Query:
    """Each row beside each earlier one, whose `columns` are earlier0, earlier1, ...

    A join on a range alone tries every pair. A row's past lies in its own block of periods or the one before, so
    every row is listed under two blocks, and the join is on equal blocks.
    """
    period = writer.name(table.period)

    def block_of(time: str) -> str:
        return writer.operators["floordiv"].format(time, table.reach)

    text = f"SELECT *, {block_of(period)} + step AS block FROM {rows.name} CROSS JOIN (VALUES (0), (1)) AS steps(step)"
    blocks = writer.step("blocks", text, rows.have, rows)
    conditions = [
        f"{block_of(f'l.{period}')} = r.block",
        *(f"l.{key} = r.{key}" for key in map(writer.name, table.within)),
        f"r.{period} < l.{period}",
        f"r.{period} >= l.{period} - {table.reach}",
    ]
    earlier = "".join(f", r.{writer.name(column)} AS earlier{i}" for i, column in enumerate(columns))
    distance = writer.operators["float"].format(f"l.{period} - r.{period}")
    text = (
        f"SELECT l.*{earlier}, {distance} AS {writer.name(DISTANCE)}\n"
        f"  FROM {rows.name} AS l LEFT JOIN {blocks.name} AS r ON {' AND '.join(conditions)}"
    )
    return writer.step("joined", text, rows.have | {DISTANCE}, blocks)
