"""Absorbing effects: what is left of columns after weighted least squares on the effects' dummies.

The largest effect is eliminated exactly, through its group sums. That leaves a system in the smaller effects,
which is solved directly while it is small and by conjugate gradients after that.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polars_econ.absorb.minor_effects import Minor, MinorEffects, Solution
from polars_econ.aggregate.families import GROUPED_FROM, Family, combination, level_sums, wide_sums
from polars_econ.aggregate.products import can_fetch, fetched_products, group_products
from polars_econ.aggregate.row_products import Products, RowProducts
from polars_econ.engines.base import Request
from polars_econ.engines.session import session
from polars_econ.expr.tree import ONE, ZERO, Array, Expr, dot, sum_of, total
from polars_econ.plan.tables import Table
from polars_econ.sample.effects import Effects


class Rider(NamedTuple):
    """Aggregates to take from the first scan. If `accept` returns False for them, the effects are not solved for."""

    aggregates: Sequence[Expr]
    accept: Callable[[Array], bool | None]


@dataclass(frozen=True, eq=False)
class Projection:
    """`gram` is the weighted Gram matrix of the demeaned columns, and `raw_gram` that of the columns as given."""

    table: Table
    columns: tuple[Expr, ...]
    weight: Expr
    gram: Array
    raw_gram: Array
    effects: Effects | None = None
    #: The rank of the effects' dummies.
    rank: int = 0
    minors: tuple[Minor, ...] = ()
    #: The smaller effects' dummies and the generalised inverse of their system, if it was solved directly.
    dummies: tuple[Expr, ...] = ()
    inverse: Array | None = None
    #: The smaller effects that are too large for dummies.
    tail: tuple[Family, ...] = ()
    #: The largest effect's levels, and the sum of every column and dummy if they are kept there.
    levels: Table | None = None
    sums: tuple[Expr, ...] = ()

    def partial(self, vector: Array) -> Expr:
        """columns · vector, less the smaller effects."""
        effects = (minor.table.lookup(minor.value(vector)) for minor in self.minors if np.any(vector))
        return combination(self.columns, vector, GROUPED_FROM) - total(effects)

    def major_effect(self, vector: Array) -> Expr:
        """The largest effect's coefficient for columns · vector, as a column of `levels`."""
        if not self.sums:
            return sum_of(self.weight * self.partial(vector)) / sum_of(self.weight)
        loadings = np.concatenate([vector, *(-minor.coefficients @ vector for minor in self.minors)])
        return dot(self.sums, loadings) / sum_of(self.weight)

    def combine(self, vector: Array) -> Expr:
        """columns · vector, demeaned."""
        if self.levels is None or not np.any(vector):
            return combination(self.columns, vector)
        return self.partial(vector) - self.levels.lookup(self.major_effect(vector))

    def demeaned(self) -> list[Expr]:
        return [self.combine(unit) for unit in np.eye(len(self.columns))]


def project(
    table: Table,
    columns: Sequence[Expr],
    weight: Expr = ONE,
    effects: Effects | None = None,
    rider: Rider | None = None,
    previous: Projection | None = None,
) -> Projection:
    """Demean columns by the effects. The result is as accurate as subtracting sums allows; see `build_space`.

    A `previous` projection of the same rows and regressors, under other weights, saves most of the solver's work.
    """
    size = len(columns)
    minors = MinorEffects(effects.minors if effects else [], size)
    flags = [flag for dummies in minors.dummies for flag in dummies]
    with session(table.source) as engine:
        rows = RowProducts(table, [*columns, *flags], weight, minors.tail)
        levels = _MajorLevels(table, [*columns, *flags], weight, effects, minors) if effects else None
        extra = rows.scan(rider.aggregates if rider else (), [levels.request] if levels else [])
        is_refused = rider is not None and rider.accept(extra) is False
        raw = rows.assemble()
        undemeaned = Projection(table, tuple(columns), weight, raw.head[:size, :size], raw.head[:size, :size])
        if effects is None or levels is None or is_refused or not np.isfinite(raw.head).all():
            return undemeaned
        solution = minors.solve(raw, levels.products(), engine.workspace.working_bytes, _solution(previous, effects))
    return replace(
        undemeaned,
        gram=solution.gram,
        effects=effects,
        rank=effects.major.count + solution.rank,
        minors=solution.minors,
        dummies=tuple(flags),
        inverse=solution.inverse,
        tail=tuple(minors.tail),
        # Sums that are sparse were never kept as columns, so the table of levels starts afresh.
        levels=levels.table if levels.is_dense else table.group(*effects.major.exprs).stage(),
        sums=tuple(levels.sums) if levels.is_dense else (),
    )


class _MajorLevels:
    """The sums of the columns in each level of the largest effect."""

    def __init__(
        self, rows: Table, columns: Sequence[Expr], weight: Expr, effects: Effects, minors: MinorEffects
    ) -> None:
        major = effects.major
        self.table = rows.group(*major.exprs).stage()
        self._is_small = bool(minors.dense) and can_fetch(rows, major.count * len(columns))
        self.sums = level_sums(columns, weight, None if self._is_small else major.most_rows)
        self._share = 1.0 / sum_of(weight)
        self._tail = [replace(family, value=weight) for family in minors.tail]
        plain, wide = wide_sums(self.sums)
        self.is_dense = not wide and not minors.tail
        self.request = Request(self.table, [self._share, *(self.sums[j] for j in plain)])

    def products(self) -> Products:
        """Σ s s′ / Σ weight over the levels: what demeaning takes from the products of the rows."""
        if self.is_dense and self._is_small:
            return fetched_products(self.table, self.sums, self._share)
        return group_products(self.table, self.sums, self._share, self._tail)


def _solution(projection: Projection | None, effects: Effects) -> Solution | None:
    if projection is None or projection.effects is not effects:
        return None
    return Solution(projection.gram, projection.minors, projection.rank - effects.major.count, projection.inverse)


def rank_of(table: Table, effects: Effects) -> int:
    """The rank of some effects' dummies."""
    return effects.major.count if len(effects.all) == 1 else project(table, [ZERO], ONE, effects).rank
