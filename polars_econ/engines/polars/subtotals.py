"""Adding up the groupings of several pieces of the rows."""

from __future__ import annotations

import polars as pl

from polars_econ.engines.polars.grouping import PACKED, Grouping


class MergedSubtotals:
    """Subtotals wait until they pass `most_values`, and are then grouped again."""

    def __init__(self, grouping: Grouping, most_values: float) -> None:
        self._grouping, self._most_values = grouping, most_values
        self._results: list[pl.DataFrame] = []

    def add(self, groups: pl.DataFrame) -> None:
        self._results.append(groups)
        if sum(result.height * result.width for result in self._results[1:]) > self._most_values:
            self._results = [self.total()]

    def total(self) -> pl.DataFrame:
        return self._grouping.merged(self._results)


class IndexedSubtotals:
    """Sums by coded keys, in arrays with a place for every code. Nothing is hashed, and the memory is fixed."""

    def __init__(self, grouping: Grouping) -> None:
        self._grouping = grouping
        self._is_seen = pl.repeat(False, grouping.possible_groups, eager=True)
        self._sums = [pl.zeros(grouping.possible_groups, eager=True).alias(own.name) for own in grouping.aggregates]

    def add(self, groups: pl.DataFrame) -> None:
        places = groups.select(self._grouping.packed()).to_series()
        self._is_seen = self._is_seen | pl.repeat(False, len(self._is_seen), eager=True).scatter(places, True)
        for sums in self._sums:
            sums.scatter(places, sums.gather(places) + groups[sums.name])

    def total(self) -> pl.DataFrame:
        places = self._is_seen.arg_true().alias(PACKED)
        groups = pl.DataFrame([places, *(self._sums.pop(0).gather(places) for _ in self._grouping.aggregates)])
        return self._grouping.unpacked(groups.lazy()).collect()
