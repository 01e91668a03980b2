"""The steps of a Polars query that treat each part of the rows alike, and running and storing the result."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence

import polars as pl

from polars_econ.algebra.expr import ONE, ZERO, Expr
from polars_econ.engines import polars_exprs
from polars_econ.engines.base import Engine
from polars_econ.engines.plan import Group, Source, Values
from polars_econ.engines.polars_run import run_frames
from polars_econ.engines.polars_sizes import Sizes
from polars_econ.engines.spill import Parts, Split, Store

Grouping = tuple[list[pl.Expr], list[pl.Expr]]  # keys and aggregates

_MAX_BATCH_ROWS = 2_000_000


class PolarsSteps(Engine[Parts]):
    operators = polars_exprs.OPERATORS

    def __init__(self, source: Source, *, exporting: bool = False) -> None:
        super().__init__(source, exporting=exporting)
        self.sizes = Sizes(source, self.workspace, self.collect)
        self.cleanup.callback(self.sizes.stores.clear)

    def _exprs(self, exprs: Sequence[Expr], have: Collection[Expr]) -> list[pl.Expr]:
        return self.render(exprs, have, polars_exprs.apply, pl.col)

    def _named(self, exprs: Sequence[Expr], have: Collection[Expr]) -> list[pl.Expr]:
        return [column.alias(self.name(expr)) for expr, column in zip(exprs, self._exprs(exprs, have), strict=True)]

    def _grouping(self, table: Group, aggregates: Sequence[Expr], have: Collection[Expr]) -> Grouping:
        # An aggregate may also be a column of the child, when that is a grouping too.
        counted = [self._counted(e, have) for e in aggregates]
        operands = [e.args if flag is None else (flag,) for e, flag in zip(aggregates, counted, strict=True)]
        args = iter(self._exprs([arg for own in operands for arg in own], have))
        columns = [polars_exprs.apply(e, [next(args) for _ in e.args]) for e in aggregates]
        columns = [
            (column if flag is None else column.cast(pl.Float64)).alias(self.name(e))
            for e, column, flag in zip(aggregates, columns, counted, strict=True)
        ]
        return self._named(table.keys, have), columns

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
        exprs = list(dict.fromkeys(exprs))
        return self._select(parts, exprs, [self.name(expr) for expr in exprs])

    def _numbered(self, parts: Parts, exprs: Sequence[Expr]) -> Parts:
        return self._select(parts, exprs, [str(i) for i in range(len(exprs))])

    def _picked(self, frame: pl.DataFrame, exprs: Sequence[Expr], limit: int | None) -> pl.DataFrame:
        found = pl.DataFrame([frame.get_column(self.name(e)).alias(str(i)) for i, e in enumerate(exprs)])
        return found if limit is None else found.head(limit)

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
        rows = min(self.sizes.rows_that_fit(2 * columns), _MAX_BATCH_ROWS)
        for i in range(parts.count):
            frame = parts.part(i)
            if self.sizes.is_small and self.sizes.rows(self.source) <= rows:
                yield self._run([frame])[0]
                continue
            self.record(lambda frame=frame: frame.explain(optimized=False))  # type: ignore[misc]
            empty = True
            for batch in frame.collect_batches(chunk_size=rows, maintain_order=False):
                empty = False
                yield batch
            if empty:
                yield pl.DataFrame(schema=frame.collect_schema())

    def _store(self, parts: Parts, split: Split | None) -> Store:
        """Compute the rows and keep them, partitioned by `split` if one is given."""
        if split is None or parts.split == split:
            kept = parts.split if parts.split and parts.split.key in parts.have else None
            store = Store(self.workspace, parts.have, kept)
            for i in range(parts.count):
                for batch in self._batches(Parts(lambda _, i=i: parts.part(i), parts.have), len(parts.have)):  # type: ignore[misc]
                    store.add(batch, i if kept else 0)
            return store
        store = Store(self.workspace, parts.have, split, on_disk=True)
        partition = split.scheme.partition(*self._exprs([split.key], parts.have))
        for batch in self._batches(parts, len(parts.have)):
            store.deal(batch, partition)
        return store
