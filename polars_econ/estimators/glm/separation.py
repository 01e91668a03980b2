"""Drop the rows that would send an effect or a coefficient to infinity."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from polars_econ.absorb.space import build_space
from polars_econ.aggregate.totals import totals
from polars_econ.engines.base import Request
from polars_econ.engines.session import session, snapshot
from polars_econ.errors import EconError
from polars_econ.estimators.glm.family import Family
from polars_econ.expr.tree import TRUE, Expr, all_of, count, is_null, sum_of
from polars_econ.formula.coding import Column
from polars_econ.numerics.orthogonal import solve_upper
from polars_econ.plan.tables import Table
from polars_econ.sample.effects import Effects, count_effects
from polars_econ.sample.selection import Sample, Screen
from polars_econ.sample.singletons import without_singletons

_NO_SHARE = 1e-6  # of a dropped column's length: a term that makes up less of it is not involved


class Sieve:
    """Narrows a sample, and remembers why."""

    def __init__(self, screen: Screen, sample: Sample, family: Family, outcome: Column) -> None:
        self._screen, self._family, self._outcome = screen, family, outcome
        self.sample = sample
        #: How many levels of each effect were dropped.
        self.levels: Counter[str] = Counter()

    def _effects_on(self, table: Table) -> Effects | None:
        return count_effects(table, self._screen.effects, self.sample.repeats) if self._screen.effects else None

    def drop(self, stays: Expr, reason: str = "separated") -> None:
        after = self.sample.narrowed(stays, reason)
        if not after.row_count:
            raise EconError(
                f"No rows are left: the model predicts {self._outcome.name!r} perfectly on all of them. It must vary "
                "within some levels of the effects. Absorb fewer or coarser effects, or use fewer terms."
            )
        self.sample = replace(after, effects=self._effects_on(after.table))

    def _separated_levels(self) -> Expr:
        """False on the rows of levels whose outcomes all lie at the same extreme."""
        sample, conditions = self.sample, []
        assert sample.effects
        sides = sum_of(self._family.side(self._outcome.expr))
        groups = [sample.table.group(*effect.exprs).stage() for effect in sample.effects.all]
        with session(sample.source) as engine:
            engine.together([Request(group, [sides, count()]) for group in groups])
            for effect, group in zip(sample.effects.all, groups, strict=True):
                extreme = group.filter(abs(sides).eq(count()))
                if found := round(totals(extreme, [count()])[0]):
                    self.levels[effect.key.name] += found
                    conditions.append(is_null(snapshot(extreme, [count()]).lookup(count())))
        return all_of(conditions)

    def settle_effects(self) -> None:
        """Dropping one effect's levels can leave another's separated, or with one row."""
        while self.sample.effects:
            if (stays := self._separated_levels()) is not TRUE:
                self.drop(stays)
            elif self.sample.effects.has_singletons and not self._screen.options.keep_singletons:
                self.drop(
                    without_singletons(self.sample.table, self.sample.effects, self.sample.repeats)[0], "singleton"
                )
            else:
                return

    def loses_rank(self, stays: Expr, columns: Sequence[Column], rank: int) -> bool:
        left = self.sample.table.filter(stays)
        if not totals(left, [count()])[0]:
            return True
        space = build_space(left, [*columns, self._outcome], self.sample.weight, self._effects_on(left))
        return space.independent[:-1].sum() + space.first.rank < rank

    def confounded_terms(self, columns: Sequence[Column], lost: Sequence[str]) -> list[str]:
        """The terms that make up a `lost` one on the rows left. Their estimates hold only with it fixed at zero."""
        sample = self.sample
        space = build_space(sample.table, columns, sample.weight, sample.effects)
        kept = np.flatnonzero(space.independent)
        dropped = [j for j, column in enumerate(columns) if column.name in lost]
        if not len(kept):
            return []
        loadings = solve_upper(space.coordinates[:, kept], space.coordinates[:, dropped])
        lengths = np.linalg.norm(space.coordinates, axis=0)
        is_involved = np.abs(loadings) * lengths[kept, None] > _NO_SHARE * lengths[dropped]
        has_length = lengths[dropped] ** 2 > _NO_SHARE**4 * np.diag(space.first.raw_gram)[dropped]
        return [columns[j].name for j in kept[is_involved[:, has_length].any(axis=1)]]
