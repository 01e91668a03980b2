"""Newton's method as repeated weighted least squares, with the effects absorbed at each step.

The step Δ in the rows' indices also settles separation. If every |Δ| is small, ℓ′ − h·Δ has the sign of ℓ′ on every
row and is orthogonal to the regressors, which by Stiemke's lemma proves that no direction separates any row. If
instead Δ moves some rows towards their outcomes and leaves the rest alone, it is such a direction.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polars_econ.absorb.projection import Projection, Rider, project
from polars_econ.absorb.space import Space, build_space
from polars_econ.aggregate.families import combination
from polars_econ.engines.session import snapshot
from polars_econ.errors import EconError
from polars_econ.estimators.glm.family import Family
from polars_econ.estimators.linear.least_squares import fitted_effects
from polars_econ.expr.tree import (
    FALSE,
    ZERO,
    Array,
    Expr,
    coalesce,
    col,
    count_if,
    max_of,
    min_of,
    sum_of,
    total,
    where,
)
from polars_econ.formula.coding import INTERCEPT, Column
from polars_econ.numerics.orthogonal import solve_upper
from polars_econ.plan.tables import Table, Values
from polars_econ.sample.selection import Sample

_MAX_SCANS = 150
_CONVERGED = 2e-4  # after a step this short in every row's index, the weights are within about 2e-8 of their limit
_STILL, _MOVING = 1e-6, 1e-3
_WATCH_FROM = 5  # separation cannot show before this many steps
_LONG_STEP = 5.0
_SLOW = 14  # a fit that has a maximum seldom takes this many steps


@dataclass(frozen=True, eq=False)
class Problem:
    sample: Sample
    family: Family
    outcome: Expr
    offset: Expr
    average: float


class _Level(NamedTuple):
    """An effect before a step, and the step: columns of `table`."""

    table: Table
    before: Expr
    change: Expr


@dataclass(frozen=True, eq=False)
class _Step:
    """A point `length` of the way along a step."""

    columns: Sequence[Expr]
    before: Array
    change: Array
    levels: Sequence[_Level]
    length: float = 1.0

    @property
    def coef(self) -> Array:
        return self.before + self.length * self.change

    @property
    def effects(self) -> list[Expr]:
        return [level.table.lookup(level.before + self.length * level.change) for level in self.levels]

    @property
    def index(self) -> Expr:
        """Without the offset."""
        return combination(self.columns, self.coef) + total(self.effects)

    @property
    def movement(self) -> Expr:
        """The whole step's change in a row's index."""
        return combination(self.columns, self.change) + total(level.table.lookup(level.change) for level in self.levels)


@dataclass(frozen=True, eq=False)
class Converged:
    """`space` is the last weighted least squares, and `influence` gives the coefficients from its first directions."""

    places: tuple[int, ...]
    coef: Array
    index: Expr
    space: Space
    influence: Array
    loglik: float
    iterations: int


class Separated(NamedTuple):
    """`stays` is false on the rows that the regressors predict perfectly; it is None if they all are."""

    stays: Expr | None
    #: The term that the separating direction moves most.
    leader: str


class Unsettled(EconError):
    """Newton's method found neither a maximum nor a separating direction."""


class _Overshot(Exception):
    pass


def _fixed(table: Table, before: Expr, change: Expr) -> _Level:
    """Under new names, so that nothing holds on to the steps before."""
    kept = snapshot(table, [before, change])
    if not isinstance(kept, Values) or len(kept.exprs) != len(kept.keys) + 2:
        return _Level(kept.stage(before, change), before, change)
    names = col("effect before"), col("effect change")
    return _Level(Values(kept.frame, (*kept.keys, *names), kept.keys), *names)


