"""Newton's steps for every `by=` group at once. No level lies in two groups, so one projection serves all."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polars_econ.absorb.projection import project
from polars_econ.aggregate.products import gram
from polars_econ.aggregate.totals import totals
from polars_econ.engines.session import purpose
from polars_econ.estimators.glm.family import GlmFamily, Working
from polars_econ.estimators.glm.steps import EffectStep, level_damping
from polars_econ.expr.tree import ZERO, Array, Expr, dot, max_of, sum_of, total
from polars_econ.numerics.matrices import apply, diagonal, transpose
from polars_econ.numerics.newton import Iterate, Status, iterate
from polars_econ.sample.partition import GroupPartition

#: A group that needs more may be separated, which its own fit looks into.
_MAX_TRIALS = 14
#: A whole step that moves no row's index further is the last. It also proves that no row is separated.
_CONVERGED = 2e-4
_SUM_ROUNDING = 1e-11  # of Σ|ℓ| plus the number of observations
_ILL_CONDITIONED = 1e-7  # the least eigenvalue of a Hessian with a unit diagonal


@dataclass(frozen=True, eq=False)
class GroupProblem:
    partition: GroupPartition
    family: GlmFamily
    #: Well-conditioned stand-ins for the terms.
    columns: Sequence[Expr]
    outcome: Expr
    offset: Expr
    #: Each group's weighted mean outcome.
    averages: Array

    def working(self, index: Expr) -> Working:
        """At an index without the offset."""
        return self.family.working(self.outcome, index + self.offset, float(self.averages.min()))


class Regression(NamedTuple):
    """Each group's weighted least squares."""

    coef: Array
    #: R with R·R′ the inverse of the Gram matrix, which is accurate where `is_regular`.
    root: Array
    is_regular: Array
    demeaned: Sequence[Expr]


class GroupStep(NamedTuple):
    """A point, and the regression that gives each group's step from it."""

    problem: GroupProblem
    coef: Array
    regression: Regression
    effects: Sequence[EffectStep]

    def index_after(self, lengths: Array) -> Expr:
        """Without the offset, after each group has gone its length of the way."""
        return self.terms(self.coef_after(lengths)) + total(self.effects_after(lengths))

    def coef_after(self, lengths: Array) -> Array:
        return self.coef + lengths[:, None] * self.regression.coef

    def effects_after(self, lengths: Array) -> list[Expr]:
        (length,) = self.problem.partition.groups.constants(lengths[:, None])
        return [step.table.lookup(step.before) + length * step.table.lookup(step.change) for step in self.effects]

    def terms(self, coef: Array) -> Expr:
        return dot(self.problem.columns, self.problem.partition.groups.constants(coef))

    @property
    def movement(self) -> Expr:
        """The whole step's change in a row's index."""
        return self.terms(self.regression.coef) + total(step.table.lookup(step.change) for step in self.effects)

    def next(self, lengths: Array) -> GroupStep:
        """Newton's step from the point that these lengths reach."""
        problem = self.problem
        row = problem.working(self.index_after(lengths))
        weight = problem.partition.sample.weight * row.weight
        regression = _regress(problem, row.residual, weight)
        effects = []
        if self.effects:
            sample = problem.partition.sample
            projection = project(sample.table, [self.terms(regression.coef), row.residual], weight, sample.effects)
            damping = level_damping(projection, problem.family)
            parts = projection.effect_parts(np.array([-1.0, 1.0]))
            for part, before in zip(parts, self.effects_after(lengths), strict=True):
                value = part.value + damping[part.direction] if part.table is projection.levels else part.value
                effects.append(EffectStep.stored(part._replace(value=value), before))
        return GroupStep(problem, self.coef_after(lengths), regression, effects)


