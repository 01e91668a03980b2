"""Sums over a moving window of periods, as SQL.

Each row is listed twice: in its own block, and as an earlier row in the next one, under the last period whose window
holds it. Within a block, a running sum forwards then gives the recent part, and one backwards the earlier part.
"""

from __future__ import annotations

from collections.abc import Sequence

from polars_econ.engines.sql.query import Query
from polars_econ.engines.sql.writer import SqlWriter
from polars_econ.expr.tree import Expr
from polars_econ.plan.windows import WindowColumns, WindowPart, Windows

_IS_IN = {WindowPart.RECENT: "is_earlier = 0", WindowPart.EARLIER: "is_earlier = 1"}
_DIRECTION = {WindowPart.RECENT: "ASC", WindowPart.EARLIER: "DESC"}


def window_sums(writer: SqlWriter, table: Windows, needed: Sequence[Expr]) -> Query:
    columns = table.columns_for(needed)
    rows = writer.only(writer.frame(table.child, columns.read), columns.read)
    rows = _listed_by_part(writer, table, rows)
    rows = _with_origins(writer, table, rows, columns)
    rows = _with_results(writer, table, rows, columns)
    text = f"SELECT * FROM {rows.name} WHERE is_earlier = 0 AND copy_number = 1"
    return writer.step("windows", text, [*columns.carried, *columns.results], rows)


def _listed_by_part(writer: SqlWriter, table: Windows, rows: Query) -> Query:
    period = writer.name(table.period)
    if table.block is None or table.length is None:
        text = f"SELECT *, 0 AS is_earlier, 0 AS block, {period} AS clock FROM {rows.name}"
    else:
        text = (
            f"SELECT *, {writer.name(table.block)} + is_earlier AS block, "
            f"{period} + is_earlier * {table.length - 1} AS clock\n"
            f"  FROM {rows.name} CROSS JOIN (VALUES (0), (1)) AS parts(is_earlier)"
        )
    return writer.step("parts", text, rows.have, rows)


def _partition(writer: SqlWriter, table: Windows) -> str:
    return f"PARTITION BY {', '.join([*map(writer.name, table.within), 'block'])}"


def _with_origins(writer: SqlWriter, table: Windows, rows: Query, columns: WindowColumns) -> Query:
    """Each row with its own part's origins, and with marks for one row of each period and of each time."""
    partition = _partition(writer, table)
    added = [
        *(f"first_value({name}) OVER outwards AS origin_{name}" for name in map(writer.name, columns.centred)),
        "coalesce(lag(clock) OVER outwards <> clock, TRUE) AS opens_period",
        f"row_number() OVER ({partition}, is_earlier, {writer.name(table.time)} ORDER BY clock ASC) AS copy_number",
    ]
    order = f"{writer.name(table.included)} DESC, clock * (1 - 2 * is_earlier) ASC"
    text = (
        f"SELECT *,\n    {_listed(added)}\n  FROM {rows.name}\n"
        f"  WINDOW outwards AS ({partition}, is_earlier ORDER BY {order})"
    )
    return writer.step("origins", text, rows.have, rows)


def _with_results(writer: SqlWriter, table: Windows, rows: Query, columns: WindowColumns) -> Query:
    added = [f"{_result(writer, table, expr)} AS {writer.name(expr)}" for expr in columns.results]
    # An ordered window reaches from the start of its partition to the last row that ties with this one.
    windows = [
        f"{part.value} AS ({_partition(writer, table)} ORDER BY clock {_DIRECTION[part]})" for part in table.parts
    ]
    text = f"SELECT *,\n    {_listed(added)}\n  FROM {rows.name}\n  WINDOW {_listed(windows)}"
    return writer.step("running", text, rows.have | set(columns.results), rows)


def _result(writer: SqlWriter, table: Windows, expr: Expr) -> str:
    part = expr.value
    counts = f"{_IS_IN[part]} AND {writer.name(table.included)}"
    names = list(map(writer.name, expr.args))
    if expr.op == "part_origin":
        return f"max(CASE WHEN {counts} THEN origin_{names[0]} END) OVER {part.value}"
    if expr.op == "part_periods":
        return f"sum(CASE WHEN {counts} AND opens_period THEN 1e0 ELSE 0e0 END) OVER {part.value}"
    weight, *factors = names
    product = " * ".join([weight, *(f"({name} - origin_{name})" for name in factors)])
    return f"sum(CASE WHEN {counts} THEN {product} ELSE 0e0 END) OVER {part.value}"


def _listed(items: Sequence[str]) -> str:
    return ",\n    ".join(items)
