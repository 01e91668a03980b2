"""Polars rows that are too many to hold at once, as parts that are computed one at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import polars as pl

from polars_econ.expr.tree import Expr

_MAX_PARTITIONS = 512
_FEW_PARTITIONS = 4  # this many are allowed however few the rows
LEAST_FILE_ROWS = 2000  # smaller pieces save no memory worth their files


def partition_count(rows: float, wanted: float) -> int:
    """How many partitions give each about `wanted` of the rows."""
    most = min(max(rows // LEAST_FILE_ROWS, _FEW_PARTITIONS), _MAX_PARTITIONS)
    return int(max(min(math.ceil(rows / wanted), most), 1))


class Split(NamedTuple):
    """A rule that sends each value of a key to one of `count` partitions."""

    key: Expr
    count: int  # type: ignore[assignment]

    def partition(self, key: pl.Expr) -> pl.Expr:
        """The number of the partition for each value of the key."""
        return (key.hash(seed=1) % self.count).cast(pl.UInt16)


@dataclass(frozen=True)
class Parts:
    """Rows as several lazy frames, each built when it is asked for. With a `split`, equal keys share a part."""

    part: Callable[[int], pl.LazyFrame]
    #: The expressions that are columns of every part.
    have: frozenset[Expr]
    count: int = 1
    split: Split | None = None

    def map(self, step: Callable[[pl.LazyFrame], pl.LazyFrame], have: Iterable[Expr] | None = None) -> Parts:
        """The step applied to each part. `have` are its columns afterwards, if it changes them."""
        part = self.part
        return replace(self, part=lambda i: step(part(i)), have=self.have if have is None else frozenset(have))

    def divided(self, key: pl.Expr, pieces: int) -> Parts:
        """Each part as several, between which no value of the key is shared. Each reads its part again."""
        if pieces <= 1:
            return self
        piece = key.hash(seed=2) % pieces  # with the seed of `Split`, a part could fall into one piece
        return Parts(lambda i: self.part(i // pieces).filter(piece == i % pieces), self.have, self.count * pieces)

    def joined(self) -> Parts:
        """The same rows as a single part."""
        return Parts(lambda _: self.whole(), self.have)

    def whole(self) -> pl.LazyFrame:
        return self.part(0) if self.count == 1 else pl.concat([self.part(i) for i in range(self.count)])


def partitions_of(frame: pl.DataFrame) -> dict[int, pl.DataFrame]:
    """The rows by their column `_partition`, and without it."""
    return {piece.drop_in_place("_partition")[0]: piece for piece in frame.partition_by("_partition")}
