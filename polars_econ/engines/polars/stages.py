"""Stages on Polars: rows that are computed once and kept, in memory or on disk."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from weakref import WeakKeyDictionary

import polars as pl

from polars_econ.engines.base import inputs, provided, still_useful
from polars_econ.engines.partitions import Parts, Split
from polars_econ.engines.polars.coding import KeyCoder
from polars_econ.engines.polars.counting import FilteredTotals, SideTotals
from polars_econ.engines.polars.steps import PolarsSteps
from polars_econ.engines.store import Store
from polars_econ.expr.tree import FALSE, TRUE, Expr, count, substitute, walk
from polars_econ.plan.tables import (
    Coded,
    Filter,
    Group,
    Stage,
    Table,
)

_SCANNED_ROWS = 400_000  # in one batch of the scan that stages a sample


class Staging(PolarsSteps):
    @cached_property
    def _copies(self) -> WeakKeyDictionary[Table, Store]:
        """A second partitioning of a stage, for work on another key."""
        copies: WeakKeyDictionary[Table, Store] = WeakKeyDictionary()
        self.cleanup.callback(copies.clear)
        return copies

    def _stage(self, table: Stage, needed: list[Expr], hint: Split | None) -> Parts:
        if table.is_transient:
            return self.frame(table.child, needed, hint)
        split = hint if hint and _is_plain(table, hint.key) else None
        stored = self._stored(table, [*needed, *(provided(table, [split.key]) if split else ())], split)
        if split is None:
            return stored.as_one() if stored.is_in_memory and isinstance(table, Coded) else stored.parts()
        return self._partitioned(table, stored, split).parts()

    def _stored(self, table: Stage, needed: list[Expr], split: Split | None) -> Store:
        """The stage, computed again if it lacks a column."""
        stored = self.sizes.stores.get(table)
        columns = [*table.keys, *table.exprs, *needed]
        if stored and stored.have.issuperset(columns):
            return stored
        earlier = [expr for expr in still_useful(stored.have if stored else ()) if expr.op != "code"]
        stored = self.sizes.stores[table] = self._computed(table, list(dict.fromkeys([*columns, *earlier])), split)
        return stored

    def _computed(self, table: Stage, columns: list[Expr], hint: Split | None) -> Store:
        if not isinstance(table, Coded):
            rows = self._only(self.frame(table.child, columns, hint), columns)
            return self._store(rows, hint, self.sizes.known_rows(table.child))
        self.sizes.stores.pop(table, None)
        rows, coder = self._only(self.frame(table.child, columns), columns), self._coder(table, columns)
        for batch in self._scanned(rows):
            coder.add(batch)
        return self._coded(coder)

    def _partitioned(self, table: Stage, stored: Store, split: Split) -> Store:
        if stored.split == split:
            return stored
        if stored.split is None:
            self.sizes.stores[table] = self._store(stored.parts(), split)
            return self.sizes.stores[table]
        copy = self._copies.get(table)
        if copy is None or copy.split != split or copy.have != stored.have:
            copy = self._copies[table] = self._store(stored.parts(), split)
        return copy

    def _stage_while_counting(self, sample: Coded, whole: Group, exprs: Sequence[Expr]) -> None:
        """One scan of the rows before the sample's filter gives both their totals and the sample's stage."""
        aggregates, wanted = provided(whole, exprs), set(sample.exprs)
        keep = sample.child.predicate if isinstance(sample.child, Filter) else TRUE
        leaves = walk(inputs(whole, aggregates), lambda e: () if e in wanted or whole.child.provides(e) else e.args)
        columns = tuple(dict.fromkeys([*sample.exprs, *filter(whole.child.provides, leaves), keep]))
        rows = self._only(self.frame(whole.child, columns), columns)
        totals = FilteredTotals(
            whole=self._grouping(whole, aggregates, rows.have),
            condition=self.name(keep),
            sides=(
                self._side(whole, aggregates, rows, {keep: TRUE}),
                self._side(whole, aggregates, rows, {keep: FALSE}),
            ),
            run=self._run,
        )
        coder, names = self._coder(sample, sample.exprs), [self.name(expr) for expr in sample.exprs]
        for batch in self._scanned(rows):
            coder.add(totals.kept(batch).select(names))
        self.sizes.stores[whole] = Store(self.workspace, aggregates)
        self.sizes.stores[whole].add(totals.result())
        self.sizes.stores[sample] = self._coded(coder)

    def _side(self, whole: Group, aggregates: list[Expr], rows: Parts, known: Mapping[Expr, Expr]) -> SideTotals:
        simplified = substitute(aggregates, known)
        needed = provided(whole, [*simplified, count()])
        totals = zip(self._exprs(simplified, set(needed)), aggregates, strict=True)
        return SideTotals(self._grouping(whole, needed, rows.have), [own.alias(self.name(e)) for own, e in totals])

    def _scanned(self, rows: Parts) -> Iterator[pl.DataFrame]:
        for i in range(rows.count):
            yield from self._batches_of(rows.part(i), min(_SCANNED_ROWS, self._batch_rows(len(rows.have))))

    def _coder(self, sample: Coded, columns: Sequence[Expr]) -> KeyCoder:
        names = {key: f"code_{next(self._serial)}" for key in sample.groupings}
        return KeyCoder(columns, names, self.name, self._run, self.workspace)

    def _coded(self, coder: KeyCoder) -> Store:
        coded = coder.coded()
        self.sizes.learn(coder.distinct, coded.split)
        return coded


def _is_plain(table: Table, key: Expr) -> bool:
    """Whether the key is computed from the table's own columns, without a look-up or a join."""
    if table.provides(key):
        return True
    return key.op not in ("lookup", "other") and all(_is_plain(table, arg) for arg in key.args)
