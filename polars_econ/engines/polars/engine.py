"""The Polars engine.

Polars streams, but a grouping, a join or a sort may hold every row. Where that would pass the memory limit the rows
are handled in partitions, by the hash of a key, through disk.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import polars as pl

from polars_econ.engines.base import Request
from polars_econ.engines.partitions import Parts, Split
from polars_econ.engines.polars.aggregates import Aggregating
from polars_econ.engines.polars.codes import codes_of
from polars_econ.engines.polars.history import Histories
from polars_econ.engines.polars.lookups import Joining
from polars_econ.engines.polars.stages import Staging
from polars_econ.engines.polars.windows import Windowing
from polars_econ.expr.tree import Expr, lit
from polars_econ.plan.tables import (
    RANK,
    Coded,
    Ranked,
    Table,
    grouping_of,
)

_BATCH_COPIES = 3  # one batch is being made while the caller holds another and its copy


class PolarsEngine(Staging, Aggregating, Joining, Histories, Windowing):
    def collect(self, table: Table, exprs: Sequence[Expr], limit: int | None = None) -> pl.DataFrame:
        stored = self.sizes.stores.get(table)
        if stored and stored.is_in_memory and all(self.name(expr) in stored.schema for expr in exprs):
            return self._picked(stored.held(), exprs, limit)
        parts = self.frame(table, exprs)
        is_computed = bool(exprs) and parts.have == set(exprs)  # as aggregates are, which then need only new names
        parts = parts if is_computed else self._numbered(parts, exprs)
        frames: list[pl.DataFrame] = []
        for i in range(parts.count):
            frames += self._run([parts.part(i) if limit is None else parts.part(i).head(limit)])
            if limit is not None and sum(map(len, frames)) >= limit:
                break
        found = frames[0] if len(frames) == 1 else pl.concat(frames)
        if is_computed:
            return self._picked(found, exprs, limit)
        return found if limit is None else found.head(limit)

    def batches(self, requests: Sequence[Request], keys: Sequence[Expr] = ()) -> Iterator[list[pl.DataFrame]]:
        if not keys:
            ((table, exprs, _),) = requests
            parts = self._numbered(self.frame(table, exprs), exprs)
            yield from ([batch] for batch in self._batches(parts, len(exprs)))
            return
        split = self._batch_split(requests, keys)
        tables = [self._split_frame(table, exprs, split) for table, exprs, _ in requests]
        codes = codes_of(keys, frozenset.intersection(*(parts.have for parts in tables)))
        labels = [codes.expr, *(lit(0) for _ in keys[1:])] if codes else keys
        columns = [[*labels, *request.exprs[len(keys) :]] for request in requests]
        numbered = list(map(self._numbered, tables, columns))
        if split:
            yield from self._combined_partitions(numbered, split.count)
        else:
            yield [self._run([parts.whole()])[0] for parts in numbered]

    def _combined_partitions(self, tables: Sequence[Parts], count: int) -> Iterator[list[pl.DataFrame]]:
        """As many partitions at a time as fit, since each batch has a cost of its own to the caller."""
        waiting: list[list[pl.DataFrame]] = []
        for i in range(count):
            waiting.append([self._run([parts.part(i)])[0] for parts in tables])
            values = sum(frame.height * frame.width for frames in waiting for frame in frames)
            if i == count - 1 or not self.sizes.fits(values, _BATCH_COPIES):
                batch = [pl.concat(frames) for frames in zip(*waiting, strict=True)]
                waiting.clear()
                yield batch

    def _batch_split(self, requests: Sequence[Request], keys: Sequence[Expr]) -> Split | None:
        """How to partition tables of groups that do not fit in memory together."""
        for table, exprs, _ in requests:
            if not self.sizes.fits(self.sizes.rows(table), len(exprs) * len(requests)):
                return self.sizes.split(table, keys, len(exprs))
        return None

    def export(self, table: Table, columns: Mapping[str, Expr]) -> pl.LazyFrame:
        exprs = list(columns.values())
        return self._select(self.frame(table, exprs), exprs, list(columns)).whole()

    def together(self, requests: Sequence[Request]) -> None:
        if len(requests) < 2:
            return
        if isinstance(sample := requests[1].table, Coded):
            self._stage_while_counting(sample, grouping_of(requests[0].table), requests[0].exprs)
        else:
            self._group_together(requests)

    def _rank(self, table: Ranked, needed: list[Expr]) -> Parts:
        columns = [*needed, table.order]
        child = self._only(self.frame(table.child, columns), columns)
        rows = pl.concat([self._run([child.part(i)])[0] for i in range(child.count)]).lazy()
        ranked = rows.sort(self.name(table.order)).with_columns(pl.int_range(pl.len()).alias(self.name(RANK)))
        return Parts(lambda _: ranked, child.have | {RANK})
