"""Memory accounting, temporary files, and Polars rows kept in partitions."""

from __future__ import annotations

import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import NamedTuple

import polars as pl

from polars_econ.algebra.expr import Expr
from polars_econ.config import memory_limit, settings

# Shares of the memory limit. The rest is left for the engine's own buffers.
_KEPT_SHARE = 0.3
_WORKING_SHARE = 0.35


class Workspace:
    """How much one operation may hold in memory, and a folder for the rest."""

    def __init__(self, cleanup: ExitStack) -> None:
        self._cleanup, self._serial, self._kept = cleanup, count(), 0
        self.kept_share = _KEPT_SHARE

    @cached_property
    def limit(self) -> int:
        return memory_limit()

    @property
    def working_bytes(self) -> float:
        """The most that one step may use while it runs."""
        return _WORKING_SHARE * self.limit

    @cached_property
    def folder(self) -> Path:
        folder = tempfile.mkdtemp(prefix="polars-econ-", dir=settings().temp_dir)
        self._cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
        return Path(folder)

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


@dataclass(frozen=True)
class Scheme:
    """A rule that sends a key to one of `count` partitions: by range if it has `bounds`, else by hash."""

    count: int
    bounds: tuple[int, ...] | None = None
    #: For each range, the start and length of the source's rows that hold all of it.
    stretches: tuple[tuple[int, int], ...] | None = None

    def partition(self, key: pl.Expr) -> pl.Expr:
        if self.bounds is None:
            return key.hash(seed=1) % self.count
        return pl.sum_horizontal(pl.lit(0), *((key >= bound).fill_null(False) for bound in self.bounds))

    def in_range(self, key: pl.Expr, index: int) -> pl.Expr:
        """A predicate for one range, plain enough for a scan to skip row groups with."""
        assert self.bounds
        if index == 0:
            return (key < self.bounds[0]) | key.is_null()
        above = key >= self.bounds[index - 1]
        return above if index == len(self.bounds) else above & (key < self.bounds[index])


class Split(NamedTuple):
    key: Expr
    scheme: Scheme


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
    """Computed rows, in memory while the workspace allows and on disk after that."""

    def __init__(self, workspace: Workspace, have: Iterable[Expr], split: Split | None, *, on_disk: bool = False):
        self.have, self.split, self.rows = frozenset(have), split, 0
        self._workspace, self._on_disk = workspace, on_disk
        self._pieces: list[list[pl.DataFrame | Path]] = [[] for _ in range(split.scheme.count if split else 1)]
        self._empty = pl.DataFrame()

    def add(self, frame: pl.DataFrame, partition: int = 0) -> None:
        self._empty, self.rows = frame.clear(), self.rows + frame.height
        if frame.is_empty():
            return
        if not self._on_disk and self._workspace.reserve(self, frame.estimated_size()):
            self._pieces[partition].append(frame)
        else:
            path = self._workspace.new_file(self, ".arrow")
            frame.write_ipc(path, compression="uncompressed")
            self._pieces[partition].append(path)

    def deal(self, frame: pl.DataFrame, partition: pl.Expr) -> None:
        self.add(frame.clear())
        pieces = frame.with_columns(_partition=partition).partition_by("_partition", as_dict=True, include_key=False)
        for (index,), piece in pieces.items():
            self.add(piece, index)

    def in_memory(self) -> pl.DataFrame | None:
        """The rows, if they are one frame in memory."""
        pieces = [piece for partition in self._pieces for piece in partition]
        return pieces[0] if len(pieces) == 1 and isinstance(pieces[0], pl.DataFrame) else None

    def parts(self) -> Parts:
        return Parts(self._part, self.have, len(self._pieces), self.split)

    def _part(self, index: int) -> pl.LazyFrame:
        frames = [piece for piece in self._pieces[index] if isinstance(piece, pl.DataFrame)]
        paths = [piece for piece in self._pieces[index] if isinstance(piece, Path)]
        held = [pl.concat(frames, rechunk=False).lazy()] if frames else []
        scans = [pl.scan_ipc(paths, glob=False, hive_partitioning=False)] if paths else []
        return pl.concat([*held, *scans]) if held and scans else (held or scans or [self._empty.lazy()])[0]
