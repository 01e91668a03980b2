"""Absorbing effects: what is left of columns after weighted least squares on the effects' dummies.

The largest effect is eliminated exactly, through its group sums. That leaves a system in the smaller effects,
which is solved directly while it is small and by conjugate gradients after that.

An effect has *directions*: its constant, its slopes, or both. Its columns are its dummies times each direction.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from polars_econ.absorb.major_effect import MajorLevels
from polars_econ.absorb.minor_effects import Minor, MinorEffects, Solution
from polars_econ.aggregate.families import GROUPED_FROM, Family, combination
from polars_econ.aggregate.level_regression import LevelRegression
from polars_econ.aggregate.row_products import RowProducts
from polars_econ.engines.session import purpose, session
from polars_econ.expr.tree import ONE, ZERO, Array, Expr, dot, total
from polars_econ.plan.tables import Table
from polars_econ.sample.effects import Effect, Effects


class ExtraSums(NamedTuple):
    """Aggregates to take from the first scan. If `accept` returns False for them, the effects are not solved for."""

    aggregates: Sequence[Expr]
    accept: Callable[[Array], bool | None]


class EffectPart(NamedTuple):
    """An effect's coefficients on one of its directions: `value` is a column of `table`, which has one row a level."""

    effect: Effect
    direction: Expr
    table: Table
    value: Expr

    @property
    def on_rows(self) -> Expr:
        return self.direction * self.table.lookup(self.value)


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
    #: The largest effect's levels. If kept there, each of its directions has a sum for every column and dummy.
    levels: Table | None = None
    sums: tuple[tuple[Expr, ...], ...] = ()

    @cached_property
    def within_levels(self) -> LevelRegression:
        """The regression in each level of the largest effect."""
        assert self.effects
        return LevelRegression(self.effects.major.directions, self.weight)

    def partial(self, vector: Array) -> Expr:
        """columns · vector, less the smaller effects."""
        parts = self._minor_parts(vector) if np.any(vector) else []
        return combination(self.columns, vector, GROUPED_FROM) - total(part.on_rows for part in parts)

    def major_effect(self, vector: Array) -> Expr:
        """The coefficient of a largest effect without slopes for columns · vector, as a column of `levels`."""
        (coefficient,) = self.within_levels.coefficients(self._level_sums(vector))
        return coefficient

    def effect_parts(self, vector: Array) -> list[EffectPart]:
        """The effects' coefficients for columns · vector, in the formula's order."""
        assert self.effects and self.levels
        major = self.effects.major
        coefficients = zip(major.directions, self.within_levels.coefficients(self._level_sums(vector)), strict=True)
        parts = [EffectPart(major, direction, self.levels, value) for direction, value in coefficients]
        parts += self._minor_parts(vector)
        return [part for effect in self.effects.all for part in parts if part.effect is effect]

    def combine(self, vector: Array) -> Expr:
        """columns · vector, demeaned."""
        if self.levels is None or not np.any(vector):
            return combination(self.columns, vector)
        return self.partial(vector) - self.within_levels.fitted(self.levels, self._level_sums(vector))

    def demeaned(self) -> list[Expr]:
        return [self.combine(unit) for unit in np.eye(len(self.columns))]

    def _minor_parts(self, vector: Array) -> list[EffectPart]:
        return [EffectPart(minor.effect, minor.direction, minor.table, minor.value(vector)) for minor in self.minors]

    def _level_sums(self, vector: Array) -> list[Expr]:
        """The products of `partial` with the largest effect's directions, as columns of `levels`."""
        if not self.sums:
            return self.within_levels.sums(self.partial(vector))
        loadings = np.concatenate([vector, *(-minor.coefficients @ vector for minor in self.minors)])
        return [dot(sums, loadings) for sums in self.sums]


@purpose("Sum cross-products, absorbing any effects")
def project(
    table: Table,
    columns: Sequence[Expr],
    weight: Expr = ONE,
    effects: Effects | None = None,
    extra_sums: ExtraSums | None = None,
    previous: Projection | None = None,
) -> Projection:
    """Demean columns by the effects. The result is as accurate as subtracting sums allows; see `build_space`.

    A `previous` projection of the same rows and regressors, under other weights, saves most of the solver's work.
    """
    size = len(columns)
    minors = MinorEffects(effects, size)
    flags = [flag for dummies in minors.dummies for flag in dummies]
    with session(table.source) as engine:
        rows = RowProducts(table, [*columns, *flags], weight, minors.tail)
        levels = None
        if effects:
            head = [*columns, *flags]
            levels = MajorLevels(table, head, weight, effects.major, tail=minors.tail, has_dummies=bool(flags))
        extra = rows.scan(extra_sums.aggregates if extra_sums else (), [levels.request] if levels else [])
        is_refused = extra_sums is not None and extra_sums.accept(extra) is False
        raw = rows.assemble()
        undemeaned = Projection(table, tuple(columns), weight, raw.head[:size, :size], raw.head[:size, :size])
        if effects is None or levels is None or is_refused or not np.isfinite(raw.head).all():
            return undemeaned
        solution = minors.solve(raw, levels.products(), engine.workspace.working_bytes, _solution(previous, effects))
        rank = effects.major.rank + solution.rank
    return replace(
        undemeaned,
        gram=solution.gram,
        effects=effects,
        rank=rank,
        minors=solution.minors,
        dummies=tuple(flags),
        inverse=solution.inverse,
        tail=tuple(minors.tail),
        # Sums that are sparse were never kept as columns, so the table of levels starts afresh.
        levels=levels.table if levels.is_dense else table.group(*effects.major.exprs).stage(),
        sums=levels.sums if levels.is_dense else (),
    )


def _solution(projection: Projection | None, effects: Effects) -> Solution | None:
    if projection is None or projection.effects is not effects:
        return None
    return Solution(projection.gram, projection.minors, projection.rank - effects.major.rank, projection.inverse)


def rank_of(table: Table, effects: Effects) -> int:
    """The rank of some effects' dummies."""
    return effects.major.rank if len(effects.all) == 1 else project(table, [ZERO], ONE, effects).rank
