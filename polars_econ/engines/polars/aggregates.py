"""Groupings on Polars: which can be one query, which share a scan, and which need partitions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from polars_econ.engines.base import Request, inputs, provided
from polars_econ.engines.partitions import Parts, Split
from polars_econ.engines.polars.grouping import Grouping
from polars_econ.engines.polars.run import run_in_batches
from polars_econ.engines.polars.steps import PolarsSteps
from polars_econ.engines.polars.subtotals import IndexedSubtotals, MergedSubtotals
from polars_econ.engines.store import Store
from polars_econ.expr.tree import Expr
from polars_econ.plan.tables import (
    Filter,
    Group,
    Join,
    Table,
    grouping_of,
)

_STREAMED_GROUPS = 1000  # Polars sums this many groups in place; past that it starts to buffer rows
_STREAMED_SUMS = 100  # with more, the products of the rows that a scan has under way take gigabytes
_PAIRS_A_BATCH = 500_000


class Aggregating(PolarsSteps):
    def _group(self, table: Group, aggregates: list[Expr], hint: Split | None) -> Parts:
        stored = self.sizes.stores.get(table)
        if stored and stored.have.issuperset(aggregates):
            return stored.parts()
        if _is_by_left_row(table) and not self.exporting:
            return self._group_pairs(table, aggregates)
        width = len(table.keys) + len(aggregates)
        split = hint if hint and hint.key in table.keys else self._group_split(table, aggregates)
        child = self._split_frame(table.child, inputs(table, aggregates), split)
        if not table.keys and table.child in self.sizes.stores and any(e.op == "distinct" for e in aggregates):
            child = child.joined()  # added up by part, a value would count once in each
        grouping = self._grouping(table, aggregates, child.have)
        have = _result_columns(table, aggregates, grouping)
        is_aligned = _holds_whole_groups(child, table)
        if grouping.has_runs:
            rows = child if is_aligned else child.joined()
            groups = replace(rows, part=lambda i: self._in_runs(rows, grouping, i).lazy(), have=have)
            return self._decoded(groups, grouping)
        if is_aligned or (child.count == 1 and self._holds_rows(table, width)):
            return self._decoded(child.map(grouping.hashed, have), grouping)
        return self._sum_parts(child, [(table, aggregates)])[0].parts()

    def _group_pairs(self, table: Group, aggregates: list[Expr]) -> Parts:
        """A join's pairs may far outnumber both its sides, so they are summed in batches, in the join's partitions."""
        columns = inputs(table, aggregates)
        pairs = self._only(self.frame(table.child, columns), columns)
        if not _holds_whole_groups(pairs, table):
            pairs = pairs.joined()
        grouping = self._grouping(table, aggregates, pairs.have)
        batch_rows = min(self._batch_rows(len(columns)), _PAIRS_A_BATCH)

        def summed(part: int) -> pl.LazyFrame:
            batches = run_in_batches(pairs.part(part), batch_rows)  # even a small source may have many pairs
            return grouping.merged([self._run([grouping.hashed(batch.lazy())])[0] for batch in batches]).lazy()

        return self._decoded(replace(pairs, part=summed, have=_result_columns(table, aggregates, grouping)), grouping)

    def _group_together(self, requests: Sequence[Request]) -> None:
        """Compute and keep those of the groupings that can share one partitioning of the rows."""
        wanted: dict[Table, tuple[Group, list[Expr]]] = {}
        for table, exprs, _ in requests:
            group = grouping_of(table)
            wanted[table] = (group, [expr for expr in provided(table, exprs) if expr not in group.keys])
        splits = {table: self._group_split(*grouping) for table, grouping in wanted.items()}
        split = next(filter(None, splits.values()), None)
        shared = {
            table: (group, aggregates)
            for table, (group, aggregates) in wanted.items()
            if splits[table] is None or (split and split.key in group.keys)
        }
        if len(shared) > 1:
            self.sizes.stores.update(zip(shared, self._run_groups(list(shared.values()), split), strict=True))

    def _group_split(self, table: Group, aggregates: Sequence[Expr]) -> Split | None:
        """How to partition a grouping whose result is too large to merge in memory."""
        width = len(table.keys) + len(aggregates)
        if self._holds_rows(table, width) or self.sizes.fits(self.sizes.rows(table), 6 * width):
            return None
        if self.sizes.fits(self.sizes.groups(table), 6 * width):  # few groups of many sums
            return None
        split = self.sizes.split(table.child, table.keys, width)
        # Partitions that the rows are in already cost nothing, and new ones a trip through disk.
        return None if not self.sizes.is_staged_by(split) and self._can_index(table, aggregates) else split

    def _can_index(self, table: Group, aggregates: Sequence[Expr]) -> bool:
        are_sums = all(aggregate.op in ("sum", "count") for aggregate in aggregates)
        return are_sums and self.sizes.can_index(table.keys, len(aggregates))

    def _holds_rows(self, table: Group, width: int) -> bool:
        """Whether one query can do the grouping, even if it buffers every row."""
        return not table.keys or self.exporting or self.sizes.fits(self.sizes.rows(table.child), width)

    def _run_groups(self, groupings: list[tuple[Group, list[Expr]]], split: Split | None) -> list[Store]:
        exprs = list(dict.fromkeys(e for grouping in groupings for e in inputs(*grouping)))
        child = self._split_frame(groupings[0][0].child, exprs, split)
        # Runs are added up as the rows stream past, so they do not share the scan of the others.
        hashed = [own for own in groupings if not self._grouping(*own, child.have).has_runs]
        shared = iter(self._sum_parts(child, hashed) if hashed else [])
        return [next(shared) if own in hashed else self._sum_runs(child, *own) for own in groupings]

    def _sum_runs(self, child: Parts, table: Group, aggregates: list[Expr]) -> Store:
        grouping = self._grouping(table, aggregates, child.have)
        rows = child if _holds_whole_groups(child, table) else child.joined()
        store = Store(self.workspace, _result_columns(table, aggregates, grouping), rows.split)
        for i in range(rows.count):
            store.add(self._in_runs(rows, grouping, i), i)
        return store

    def _sum_parts(self, child: Parts, groupings: list[tuple[Group, list[Expr]]]) -> list[Store]:
        """Run several groupings over each piece of the rows, and merge the groups that span pieces."""
        plans = [self._grouping(g, a, child.have) for g, a in groupings]
        aligned = [_holds_whole_groups(child, g) for g, _ in groupings]
        stores = [
            Store(self.workspace, _result_columns(g, a, plan), child.split if own else None)
            for (g, a), plan, own in zip(groupings, plans, aligned, strict=True)
        ]
        width = max(len(child.have), *(len(a) for g, a in groupings if g.keys), 1)
        # Queries that share a scan buffer the rows that the slowest has not taken yet.
        buffers = child.count == 1 and any(
            not self._holds_rows(g, width)
            and (len(groupings) > 1 or len(a) > _STREAMED_SUMS or self.sizes.rows(g) > _STREAMED_GROUPS)
            for g, a in groupings
        )
        pieces = self._pieces(child, width) if buffers else map(child.part, range(child.count))
        spanning = {j: self._subtotals(*groupings[j], plans[j], len(plans)) for j, own in enumerate(aligned) if not own}
        for i, rows in enumerate(pieces):
            shared = rows.cache() if len(plans) > 1 and not self.sizes.is_small else rows
            for j, result in enumerate(self._run([plan.hashed(shared) for plan in plans])):
                if aligned[j]:
                    stores[j].add(result, i)
                else:
                    spanning[j].add(result)
        for j, subtotals in spanning.items():
            stores[j].add(subtotals.total())
        return stores

    def _subtotals(
        self, table: Group, aggregates: list[Expr], plan: Grouping, sharing: int
    ) -> IndexedSubtotals | MergedSubtotals:
        """For one of `sharing` groupings whose groups span pieces of the rows."""
        is_large = not self._holds_rows(table, len(aggregates) + 1) and plan.possible_groups > _STREAMED_GROUPS
        has_room = plan.is_packable and self.sizes.fits(plan.possible_groups, len(aggregates))
        if is_large and has_room and self._can_index(table, aggregates):
            return IndexedSubtotals(plan)
        return MergedSubtotals(plan, most_values=self.sizes.rows_that_fit(8 * sharing))


def _holds_whole_groups(rows: Parts, table: Group) -> bool:
    """Whether the rows are partitioned by one of the grouping's keys, so that no group spans two parts."""
    return rows.split is not None and rows.split.key in table.keys


def _is_by_left_row(table: Group) -> bool:
    """Whether it groups some of a join's pairs by the join's keys and other columns of its left side."""
    join = table.child.child if isinstance(table.child, Filter) else None
    if not isinstance(join, Join) or not join.on:
        return False
    return set(join.on) <= set(table.keys) and all(key.op != "other" and join.child.provides(key) for key in table.keys)


def _result_columns(table: Group, aggregates: Sequence[Expr], grouping: Grouping) -> frozenset[Expr]:
    return frozenset([*table.keys, *aggregates, *(codes.expr for codes in grouping.codes)])
