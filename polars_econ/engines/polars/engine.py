"""The Polars engine.

Polars streams, but a grouping, a join or a sort may hold every row. Where that would pass the memory limit the rows
are handled in partitions, by the hash of a key, through disk.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

import polars as pl

from polars_econ.engines.base import Match, Request, Snapshot, inputs, provided, still_useful
from polars_econ.engines.polars import exprs as polars_exprs
from polars_econ.engines.polars.codes import codes_of
from polars_econ.engines.polars.counting import FilteredTotals, SideTotals
from polars_econ.engines.polars.grouping import Grouping
from polars_econ.engines.polars.history import with_history
from polars_econ.engines.polars.joins import join_frames, look_up_codes, look_up_levels
from polars_econ.engines.polars.run import run_frames
from polars_econ.engines.polars.coding import KeyCoder
from polars_econ.engines.polars.steps import PolarsSteps
from polars_econ.engines.spill import Parts, Split, Store
from polars_econ.expr.tree import FALSE, TRUE, Expr, count, lit, max_of, min_of, substitute, walk
from polars_econ.plan.tables import (
    DISTANCE,
    RANK,
    Coded,
    Filter,
    Group,
    History,
    Ranked,
    Source,
    Stage,
    Table,
    Values,
    grouping_of,
)

_STREAMED_GROUPS = 1000  # Polars sums this many groups in place; past that it starts to buffer rows
_SCANNED_ROWS = 400_000  # in one batch of the scan that stages a sample


class PolarsEngine(PolarsSteps):
    def __init__(self, source: Source, *, snapshot: Snapshot | None = None) -> None:
        super().__init__(source, snapshot=snapshot)
        self._copies: WeakKeyDictionary[Table, Store] = WeakKeyDictionary()
        self.cleanup.callback(self._copies.clear)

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
        too_large = (r for r in requests if not self.sizes.fits(self.sizes.rows(r.table), len(r.exprs) * len(requests)))
        split = next((self.sizes.split(r.table, keys, len(r.exprs)) for r in too_large), None)
        tables = [self._split_frame(table, exprs, split) for table, exprs, _ in requests]
        codes = codes_of(keys, frozenset.intersection(*(parts.have for parts in tables)))
        labels = [codes.expr, *[lit(0)] * (len(keys) - 1)] if codes else keys
        tables = [
            self._numbered(own, [*labels, *r.exprs[len(keys) :]]) for own, r in zip(tables, requests, strict=True)
        ]
        for i in range(split.count if split else 1):
            yield [self._run([parts.part(i) if split else parts.whole()])[0] for parts in tables]

    def export(self, table: Table, columns: Mapping[str, Expr]) -> pl.LazyFrame:
        exprs = list(columns.values())
        return self._select(self.frame(table, exprs), exprs, list(columns)).whole()

    def together(self, requests: Sequence[Request]) -> None:
        if len(requests) < 2:
            return
        if isinstance(sample := requests[1].table, Coded):
            self._stage_while_counting(sample, grouping_of(requests[0].table), requests[0].exprs)
            return
        wanted: dict[Table, tuple[Group, list[Expr]]] = {}
        for table, exprs, _ in requests:
            group = grouping_of(table)
            aggregates = [e for e in provided(table, exprs) if e not in group.keys]
            wanted[table] = (group, aggregates)
        splits = {table: self._group_split(*grouping) for table, grouping in wanted.items()}
        split = next(filter(None, splits.values()), None)
        shared = {t: g for t, g in wanted.items() if splits[t] is None or (split and split.key in g[0].keys)}
        if len(shared) > 1:
            self.sizes.stores.update(zip(shared, self._run_groups(list(shared.values()), split), strict=True))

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
        kept, names = Store(self.workspace, sample.exprs), [self.name(expr) for expr in sample.exprs]
        for i in range(rows.count):
            for batch in self._batches_of(rows.part(i), min(_SCANNED_ROWS, self._batch_rows(len(columns)))):
                kept.add(totals.kept(batch).select(names))
        self.sizes.stores[whole] = Store(self.workspace, aggregates)
        self.sizes.stores[whole].add(totals.result())
        self.sizes.stores[sample] = self._with_codes(kept, sample)

    def _side(self, whole: Group, aggregates: list[Expr], rows: Parts, known: Mapping[Expr, Expr]) -> SideTotals:
        simplified = substitute(aggregates, known)
        needed = provided(whole, [*simplified, count()])
        totals = zip(self._exprs(simplified, set(needed)), aggregates, strict=True)
        return SideTotals(self._grouping(whole, needed, rows.have), [own.alias(self.name(e)) for own, e in totals])

    def _with_codes(self, rows: Store, sample: Coded) -> Store:
        if not sample.groupings or not rows.rows:
            return rows
        names = {key: f"code_{next(self._serial)}" for key in sample.groupings}
        coder = KeyCoder(rows, names, self.name, self._run, self.workspace)
        coded = coder.coded()
        self.sizes.learn(coder.distinct, coded.split)
        return coded

    def _split_frame(self, table: Table, exprs: Sequence[Expr], split: Split | None) -> Parts:
        if split is None:
            return self.frame(table, exprs)
        parts = self.frame(table, [*exprs, split.key], split)
        if parts.split == split:
            return parts
        return self._store(self._only(parts, [*(e for e in exprs if e.op != "lit"), split.key]), split).parts()

    def _read(self, source: Source, needed: list[Expr], hint: Split | None) -> Parts:
        rows = polars_exprs.select_source(source, needed, [self.name(expr) for expr in needed])
        return Parts(lambda _: rows, frozenset(needed))

    def _match_split(self, match: Match) -> Split | None:
        """How to partition a joined table that is too large to hold whole."""
        if self.exporting or isinstance(match.table, Values) or not match.keys:
            return None
        if self.sizes.fits(self.sizes.rows(match.table), 3 * len(match.needs)):
            return None
        # A key that is matched as it stands lets all the lags of a panel share one partitioning.
        plain = [key for key, at in zip(match.keys, match.at, strict=True) if key is at]
        varied = [key for key in plain if len(plain) == len(match.keys) or self.sizes.is_varied(match.table, key)]
        return self.sizes.split(match.table, varied or match.keys, len(match.needs))

    def _hint_for(self, table: Table, matches: Sequence[Match]) -> Split | None:
        for match in matches:
            split = self._match_split(match)
            if split and match.at[match.keys.index(split.key)] is split.key:
                return split
        return None

    def _join(self, frame: Parts, match: Match) -> Parts:
        split = self._match_split(match)
        right = self._split_frame(match.table, match.needs, split)
        if split:
            own = split._replace(key=match.at[match.keys.index(split.key)])
            frame = frame if frame.split == own else self._store(frame, own).parts()
        codes = codes_of(match.at, frame.have) if match.is_lookup else None
        has_codes = codes is not None and codes.expr in right.have and match.keys == match.at
        values = [*map(self.name, match.columns)]
        keys = [codes.expr] if codes and has_codes else match.keys
        names = [*(f"_key{i}" for i in range(len(keys))), *values]
        right = self._select(right, [*keys, *match.columns.values()], names)
        at = self._exprs(keys if has_codes else match.at, frame.have)

        def step(table: pl.DataFrame | pl.LazyFrame) -> Callable[[pl.LazyFrame], pl.LazyFrame]:
            if codes and isinstance(table, pl.DataFrame):
                if has_codes:
                    return look_up_codes(table, codes, is_whole=split is None)
                if codes.levels is not None and split is None:
                    return look_up_levels(table, codes)
            return join_frames(table, at, is_lookup=match.is_lookup, ordered=self.exporting)

        have, left = frame.have | set(match.columns), frame
        if split:
            return replace(left, part=lambda i: step(self._run([right.part(i)])[0])(left.part(i)), have=have)
        if self.exporting and match.table.is_source_rows:
            return left.map(step(right.whole()), have)
        if isinstance(match.table, Values):
            return left.map(step(*run_frames([right.whole()], is_small=True)), have)
        return left.map(step(pl.concat([self._run([right.part(i)])[0] for i in range(right.count)])), have)

    def _group_split(self, table: Group, aggregates: Sequence[Expr]) -> Split | None:
        """How to partition a grouping whose result is too large to merge in memory."""
        width = len(table.keys) + len(aggregates)
        if self._holds_rows(table, width) or self.sizes.fits(self.sizes.rows(table), 6 * width):
            return None
        return self.sizes.split(table.child, table.keys, width)

    def _holds_rows(self, table: Group, width: int) -> bool:
        """Whether one query can do the grouping, even if it buffers every row."""
        return not table.keys or self.exporting or self.sizes.fits(self.sizes.rows(table.child), width)

    def _group(self, table: Group, aggregates: list[Expr], hint: Split | None) -> Parts:
        stored = self.sizes.stores.get(table)
        if stored and stored.have.issuperset(aggregates):
            return stored.parts()
        width = len(table.keys) + len(aggregates)
        split = hint if hint and hint.key in table.keys else self._group_split(table, aggregates)
        child = self._split_frame(table.child, inputs(table, aggregates), split)
        if not table.keys and table.child in self.sizes.stores and any(e.op == "distinct" for e in aggregates):
            child = child.joined()  # added up by part, a value would count once in each
        grouping = self._grouping(table, aggregates, child.have)
        have = _result_columns(table, aggregates, grouping)
        is_aligned = bool(child.split and child.split.key in table.keys)
        if grouping.has_runs:
            rows = child if is_aligned else child.joined()
            groups = replace(rows, part=lambda i: self._in_runs(rows, grouping, i).lazy(), have=have)
            return self._decoded(groups, grouping)
        if is_aligned or (child.count == 1 and self._holds_rows(table, width)):
            return self._decoded(child.map(grouping.hashed, have), grouping)
        return self._sum_parts(child, [(table, aggregates)])[0].parts()

    def _run_groups(self, groupings: list[tuple[Group, list[Expr]]], split: Split | None) -> list[Store]:
        exprs = list(dict.fromkeys(e for grouping in groupings for e in inputs(*grouping)))
        child = self._split_frame(groupings[0][0].child, exprs, split)
        # Runs are added up as the rows stream past, so they do not share the scan of the others.
        hashed = [own for own in groupings if not self._grouping(*own, child.have).has_runs]
        shared = iter(self._sum_parts(child, hashed) if hashed else [])
        return [next(shared) if own in hashed else self._sum_runs(child, *own) for own in groupings]

    def _sum_runs(self, child: Parts, table: Group, aggregates: list[Expr]) -> Store:
        grouping = self._grouping(table, aggregates, child.have)
        rows = child if child.split and child.split.key in table.keys else child.joined()
        store = Store(self.workspace, _result_columns(table, aggregates, grouping), rows.split)
        for i in range(rows.count):
            store.add(self._in_runs(rows, grouping, i), i)
        return store

    def _sum_parts(self, child: Parts, groupings: list[tuple[Group, list[Expr]]]) -> list[Store]:
        """Run several groupings over each piece of the rows, and merge the groups that span pieces."""
        plans = [self._grouping(g, a, child.have) for g, a in groupings]
        aligned = [bool(child.split and child.split.key in g.keys) for g, _ in groupings]
        stores = [
            Store(self.workspace, _result_columns(g, a, plan), child.split if own else None)
            for (g, a), plan, own in zip(groupings, plans, aligned, strict=True)
        ]
        width = max(len(child.have), *(len(a) for g, a in groupings if g.keys), 1)
        # Queries that share a scan buffer the rows that the slowest has not taken yet.
        buffers = child.count == 1 and any(
            not self._holds_rows(g, width) and (len(groupings) > 1 or self.sizes.rows(g) > _STREAMED_GROUPS)
            for g, _ in groupings
        )
        pieces = self._pieces(child, width) if buffers else map(child.part, range(child.count))
        pending: dict[int, list[pl.DataFrame]] = {j: [] for j, own in enumerate(aligned) if not own}
        for i, rows in enumerate(pieces):
            shared = rows.cache() if len(plans) > 1 and not self.sizes.is_small else rows
            for j, result in enumerate(self._run([plan.hashed(shared) for plan in plans])):
                if aligned[j]:
                    stores[j].add(result, i)
                    continue
                pending[j].append(result)
                if not self.sizes.fits(sum(map(len, pending[j][1:])), 8 * result.width * len(pending)):
                    pending[j] = [plans[j].merged(pending[j])]
        for j, results in pending.items():
            stores[j].add(plans[j].merged(results))
        return stores

    def _stage(self, table: Stage, needed: list[Expr], hint: Split | None) -> Parts:
        if table.is_transient:
            return self.frame(table.child, needed, hint)
        stored = self.sizes.stores.get(table)
        if hint and not self._is_plain(table, hint.key):
            hint = None
        columns = list(
            dict.fromkeys([*table.keys, *table.exprs, *needed, *(provided(table, [hint.key]) if hint else ())])
        )
        if stored is None or not stored.have.issuperset(columns):
            earlier = [expr for expr in still_useful(stored.have if stored else ()) if expr.op != "code"]
            stored = self.sizes.stores[table] = self._computed(table, list(dict.fromkeys([*columns, *earlier])), hint)
        if hint is None:
            return stored.as_one() if stored.is_in_memory and isinstance(table, Coded) else stored.parts()
        if stored.split == hint:
            return stored.parts()
        if stored.split is None:
            stored = self.sizes.stores[table] = self._store(stored.parts(), hint)
            return stored.parts()
        copy = self._copies.get(table)
        if copy is None or copy.split != hint or copy.have != stored.have:
            copy = self._copies[table] = self._store(stored.parts(), hint)
        return copy.parts()

    def _computed(self, table: Stage, columns: list[Expr], hint: Split | None) -> Store:
        if not isinstance(table, Coded):
            rows = self._only(self.frame(table.child, columns, hint), columns)
            return self._store(rows, hint, self.sizes.known_rows(table.child))
        self.sizes.stores.pop(table, None)
        rows = self._only(self.frame(table.child, columns), columns)
        return self._with_codes(self._store(replace(rows, split=None), None), table)

    @staticmethod
    def _is_plain(table: Table, key: Expr) -> bool:
        """Whether the key is computed from the table's own columns, without a look-up."""
        return table.provides(key) or (key.op != "lookup" and all(PolarsEngine._is_plain(table, a) for a in key.args))

    def _rank(self, table: Ranked, needed: list[Expr]) -> Parts:
        columns = [*needed, table.order]
        child = self._only(self.frame(table.child, columns), columns)
        rows = pl.concat([self._run([child.part(i)])[0] for i in range(child.count)]).lazy()
        ranked = rows.sort(self.name(table.order)).with_columns(pl.int_range(pl.len()).alias(self.name(RANK)))
        return Parts(lambda _: ranked, child.have | {RANK})

    def _history(self, table: History, needed: list[Expr]) -> Parts:
        sums = [e for e in needed if e.op == "past"]
        own = [*(e for e in needed if e.op != "past"), *provided(table.child, [table.weight])]
        columns = [*own, *table.within, table.period, *(e.args[0] for e in sums)]
        width = 3 * len(set(columns))
        rows = self.sizes.rows(table.child)
        varied = (
            [] if self.sizes.fits(rows, width) else [k for k in table.within if self.sizes.is_varied(table.child, k)]
        )
        split = self.sizes.split(table.child, varied, width) if varied else None
        child = self._only(self._split_frame(table.child, columns, split), columns)
        period = self.name(table.period)
        (weight,) = self._exprs([table.weight], child.have | {DISTANCE})

        def add_sums(frame: pl.LazyFrame) -> pl.LazyFrame:
            within, values = [self.name(k) for k in table.within], {self.name(e): self.name(e.args[0]) for e in sums}
            return with_history(self._run([frame])[0], within, period, table.reach, weight, self.name(DISTANCE), values)

        have = child.have | set(sums)
        if child.split and child.split.key in table.within:
            # The partitions may have been sized for a lighter step.
            pieces = round(rows / child.count / self.sizes.rows_that_fit(width))
            return child.divided(pl.col(self.name(child.split.key)), pieces).map(add_sums, have)
        if self.sizes.fits(rows, width):
            return Parts(lambda _: add_sums(child.whole()), have)
        # A few long series: work through stretches of time, each with the periods before it.
        stored = self._store(child, None).parts()
        first, last = self.collect(table.child.group(), [min_of(table.period), max_of(table.period)]).row(0)
        step = max(math.ceil((last - first + 1) * self.sizes.rows_that_fit(width) / rows), 1)

        def stretch(i: int) -> pl.LazyFrame:
            start = first + i * step
            nearby = stored.whole().filter(pl.col(period).is_between(start - table.reach, start + step - 1))
            return add_sums(nearby).filter(pl.col(period) >= start)

        return Parts(stretch, have, (last - first) // step + 1)


def _result_columns(table: Group, aggregates: Sequence[Expr], grouping: Grouping) -> frozenset[Expr]:
    return frozenset([*table.keys, *aggregates, *(codes.expr for codes in grouping.codes)])
