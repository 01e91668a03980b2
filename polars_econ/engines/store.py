"""Rows that have been computed and are kept for later queries, in memory or on disk."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import polars as pl

from polars_econ.engines.partitions import Parts, Split, partitions_of
from polars_econ.engines.polars.codes import codes_in, with_keys
from polars_econ.engines.workspace import Workspace
from polars_econ.expr.tree import Expr


class Store:
    """Computed rows, in memory while the workspace allows and on disk after that.

    A key whose code is among the columns need not be stored itself.
    """

    def __init__(
        self, workspace: Workspace, have: Iterable[Expr], split: Split | None = None, *, on_disk: bool = False
    ) -> None:
        self.have = frozenset(have)
        self.split = split
        #: Whether every piece goes to disk, even if there is room for it.
        self.is_on_disk = on_disk
        self._workspace = workspace
        #: For each partition, its pieces in the order that they were added.
        self._pieces: list[deque[pl.DataFrame | Path]] = [deque() for _ in range(split.count if split else 1)]
        self._heights: list[int] = []
        self._empty = pl.DataFrame()
        self.schema = pl.Schema()
        #: Whether no piece has gone to disk so far.
        self.is_in_memory = True

    @property
    def rows(self) -> int:
        return sum(self._heights)

    def add(self, frame: pl.DataFrame, partition: int = 0) -> None:
        """Several threads may add at once, each to a partition of its own."""
        if not self.schema:
            self._empty = frame.clear()
            self.schema = frame.schema
        if frame.is_empty():
            return
        self._heights.append(frame.height)
        if not self.is_on_disk and self._workspace.reserve(frame, frame.estimated_size()):
            self._pieces[partition].append(frame)
            return
        self.is_in_memory = False
        path = self._workspace.new_file(self, ".arrow")
        frame.write_ipc(path, compression="uncompressed")
        self._pieces[partition].append(path)

    def deal(self, frame: pl.DataFrame) -> None:
        """Add each row to the partition that its column `_partition` names."""
        self.add(frame.clear().drop("_partition"))
        for index, piece in partitions_of(frame).items():
            self.add(piece, index)

    def held(self) -> pl.DataFrame:
        """The stored columns of all the rows, which must be in memory."""
        frames = [piece for partition in self._pieces for piece in partition if isinstance(piece, pl.DataFrame)]
        assert self.is_in_memory
        return frames[0] if len(frames) == 1 else pl.concat(frames or [self._empty])

    def read(self, partition: int) -> pl.DataFrame:
        """One partition's rows, which the store keeps."""
        return pl.concat([self._empty, *map(_loaded, self._pieces[partition])])

    def take(self, partition: int, of: int | None = None) -> pl.DataFrame:
        """One partition's rows, which the store gives up. `of` is a number of partitions that divides the store's."""
        merged = range(partition, len(self._pieces), of or len(self._pieces))
        return pl.concat([self._empty, *(piece for i in merged for piece in self._given_up(i))], rechunk=True)

    def drain(self, rows: int) -> Iterator[pl.DataFrame]:
        """All the rows in order, in pieces of about this many, each given up as it is read. At least one comes."""
        span = self._empty
        is_first = True
        for partition in range(len(self._pieces)):
            for piece in self._given_up(partition):
                span = pl.concat([span, piece])
                if span.height >= rows:
                    yield span
                    span = self._empty
                    is_first = False
        if is_first or span.height:
            yield span

    def _given_up(self, partition: int) -> Iterator[pl.DataFrame]:
        while self._pieces[partition]:
            piece = self._pieces[partition].popleft()
            yield _loaded(piece)
            if isinstance(piece, Path):
                piece.unlink()

    def parts(self) -> Parts:
        """The rows as lazy frames, one for each partition."""
        return Parts(self._part, self.have, len(self._pieces), self.split)

    def as_one(self) -> Parts:
        """Rows in memory as a single part, which takes one query and not one for each partition."""
        return Parts(lambda _: self._with_keys(self.held().lazy()), self.have)

    def _part(self, index: int) -> pl.LazyFrame:
        stretches = []
        for is_file, group in groupby(self._pieces[index], lambda piece: isinstance(piece, Path)):
            pieces: list[Any] = list(group)
            stretch = pl.scan_ipc(pieces, glob=False, hive_partitioning=False) if is_file else pl.concat(pieces).lazy()
            stretches.append(stretch)
        if not stretches:
            return self._with_keys(self._empty.lazy())
        return self._with_keys(stretches[0] if len(stretches) == 1 else pl.concat(stretches))

    def _with_keys(self, rows: pl.LazyFrame) -> pl.LazyFrame:
        return with_keys(rows, codes_in(self.have), self.schema)


def _loaded(piece: pl.DataFrame | Path) -> pl.DataFrame:
    if isinstance(piece, pl.DataFrame):
        return piece
    return pl.scan_ipc(piece, glob=False, hive_partitioning=False).collect()
