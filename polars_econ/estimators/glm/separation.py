"""Drop the rows that would send an effect or a coefficient to infinity."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from polars_econ.absorb.space import build_space
from polars_econ.aggregate.totals import totals
from polars_econ.engines.base import Request
from polars_econ.engines.session import purpose, session, snapshot
from polars_econ.errors import EconError
from polars_econ.estimators.glm.family import GlmFamily
from polars_econ.expr.tree import (
    FALSE,
    TRUE,
    ZERO,
    Expr,
    all_of,
    any_of,
    coalesce,
    count,
    is_null,
    max_of,
    min_of,
    sum_of,
    where,
)
from polars_econ.formula.coding import Column
from polars_econ.numerics.orthogonal import solve_upper
from polars_econ.plan.tables import Table
from polars_econ.sample.effects import Effects, count_effects
from polars_econ.sample.sample import Sample
from polars_econ.sample.singletons import without_singletons

_NO_SHARE = 1e-6  # of a dropped column's length: a term that makes up less of it is not involved
_ABSORBED = 1e-24  # of a column's sum of squares: with less left, the effects alone explain it


class NoRowsLeft(EconError):
    pass


def level_causes(family: GlmFamily, levels: Mapping[str, int]) -> list[str]:
    return [f"the outcome is {family.extremes} in {number:,} levels of {name!r}" for name, number in levels.items()]


def separation_note(rows: int, causes: Sequence[str]) -> str:
    return f"Dropped {rows:,} separated rows, which the model predicts perfectly: {'; '.join(causes)}."


class Separation:
    """The sample as separated rows are dropped from it, and what separated them."""

    def __init__(self, sample: Sample, family: GlmFamily, outcome: Column, *, keep_singletons: bool) -> None:
        self.sample = sample
        self._family = family
        self._outcome = outcome
        self._keep_singletons = keep_singletons
        self._effect_keys = [effect.key for effect in sample.effects.all] if sample.effects else []
        #: How many levels of each effect were dropped.
        self.levels: Counter[str] = Counter()
        #: Those levels, after their effect's name, and the rows that were left after each reason to drop some.
        self.dropped_levels: list[tuple[str, Table]] = []
        self.rounds: list[tuple[str, Table]] = []
        #: In how many levels each slope separated some rows.
        self.slopes: Counter[str] = Counter()
        #: False on rows whose index the regressors send to infinity.
        self.is_bounded = TRUE

    @purpose("Look for separated levels")
    def drop_levels(self) -> None:
        """Dropping one effect's levels can leave another's separated, or with one row, so this repeats."""
        while effects := self.sample.effects:
            stays = self._outside_separated_levels(effects)
            if stays is TRUE:
                stays = self._unseparated_by_slopes(effects)
            if stays is not TRUE:
                self._narrow(stays, "separated")
            elif effects.has_singletons and not self._keep_singletons:
                stays, _ = without_singletons(self.sample.table, effects, self.sample.repeats)
                self._narrow(stays, "singleton")
            else:
                return

    def drop_rows(self, stays: Expr) -> None:
        """Drop the rows that a combination of regressors and effects separates."""
        self.is_bounded &= stays
        self._narrow(stays, "separated")
        self.drop_levels()

    def loses_rank(self, stays: Expr, columns: Sequence[Column], rank: int) -> bool:
        """Whether the columns and effects have less than this rank on the rows that stay."""
        left = self.sample.table.filter(stays)
        (rows,) = totals(left, [count()])
        if not rows:
            return True
        space = build_space(left, [*columns, self._outcome], self.sample.weight, self._effects_on(left))
        return space.independent[:-1].sum() + space.first.rank < rank

    def confounded_terms(self, columns: Sequence[Column], lost: Sequence[str]) -> list[str]:
        """The terms that make up a `lost` one on the rows left. Their estimates hold only with it fixed at zero."""
        space = build_space(self.sample.table, columns, self.sample.weight, self.sample.effects)
        kept = np.flatnonzero(space.independent)
        if not len(kept):
            return []
        dropped = [j for j, column in enumerate(columns) if column.name in lost]
        loadings = solve_upper(space.coordinates[:, kept], space.coordinates[:, dropped])
        lengths = np.linalg.norm(space.coordinates, axis=0)
        is_involved = np.abs(loadings) * lengths[kept, None] > _NO_SHARE * lengths[dropped]
        has_length = lengths[dropped] ** 2 > _ABSORBED * np.diag(space.first.raw_gram)[dropped]
        return [columns[j].name for j in kept[is_involved[:, has_length].any(axis=1)]]

    def _effects_on(self, table: Table) -> Effects | None:
        return count_effects(table, self._effect_keys, self.sample.repeats) if self._effect_keys else None

    def _narrow(self, stays: Expr, reason: str) -> None:
        after = self.sample.narrowed(stays, reason)
        if not after.row_count:
            raise NoRowsLeft(
                f"No rows are left: the model predicts {self._outcome.name!r} perfectly on all of them. It must vary "
                "within some levels of the effects. Absorb fewer or coarser effects, or use fewer terms."
            )
        self.rounds.append((reason, after.table))
        self.sample = replace(after, effects=self._effects_on(after.table))

    def _outside_separated_levels(self, effects: Effects) -> Expr:
        """False on the rows of levels whose outcomes all lie at the same extreme."""
        sides = sum_of(self._family.side(self._outcome.expr))
        constants = [effect for effect in effects.all if effect.key.has_constant]
        groupings = [self.sample.table.group(*effect.exprs).stage() for effect in constants]
        conditions = []
        with session(self.sample.source) as engine:
            engine.together([Request(levels, [sides, count()]) for levels in groupings])
            for effect, levels in zip(constants, groupings, strict=True):
                extreme = levels.filter(abs(sides).eq(count()))
                if number := round(totals(extreme, [count()])[0]):
                    self.levels[effect.key.name] += number
                    dropped = snapshot(extreme, [count()])
                    self.dropped_levels.append((effect.key.name, dropped))
                    conditions.append(is_null(dropped.lookup(count())))
        return all_of(conditions)

    def _unseparated_by_slopes(self, effects: Effects) -> Expr:
        """False on the rows whose outcomes a threshold of one slope variable gives away within their level."""
        side = self._family.side(self._outcome.expr)
        conditions = []
        for effect in effects.all:
            for slope in effect.key.slopes:
                is_split, threshold = _threshold(slope.expr, side, has_constant=effect.key.has_constant)
                split = self.sample.table.group(*effect.exprs).filter(is_split).stage(threshold, count())
                if number := round(totals(split, [count()])[0]):
                    self.slopes[f"{effect.key.name}[[{slope.name}]]"] += number
                    levels = snapshot(split, [count(), threshold])
                    at_threshold = coalesce(slope.expr.eq(levels.lookup(threshold)), FALSE)
                    conditions.append(is_null(levels.lookup(count())) | at_threshold)
        return all_of(conditions)


def _threshold(x: Expr, side: Expr, *, has_constant: bool) -> tuple[Expr, Expr]:
    """Whether a level has a c such that x − c or c − x is never against a row's `side`, nor always zero; and that c.

    The slope can then grow without bound, which separates every row that is not at c. Without a constant, c is zero.
    """
    may_be_high = where(side >= 0.0, x)
    may_be_low = where(side <= 0.0, x)
    splits = []
    thresholds = []
    for below, above in ((may_be_low, may_be_high), (may_be_high, may_be_low)):
        if has_constant:  # the level has rows of both kinds, or it would have been dropped whole
            splits.append(max_of(below) <= min_of(above))
            thresholds.append(max_of(below) + 0.5 * (min_of(above) - max_of(below)))
        else:
            splits.append((coalesce(max_of(below), 0.0) <= 0.0) & (coalesce(min_of(above), 0.0) >= 0.0))
            thresholds.append(ZERO)
    varies = min_of(x) < max_of(x) if has_constant else max_of(abs(x)) > 0.0
    return coalesce(varies & any_of(splits), FALSE), where(splits[0], *thresholds)
