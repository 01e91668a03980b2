"""The levels of absorbed effects, and their singletons."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import polars as pl

from polars_econ.algebra.expr import TRUE, Expr, all_of, any_of, col, count, count_if, is_null, max_of, min_of, sum_of
from polars_econ.design.columns import Key
from polars_econ.engines.base import Request
from polars_econ.engines.plan import Table, Values, unchecked
from polars_econ.engines.session import collect, session
from polars_econ.engines.totals import totals


@dataclass(frozen=True, eq=False)
class Effect:
    """One absorbed effect. The largest keeps its levels in the engine, so has none here."""

    key: Key
    count: int
    levels: pl.DataFrame | None = None
    most_rows: int | None = None

    @property
    def exprs(self) -> tuple[Expr, ...]:
        return self.key.exprs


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
            spans = any_of(~min_of(key).eq(max_of(key)) for key in others)
            self._nested[effect, others] = not totals(unchecked(table).group(*effect.exprs), [count_if(spans)])[0]
        return not others or self._nested[effect, others]


def level_counts(repeats: Expr) -> list[Expr]:
    """Over a table of levels: how many there are, and how many have one observation."""
    return [count(), count_if(sum_of(repeats) < 1.5)]


def count_effects(table: Table, keys: Sequence[Key], repeats: Expr) -> Effects:
    """Count each effect's levels, reading only the keys."""
    size = sum_of(repeats)
    groups = [table.group(*key.exprs).stage() for key in keys]
    with session(table.source) as engine:
        engine.together([Request(group, [size]) for group in groups])
        counts = [totals(group, [*level_counts(repeats), max_of(size)]) for group in groups]
        major = max(range(len(keys)), key=lambda i: counts[i][0])
        effects = [
            Effect(key, int(levels), None if i == major else _sorted(collect(groups[i], key.exprs)), _rows(most))
            for i, (key, (levels, _, most)) in enumerate(zip(keys, counts, strict=True))
        ]
    return Effects(tuple(effects), any(singles for _, singles, _ in counts))


def _rows(observations: float) -> int | None:
    """Frequencies have not been checked yet, and there may be no rows at all."""
    return int(observations) if 1 <= observations < 2**53 else None


def _sorted(levels: pl.DataFrame) -> pl.DataFrame:
    return levels.drop_nulls().sort(levels.columns)


def without_singletons(table: Table, effects: Effects, repeats: Expr) -> tuple[Expr, Effects]:
    """A predicate for the rows left when singletons are dropped again and again, and the effects on those rows.

    Only the smaller effects' dropped levels are remembered. The largest effect's follow from them in one step.
    """
    size, major = sum_of(repeats), effects.major
    keys = [effect.key for effect in effects.all]
    if effects.minors:
        table = table.stage(repeats, *(expr for key in keys for expr in key.exprs))
    gone: dict[Effect, pl.DataFrame] = {}
    with session(table.source) as engine:
        while True:
            present = all_of(_is_not_among(effect.exprs, levels) for effect, levels in gone.items())
            alone = table.filter(present).group(*major.exprs).filter(size < 1.5).stage(size)
            keep = present & is_null(alone.lookup(size))
            left = table.filter(keep)
            groups = {effect: left.group(*effect.exprs) for effect in effects.minors}
            engine.together([Request(group, [size]) for group in groups.values()])
            found = {effect: collect(group.filter(size < 1.5), effect.exprs) for effect, group in groups.items()}
            if not any(levels.height for levels in found.values()):
                return keep, count_effects(left, keys, repeats)
            for effect, levels in found.items():
                gone[effect] = pl.concat([gone[effect], levels]) if effect in gone else levels


def _is_not_among(keys: tuple[Expr, ...], levels: pl.DataFrame) -> Expr:
    if levels.is_empty():
        return TRUE
    return is_null(Values(levels.with_columns(gone=True), (*keys, col("level gone")), keys).lookup(col("level gone")))
