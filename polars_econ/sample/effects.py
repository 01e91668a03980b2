"""The levels of absorbed effects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import polars as pl

from polars_econ.aggregate.totals import totals
from polars_econ.engines.base import Request
from polars_econ.engines.session import collect, session
from polars_econ.expr.tree import Expr, any_of, count, count_if, max_of, min_of, sum_of
from polars_econ.formula.columns import Key
from polars_econ.plan.tables import Table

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

    @property
    def exprs(self) -> tuple[Expr, ...]:
        return self.key.exprs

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

    @property
    def major(self) -> Effect:
        return max(self.all, key=lambda effect: effect.count)

    @property
    def minors(self) -> list[Effect]:
        """Smallest first."""
        return sorted((effect for effect in self.all if effect is not self.major), key=lambda effect: effect.count)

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


def count_effects(table: Table, keys: Sequence[Key], repeats: Expr) -> Effects:
    """Count each effect's levels, reading only the keys."""
    size = sum_of(repeats)
    groupings = [table.group(*key.exprs).stage() for key in keys]
    effects, has_singletons = [], False
    with session(table.source) as engine:
        engine.together([Request(groups, [size]) for groups in groupings])
        for key, groups in zip(keys, groupings, strict=True):
            levels, singletons, largest = totals(groups, [count(), count_if(size < ALONE), max_of(size)])
            effects.append(Effect(key, int(levels), groups, most_rows=int(largest) if 1 <= largest < 2**53 else None))
            has_singletons |= bool(singletons)
        major = Effects(tuple(effects)).major
        listed = (e if e is major else replace(e, levels=sorted_levels(e.groups, e.key)) for e in effects)
        return Effects(tuple(listed), has_singletons)


def sorted_levels(groups: Table, key: Key) -> pl.DataFrame:
    levels = collect(groups, key.exprs)
    return levels.sort(levels.columns)
