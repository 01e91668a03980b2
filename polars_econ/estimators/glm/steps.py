"""A GLM's parameters and their steps. Coefficients are arrays, and each effect is a table with a row for each level."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polars_econ.absorb.projection import EffectPart, Projection
from polars_econ.aggregate.families import combination
from polars_econ.engines.session import snapshot
from polars_econ.estimators.glm.family import GlmFamily, Working
from polars_econ.expr.tree import ONE, ZERO, Array, Expr, col, dot, is_finite, sum_of, total, where
from polars_econ.plan.tables import Table, Values
from polars_econ.sample.effects import Effect
from polars_econ.sample.sample import Sample

_SWEEPS = 2  # over several effects: more do not save a further Newton step


@dataclass(frozen=True, eq=False)
class Problem:
    """Maximise Σ weight · ℓ(outcome, x′β + effects + offset) over the sample."""

    sample: Sample
    family: GlmFamily
    outcome: Expr
    offset: Expr
    total_weight: float
    #: The outcome's weighted mean.
    average: float

    def working(self, index: Expr) -> Working:
        """At an index that includes the offset."""
        return self.family.working(self.outcome, index, self.average)


class EffectStep(NamedTuple):
    """An effect's coefficients on one direction before a step, and the step: columns of `table`."""

    effect: Effect
    direction: Expr
    table: Table
    before: Expr
    change: Expr

    @staticmethod
    def stored(step: EffectPart, before: Expr) -> EffectStep:
        """Computed now, and under new names, so that nothing holds on to the steps before."""
        effect, direction, table, change = step
        kept = snapshot(table, [before, change])
        if not isinstance(kept, Values) or len(kept.exprs) != len(kept.keys) + 2:
            return EffectStep(effect, direction, kept.stage(before, change), before, change)
        names = col("effect before"), col("effect change")
        return EffectStep(effect, direction, Values(kept.frame, (*kept.keys, *names), kept.keys), *names)


@dataclass(frozen=True, eq=False)
class Step:
    """The point `length` of the way along a step."""

    columns: Sequence[Expr]
    before: Array
    change: Array
    effect_steps: Sequence[EffectStep]
    length: float = 1.0

    @property
    def coef(self) -> Array:
        return self.before + self.length * self.change

    @property
    def effects(self) -> list[Expr]:
        """Their coefficients, as look-ups."""
        return [effect.table.lookup(effect.before + self.length * effect.change) for effect in self.effect_steps]

    @property
    def index(self) -> Expr:
        """Without the offset."""
        return combination(self.columns, self.coef) + dot((step.direction for step in self.effect_steps), self.effects)

    @property
    def movement(self) -> Expr:
        """The whole step's change in a row's index."""
        effects = (step.direction * step.table.lookup(step.change) for step in self.effect_steps)
        return combination(self.columns, self.change) + total(effects)

    def followed_by(self, change: Array, projection: Projection, family: GlmFamily) -> Step:
        """The next step, from the projection of the columns and the working residual at this point."""
        effect_steps = []
        if projection.effects:
            damping = level_damping(projection, family)
            for part, before in zip(projection.effect_parts(np.append(-change, 1.0)), self.effects, strict=True):
                value = part.value + damping[part.direction] if part.table is projection.levels else part.value
                effect_steps.append(EffectStep.stored(part._replace(value=value), before))
        return Step(self.columns, self.coef, change, effect_steps)


def level_damping(projection: Projection, family: GlmFamily) -> dict[Expr, Expr]:
    """What to add to the largest effect's step in each direction.

    One small level can overshoot while the likelihood as a whole still rises.
    """
    regression = projection.within_levels
    level_steps = regression.coefficients(regression.sums(projection.columns[-1]))
    if regression.regressors == (ONE,):
        return {ONE: family.effect_step(level_steps[0]) - level_steps[0]}
    # No direction exceeds one, so no row moves further than this. The level's step keeps its course.
    reach = total(map(abs, level_steps))
    shortening = where(reach > 0.0, family.effect_step(reach) / reach - 1.0, 0.0)
    return {direction: shortening * step for direction, step in zip(regression.regressors, level_steps, strict=True)}


def with_effects_refitted(start: Step, problem: Problem) -> Step:
    """A step from zero, with each effect's constants in turn moved to their maximum given the rest.

    That takes a grouping each. Newton's method would lower a level that starts too high by only 1 in each projection.
    """
    sample = problem.sample
    if not sample.effects or not problem.family.has_exact_effect_step:
        return start
    constants = [(place, step.effect) for place, step in enumerate(start.effect_steps) if step.direction is ONE]
    for _ in range(_SWEEPS if sample.effects.minors else 1):
        for place, effect in constants:
            row = problem.working(start.index + problem.offset)
            change = problem.family.effect_step(sum_of(sample.weight * row.score) / sum_of(sample.weight * row.weight))
            value = start.effects[place] + where(is_finite(change), change, 0.0)
            effect_steps = list(start.effect_steps)
            refitted = EffectPart(effect, ONE, sample.table.group(*effect.exprs), value)
            effect_steps[place] = EffectStep.stored(refitted, before=ZERO)
            start = replace(start, effect_steps=effect_steps)
    return start