@dataclass(frozen=True, eq=False)
class GroupSearch(Iterate):
    """The groups that are moving will next try their `lengths` of the `step`."""

    step: GroupStep
    lengths: Array
    #: At the point that the step starts from.
    loglik: Array
    #: Counting `step`.
    step_counts: Array
    is_moving: Array
    has_converged: Array

    def verdict(self) -> Status | None:
        return None if self.is_moving.any() else Status.CONVERGED

    @purpose("Take a Newton step in every group")
    def try_step(self, length: float, refusals: int) -> GroupSearch:
        """No step is refused as a whole: a group that does not gain halves its own."""
        partition = self.step.problem.partition
        sample = partition.sample
        row = self.step.problem.working(self.step.index_after(self.lengths * self.is_moving))
        aggregates = [
            sum_of(sample.weight * row.loglik),
            sum_of(sample.weight * abs(row.loglik)),
            max_of(abs(self.step.movement)),
        ]
        loglik, absolute_loglik, longest_move = totals(sample.table, aggregates, partition.groups).T
        with np.errstate(invalid="ignore"):
            rounding = _SUM_ROUNDING * (absolute_loglik + partition.nobs)
            gains = self.is_moving & np.isfinite(rounding) & (loglik >= self.loglik - rounding)

        following = self.step.next(self.lengths * gains)
        is_last = gains & (self.lengths == 1) & (longest_move <= _CONVERGED)
        return replace(
            self,
            step=following,
            lengths=np.where(gains, 1.0, self.lengths / 2),
            loglik=np.where(gains, loglik, self.loglik),
            step_counts=self.step_counts + gains,
            is_moving=self.is_moving & ~is_last & following.regression.is_regular,
            has_converged=(self.has_converged | is_last) & following.regression.is_regular,
        )


def maximise_groups(problem: GroupProblem, is_wanted: Array) -> GroupSearch:
    step = _first_step(problem)
    shape = is_wanted.shape
    start = GroupSearch(
        step,
        lengths=np.ones(shape),
        loglik=np.full(shape, -np.inf),
        step_counts=np.ones(shape, dtype=int),
        is_moving=is_wanted & step.regression.is_regular,
        has_converged=np.zeros(shape, dtype=bool),
    )
    return iterate(start, max_trials=_MAX_TRIALS).last


def _first_step(problem: GroupProblem) -> GroupStep:
    """As in one fit: from zero to the weighted regression of the family's guess."""
    sample = problem.partition.sample
    (average,) = problem.partition.groups.constants(problem.averages[:, None])
    guess = problem.family.guess(problem.outcome, average)
    target = guess.target - problem.offset
    weight = sample.weight * guess.weight
    regression = _regress(problem, target, weight)
    step = GroupStep(problem, np.zeros_like(regression.coef), regression, effects=())
    if sample.effects is None:
        return step
    projection = project(sample.table, [target - step.terms(regression.coef)], weight, sample.effects)
    return step._replace(effects=[EffectStep.stored(part, ZERO) for part in projection.effect_parts(np.ones(1))])


def _regress(problem: GroupProblem, target: Expr, weight: Expr) -> Regression:
    sample = problem.partition.sample
    size = len(problem.columns)
    columns = list(problem.columns)
    if sample.effects:
        columns = project(sample.table, columns, weight, sample.effects).demeaned()
    products = gram(sample.table, [*columns, target], weight, problem.partition.groups)

    is_finite = np.isfinite(products[:, :size]).all(axis=(1, 2))
    is_usable = np.asarray(is_finite & (diagonal(products)[:, :size] > 0).all(axis=1))
    products = np.where(is_usable[:, None, None], products, np.eye(size + 1))
    scales = np.sqrt(diagonal(products)[:, :size])
    values, vectors = np.linalg.eigh(products[:, :size, :size] / scales[:, :, None] / scales[:, None, :])
    is_regular = is_usable & (values[:, 0] > _ILL_CONDITIONED)
    root = vectors / scales[:, :, None] / np.sqrt(np.maximum(values, _ILL_CONDITIONED))[:, None, :]
    coef = apply(root @ transpose(root), products[:, :size, size]) * is_regular[:, None]
    return Regression(coef, root, is_regular, columns)
