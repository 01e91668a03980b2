"""Memory accounting, temporary files, and Polars rows kept in partitions."""

from __future__ import annotations

import math
import shutil
import tempfile
import threading
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count, groupby
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from polars_econ.config import memory_limit, settings
from polars_econ.engines.polars.codes import codes_in, with_keys
from polars_econ.expr.tree import Expr

# Shares of the memory limit. The rest is left for the engine's own buffers.
_KEPT_SHARE = 0.3
_WORKING_SHARE = 0.35
# Polars may hold every row of a grouping or a join's build side, in about this many bytes a value.
BYTES_PER_VALUE = 14
TYPICAL_COLUMNS = 12  # one partitioning serves every pass, so it is sized for a typical one
_MAX_PARTITIONS = 512
_FEW_PARTITIONS = 4
LEAST_FILE_ROWS = 2000  # smaller pieces save no memory worth their files


class Workspace:
    """How much one operation may hold in memory, and a folder for the rest."""

    def __init__(self, cleanup: ExitStack) -> None:
        self._cleanup, self._serial, self._kept = cleanup, count(), 0
        self.kept_share = _KEPT_SHARE
        self._folder: Path | None = None
        self._lock = threading.Lock()

    @cached_property
    def limit(self) -> int:
        return memory_limit()

    @property
    def working_bytes(self) -> float:
        """The most that one step may use while it runs."""
        return _WORKING_SHARE * self.limit

    def rows_that_fit(self, columns: int) -> int:
        return max(int(self.working_bytes / (BYTES_PER_VALUE * max(columns, 2))), 16)

    @property
    def folder(self) -> Path:
        with self._lock:
            if self._folder is None:
                self._folder = Path(tempfile.mkdtemp(prefix="polars-econ-", dir=settings().temp_dir))
                self._cleanup.callback(shutil.rmtree, self._folder, ignore_errors=True)
        return self._folder

    def reserve(self, owner: object, size: float) -> bool:
        """Count `size` bytes as held until `owner` is collected, if they fit."""
        if self._kept + size > self.kept_share * self.limit:
            return False
        self._kept += int(size)
        weakref.finalize(owner, self._release, int(size))
        return True

    def new_file(self, owner: object, suffix: str) -> Path:
        """A path that is deleted with `owner`, or else when the operation ends."""
        path = self.folder / f"{next(self._serial)}{suffix}"
        weakref.finalize(owner, path.unlink, missing_ok=True)
        return path

    def _release(self, size: int) -> None:
        self._kept -= size


def partition_count(rows: float, wanted: float) -> int:
    """How many partitions give each about `wanted` of the rows."""
    most = min(max(rows // LEAST_FILE_ROWS, _FEW_PARTITIONS), _MAX_PARTITIONS)
    return int(max(min(math.ceil(rows / wanted), most), 1))


class Split(NamedTuple):
    """A rule that sends each value of a key to one of `count` partitions."""

    key: Expr
    count: int  # type: ignore[assignment]

    def partition(self, key: pl.Expr) -> pl.Expr:
        return (key.hash(seed=1) % self.count).cast(pl.UInt16)


@dataclass(frozen=True)
class Parts:
    """Rows as several lazy frames, each built when it is asked for. With a `split`, equal keys share a part."""

    part: Callable[[int], pl.LazyFrame]
    have: frozenset[Expr]
    count: int = 1
    split: Split | None = None

    def map(self, step: Callable[[pl.LazyFrame], pl.LazyFrame], have: Iterable[Expr] | None = None) -> Parts:
        part = self.part
        return replace(self, part=lambda i: step(part(i)), have=self.have if have is None else frozenset(have))

    def divided(self, key: pl.Expr, pieces: int) -> Parts:
        """Each part as several, between which no value of the key is shared. Each reads its part again."""
        if pieces <= 1:
            return self
        piece = key.hash(seed=2) % pieces
        return Parts(lambda i: self.part(i // pieces).filter(piece == i % pieces), self.have, self.count * pieces)

    def joined(self) -> Parts:
        return Parts(lambda _: self.whole(), self.have)

    def whole(self) -> pl.LazyFrame:
        return self.part(0) if self.count == 1 else pl.concat([self.part(i) for i in range(self.count)])


class Store:
    """Computed rows, in memory while the workspace allows and on disk after that.

    A key whose code is among the columns need not be stored itself.
    """

    def __init__(
        self, workspace: Workspace, have: Iterable[Expr], split: Split | None = None, *, on_disk: bool = False
    ) -> None:
        self.have, self.split = frozenset(have), split
        self._workspace, self.is_on_disk = workspace, on_disk
        self._pieces: list[deque[pl.DataFrame | Path]] = [deque() for _ in range(split.count if split else 1)]
        self._heights: list[int] = []
        self._empty = pl.DataFrame()
        self.schema = pl.Schema()
        self.is_in_memory = True

    @property
    def rows(self) -> int:
        return sum(self._heights)

    def add(self, frame: pl.DataFrame, partition: int = 0) -> None:
        """Several threads may add at once, each to a partition of its own."""
        if not self.schema:
            self._empty, self.schema = frame.clear(), frame.schema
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
        return pl.concat([self._empty, *map(_loaded, self._pieces[partition])])

    def take(self, partition: int, of: int | None = None) -> pl.DataFrame:
        """One partition's rows, which the store gives up. `of` is a number of partitions that divides the store's."""
        merged = range(partition, len(self._pieces), of or len(self._pieces))
        return pl.concat([self._empty, *(piece for i in merged for piece in self._given_up(i))], rechunk=True)

    def drain(self, rows: int) -> Iterator[pl.DataFrame]:
        """All the rows in order, in pieces of about this many, each given up as it is read. At least one comes."""
        span, is_first = self._empty, True
        for partition in range(len(self._pieces)):
            for piece in self._given_up(partition):
                span = pl.concat([span, piece])
                if span.height >= rows:
                    yield span
                    span, is_first = self._empty, False
        if is_first or span.height:
            yield span

    def _given_up(self, partition: int) -> Iterator[pl.DataFrame]:
        while self._pieces[partition]:
            piece = self._pieces[partition].popleft()
            yield _loaded(piece)
            if isinstance(piece, Path):
                piece.unlink()

    def parts(self) -> Parts:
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
        return self._with_keys(pl.concat(stretches) if len(stretches) > 1 else [*stretches, self._empty.lazy()][0])

    def _with_keys(self, rows: pl.LazyFrame) -> pl.LazyFrame:
        return with_keys(rows, codes_in(self.have), self.schema)


def partitions_of(frame: pl.DataFrame) -> dict[int, pl.DataFrame]:
    """The rows by their column `_partition`, and without it."""
    return {piece.drop_in_place("_partition")[0]: piece for piece in frame.partition_by("_partition")}


def _loaded(piece: pl.DataFrame | Path) -> pl.DataFrame:
    if isinstance(piece, pl.DataFrame):
        return piece
    return pl.scan_ipc(piece, glob=False, hive_partitioning=False).collect()
