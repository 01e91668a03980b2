"""DuckDB's faster window for sums over earlier periods: sort the rows, then shift them with an empty window.

That shifts whole vectors, at a quarter of the work of a window with an order. SQL does not promise to keep a
subquery's order, so each row checks it.
"""

from __future__ import annotations

from polars_econ.engines.sql.history import Window
from polars_econ.engines.sql.query import Query
from polars_econ.engines.sql.writer import SqlWriter
from polars_econ.expr.tree import node
from polars_econ.plan.tables import History

_MAX_STREAMED_SHIFT = 2047  # DuckDB streams a LAG that is shorter than one vector
_BYTES_A_SHIFT = 300_000  # the vectors and the plan of one shifted column
_BYTES_A_JOINED_VALUE = 128  # in the join's and the grouping's hash tables, with room to spare
_CLOCK = node("clock")
_DISORDER = "DuckDB did not keep sorted rows in order. Fit on the Polars engine instead."


def shifts_fit(reach: int, width: int, memory: int) -> bool:
    return reach <= _MAX_STREAMED_SHIFT and reach * width * _BYTES_A_SHIFT <= memory


def join_would_spill(rows: int, width: int, memory: int) -> bool:
    return rows * width * _BYTES_A_JOINED_VALUE > memory


def streamed_window(writer: SqlWriter, table: History, rows: Query) -> Window:
    """The rows in order, with a clock that counts periods within a group and jumps out of reach between groups."""
    keys = [writer.name(key) for key in table.within]
    period = writer.name(table.period)
    order = ", ".join(f"{name} ASC NULLS LAST" for name in (*keys, period))
    rows = writer.step("sorted", f"SELECT * FROM {rows.name} ORDER BY {order}", rows.have, rows)
    tick = _tick(keys, period, out_of_reach=table.reach + 1)
    rows = writer.step("ticks", f"SELECT *, CAST({tick} AS DOUBLE) AS tick FROM {rows.name}", rows.have, rows)
    clock = f"sum(tick) OVER (ROWS UNBOUNDED PRECEDING) AS {writer.name(_CLOCK)}"
    rows = writer.step("clocked", f"SELECT *, {clock} FROM {rows.name}", rows.have | {_CLOCK}, rows)
    return Window(rows, _CLOCK, definition="")


def _tick(keys: list[str], period: str, out_of_reach: int) -> str:
    """How far the clock moves from the row before, which must come earlier in the order."""
    place = f"row({', '.join([*keys, period])})"
    place_before = f"row({', '.join(map(_before, [*keys, period]))})"
    is_same_group = " AND ".join(f"{key} IS NOT DISTINCT FROM {_before(key)}" for key in keys) or "TRUE"
    return (
        f"CASE WHEN {place} <= {place_before} AND {_before(period)} IS NOT NULL THEN error('{_DISORDER}')\n"
        f"    WHEN {is_same_group} THEN least({period} - {_before(period)}, {out_of_reach}) ELSE {out_of_reach} END"
    )


def _before(column: str) -> str:
    return f"lag({column}) OVER ()"
