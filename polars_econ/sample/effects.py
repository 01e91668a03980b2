"""The levels of absorbed effects."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import polars as pl

from polars_econ.aggregate.totals import totals
from polars_econ.engines.base import Request
from polars_econ.engines.session import collect, purpose, session
from polars_econ.expr.tree import ONE, Expr, any_of, count, count_if, max_of, min_of, sum_of
from polars_econ.formula.columns import Key
from polars_econ.plan.tables import Stage, Table
from polars_econ.sample.slopes import Slopes, level_summaries

ALONE = 1.5  # observations: a level with fewer is a singleton
_GLIMPSED_ROWS = 5000


@dataclass(frozen=True, eq=False)
class Effect:
    """One absorbed effect. The largest keeps its levels in the engine, so needs none here."""

    key: Key
    count: int
    #: The staged grouping that the levels were counted in.
    groups: Table
    levels: pl.DataFrame | None = None
    most_rows: int | None = None
    slopes: Slopes | None = None

    @property
    def exprs(self) -> tuple[Expr, ...]:
        return self.key.exprs

    @property
    def directions(self) -> list[Expr]:
        """What multiplies its dummies: the constant, and a direction for each slope."""
        constant = [ONE] if self.key.has_constant else []
        return [*constant, *(self.slopes.directions if self.slopes else ())]

    @property
    def inputs(self) -> list[Expr]:
        """What absorbing it reads of a row."""
        return [*self.exprs, *(self.slopes.directions if self.slopes else ())]

    @property
    def size(self) -> int:
        """How many coefficients it has."""
        return self.count * len(self.key.part_names)

    @property
    def rank(self) -> int:
        """How many of them it would identify, were it the only effect."""
        constants = self.count if self.key.has_constant else 0
        return constants + (self.slopes.rank if self.slopes else 0)

    @property
    def listed_levels(self) -> pl.DataFrame:
        """The levels of an effect that is not the largest."""
        assert self.levels is not None
        return self.levels


@dataclass(frozen=True, eq=False)
class Effects:
    """All the effects in the formula's order; the `major` one is eliminated exactly and the `minors` solved for."""

    all: tuple[Effect, ...]
    has_singletons: bool = False
    _nested: dict[tuple[Effect, frozenset[Expr]], bool] = field(default_factory=dict)
    _ranks: list[int] = field(default_factory=list)

    @property
    def has_slopes(self) -> bool:
        return any(effect.slopes for effect in self.all)

    @property
    def major(self) -> Effect:
        return max(self.all, key=lambda effect: effect.size)

    @property
    def minors(self) -> list[Effect]:
        """Smallest first."""
        return sorted((effect for effect in self.all if effect is not self.major), key=lambda effect: effect.count)

    def remembered_rank(self, compute: Callable[[], int]) -> int:
        """What the smaller effects add to the rank, where that is costly. It is the same under any weights."""
        if not self._ranks:
            self._ranks.append(compute())
        return self._ranks[0]

    def with_slopes_on(self, table: Table) -> Effects:
        """With the slopes judged again on these rows, which are fewer than were counted."""
        if not self.has_slopes:
            return self
        return Effects(tuple(replace(e, slopes=_slopes(e.key, _grouping(table, e.key))) for e in self.all))

    def is_nested(self, effect: Effect, table: Table, cluster: Sequence[Expr]) -> bool:
        """Whether every level of the effect lies within one cluster."""
        others = frozenset(cluster) - set(effect.exprs)
        if others and (effect, others) not in self._nested:
            self._nested[effect, others] = _lies_within(table, effect.exprs, list(others))
        return not others or self._nested[effect, others]


def _lies_within(table: Table, keys: Sequence[Expr], clusters: Sequence[Expr]) -> bool:
    """The first rows often show that a level spans two clusters, which saves a grouping."""
    first = collect(table, [*keys, *clusters], _GLIMPSED_ROWS)
    if first.n_unique() > first[:, : len(keys)].n_unique():
        return False
    spans = any_of(~min_of(key).eq(max_of(key)) for key in clusters)
    return first.height < _GLIMPSED_ROWS or not totals(table.group(*keys), [count_if(spans)])[0]


@purpose("Count the levels of the effects")
def count_effects(table: Table, keys: Sequence[Key], repeats: Expr) -> Effects:
    """Count each effect's levels, reading only the keys and the slope variables."""
    size = sum_of(repeats)
    groupings = [_grouping(table, key) for key in keys]
    effects = []
    has_singletons = False
    with session(table.source) as engine:
        engine.together([Request(groups, [size, *groups.exprs]) for groups in groupings])
        for key, groups in zip(keys, groupings, strict=True):
            levels, singletons, largest = totals(groups, [count(), count_if(size < ALONE), max_of(size)])
            most_rows = int(largest) if 1 <= largest < 2**53 else None
            effects.append(Effect(key, int(levels), groups, most_rows=most_rows, slopes=_slopes(key, groups)))
            has_singletons |= bool(singletons)
            if len(keys) > 1 and not key.has_constant:
                Slopes(key, groups).require_apart_from_constant()
        major = Effects(tuple(effects)).major
        return Effects(tuple(effect if effect is major else _listed(effect) for effect in effects), has_singletons)


def constants_of(effects: Sequence[Effect]) -> Effects | None:
    """These effects without their slopes, or None if they are all slopes alone."""
    constants = [_without_slopes(effect) for effect in effects if effect.key.has_constant]
    if not constants:
        return None
    # Another may be the largest now, and the one that was has not listed its levels.
    major = Effects(tuple(constants)).major
    return Effects(tuple(effect if effect is major else _listed(effect) for effect in constants))


def _listed(effect: Effect) -> Effect:
    return effect if effect.levels is not None else replace(effect, levels=sorted_levels(effect.groups, effect.key))


def _without_slopes(effect: Effect) -> Effect:
    if effect.slopes is None:
        return effect
    return replace(effect, key=replace(effect.key, slopes=()), groups=effect.slopes.levels, slopes=None)


def _grouping(table: Table, key: Key) -> Stage:
    return table.group(*key.exprs).stage(*level_summaries(key))


def _slopes(key: Key, groups: Table) -> Slopes | None:
    return Slopes(key, groups) if key.slopes else None


def sorted_levels(groups: Table, key: Key) -> pl.DataFrame:
    levels = collect(groups, key.exprs)
    return levels.sort(levels.columns)
