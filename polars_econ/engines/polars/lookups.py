"""Joins on Polars: by code where the keys have one, and a partition at a time where the joined table is too large."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from polars_econ.engines.base import Match
from polars_econ.engines.partitions import Parts, Split
from polars_econ.engines.polars.codes import codes_of
from polars_econ.engines.polars.joins import Step, join_frames, look_up_codes, look_up_levels
from polars_econ.engines.polars.run import run_frames
from polars_econ.engines.polars.steps import PolarsSteps
from polars_econ.plan.tables import (
    Table,
    Values,
)


class Joining(PolarsSteps):
    def _hint_for(self, table: Table, matches: Sequence[Match]) -> Split | None:
        for match in matches:
            split = self._match_split(match)
            if split and match.at[match.keys.index(split.key)] is split.key:
                return split
        return None

    def _match_split(self, match: Match) -> Split | None:
        """How to partition a joined table that is too large to hold whole."""
        if self.exporting or isinstance(match.table, Values) or not match.keys:
            return None
        if self.sizes.fits(self.sizes.rows(match.table), 3 * len(match.needs)):
            return None
        # A key that is matched as it stands lets all the lags of a panel share one partitioning.
        plain = [key for key, at in zip(match.keys, match.at, strict=True) if key is at]
        varied = [key for key in plain if len(plain) == len(match.keys) or self.sizes.is_varied(match.table, key)]
        return self.sizes.split(match.table, varied or match.keys, len(match.needs))

    def _join(self, frame: Parts, match: Match) -> Parts:
        split = self._match_split(match)
        right = self._split_frame(match.table, match.needs, split)
        left = self._lined_up(frame, match, split) if split else frame
        codes = codes_of(match.at, left.have) if match.is_lookup else None
        shared = codes if codes and codes.expr in right.have and match.keys == match.at else None
        keys = [shared.expr] if shared else match.keys
        names = [*(f"_key{i}" for i in range(len(keys))), *map(self.name, match.columns)]
        right = self._select(right, [*keys, *match.columns.values()], names)

        def step(table: pl.DataFrame | pl.LazyFrame) -> Step:
            if shared and isinstance(table, pl.DataFrame):
                return look_up_codes(table, shared, is_whole=split is None)
            if codes and codes.levels is not None and split is None and isinstance(table, pl.DataFrame):
                return look_up_levels(table, codes)
            return join_frames(
                table, self._exprs(match.at, left.have), is_lookup=match.is_lookup, ordered=self.exporting
            )

        have = left.have | set(match.columns)
        if split:
            return replace(left, part=lambda i: step(self._run([right.part(i)])[0])(left.part(i)), have=have)
        return left.map(step(self._whole(right, match)), have)

    def _lined_up(self, frame: Parts, match: Match, split: Split) -> Parts:
        """The rows in the partitions of the table that they are joined to."""
        own = split._replace(key=match.at[match.keys.index(split.key)])
        return frame if frame.split == own else self._store(frame, own).parts()

    def _whole(self, right: Parts, match: Match) -> pl.DataFrame | pl.LazyFrame:
        if self.exporting and match.table.is_source_rows:
            return right.whole()
        if isinstance(match.table, Values):
            return run_frames([right.whole()], is_small=True)[0]
        return pl.concat([self._run([right.part(i)])[0] for i in range(right.count)])
