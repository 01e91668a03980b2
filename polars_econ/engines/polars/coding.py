"""Give the keys of a staged sample their codes.

A key with few levels is numbered through its sorted levels. The key with the most may have millions, whose hash table
would fit no cache. The rows are sorted by it instead, a partition at a time, and it is numbered by its runs. Each of
its levels then lies in one partition, which is what lets a sample be larger than memory.
"""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple, TypeVar

import polars as pl

from polars_econ.engines.polars.codes import KeyCodes
from polars_econ.engines.polars.exprs import hash_of
from polars_econ.engines.spill import (
    LEAST_FILE_ROWS,
    TYPICAL_COLUMNS,
    Split,
    Store,
    Workspace,
    partition_count,
    partitions_of,
)
from polars_econ.expr.tree import Expr

Key = tuple[Expr, ...]
T = TypeVar("T")
R = TypeVar("R")

RUNS_FROM = 4000  # levels: fewer stay in the first table of Polars' grouping, which is as fast as adding up runs
SORTED_FROM = 300_000  # levels: with fewer, hashing in every pass costs less than one sort
_CACHED_ROWS = 300_000  # a partition of this many rows is sorted within the processor's cache
_ROWS_A_FILE = 1_000_000
_GROUPING_COLUMNS = 6 * TYPICAL_COLUMNS  # a table of levels is built and merged in about this many values a level
_SLACK = 1000  # whole numbers are their own codes if they span at most twice their count, and this many more


class Numbering(NamedTuple):
    """A key's codes, and the function that gives them for some rows."""

    codes: KeyCodes
    of: Callable[[pl.DataFrame], pl.Series]


