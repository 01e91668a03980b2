"""The steps of a Polars query that treat each part of the rows alike, and running and storing the result."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from functools import partial

import polars as pl

from polars_econ.engines.base import Engine, Snapshot
from polars_econ.engines.partitions import LEAST_FILE_ROWS, Parts, Split
from polars_econ.engines.polars import exprs as polars_exprs
from polars_econ.engines.polars.codes import codes_in, covering, with_keys
from polars_econ.engines.polars.grouping import Aggregate, Grouping
from polars_econ.engines.polars.run import run_frames, run_in_batches, small_chunks
from polars_econ.engines.polars.sizes import Sizes
from polars_econ.engines.store import Store
from polars_econ.expr.tree import ONE, ZERO, Expr
from polars_econ.plan.tables import Group, Source, Table, Values

_MAX_BATCH_ROWS = 2_000_000
_CACHED_VALUES = 2_000_000  # a batch of this many values is still in the processor's cache when it is used


class PolarsSteps(Engine[Parts]):
    operators = polars_exprs.OPERATORS

    def __init__(self, source: Source, *, snapshot: Snapshot | None = None) -> None:
        super().__init__(source, snapshot=snapshot)
        self.sizes = Sizes(source, self.workspace, self.collect)
        self.cleanup.callback(self.sizes.stores.clear)
        if not self.exporting:
            self.cleanup.enter_context(small_chunks())

    def name(self, expr: Expr) -> str:
        return expr.value.name if expr.op == "code" else super().name(expr)

    def _exprs(self, exprs: Sequence[Expr], have: Collection[Expr]) -> list[pl.Expr]:
        text_keys = {codes.keys[0]: codes for codes in codes_in(have) if codes.text_codes}

        def apply(expr: Expr, args: list[pl.Expr]) -> pl.Expr:
            codes = text_keys.get(expr.args[0]) if expr.op == "eq" else None
            if codes and codes.text_codes and expr.args[1].op == "lit" and isinstance(expr.args[1].value, str):
                return pl.col(codes.name) == codes.text_codes.get(expr.args[1].value, codes.size)
            return polars_exprs.apply(expr, args)

        return self.render(exprs, have, apply, pl.col)

    def _named(self, exprs: Sequence[Expr], have: Collection[Expr]) -> list[pl.Expr]:
        return [column.alias(self.name(expr)) for expr, column in zip(exprs, self._exprs(exprs, have), strict=True)]

    def _grouping(self, table: Group, aggregates: Sequence[Expr], have: Collection[Expr]) -> Grouping:
        # An aggregate may also be a column of the child, when that is a grouping too.
        conditions = [self._counted(e, have) for e in aggregates]
        operands = [e.args if flag is None else (flag,) for e, flag in zip(aggregates, conditions, strict=True)]
        rendered = iter(self._exprs([arg for own in operands for arg in own], have))
        columns = [
            Aggregate(self.name(e), e.op, next(rendered) if e.args else None, is_counted=flag is not None)
            for e, flag in zip(aggregates, conditions, strict=True)
        ]
        codes, other_keys = covering(table.keys, have)
        return Grouping(codes, self._named(other_keys, have), columns, is_repeatable=self.sizes.is_small)

    def _in_runs(self, rows: Parts, grouping: Grouping, part: int) -> pl.DataFrame:
        operands = rows.map(grouping.operands)
        size = min(_CACHED_VALUES // (len(grouping.aggregates) + 2), self.sizes.rows_that_fit(2 * len(rows.have)))
        return grouping.of_runs(self._batches_of(operands.part(part), size))

    def _decoded(self, parts: Parts, grouping: Grouping) -> Parts:
        """The result of a grouping, with the keys that its codes stand for."""
        return parts.map(partial(with_keys, codes=grouping.codes))

    def _counted(self, aggregate: Expr, have: Collection[Expr]) -> Expr | None:
        """The condition of a sum of ones and zeros, which Polars counts faster than it adds."""
        if aggregate.op != "sum" or (flag := aggregate.args[0]) in have:
            return None
        flag = self.children(flag)[0] if flag.op == "dummy" else flag
        return flag.args[0] if flag.op == "where" and flag.args[1:] == (ONE, ZERO) else None

    def _select(self, parts: Parts, exprs: Sequence[Expr], names: Sequence[str]) -> Parts:
        columns = [column.alias(name) for column, name in zip(self._exprs(exprs, parts.have), names, strict=True)]
        if all(expr.op == "lit" for expr in exprs):
            columns = [pl.repeat(expr.value, pl.len()).alias(name) for expr, name in zip(exprs, names, strict=True)]
        return parts.map(lambda frame: frame.select(columns), exprs)

    def _only(self, parts: Parts, exprs: Sequence[Expr]) -> Parts:
        """These columns alone, but for the codes of any keys among them."""
        wanted = set(exprs)
        coded = [codes.expr for codes in codes_in(parts.have) if wanted.issuperset(codes.keys)]
        exprs = list(dict.fromkeys([*exprs, *coded]))
        return self._select(parts, exprs, [self.name(expr) for expr in exprs])

    def _numbered(self, parts: Parts, exprs: Sequence[Expr]) -> Parts:
        return self._select(parts, exprs, [str(i) for i in range(len(exprs))])

    def _picked(self, frame: pl.DataFrame, exprs: Sequence[Expr], limit: int | None) -> pl.DataFrame:
        found = pl.DataFrame([frame.get_column(self.name(e)).alias(str(i)) for i, e in enumerate(exprs)])
        return found if limit is None else found.head(limit)

    def _read(self, source: Source, needed: list[Expr], hint: Split | None) -> Parts:
        rows = polars_exprs.select_source(source, needed, [self.name(expr) for expr in needed])
        return Parts(lambda _: rows, frozenset(needed))

    def _split_frame(self, table: Table, exprs: Sequence[Expr], split: Split | None) -> Parts:
        if split is None:
            return self.frame(table, exprs)
        parts = self.frame(table, [*exprs, split.key], split)
        if parts.split == split:
            return parts
        return self._store(self._only(parts, [*(e for e in exprs if e.op != "lit"), split.key]), split).parts()

    def _values(self, table: Values, needed: list[Expr]) -> Parts:
        frame = table.select(needed, self.name).lazy()
        return Parts(lambda _: frame, frozenset(needed))

    def _with_columns(self, frame: Parts, exprs: list[Expr]) -> Parts:
        columns = self._named(exprs, frame.have)
        return frame.map(lambda rows: rows.with_columns(columns), frame.have | set(exprs))

    def _filter(self, frame: Parts, predicate: Expr) -> Parts:
        (condition,) = self._exprs([predicate], frame.have)
        return frame.map(lambda rows: rows.filter(condition))

    def _run(self, frames: list[pl.LazyFrame]) -> list[pl.DataFrame]:
        self.record(lambda: "\n".join(frame.explain(optimized=False) for frame in frames))
        return run_frames(frames, is_small=self.sizes.is_small)

    def _batches(self, parts: Parts, columns: int) -> Iterator[pl.DataFrame]:
        """Every row, in pieces that fit. At least one piece comes, for its schema."""
        for i in range(parts.count):
            yield from self._batches_of(parts.part(i), self._batch_rows(columns))

    def _pieces(self, parts: Parts, columns: int) -> Iterator[pl.LazyFrame]:
        """The same as lazy frames, in which keys that have codes are computed only if they are read."""
        codes = codes_in(parts.have)
        coded = {name for own in codes for name in own.schema}
        for batch in self._batches(parts.map(lambda rows: rows.drop(coded)), columns):
            yield with_keys(batch.lazy(), codes)

    def _batch_rows(self, columns: int) -> int:
        return min(max(self.sizes.rows_that_fit(2 * columns), LEAST_FILE_ROWS), _MAX_BATCH_ROWS)

    def _batches_of(self, frame: pl.LazyFrame, rows: int) -> Iterator[pl.DataFrame]:
        if self.sizes.is_small and self.sizes.rows(self.source) <= rows:
            yield self._run([frame])[0]
            return
        self.record(lambda: frame.explain(optimized=False))
        yield from run_in_batches(frame, rows)

    def _store(self, parts: Parts, split: Split | None, most_rows: float = math.inf) -> Store:
        """Compute the rows and keep them, partitioned by `split` if one is given."""
        coded = {name for codes in codes_in(parts.have) for name in codes.schema}
        if split is None or parts.split == split:
            kept = parts.split if parts.split and parts.split.key in parts.have else None
            store = Store(self.workspace, parts.have, kept)
            for i in range(parts.count):
                rows, size = parts.part(i).drop(coded), self._batch_rows(len(parts.have))
                for batch in self._run([rows]) if most_rows <= size else self._batches_of(rows, size):
                    store.add(batch, i if kept else 0)
            return store
        store = Store(self.workspace, parts.have, split, on_disk=True)
        partition = split.partition(*self._exprs([split.key], parts.have))
        marked = parts.map(lambda rows: rows.with_columns(_partition=partition).drop(coded))
        for batch in self._batches(marked, len(parts.have)):
            store.deal(batch)
        return store
