"""How large a Polars plan is, and how to partition it when it is too large to hold."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from weakref import WeakKeyDictionary

import polars as pl

from polars_econ.algebra.expr import Expr, node
from polars_econ.engines.base import provided
from polars_econ.engines.plan import Checked, Derived, Group, Join, Source, Stage, Table, Values
from polars_econ.engines.spill import Scheme, Split, Store, Workspace

# Polars may hold every row of a grouping or a join's build side, in about this many bytes a value.
BYTES_PER_VALUE = 14
_MIN_COLUMNS = 12  # one partitioning serves every pass, so it is sized for a typical one
MAX_PARTITIONS = 512
_SMALL_ROWS = 20_000
_RANGE_ROWS = 2_000_000
_COSTLY = re.compile(
    r"(Csv|NDJson|PYTHON\w*) SCAN|JOIN|AGGREGATE|SORT|UNIQUE|python_udf|OPAQUE|\.over\(|https?://|s3://|gs://"
)
_RANDOM = re.compile(r"\.(sample|shuffle)\w*\(|SAMPLE")


def frame_traits(frame: pl.DataFrame | pl.LazyFrame) -> tuple[bool, bool]:
    """Whether a frame is slow to scan again, and whether its plan draws random numbers."""
    plan = "" if isinstance(frame, pl.DataFrame) else frame.explain(optimized=False)
    is_random = bool(_RANDOM.search(plan))
    return is_random or bool(_COSTLY.search(plan)), is_random


class Sizes:
    def __init__(self, source: Source, workspace: Workspace, collect: Callable[..., pl.DataFrame]) -> None:
        self.stores: WeakKeyDictionary[Table, Store] = WeakKeyDictionary()
        self._source, self._workspace, self._collect = source, workspace, collect
        self._distinct: WeakKeyDictionary[Expr, float] = WeakKeyDictionary()
        self._ranges: WeakKeyDictionary[Expr, Scheme | None] = WeakKeyDictionary()
        self._schemes: WeakKeyDictionary[Expr, Scheme] = WeakKeyDictionary()

    @cached_property
    def source_traits(self) -> tuple[bool, bool]:
        return frame_traits(self._source.native)

    @cached_property
    def is_small(self) -> bool:
        """Whether the source is known, without a scan, to be a few rows in memory."""
        native = self._source.native
        if isinstance(native, pl.LazyFrame) and not re.fullmatch(r"DF \[.*COLUMNS", native.explain(optimized=False)):
            return False
        return self._source_rows <= _SMALL_ROWS

    @cached_property
    def _source_rows(self) -> int:
        native = self._source.native
        return native.height if isinstance(native, pl.DataFrame) else native.select(pl.len()).collect().item()

    def rows(self, table: Table) -> float:
        """An upper estimate."""
        if table in self.stores:
            return self.stores[table].rows
        match table:
            case Checked():
                return table.rows
            case Values():
                return table.frame.height
            case Group():
                rows = self.rows(table.child) if table.keys else 1
                if self.fits(rows, _MIN_COLUMNS) or not table.keys:
                    return rows
                return min(rows, math.prod(self.distinct(table.child, key) for key in table.keys))
            case Join():
                return self.rows(table.child) * (10 if table.on else self.rows(table.right))
            case Derived():
                return self.rows(table.child)
        return self._source_rows

    def fits(self, rows: float, columns: int) -> bool:
        return rows <= self.rows_that_fit(columns)

    def rows_that_fit(self, columns: int) -> int:
        return max(int(self._workspace.working_bytes / (BYTES_PER_VALUE * max(columns, 2))), 16)

    def distinct(self, table: Table, key: Expr) -> float:
        if key not in self._distinct:
            counted = self._collect(self._lowest(table, key).group(), [node("distinct", key)])
            self._distinct[key] = counted.item()
        return self._distinct[key]

    def is_varied(self, table: Table, key: Expr) -> bool:
        """Whether the key has enough values for its partitions to be of about equal size."""
        return self.distinct(table, key) * self.rows_that_fit(_MIN_COLUMNS) > 4 * self.rows(table)

    def split(self, table: Table, keys: Sequence[Expr], columns: int) -> Split:
        """A partitioning on the most varied of the keys. A key keeps its scheme, so tables on it line up."""
        if found := self.ordered_split(table, keys):
            return found
        key = keys[0] if len(keys) == 1 else max(keys, key=lambda key: self.distinct(table, key))
        rows = max(self.rows(table), self.rows(self._lowest(table, key)))
        needed = min(max(math.ceil(rows / self.rows_that_fit(max(columns, _MIN_COLUMNS))), 2), MAX_PARTITIONS)
        if key not in self._schemes or self._schemes[key].count * 2 < needed:
            self._schemes[key] = Scheme(needed)
        return Split(key, self._schemes[key])

    def ordered_split(self, table: Table, keys: Sequence[Expr]) -> Split | None:
        """Ranges of a key that the rows are stored in about the order of. They cost no shuffle, so are kept small."""
        size = min(self.rows_that_fit(2 * _MIN_COLUMNS), _RANGE_ROWS)
        if self.source_traits[0] or self.rows(table) <= size:
            return None
        for key in sorted(keys, key=lambda key: key not in self._ranges):
            lowest = self._lowest(table, key)
            if not (isinstance(lowest, Source) and key.op == "col" and lowest.schema[key.value].is_integer()):
                continue
            if key not in self._ranges:
                self._ranges[key] = self._find_ranges(lowest, key, math.ceil(self._source_rows / size))
            if scheme := self._ranges[key]:
                return Split(key, scheme)
        return None

    def _lowest(self, table: Table, key: Expr) -> Table:
        """The cheapest table that has every value of the key: filters and groupings only cost time here."""
        while isinstance(table, Derived) and table not in self.stores and not self.must_stage(table):
            if any(e.op in ("other", "past", "rank", "lag") for e in provided(table, [key])):
                break
            if isinstance(table, Group) and not set(provided(table, [key])) <= set(table.keys):
                break
            table = table.child
        return table

    def must_stage(self, table: Table) -> bool:
        return isinstance(table, Stage) and table.is_kept(lambda: self.source_traits[0])

    def _find_ranges(self, source: Source, key: Expr, count: int) -> Scheme | None:
        size = max(self._source_rows // (16 * count), 1)
        keys = source.native.lazy().select(key=pl.nth(list(source.schema).index(key.value)))
        column = pl.col("key")
        first, middle = (keys.slice(start, min(size, 10_000)).select(column.min(), high=column.max()).collect().row(0)
                         for start in (0, self._source_rows // 2))  # fmt: skip
        if None in (*first, *middle) or (first[1] > middle[0] and middle[1] > first[0]):
            return None
        batches = (batch.to_series() for batch in keys.collect_batches(chunk_size=size))
        extremes = [(len(batch), batch.min(), batch.max(), batch.null_count()) for batch in batches]
        dtype = source.schema[key.value]
        blocks = pl.DataFrame(
            extremes, {"rows": pl.Int64, "low": dtype, "high": dtype, "nulls": pl.Int64}, orient="row"
        )
        blocks = blocks.with_columns(end=pl.col("rows").cum_sum()).with_columns(start=pl.col("end") - pl.col("rows"))
        lows = blocks["low"].drop_nulls().sort()
        bounds = tuple(sorted({lows[len(lows) * i // count] for i in range(1, count)}))
        scheme = Scheme(len(bounds) + 1, bounds)
        low = pl.when(pl.col("nulls") == 0).then(scheme.partition(pl.col("low"))).otherwise(0)
        reach = blocks.with_columns(part=pl.int_ranges(low, scheme.partition(pl.col("high")) + 1)).explode("part")
        if reach.height > 1.3 * blocks.height + count or scheme.count * 4 < count * 3:
            return None
        plan = "" if isinstance(source.native, pl.DataFrame) else source.native.explain(optimized=False)
        if "FILTER" in plan:  # a slice cannot be pushed past it, and the range itself can
            return scheme
        spans = reach.group_by("part").agg(pl.col("start").min(), pl.col("end").max()).sort("part")
        stretches = tuple((start, end - start) for _, start, end in spans.iter_rows())
        return replace(scheme, stretches=stretches) if len(stretches) == scheme.count else scheme
