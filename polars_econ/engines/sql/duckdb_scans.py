"""How DuckDB's work is divided into scans and temporary tables. Nothing here changes a result beyond rounding."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from weakref import WeakKeyDictionary

import polars as pl

from polars_econ.engines.base import Request, Snapshot, inputs
from polars_econ.engines.sql.duckdb import DuckDBDialect
from polars_econ.engines.sql.duckdb_grouping import GroupingPlanner
from polars_econ.engines.sql.query import Query
from polars_econ.engines.workspace import BYTES_PER_VALUE
from polars_econ.expr.tree import Expr, lit, node
from polars_econ.plan.tables import Checked, Group, Source, Stage, Table, source_stage

_MAX_COPY_BYTES = 400 * 10**6  # a larger copy of a sample would set the peak of memory
_COPY_SHARE = 0.2  # of DuckDB's limit
_FEW_ROWS = 5000  # they are grouped in less time than it takes to create and drop a table
_SUMS_A_SCAN = 128  # each sum has a vector of 16 kB, and more of them would leave the processor's cache


class DuckDBEngine(DuckDBDialect):
    def __init__(self, source: Source, *, snapshot: Snapshot | None = None) -> None:
        super().__init__(source, snapshot=snapshot)
        self._planners: WeakKeyDictionary[Stage, GroupingPlanner] = WeakKeyDictionary()

    # What is kept

    def _is_worth_keeping(self, table: Table, query: Query) -> bool:
        """A few staged rows are grouped again sooner than a table is created."""
        if not isinstance(table, Stage) or not isinstance(table.child, Group) or not query.is_one_plain_grouping:
            return True
        rows = source_stage(table.child.child)
        return rows is None or self._row_count(rows) > _FEW_ROWS

    def _rows(self, table: Table, needed: list[Expr], hint: None) -> Query:
        """A sample that has lost rows to a look-up, such as singletons, is copied if that spares each scan a join."""
        rows = super()._rows(table, needed, hint)
        stage = source_stage(table)
        if self.exporting or stage is None or not isinstance(table, Checked) or "joined" not in rows.roles:
            return rows
        if table not in self.verified:  # the source has been read again, and a copy would hide a change in it
            self._kept.pop(table, None)
            return rows
        columns = [column for column in stage.exprs if table.provides(column)]
        if not set(needed) <= set(columns) or not self._has_room_to_copy(stage):
            return rows
        if table not in self._kept:
            self._kept[table] = self._keep(self.frame(table.child, columns), columns, table)
        return self._kept[table]

    def _has_room_to_copy(self, stage: Stage) -> bool:
        size = BYTES_PER_VALUE * self._row_count(stage) * len(stage.exprs)
        return size <= min(_MAX_COPY_BYTES, _COPY_SHARE * self._memory)

    # Sums over all rows

    def collect(self, table: Table, exprs: Sequence[Expr], limit: int | None = None) -> pl.DataFrame:
        if not isinstance(table, Group) or table.keys or not exprs or not _are_sums(exprs):
            return super().collect(table, exprs, limit)
        values = [value for sums in self._scans(table, exprs) for value in self._totals(table, sums)]
        return pl.DataFrame([values], schema={str(i): pl.Float64 for i in range(len(values))}, orient="row")

    def _totals(self, table: Group, sums: Sequence[Expr]) -> tuple[float, ...]:
        query = self.frame(table, sums)
        return self._fetch_row(query, self.final_select(query, sums))

    def _scans(self, table: Group, sums: Sequence[Expr]) -> list[Sequence[Expr]]:
        """The sums of each scan. Very many are faster in several, if the rows are at hand."""
        if len(sums) <= 2 * _SUMS_A_SCAN or self._kept_with(table, sums):
            return [sums]
        if not self.frame(table.child, inputs(table, sums)).is_cheap_to_repeat:
            return [sums]
        return [sums[start : start + _SUMS_A_SCAN] for start in range(0, len(sums), _SUMS_A_SCAN)]

    def _suits_rolling_up(self, request: Request) -> bool:
        """Staged rows show for themselves whether a key has few levels, and whether a second scan would matter."""
        groups = request.table.child if isinstance(request.table, Stage) else request.table
        if not isinstance(groups, Group) or (stage := source_stage(groups.child)) is None:
            return request.is_few
        if self._row_count(stage) <= _FEW_ROWS:
            return False
        if request.is_few or len(groups.keys) != 1 or groups.keys[0] not in stage.exprs:
            return request.is_few
        return self._planner(stage).has_few_levels(groups.keys[0], partial(self._count_levels, stage))

    # Large groupings

    def _grouped(self, table: Group, aggregates: list[Expr]) -> Query:
        at_once = super()._grouped(table, aggregates)
        stage = None if self.exporting else source_stage(table.child)
        keys = [key for key in table.keys if stage and key in stage.exprs]
        if stage is None or not keys:
            return at_once
        planner = self._planner(stage)
        count_levels = partial(self._count_levels, stage)
        sort_key = planner.key_to_sort_by(keys, len(aggregates), count_levels)
        if sort_key is not None:
            self._sort(stage, sort_key)
            return super()._grouped(table, aggregates)
        passes = planner.passes(keys[0], len(aggregates), count_levels)
        return at_once if passes == 1 else self._grouped_in_passes(table, aggregates, keys[0], passes)

    def _planner(self, stage: Stage) -> GroupingPlanner:
        if stage not in self._planners:
            self._planners[stage] = GroupingPlanner(self._row_count(stage), len(stage.exprs), self._memory)
        return self._planners[stage]

    def _count_levels(self, stage: Stage, key: Expr, first_rows: int | None) -> int:
        query = self.frame(stage, [key])
        rows = query.name if first_rows is None else f"(SELECT * FROM {query.name} LIMIT {first_rows})"
        (levels,) = self._fetch_row(query, f"SELECT approx_count_distinct({self.name(key)}) FROM {rows}")
        return levels

    def _sort(self, stage: Stage, key: Expr) -> None:
        """Replace the staged rows by a sorted copy."""
        unsorted = self._kept[stage]
        self._sort_keys[stage] = key
        self._kept[stage] = self._keep(unsorted, sorted(unsorted.have, key=self.name), stage)

    def _grouped_in_passes(self, table: Group, aggregates: list[Expr], key: Expr, passes: int) -> Query:
        """The groups as a temporary table, to which each pass adds those with one remainder of the key's hash."""
        columns = [*table.keys, *aggregates]
        remainder = node("hash_remainder", key, lit(passes))
        shares = (table.child.filter(remainder.eq(i)).group(*table.keys) for i in range(passes))
        at_once = super()._grouped
        first, *others = (at_once(share, aggregates) for share in shares)
        kept = self._keep(first, columns, table)
        for query in others:
            insert = f"INSERT INTO temp.main.{self._table_names[table]}\n{self._select(query, columns)}"
            self._connection.run(self._prepare(insert), query.bindings)
        self._kept[table] = kept
        return kept


def _are_sums(aggregates: Sequence[Expr]) -> bool:
    """Whether they are all sums or counts, which are floats and need no Arrow to be fetched."""
    return all(aggregate.op in ("sum", "count") for aggregate in aggregates)
