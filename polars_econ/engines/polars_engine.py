"""The Polars engine.

Polars streams, but a grouping, a join or a sort may hold every row. Where that would pass the memory limit the rows
are handled in partitions, by key range if they are stored in key order and otherwise by hash, through disk.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

import polars as pl

from polars_econ.algebra.expr import Expr, count, max_of, min_of
from polars_econ.engines import polars_exprs
from polars_econ.engines.base import GLIMPSED_ROWS, Match, Request, inputs, provided, still_useful
from polars_econ.engines.plan import DISTANCE, RANK, Group, History, Ranked, Source, Stage, Table, Values, grouping_of
from polars_econ.engines.polars_cells import count_cells
from polars_econ.engines.polars_held import HeldRows, rows_to_hold
from polars_econ.engines.polars_history import with_history
from polars_econ.engines.polars_joins import join_frames
from polars_econ.engines.polars_run import run_frames
from polars_econ.engines.polars_steps import PolarsSteps
from polars_econ.engines.spill import Parts, Split, Store

_STREAMED_GROUPS = 1000  # Polars sums this many groups in place; past that it starts to buffer rows
_MERGE = {"sum": pl.Expr.sum, "count": pl.Expr.sum, "distinct": pl.Expr.sum, "min": pl.Expr.min, "max": pl.Expr.max}


class PolarsEngine(PolarsSteps):
    def __init__(self, source: Source, *, exporting: bool = False) -> None:
        super().__init__(source, exporting=exporting)
        self._copies: WeakKeyDictionary[Table, Store] = WeakKeyDictionary()
        self._held: HeldRows | None = None
        self.cleanup.callback(setattr, self, "_held", None)
        self.cleanup.callback(self._copies.clear)

    def collect(self, table: Table, exprs: Sequence[Expr], limit: int | None = None) -> pl.DataFrame:
        stored = self.sizes.stores.get(table)
        if stored and stored.have.issuperset(exprs) and (held := stored.in_memory()) is not None:
            return self._picked(held, exprs, limit)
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
        ordered = self.sizes.ordered_split(grouping_of(requests[-1].table).child, keys)
        too_large = (r for r in requests if not self.sizes.fits(self.sizes.rows(r.table), len(r.exprs) * len(requests)))
        split = ordered or next((self.sizes.split(r.table, keys, len(r.exprs)) for r in too_large), None)
        tables = [self._numbered(self._cells(table, exprs, split), exprs) for table, exprs, _ in requests]
        for i in range(tables[0].count if split else 1):
            yield [self._run([parts.part(i) if split else parts.whole()])[0] for parts in tables]

    def _cells(self, table: Table, exprs: Sequence[Expr], split: Split | None) -> Parts:
        is_count = isinstance(table, Group) and len(table.keys) > 1 and set(exprs) == {*table.keys, count()}
        if not is_count or self.sizes.is_small or not (split or self._holds_rows(grouping_of(table), 2 * len(exprs))):
            return self._split_frame(table, exprs, split)
        rows = self._only(self._split_frame(grouping_of(table).child, table.keys, split), table.keys)
        return rows.map(lambda keys: count_cells(self._run([keys])[0], self.name(count())), exprs)

    def export(self, table: Table, columns: Mapping[str, Expr]) -> pl.LazyFrame:
        exprs = list(columns.values())
        return self._select(self.frame(table, exprs), exprs, list(columns)).whole()

    def describe_source(self) -> tuple[bool, bool]:
        return self.sizes.source_traits

    def glimpses(self, table: Table, condition: Expr) -> bool:
        if self.sizes.is_small:
            return False
        rows = self._numbered(self.frame(table, [condition]), [condition]).part(0)
        return self._run([rows.head(GLIMPSED_ROWS).select(pl.first().any())])[0].item()

    def will_rescan(self, columns: Sequence[Expr]) -> None:
        if self._held or self.sizes.is_small or self.sizes.source_traits[0]:
            return
        height = int(self.sizes.rows(self.source))
        if wanted := rows_to_hold(self.source, columns, height, self.workspace.limit):
            (frame,) = self._run([self._read(self.source, list(columns), None).whole().head(wanted)])
            held = HeldRows(frame, wanted == height)
            self._held = held if self.workspace.reserve(frame, frame.estimated_size()) else None

    def together(self, requests: Sequence[Request]) -> None:
        if len(requests) < 2:
            return
        wanted: dict[Table, tuple[Group, list[Expr]]] = {}
        for table, exprs, _ in requests:
            group = grouping_of(table)
            aggregates = [e for e in provided(table, exprs) if e not in group.keys]
            wanted[table] = (group, aggregates)
        keys = [key for group, _ in wanted.values() for key in group.keys]
        split = self.sizes.ordered_split(grouping_of(requests[0].table).child, keys)
        splits = {t: split if split and split.key in g[0].keys else self._required_split(*g) for t, g in wanted.items()}
        split = split or next(filter(None, splits.values()), None)
        shared = {t: g for t, g in wanted.items() if splits[t] is None or (split and split.key in g[0].keys)}
        if len(shared) > 1:
            self.sizes.stores.update(zip(shared, self._run_groups(list(shared.values()), split), strict=True))

    def _split_frame(self, table: Table, exprs: Sequence[Expr], split: Split | None) -> Parts:
        if split is None:
            return self.frame(table, exprs)
        parts = self.frame(table, [*exprs, split.key], split)
        if parts.split == split:
            return parts
        return self._store(self._only(parts, [*(e for e in exprs if e.op != "lit"), split.key]), split).parts()

    def _read(self, source: Source, needed: list[Expr], hint: Split | None) -> Parts:
        ranges = hint if hint and hint.scheme.bounds and hint.key.op == "col" else None
        needed = list(dict.fromkeys([*needed, ranges.key])) if ranges else needed
        names, is_own = [self.name(expr) for expr in needed], source.native is self.source.native
        rows = polars_exprs.select_source(source, needed, names)
        held = self._held if is_own and self._held and names and set(names) <= set(self._held.frame.columns) else None
        if ranges is None:
            whole = held.stand_in(rows, 0, None) if held else rows
            return Parts(lambda _: whole, frozenset(needed))
        key, scheme = pl.col(self.name(ranges.key)), ranges.scheme

        def part(i: int) -> pl.LazyFrame:
            stretch = scheme.stretches[i] if scheme.stretches and is_own else (0, None)
            nearby = held.stand_in(rows, *stretch) if held else rows.slice(*stretch) if stretch[1] else rows
            return nearby.filter(scheme.in_range(key, i))

        return Parts(part, frozenset(needed), scheme.count, ranges)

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
        names = [*(f"_key{i}" for i in range(len(match.keys))), *map(self.name, match.columns)]
        exprs = [*match.keys, *match.columns.values()]
        right = self._select(self._split_frame(match.table, exprs, split), exprs, names)
        have = frame.have | set(match.columns)
        if split is None:
            at = self._exprs(match.at, frame.have)
            table: pl.DataFrame | pl.LazyFrame
            if self.exporting and match.table.is_source_rows:
                table = right.whole()
            elif isinstance(match.table, Values):
                (table,) = run_frames([right.whole()], is_small=True)
            else:
                table = pl.concat([self._run([right.part(i)])[0] for i in range(right.count)])
            return frame.map(join_frames(table, at, is_lookup=match.is_lookup, ordered=self.exporting), have)
        own = Split(match.at[match.keys.index(split.key)], split.scheme)
        left = frame if frame.split == own else self._store(frame, own).parts()
        at = self._exprs(match.at, left.have)

        def part(i: int) -> pl.LazyFrame:
            return join_frames(self._run([right.part(i)])[0], at, is_lookup=match.is_lookup)(left.part(i))

        return replace(left, part=part, have=have)

    def _group_split(self, table: Group, aggregates: Sequence[Expr]) -> Split | None:
        if not table.keys or self.exporting:
            return None
        return self.sizes.ordered_split(table.child, table.keys) or self._required_split(table, aggregates)

    def _required_split(self, table: Group, aggregates: Sequence[Expr]) -> Split | None:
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
        if (child.split and child.split.key in table.keys) or (child.count == 1 and self._holds_rows(table, width)):
            keys, columns = self._grouping(table, aggregates, child.have)
            return child.map(lambda rows: _aggregate(rows, keys, columns), [*table.keys, *aggregates])
        return self._sum_parts(child, [(table, aggregates)])[0].parts()

    def _run_groups(self, groupings: list[tuple[Group, list[Expr]]], split: Split | None) -> list[Store]:
        exprs = list(dict.fromkeys(e for grouping in groupings for e in inputs(*grouping)))
        return self._sum_parts(self._split_frame(groupings[0][0].child, exprs, split), groupings)

    def _sum_parts(self, child: Parts, groupings: list[tuple[Group, list[Expr]]]) -> list[Store]:
        """Run several groupings over each piece of the rows, and merge the groups that span pieces."""
        plans = [self._grouping(g, a, child.have) for g, a in groupings]
        aligned = [bool(child.split and child.split.key in g.keys) for g, _ in groupings]
        stores = [
            Store(self.workspace, [*g.keys, *a], child.split if own else None)
            for (g, a), own in zip(groupings, aligned, strict=True)
        ]
        width = max(len(child.have), *(len(a) for g, a in groupings if g.keys), 1)
        # Queries that share a scan buffer the rows that the slowest has not taken yet.
        buffers = child.count == 1 and any(
            not self._holds_rows(g, width) and (len(groupings) > 1 or self.sizes.rows(g) > _STREAMED_GROUPS)
            for g, _ in groupings
        )
        pieces = (b.lazy() for b in self._batches(child, width)) if buffers else map(child.part, range(child.count))
        pending: dict[int, list[pl.DataFrame]] = {j: [] for j, own in enumerate(aligned) if not own}
        for i, rows in enumerate(pieces):
            for j, result in enumerate(self._run([_aggregate(rows, *plan) for plan in plans])):
                if aligned[j]:
                    stores[j].add(result, i)
                    continue
                pending[j].append(result)
                if not self.sizes.fits(sum(map(len, pending[j][1:])), 8 * result.width * len(pending)):
                    pending[j] = [self._merge(pending[j], *groupings[j])]
        for j, results in pending.items():
            stores[j].add(self._merge(results, *groupings[j]))
        return stores

    def _merge(self, results: list[pl.DataFrame], table: Group, aggregates: list[Expr]) -> pl.DataFrame:
        if len(results) == 1:
            return results[0]
        columns = [_MERGE[aggregate.op](pl.col(self.name(aggregate))) for aggregate in aggregates]
        keys = [pl.col(self.name(key)) for key in table.keys]
        return _aggregate(pl.concat(results).lazy(), keys, columns).collect()

    def _stage(self, table: Stage, needed: list[Expr], hint: Split | None) -> Parts:
        stored = self.sizes.stores.get(table)
        if hint and not self._is_plain(table, hint.key):
            hint = None
        if stored is None and not self.sizes.must_stage(table) and (hint is None or hint.scheme.bounds):
            return self.frame(table.child, needed, hint)
        columns = list(
            dict.fromkeys([*table.keys, *table.exprs, *needed, *(provided(table, [hint.key]) if hint else ())])
        )
        if stored is None or not stored.have.issuperset(columns):
            columns = list(dict.fromkeys([*columns, *still_useful(stored.have if stored else ())]))
            stored = self._store(self._only(self.frame(table.child, columns, hint), columns), hint)
            self.sizes.stores[table] = stored
        if hint is None or stored.split == hint:
            return stored.parts()
        if stored.split is None:
            stored = self.sizes.stores[table] = self._store(stored.parts(), hint)
            return stored.parts()
        copy = self._copies.get(table)
        if copy is None or copy.split != hint or copy.have != stored.have:
            copy = self._copies[table] = self._store(stored.parts(), hint)
        return copy.parts()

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


def _aggregate(rows: pl.LazyFrame, keys: list[pl.Expr], columns: list[pl.Expr]) -> pl.LazyFrame:
    return rows.group_by(keys).agg(columns) if keys else rows.select(columns)
