"""One grouping in Polars: by hashing, or by adding up runs of rows where they are stored in the order of a key."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import polars as pl

from polars_econ.engines.polars.codes import KeyCodes
from polars_econ.engines.polars.exprs import OPERATORS

PACKED = "_packed"
_MERGED_BY = {"sum": "sum", "count": "sum", "distinct": "sum", "min": "min", "max": "max"}


class Aggregate(NamedTuple):
    name: str
    op: str
    #: None for a count of rows.
    operand: pl.Expr | None
    #: Whether the operand is a condition, whose sum is a count. Polars counts faster than it adds.
    is_counted: bool = False

    def finished(self, value: pl.Expr) -> pl.Expr:
        return (value.cast(pl.Float64) if self.is_counted else value).alias(self.name)


@dataclass(frozen=True)
class Grouping:
    """The result has a column for each of the `codes`, for each of the other `keys` and for each aggregate."""

    codes: Sequence[KeyCodes]
    keys: Sequence[pl.Expr]
    aggregates: Sequence[Aggregate]
    #: Whether groups come in a fixed order, so that sums over them repeat to the last bit. That takes time.
    is_repeatable: bool = False

    @property
    def possible_groups(self) -> int:
        """How many combinations of the codes there are."""
        return math.prod(codes.size for codes in self.codes)

    @property
    def is_packable(self) -> bool:
        return bool(self.codes) and not self.keys and self.possible_groups < 2**63

    @property
    def has_runs(self) -> bool:
        """Whether the rows of each group are stored close together."""
        is_mergeable = all(aggregate.op != "distinct" for aggregate in self.aggregates)
        return self.is_packable and self.codes[0].is_sorted and is_mergeable

    def hashed(self, rows: pl.LazyFrame) -> pl.LazyFrame:
        columns = [
            own.finished(OPERATORS[own.op]() if own.operand is None else OPERATORS[own.op](own.operand))
            for own in self.aggregates
        ]
        if self.is_packable and len(self.codes) > 1:
            return self.unpacked(rows.group_by(self.packed(), maintain_order=self.is_repeatable).agg(columns))
        keys = [*(pl.col(codes.name) for codes in self.codes), *self.keys]
        return rows.group_by(keys, maintain_order=self.is_repeatable).agg(columns) if keys else rows.select(columns)

    def merged(self, results: Sequence[pl.DataFrame]) -> pl.DataFrame:
        """The grouping of all the rows, from those of several pieces of them."""
        if len(results) == 1:
            return results[0]
        keys = [pl.col(key.meta.output_name()) for key in self.keys]
        aggregates = [Aggregate(own.name, _MERGED_BY[own.op], pl.col(own.name)) for own in self.aggregates]
        return (
            replace(self, keys=keys, aggregates=aggregates)
            .hashed(pl.concat(results, how="vertical_relaxed").lazy())
            .collect()
        )

    def operands(self, rows: pl.LazyFrame) -> pl.LazyFrame:
        """What `of_runs` reads."""
        columns = [own.operand.alias(own.name) for own in self.aggregates if own.operand is not None]
        packed = [self.packed()] if len(self.codes) > 1 else []
        return rows.select(self.codes[0].name, *packed, *columns)

    def of_runs(self, batches: Iterable[pl.DataFrame]) -> pl.DataFrame:
        """The grouping, from the `operands` in their stored order."""
        leading = self.codes[0].name
        results = [self._of_batch(batch) for batch in _whole_runs(batches, leading)]
        edges = [result[leading][end] for result in results if result.height for end in (0, -1)]
        if all(last < first for last, first in zip(edges[1::2], edges[2::2], strict=False)):
            return pl.concat(results)
        return self.merged(results)  # a join has changed the order

    def _of_batch(self, rows: pl.DataFrame) -> pl.DataFrame:
        key = PACKED if len(self.codes) > 1 else self.codes[0].name
        keys = rows[key]
        operands = [own.name for own in self.aggregates if own.operand is not None]
        values = rows.select(operands)
        if not keys.is_sorted():
            values = values[keys.arg_sort()] if operands else values
            keys = keys.sort()
        has_repeats = (keys.slice(1) == keys.head(max(len(keys) - 1, 0))).any()
        result = self._of_lists(keys, values) if has_repeats else self._of_lone_rows(keys, values)
        return (self.unpacked(result) if key == PACKED else result).collect(engine="in-memory")

    def _of_lone_rows(self, keys: pl.Series, values: pl.DataFrame) -> pl.LazyFrame:
        """Each row is a group, as are the cells of a panel's entities and periods."""
        columns = []
        for own in self.aggregates:
            value = pl.lit(1.0) if own.operand is None else pl.col(own.name)
            columns.append(own.finished(value.fill_null(strategy="zero") if own.op == "sum" else value))
        return pl.DataFrame([keys, *values]).lazy().select(keys.name, *columns)

    def _of_lists(self, keys: pl.Series, values: pl.DataFrame) -> pl.LazyFrame:
        runs = keys.rle().struct.unnest()
        columns = [
            pl.col("len").cast(pl.Float64).alias(own.name)
            if own.operand is None
            else own.finished(getattr(pl.col(own.name).list, own.op)())
            for own in self.aggregates
        ]
        return runs.hstack(_as_lists(values, runs["len"])).lazy().select(pl.col("value").alias(keys.name), *columns)

    def packed(self) -> pl.Expr:
        """Several codes as one number, in their order."""
        dtype = pl.UInt32 if self.possible_groups < 2**32 else pl.UInt64
        packed = pl.col(self.codes[0].name).cast(dtype)
        for codes in self.codes[1:]:
            packed = packed * pl.lit(codes.size, dtype) + pl.col(codes.name).cast(dtype)
        return packed.alias(PACKED)

    def unpacked(self, groups: pl.LazyFrame) -> pl.LazyFrame:
        left, columns = pl.col(PACKED), []
        for codes in reversed(self.codes[1:]):
            size = max(codes.size, 1)
            columns.append((left % size).cast(pl.UInt32).alias(codes.name))
            left = left // size
        return groups.with_columns(*columns, left.cast(pl.UInt32).alias(self.codes[0].name)).drop(PACKED)


def _whole_runs(batches: Iterable[pl.DataFrame], key: str) -> Iterator[pl.DataFrame]:
    """The same rows, cut only where the key changes."""
    pending: list[pl.DataFrame] = []
    for batch in batches:
        last_run = 0 if batch.is_empty() else (batch[key] == batch[-1, key]).arg_max()
        if last_run:
            yield pl.concat([*pending, batch.head(last_run)], rechunk=True)
            pending.clear()
        pending.append(batch.slice(last_run or 0))
    yield pl.concat(pending, rechunk=True)


def _as_lists(values: pl.DataFrame, lengths: pl.Series) -> list[pl.Series]:
    """Each column as a list for each run, without a copy. Polars sums lists several times faster than groups."""
    import pyarrow as pa

    offsets = pl.concat([pl.Series([0]), lengths.cast(pl.Int64).cum_sum()], rechunk=True).to_arrow()
    if not values.width:
        return []
    columns = values.rechunk().to_arrow(compat_level=pl.CompatLevel.newest()).combine_chunks().columns
    lists = [pa.LargeListArray.from_arrays(offsets, column.chunk(0)) for column in columns]
    return pl.DataFrame(pa.record_batch(lists, names=values.columns)).get_columns()