class Newton:
    """Making one takes the first step, which also finds the `places` of the columns that are not collinear."""

    def __init__(self, problem: Problem, columns: Sequence[Column]) -> None:
        self._problem, self._columns, self._seen = problem, list(columns), np.zeros(0)
        weight, target = problem.family.guess(problem.outcome, problem.average)
        space = self._regress(weight, target - problem.offset)
        self.places = tuple(np.flatnonzero(space.independent[:-1]).tolist())
        self.rank = len(self.places) + space.first.rank
        # From here on the columns are those that the first regression found well conditioned.
        places, size = list(self.places), len(self.places)
        self._sizes = np.linalg.norm(space.coordinates[:, places], axis=0)
        to_working, triangle = space.to_working[places, :size], space.coordinates[:size, places]
        self._to_terms = np.eye(size)
        if space.working is not space.first:
            self._to_terms = solve_upper(triangle, solve_upper(to_working, np.eye(size)))
        self._columns = [Column(columns[j].name, space.working.columns[j]) for j in places]
        self._step = self._first_step(space, places)

    def _regress(self, curvature: Expr, target: Expr, rider: Rider | None = None) -> Space:
        sample, columns = self._problem.sample, [*self._columns, Column("the working outcome", target)]
        weight = sample.weight * curvature
        first = project(sample.table, [column.expr for column in columns], weight, sample.effects, rider)
        return build_space(sample.table, columns, weight, sample.effects, first)

    def _first_step(self, space: Space, places: list[int]) -> _Step:
        exprs, size = [column.expr for column in self._columns], len(places)
        change = space.to_working[places, :size] @ space.coordinates[:size, -1]
        vector, projection = np.zeros(len(space.first.columns)), space.first
        vector[places], vector[-1] = -change, 1.0
        if space.working is not space.first and projection.effects:
            left = projection.columns[-1] - combination(exprs, change)
            projection, vector = project(projection.table, [left], projection.weight, projection.effects), np.ones(1)
        effects = fitted_effects(projection, vector) if projection.effects else ()
        return _Step(exprs, np.zeros(size), change, [_fixed(effect.table, ZERO, effect.value) for effect in effects])

    def _next_step(self, space: Space) -> _Step:
        size = len(self._columns)
        change = solve_upper(space.coordinates[:size, :size], space.coordinates[:size, -1:])[:, 0]
        return _Step(self._step.columns, self._step.coef, change, self._effect_steps(space.first, change))

    def _effect_steps(self, projection: Projection, change: Array) -> list[_Level]:
        if projection.effects is None:
            return []
        levels, own = [], sum_of(projection.weight * projection.columns[-1]) / sum_of(projection.weight)
        for effect, before in zip(fitted_effects(projection, np.append(-change, 1.0)), self._step.effects, strict=True):
            # One small level can overshoot while the likelihood as a whole still rises.
            correction = self._problem.family.damped(own) - own if effect.table is projection.levels else ZERO
            levels.append(_fixed(effect.table, before, effect.value + correction))
        return levels

    def _watch(self) -> list[Expr]:
        """The step's least and greatest move towards the outcome, the rows in doubt, and those on the wrong side."""
        side, movement = self._problem.family.side(self._problem.outcome), self._step.movement
        towards = where(side.eq(0.0), -abs(movement), side * movement)
        in_doubt = (towards > _STILL) & (towards <= _MOVING)
        return [min_of(towards), max_of(towards), count_if(in_doubt), count_if(side * self._step.index <= 0.0)]

    def _leader(self, coef: Array) -> str:
        moves = np.abs(self._to_terms @ coef) * self._sizes
        named = [(move, column.name) for move, column in zip(moves, self._columns, strict=True)]
        return max((pair for pair in named if pair[1] != INTERCEPT), default=(0, ""))[1]

    def run(
        self, is_separation: Callable[[Expr], bool], second_test: Callable[[], Separated | None] = lambda: None
    ) -> Converged | Separated:
        """`is_separation(stays)` confirms that the rows left have lost a direction, as they must if it is one.

        `second_test` is asked whenever the steps are slow, or the weights have vanished along some direction.
        """
        problem, best, steps = self._problem, -np.inf, 1
        weight = problem.sample.weight

        def accept(found: Array) -> None:
            self._seen = found
            if not np.isfinite(found[:3]).all() or found[0] < best - 1e-11 * (found[1] + problem.sample.row_count):
                raise _Overshot

        for _ in range(_MAX_SCANS):
            step = self._step
            at = problem.family.working(problem.outcome, step.index + problem.offset, problem.average)
            aggregates = [sum_of(weight * at.loglik), sum_of(weight * abs(at.loglik)), max_of(abs(step.movement))]
            try:
                watched = self._watch() if steps >= _WATCH_FROM else []
                space = self._regress(at.weight, at.residual, Rider([*aggregates, *watched], accept))
            except _Overshot:
                self._step = replace(step, length=min(step.length / 2, _LONG_STEP / max(self._seen[2], 1e-300)))
                continue
            best, longest = self._seen[0], self._seen[2]
            if watched:
                least, most, in_doubt, wrong = self._seen[3:]
                if not wrong:
                    return Separated(None, self._leader(step.coef))
                stays = coalesce(abs(step.movement) <= _MOVING, FALSE)
                if least >= -_STILL and most > _MOVING and not in_doubt and is_separation(stays):
                    return Separated(stays, self._leader(step.change))
            is_doubtful = steps >= _SLOW or space.independent[:-1].sum() + space.first.rank < self.rank
            if is_doubtful and (separated := second_test()):
                return separated
            if not space.independent[:-1].all():
                break
            self._step, steps = self._next_step(space), steps + 1
            if longest <= _CONVERGED and steps > 2:
                return self._converged(space, float(best), steps)
        if separated := second_test():
            return separated
        raise Unsettled(
            f"{problem.family.name} did not converge after {steps} steps, with {self._leader(self._step.change)!r} or "
            "the effects still moving. Some rows are predicted almost perfectly. Drop or coarsen the terms and effects "
            "that single them out, and check the regressors and offset for extreme values."
        )

    def _converged(self, space: Space, loglik: float, steps: int) -> Converged:
        size, step = len(self.places), self._step
        influence = self._to_terms @ solve_upper(space.coordinates[:size, :size], np.eye(size))
        index = step.index + self._problem.offset
        return Converged(self.places, self._to_terms @ step.coef, index, space, influence, loglik, steps)