class KeyCoder:
    """Replaces the `keys` of some stored rows by codes. `name` gives an expression's column."""

    def __init__(
        self,
        rows: Store,
        keys: Mapping[Key, str],
        name: Callable[[Expr], str],
        run: Callable[[list[pl.LazyFrame]], list[pl.DataFrame]],
        workspace: Workspace,
    ) -> None:
        self._rows, self._code_names, self._name, self._run, self._workspace = rows, keys, name, run, workspace
        self._columns = list(dict.fromkeys(column for key in keys for column in key))

    @cached_property
    def _spans_of_numbers(self) -> dict[Expr, range]:
        """From the least to the greatest value, for each column of whole numbers."""
        whole = [column for column in self._columns if self._rows.schema[self._name(column)].is_integer()]
        values = pl.col(*map(self._name, whole)) if whole else None
        extremes = () if values is None else self._measured([values.min().name.prefix("-"), values.max()])
        ends = zip(whole, extremes[: len(whole)], extremes[len(whole) :], strict=True)
        return {column: range(low, high + 1) for column, low, high in ends if max(-low, high) < 2**62}

    @cached_property
    def _counts(self) -> dict[Key, int]:
        """About how many values each key has, and each of their columns."""
        counts: dict[Key, int] = {
            (column,): len(span) for column, span in self._spans_of_numbers.items() if span.stop - span.start <= _SLACK
        }
        keys = [key for key in {*self._code_names, *((column,) for column in self._columns)} if key not in counts]
        wanted = [hash_of(*map(pl.col, self._names(key))).approx_n_unique().alias(str(i)) for i, key in enumerate(keys)]
        return counts | dict(zip(keys, self._measured(wanted) if wanted else (), strict=True))

    def _measured(self, aggregates: Sequence[pl.Expr]) -> tuple[Any, ...]:
        return self._run([self._rows.parts().whole().select(aggregates)])[0].row(0)

    @property
    def distinct(self) -> dict[Expr, int]:
        return {column: self._count((column,)) for column in self._columns}

    def _count(self, key: Key) -> int:
        return self._counts[key]

    def _names(self, key: Key) -> list[str]:
        return [self._name(column) for column in key]

    def coded(self) -> Store:
        """The rows with codes for their keys. The rows that were given are used up."""
        largest = max(self._code_names, key=self._count)
        is_ordered = self._count(largest) > RUNS_FROM and self._is_ordered(largest)
        many = min(SORTED_FROM, self._workspace.rows_that_fit(_GROUPING_COLUMNS))
        must_sort = not is_ordered and self._count(largest) > many
        room = self._workspace.rows_that_fit(TYPICAL_COLUMNS)
        is_compact = is_ordered and self._compact_span(largest) is not None and self._count(largest) <= room
        by_runs = [largest] if must_sort or (is_ordered and not is_compact) else []
        numberings = self._number([key for key in self._code_names if key not in by_runs and self._count(key) <= room])
        for numbering in numberings:
            numbering.codes.is_sorted = is_compact and numbering.codes.keys == largest
        spans = self._spans(numberings, kept=largest if by_runs else ())
        have = self._rows.have | {numbering.codes.expr for numbering in numberings}
        if must_sort:
            return self._sorted(spans, largest, have)
        if by_runs:
            rows, levels = _number_runs(pl.concat(spans), self._names(largest), self._code_names[largest])
            codes = KeyCodes.of(largest, self._code_names[largest], levels, is_sorted=True)
            have, spans = have | {codes.expr}, iter([rows])
        store = Store(self._workspace, have, on_disk=not self._rows.is_in_memory)
        for span in spans:
            store.add(span)
        return store

    def _is_ordered(self, key: Key) -> bool:
        if len(key) > 1 or not self._rows.is_in_memory:
            return False
        column = self._rows.held()[self._name(key[0])]
        return (column.dtype.is_integer() or column.dtype in (pl.String, pl.Date)) and column.is_sorted()

    def _number(self, keys: Sequence[Key]) -> list[Numbering]:
        compact = {key: span for key in keys if (span := self._compact_span(key))}
        rows, others = self._rows.parts().whole(), [key for key in keys if key not in compact]
        found = [self._run([rows.select(self._names(key)).unique()])[0] for key in others]
        return [
            *(self._by_offset(key, span) for key, span in compact.items()),
            *(self._by_levels(key, levels) for key, levels in zip(others, found, strict=True)),
        ]

    def _compact_span(self, key: Key) -> range | None:
        span = self._spans_of_numbers.get(key[0]) if len(key) == 1 else None
        return span if span and span.stop - span.start <= 2 * self._count(key) + _SLACK else None

    def _by_offset(self, key: Key, span: range) -> Numbering:
        (column,), name = self._names(key), self._code_names[key]
        levels = pl.int_range(span.start, span.stop, eager=True).cast(self._rows.schema[column]).to_frame(column)
        # Wrapping skips a check of the range, and the difference is the same.
        code = pl.col(column).cast(pl.UInt32, wrap_numerical=True) - pl.lit(span.start % 2**32, pl.UInt32)
        return Numbering(KeyCodes.of(key, name, levels), lambda rows: rows.select(code.alias(name)).to_series())

    def _by_levels(self, key: Key, levels: pl.DataFrame) -> Numbering:
        levels, name = levels.sort(levels.columns), self._code_names[key]
        numbered = levels.with_row_index(name).lazy()

        def codes_of(rows: pl.DataFrame) -> pl.Series:
            keys = rows.select(levels.columns).lazy()
            joined = keys.join(numbered, on=levels.columns, how="left", maintain_order="left", build_side="force_right")
            return self._run([joined.select(name)])[0].to_series()

        return Numbering(KeyCodes.of(key, name, levels), codes_of)

    def _spans(self, numberings: Sequence[Numbering], kept: Key) -> Iterator[pl.DataFrame]:
        """The rows in large pieces, with codes in place of the numbered keys. The columns `kept` stay."""
        replaced = {self._name(column) for own in numberings for column in own.codes.keys if column not in kept}
        # Each piece builds the levels' hash tables again, so it has many more rows than they do.
        wanted = max([2 * _ROWS_A_FILE, *(8 * own.codes.size for own in numberings)])
        wanted = wanted if self._rows.is_in_memory else 2 * wanted
        room = max(self._workspace.rows_that_fit(2 * len(self._rows.schema)), LEAST_FILE_ROWS)
        for span in self._rows.drain(min(wanted, room)):
            codes = [numbering.of(span) for numbering in numberings]
            yield pl.DataFrame([*(column for column in span if column.name not in replaced), *codes])

    def _sorted(self, spans: Iterable[pl.DataFrame], key: Key, have: frozenset[Expr]) -> Store:
        on_disk, width = not self._rows.is_in_memory, len(self._rows.schema)
        room = self._workspace.rows_that_fit(max(width, TYPICAL_COLUMNS))
        size = min(_ROWS_A_FILE if on_disk else _CACHED_ROWS, room)
        split = Split(max(key, key=self.distinct.__getitem__), partition_count(self._rows.rows, size))
        threads = max(min(pl.thread_pool_size(), room * split.count // max(self._rows.rows, 1)), 1)
        dealt = Store(self._workspace, have, split, on_disk=on_disk)
        for span in spans:
            self._deal(span, dealt, threads)

        names, name = self._names(key), self._code_names[key]
        levels = Store(self._workspace, key, split, on_disk=on_disk and not self._has_room_for(key))
        store, sizes = Store(self._workspace, have, split, on_disk=on_disk), []
        for i, (rows, own) in enumerate(
            _in_threads(lambda i: _sort(dealt.take(i), names, name), range(split.count), threads)
        ):
            store.add(rows.with_columns(pl.col(name) + levels.rows), i)
            levels.add(own, i)
            sizes.append(own.height)
        held = levels.held().rechunk() if levels.is_in_memory else None
        starts = [0, *accumulate(sizes)]
        codes = KeyCodes(key, name, levels.schema, starts, levels.read, held, is_sorted=True)
        store.have |= {codes.expr}
        return store

    def _has_room_for(self, key: Key) -> bool:
        return self._count(key) <= self._workspace.rows_that_fit(TYPICAL_COLUMNS * len(key))

    def _deal(self, span: pl.DataFrame, dealt: Store, threads: int) -> None:
        assert dealt.split
        partition = dealt.split.partition(pl.col(self._name(dealt.split.key)))

        def divided(rows: pl.DataFrame) -> dict[int, pl.DataFrame]:
            return partitions_of(rows.with_columns(_partition=partition))

        pieces: defaultdict[int, list[pl.DataFrame]] = defaultdict(list)
        for found in _in_threads(divided, span.iter_slices(2 * _CACHED_ROWS), threads):
            for index, piece in found.items():
                pieces[index].append(piece)
        dealt.add(span.clear())
        deque(_in_threads(lambda index: dealt.add(pl.concat(pieces.pop(index)), index), list(pieces), threads), 0)


def _sort(rows: pl.DataFrame, keys: list[str], name: str) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The rows with each level's together and numbered from zero, and the levels."""
    groups = rows.select(keys).with_row_index("_row").group_by(keys).agg("_row")
    starts = groups["_row"].list.len().cum_sum().head(max(groups.height - 1, 0))
    codes = pl.zeros(rows.height, pl.UInt32, eager=True).scatter(starts, 1).cum_sum().alias(name)
    order = groups["_row"].explode().drop_nulls()
    return pl.DataFrame([*(column.gather(order) for column in rows if column.name not in keys), codes]), groups[keys]


def _number_runs(rows: pl.DataFrame, keys: list[str], name: str) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The same for rows that are in the order of one key already."""
    key = rows[keys[0]]
    return rows.drop(keys).with_columns(key.rle_id().alias(name)), key.rle().struct.field("value").to_frame(key.name)


def _in_threads(work: Callable[[T], R], items: Iterable[T], threads: int) -> Iterator[R]:
    """The results in order, with no more of them under way than there are threads."""
    with ThreadPoolExecutor(threads) as pool:
        running: deque[Future[R]] = deque()
        for item in items:
            running.append(pool.submit(work, item))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
