"""Keys as dense whole numbers, so that a grouping hashes one small integer and a look-up indexes an array.

A frame that has a key's code can always supply the key. It does so lazily, and Polars drops that step unless the
values are really read.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import polars as pl

from polars_econ.expr.tree import Expr, node


@dataclass(eq=False)
class KeyCodes:
    """The numbering of one key, which may have several columns. Code i stands for row i of its levels."""

    keys: tuple[Expr, ...]
    #: The code's column, and the keys' columns with their types.
    name: str
    schema: pl.Schema
    #: The first code of each part of the levels, and then their number.
    starts: Sequence[int]
    read_part: Callable[[int], pl.DataFrame]
    #: All the levels, unless they are kept on disk.
    levels: pl.DataFrame | None
    #: Whether the rows are stored in the order of the codes.
    is_sorted: bool = False
    _last_read: tuple[range, pl.DataFrame] | None = field(default=None, init=False)

    @staticmethod
    def of(keys: tuple[Expr, ...], name: str, levels: pl.DataFrame, *, is_sorted: bool = False) -> KeyCodes:
        levels = levels.rechunk()
        return KeyCodes(keys, name, levels.schema, [0, levels.height], lambda _: levels, levels, is_sorted)

    @property
    def expr(self) -> Expr:
        return node("code", value=self)

    @property
    def size(self) -> int:
        return self.starts[-1]

    @cached_property
    def text_codes(self) -> dict[str, int] | None:
        """The code of each level of a text category, which is compared faster than the text."""
        if self.levels is None or self.schema.dtypes() != [pl.String] or self.size > 10_000:
            return None
        return {level: code for code, level in enumerate(self.levels.to_series())}

    def decoded(self, name: str) -> pl.Expr:
        code = pl.col(self.name)
        if self.levels is not None:
            return pl.lit(self.levels[name]).gather(code).alias(name)
        return code.map_batches(partial(self._read, name), self.schema[name], is_elementwise=True).alias(name)

    def _read(self, name: str, codes: pl.Series) -> pl.Series:
        if codes.is_empty():
            return pl.Series(name, dtype=self.schema[name])
        extremes: list[Any] = [codes.min(), codes.max()]
        first, last = (bisect_right(self.starts, code) - 1 for code in extremes)
        parts, read = range(first, last + 1), self._last_read
        if read is None or read[0] != parts:
            read = self._last_read = parts, pl.concat([self.read_part(i) for i in parts], rechunk=True)
        return read[1][name].gather(codes - self.starts[first])


def codes_in(have: Iterable[Expr]) -> list[KeyCodes]:
    """The numberings among a frame's columns, in a fixed order: keys of fewer columns first."""
    found = [expr.value for expr in have if expr.op == "code"]
    return sorted(found, key=lambda codes: (len(codes.keys), codes.name))


def codes_of(keys: Sequence[Expr], have: Iterable[Expr]) -> KeyCodes | None:
    return next((codes for codes in codes_in(have) if codes.keys == tuple(keys)), None)


def covering(keys: Collection[Expr], have: Iterable[Expr]) -> tuple[list[KeyCodes], list[Expr]]:
    """Codes that together stand for some of the keys, the sorted one first, and the keys that are left."""
    chosen, left = [], list(keys)
    for codes in sorted(codes_in(have), key=lambda codes: (not codes.is_sorted, -len(codes.keys))):
        if all(key in keys for key in codes.keys) and any(key in left for key in codes.keys):
            chosen.append(codes)
            left = [key for key in left if key not in codes.keys]
    return chosen, left


def with_keys(frame: pl.LazyFrame, codes: Sequence[KeyCodes], present: Collection[str] = ()) -> pl.LazyFrame:
    """Add the keys that the codes stand for, but for those that are `present` already."""
    owners = {name: own for own in reversed(codes) for name in own.schema if name not in present}
    return frame.with_columns(own.decoded(name) for name, own in owners.items()) if owners else frame
