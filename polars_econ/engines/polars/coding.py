"""Keep the rows of a sample, and give their keys codes.

A key with few levels is numbered through its sorted levels. The key with the most may have millions, whose hash table
would fit no cache. The rows are sorted by it instead, a partition at a time, and it is numbered by its runs. Each of
its levels then lies in one partition, which is what lets a sample be larger than memory.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import accumulate

import polars as pl

from polars_econ.engines.partitions import LEAST_FILE_ROWS, Split, partition_count, partitions_of
from polars_econ.engines.polars import numbering
from polars_econ.engines.polars.codes import KeyCodes
from polars_econ.engines.polars.key_sizes import Key, KeySizes, Run
from polars_econ.engines.polars.numbering import Numbering, Runs
from polars_econ.engines.polars.threads import for_each, in_threads
from polars_econ.engines.store import Store
from polars_econ.engines.workspace import TYPICAL_COLUMNS, Workspace
from polars_econ.expr.tree import Expr

RUNS_FROM = 4000  # levels: fewer stay in the first table of Polars' grouping, which is as fast as adding up runs
SORTED_FROM = 300_000  # levels: with fewer, hashing in every pass costs less than one sort
_CACHED_ROWS = 300_000  # a partition of this many rows is sorted within the processor's cache
_DISK_PARTITION_ROWS = 1_000_000  # each pass pays for a query on every partition
_PIECE_ROWS = 2_000_000  # are coded or dealt at once, in memory
_EARLY_PARTITIONS = 256  # for rows that are dealt before their number is known
_GROUPING_COLUMNS = 6 * TYPICAL_COLUMNS  # a table of levels is built and merged in about this many values a level


class KeyCoder:
    """Call `add` for each batch of rows, and then `coded`. `keys` names each key's column of codes."""

    def __init__(
        self,
        columns: Sequence[Expr],
        keys: Mapping[Key, str],
        name: Callable[[Expr], str],
        run: Run,
        workspace: Workspace,
    ) -> None:
        self._code_names, self._name, self._run, self._workspace = keys, name, run, workspace
        self._rows = Store(workspace, columns)
        self._room = workspace.rows_that_fit(max(len(columns), TYPICAL_COLUMNS))
        self._piece_rows = max(workspace.rows_that_fit(2 * len(columns)), LEAST_FILE_ROWS)
        self._undealt: list[pl.DataFrame] = []
        #: About how many values each column of a key has, once the rows are coded.
        self.distinct: dict[Expr, int] = {}

    def add(self, batch: pl.DataFrame) -> None:
        if self._rows.split:
            self._undealt.append(batch)
            if sum(map(len, self._undealt)) >= self._piece_rows:
                self._deal_the_rest()
            return
        was_in_memory = self._rows.is_in_memory
        self._rows.add(batch)
        if was_in_memory and not self._rows.is_in_memory and self._code_names:
            self._start_dealing()

    def _start_dealing(self) -> None:
        """The rows will not fit. If a key has many levels already, dealing them now saves a trip through disk."""
        sizes = self._sizes()
        if self._needs_sorting(sizes):
            count = min(partition_count(self._piece_rows // 4, LEAST_FILE_ROWS), _EARLY_PARTITIONS)
            self._rows = self._dealt(Split(self._most_varied(sizes), _power_of_two_within(count)))

    def _deal_the_rest(self) -> None:
        if self._undealt:
            rows, self._undealt = pl.concat(self._undealt), []
            self._deal(rows, self._rows)

    def coded(self) -> Store:
        """The rows, with codes for their keys."""
        self._deal_the_rest()
        if not self._code_names or not self._rows.rows:
            return self._rows
        sizes = self._sizes()
        self.distinct = sizes.by_column
        if sizes.count(sizes.largest) > RUNS_FROM and self._is_ordered(sizes.largest):
            return self._in_their_order(sizes)
        if self._needs_sorting(sizes):
            return self._sorted(sizes)
        return self._unsorted(self._number(sizes))

    def _sizes(self) -> KeySizes:
        return KeySizes(self._rows, self._code_names, self._name, self._run)

    def _needs_sorting(self, sizes: KeySizes) -> bool:
        return sizes.count(sizes.largest) > min(SORTED_FROM, self._workspace.rows_that_fit(_GROUPING_COLUMNS))

    def _most_varied(self, sizes: KeySizes) -> Expr:
        return max(sizes.largest, key=sizes.by_column.__getitem__)

    def _names(self, key: Key) -> list[str]:
        return [self._name(column) for column in key]

    def _is_ordered(self, key: Key) -> bool:
        if len(key) > 1 or not self._rows.is_in_memory:
            return False
        column = self._rows.held()[self._name(key[0])]
        return (column.dtype.is_integer() or column.dtype in (pl.String, pl.Date)) and column.is_sorted()

    def _number(self, sizes: KeySizes, but: Key = ()) -> list[Numbering]:
        """A key whose levels do not fit in memory keeps its values."""
        keys = [key for key in self._code_names if key != but and sizes.count(key) <= self._room]
        return [self._numbering(key, sizes.compact_span(key)) for key in keys]

    def _numbering(self, key: Key, span: range | None) -> Numbering:
        name, columns = self._code_names[key], self._names(key)
        if span:
            return numbering.by_offset(key, name, pl.Series(columns[0], dtype=self._rows.schema[columns[0]]), span)
        (levels,) = self._run([self._rows.parts().whole().select(columns).unique()])
        return numbering.by_levels(key, name, levels, self._run)

    def _have(self, numberings: Sequence[Numbering]) -> frozenset[Expr]:
        return self._rows.have | {own.codes.expr for own in numberings}

    def _pieces(self, numberings: Sequence[Numbering], kept: Key = ()) -> Iterator[pl.DataFrame]:
        """The rows with codes, given up as they are read. Each piece builds the levels' hash tables again."""
        wanted = max([_PIECE_ROWS, *(8 * own.codes.size for own in numberings)])
        for piece in self._rows.drain(min(wanted, self._piece_rows)):
            yield numbering.with_codes(piece, numberings, self._names(kept))

    def _unsorted(self, numberings: Sequence[Numbering]) -> Store:
        store = Store(self._workspace, self._have(numberings), on_disk=not self._rows.is_in_memory)
        for piece in self._pieces(numberings):
            store.add(piece)
        return store

    def _in_their_order(self, sizes: KeySizes) -> Store:
        key, name = sizes.largest, self._code_names[sizes.largest]
        numberings = self._number(sizes, but=key)
        if span := sizes.compact_span(key):
            numberings.append(self._numbering(key, span))
            numberings[-1].codes.is_sorted = True
            return self._unsorted(numberings)
        runs = numbering.existing_runs(pl.concat(self._pieces(numberings, kept=key)), self._name(key[0]), name)
        codes = KeyCodes.of(key, name, runs.levels, is_sorted=True)
        store = Store(self._workspace, self._have(numberings) | {codes.expr})
        store.add(runs.rows)
        return store

    def _sorted(self, sizes: KeySizes) -> Store:
        key = sizes.largest
        name = self._code_names[key]
        numberings = self._number(sizes, but=key)
        split = self._partitioned(sizes, numberings)
        dealt = self._rows
        threads = self._threads(dealt.rows / split.count)
        levels = Store(self._workspace, key, split, on_disk=sizes.count(key) > self._room)
        store = Store(self._workspace, self._have(numberings), split, on_disk=not dealt.is_in_memory)
        level_counts = []

        def sort(partition: int) -> Runs:
            rows = numbering.with_codes(dealt.take(partition, of=split.count), numberings, self._names(key))
            return numbering.sorted_into_runs(rows, self._names(key), name)

        def numbered_in_turn() -> Iterator[tuple[pl.DataFrame, int]]:
            for partition, runs in enumerate(in_threads(sort, range(split.count), threads)):
                yield runs.rows.with_columns(pl.col(name) + levels.rows), partition
                levels.add(runs.levels, partition)
                level_counts.append(runs.levels.height)

        for_each(lambda numbered: store.add(*numbered), numbered_in_turn(), threads=1)
        held = levels.held().rechunk() if levels.is_in_memory else None
        starts = [0, *accumulate(level_counts)]
        store.have |= {KeyCodes(key, name, levels.schema, starts, levels.read, held, is_sorted=True).expr}
        return store

    def _partitioned(self, sizes: KeySizes, numberings: Sequence[Numbering]) -> Split:
        """Deal the rows, unless that is done, and give the partitions in which to sort them."""
        rows, early = self._rows.rows, self._rows.split
        wanted = _CACHED_ROWS if self._rows.is_in_memory else _DISK_PARTITION_ROWS
        size = min(max([wanted, *(2 * own.codes.size for own in numberings)]), self._room)
        count = partition_count(rows, size)
        if early and early.key in sizes.largest and (count <= early.count or rows / early.count <= self._room):
            return early._replace(count=min(_power_of_two_within(2 * count - 1), early.count))
        split = Split(self._most_varied(sizes), count)
        self._rows = self._dealt(split)
        return split

    def _dealt(self, split: Split) -> Store:
        on_disk = not self._rows.is_in_memory
        dealt = Store(self._workspace, self._rows.have, split, on_disk=on_disk)
        for piece in self._rows.drain(self._piece_rows if on_disk else min(self._piece_rows, _PIECE_ROWS)):
            self._deal(piece, dealt)
        return dealt

    def _deal(self, rows: pl.DataFrame, dealt: Store) -> None:
        assert dealt.split
        partition = dealt.split.partition(pl.col(self._name(dealt.split.key)))
        threads, slices = self._threads(_CACHED_ROWS), rows.iter_slices(_CACHED_ROWS)
        pieces: defaultdict[int, list[pl.DataFrame]] = defaultdict(list)
        for divided in in_threads(lambda own: partitions_of(own.with_columns(_partition=partition)), slices, threads):
            for index, piece in divided.items():
                pieces[index].append(piece)
        dealt.add(rows.clear())
        for_each(lambda i: dealt.add(pl.concat(pieces.pop(i), rechunk=dealt.is_on_disk), i), list(pieces), threads)

    def _threads(self, rows_each: float) -> int:
        return max(min(pl.thread_pool_size(), int(self._room / rows_each)), 1)


def _power_of_two_within(count: int) -> int:
    return 1 << (count.bit_length() - 1)
