"""Newton's method as iteratively reweighted least squares, with the effects absorbed at each step.

The step Δ in the rows' indices also settles separation. If every |Δ| is small, ℓ′ − h·Δ has the sign of ℓ′ on every
row and is orthogonal to the regressors, which by Stiemke's lemma proves that no direction separates any row. If
instead Δ moves some rows towards their outcomes and leaves the rest alone, it is such a direction.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polars_econ.absorb.projection import ExtraSums, Projection, project
from polars_econ.absorb.space import Space, build_space
from polars_econ.aggregate.families import combination
from polars_econ.aggregate.totals import totals
from polars_econ.engines.session import purpose
from polars_econ.estimators.glm.family import Working
from polars_econ.estimators.glm.steps import EffectStep, Problem, Step, with_effects_refitted
from polars_econ.expr.tree import FALSE, ZERO, Array, Expr, coalesce, count_if, max_of, min_of, sum_of, where
from polars_econ.formula.coding import INTERCEPT, Column
from polars_econ.numerics.newton import Iterate, Refusal, Status, iterate
from polars_econ.numerics.orthogonal import solve_upper

_MAX_TRIALS = 150
_SUM_ROUNDING = 1e-11  # of Σ|ℓ| plus the number of rows
# Changes in one row's index.
_STILL = 1e-6
_MOVING = 1e-3
_LONGEST_RETRY = 5.0
# Numbers of steps.
_WATCH_FROM = 5  # separation cannot show sooner
_SLOW = 14  # a fit that has a maximum seldom takes so many


@dataclass(frozen=True, eq=False)
class Converged:
    problem: Problem
    #: The columns that are not collinear, and their places among all.
    columns: Sequence[Column]
    places: tuple[int, ...]
    coef: Array
    #: With the effects and the offset.
    index: Expr
    #: The last weighted least squares, and the matrix that gives the coefficients from its first directions.
    space: Space
    influence: Array
    loglik: float
    iterations: int

    @property
    def working(self) -> Working:
        return self.problem.family.observed(self.problem.outcome, self.index, self.problem.average)


class Separated(NamedTuple):
    #: False on the rows that the regressors predict perfectly; None if they all are.
    stays: Expr | None
    #: The term that the separating direction moves most.
    leader: str


class Unsettled(NamedTuple):
    """Neither a maximum nor a separating direction was found."""

    steps: int
    leader: str


class SeparationChecks(NamedTuple):
    #: Whether the rows where a condition holds have lost a direction, as they must if the others are separated.
    loses_rank: Callable[[Expr], bool]
    #: Asked whenever the steps are slow, or the weights have vanished along some direction.
    second_test: Callable[[], Separated | None] = lambda: None


class Trial(NamedTuple):
    """What one scan says about a trial step. Moves are changes in a row's index, and NaN unless they were measured."""

    loglik: float
    absolute_loglik: float = math.nan
    total_curvature: float = math.nan
    longest_move: float = math.nan
    #: Towards the row's outcome.
    least_move: float = math.nan
    greatest_move: float = math.nan
    rows_in_doubt: float = math.nan
    rows_on_wrong_side: float = math.nan

    def improves_on(self, best: float, rows: int) -> bool:
        rounding = _SUM_ROUNDING * (self.absolute_loglik + rows)
        return math.isfinite(rounding) and self.loglik >= best - rounding

    @property
    def moves_some_rows_alone(self) -> bool:
        """Whether some rows move towards their outcomes, and all the others stand still."""
        return self.least_move >= -_STILL and self.greatest_move > _MOVING and self.rows_in_doubt == 0


class Irls:
    """Making one runs the first regression, which finds the start and the `places` of the columns to keep."""

    def __init__(self, problem: Problem, columns: Sequence[Column]) -> None:
        self.problem = problem
        self.negligible_move = problem.family.negligible_move(problem.average)
        sample = problem.sample
        guess = problem.family.guess(problem.outcome, problem.average)
        target = Column("the working outcome", guess.target - problem.offset)
        space = build_space(sample.table, [*columns, target], sample.weight * guess.weight, sample.effects)
        places = np.flatnonzero(space.independent[:-1]).tolist()
        self.places = tuple(places)
        self.rank = _rank(space)
        self._terms = [columns[j] for j in places]
        self._term_sizes = np.linalg.norm(space.coordinates[:, places], axis=0)
        #: Well-conditioned stand-ins for the terms. Steps are taken in their coefficients.
        self.columns = [Column(columns[j].name, space.working.columns[j]) for j in places]
        self._to_terms = _to_terms(space, places)
        self._first_space = space

    def run(self, checks: SeparationChecks) -> Converged | Separated | Unsettled:
        first_step = with_effects_refitted(self._first_step(), self.problem)
        start = _IrlsIterate(self, checks, first_step, self._first_space, Trial(loglik=-math.inf), steps=1)
        ending = iterate(start, max_trials=_MAX_TRIALS)
        last = ending.last
        if ending.has_converged and (information := self._information(last)):
            return self._converged(last, information)
        return last.separated or checks.second_test() or Unsettled(last.steps, self.leader(last.step.change))

    def leader(self, coef: Array) -> str:
        """The term, other than the intercept, that these coefficients make largest."""
        sizes = np.abs(self._to_terms @ coef) * self._term_sizes
        named = [(size, term.name) for size, term in zip(sizes, self._terms, strict=True) if term.name != INTERCEPT]
        return max(named)[1] if named else ""

    def _first_step(self) -> Step:
        """From zero to the first regression's fit."""
        space = self._first_space
        places = list(self.places)
        size = len(places)
        exprs = [column.expr for column in self.columns]
        coef = space.to_working[places, :size] @ space.coordinates[:size, -1]
        projection = space.first
        if not projection.effects:
            return Step(exprs, np.zeros(size), coef, ())
        if space.working is space.first:
            residual = np.zeros(len(projection.columns))
            residual[places] = -coef
            residual[-1] = 1.0
        else:
            left = projection.columns[-1] - combination(exprs, coef)
            projection = project(projection.table, [left], projection.weight, projection.effects)
            residual = np.ones(1)
        effects = [EffectStep.stored(part, before=ZERO) for part in projection.effect_parts(residual)]
        return Step(exprs, np.zeros(size), coef, effects)

    def _information(self, last: _IrlsIterate) -> Space | None:
        """The columns weighted by the observed curvature; None if that does not make the point a maximum."""
        problem = self.problem
        if problem.family.is_concave:
            return last.space
        sample = problem.sample
        row = problem.family.observed(problem.outcome, last.step.index + problem.offset, problem.average)
        space = build_space(sample.table, self.columns, sample.weight * row.weight, sample.effects)
        return space if space.independent.all() else None

    def _converged(self, last: _IrlsIterate, space: Space) -> Converged:
        size = len(self.places)
        return Converged(
            problem=self.problem,
            columns=self._terms,
            places=self.places,
            coef=self._to_terms @ last.step.coef,
            index=last.step.index + self.problem.offset,
            space=space,
            influence=self._to_terms @ solve_upper(space.coordinates[:size, :size], np.eye(size)),
            loglik=last.trial.loglik,
            iterations=last.steps,
        )


@dataclass(frozen=True, eq=False)
class _IrlsIterate(Iterate):
    """`trial` and `space` are the scan at this point, and `step` leads on from it."""

    irls: Irls
    checks: SeparationChecks
    step: Step
    space: Space
    trial: Trial
    #: Counting `step`.
    steps: int
    separated: Separated | None = None
    is_singular: bool = False

    def verdict(self) -> Status | None:
        if self.separated:
            return Status.UNBOUNDED
        if self.is_singular:
            return Status.STALLED
        return Status.CONVERGED if self.trial.longest_move <= self.irls.negligible_move else None

    @purpose("Take a Newton step")
    def try_step(self, length: float, refusals: int) -> _IrlsIterate | Refusal:
        problem = self.irls.problem
        sample = problem.sample
        step = replace(self.step, length=length)
        row = problem.working(step.index + problem.offset)
        columns = [*self.irls.columns, Column("the working outcome", row.residual)]
        trial, projection = self._scan(step, row, columns)
        if not self._is_gain(trial):
            return Refusal(self._shorter(step, trial))
        space = build_space(sample.table, columns, projection.weight, sample.effects, projection)
        if separated := self._separation(step, trial, space):
            return replace(self, separated=separated)
        if not space.independent[:-1].all():
            return replace(self, is_singular=True)
        size = len(self.irls.columns)
        change = solve_upper(space.coordinates[:size, :size], space.coordinates[:size, -1:])[:, 0]
        following = step.followed_by(change, projection, problem.family)
        return replace(self, step=following, space=space, trial=trial, steps=self.steps + 1)

    def _is_gain(self, trial: Trial) -> bool:
        return trial.improves_on(self.trial.loglik, self.irls.problem.sample.row_count)

    def _scan(self, step: Step, row: Working, columns: Sequence[Column]) -> tuple[Trial, Projection]:
        """The scan that judges a step also starts the next regression, which is finished only if the step gains."""
        sample = self.irls.problem.sample
        weight = sample.weight * row.weight
        wanted = {
            "loglik": sum_of(sample.weight * row.loglik),
            "absolute_loglik": sum_of(sample.weight * abs(row.loglik)),
            "total_curvature": sum_of(weight),
            **self._moves(step),
        }
        trials = []

        def accept(values: Array) -> bool:
            trials.append(Trial(**dict(zip(wanted, values.tolist(), strict=True))))
            return self._is_gain(trials[0])

        extra_sums = ExtraSums(list(wanted.values()), accept)
        exprs = [column.expr for column in columns]
        previous = self.space.first if len(self.space.first.columns) == len(exprs) else None
        projection = project(sample.table, exprs, weight, sample.effects, extra_sums, previous=previous)
        return trials[0], projection

    def _moves(self, step: Step) -> dict[str, Expr]:
        """The aggregates for those of a `Trial`'s moves that could end the iteration."""
        movement = step.movement
        longest = {"longest_move": max_of(abs(movement))}
        if self.steps < _WATCH_FROM:
            return longest if self._may_be_last else {}
        side = self.irls.problem.family.side(self.irls.problem.outcome)
        towards = where(side.eq(0.0), -abs(movement), side * movement)
        return longest | {
            "least_move": min_of(towards),
            "greatest_move": max_of(towards),
            "rows_in_doubt": count_if((towards > _STILL) & (towards <= _MOVING)),
            "rows_on_wrong_side": count_if(side * step.index <= 0.0),
        }

    @property
    def _may_be_last(self) -> bool:
        """The longest move is at least the root mean square, which the regression gives without a scan."""
        projection = self.space.first
        by_effects = projection.raw_gram[-1, -1] - projection.gram[-1, -1]
        by_terms = np.square(self.space.coordinates[: len(self.irls.columns), -1]).sum()
        return bool(by_effects + by_terms <= self.irls.negligible_move**2 * self.trial.total_curvature)

    def _shorter(self, step: Step, trial: Trial) -> float:
        longest = trial.longest_move
        if math.isnan(longest):
            (longest,) = totals(self.irls.problem.sample.table, [max_of(abs(step.movement))])
        problem = self.irls.problem
        allowed = _LONGEST_RETRY * problem.family.index_unit(problem.average)
        return min(step.length / 2, allowed / longest) if longest > 0 else step.length / 2

    def _separation(self, step: Step, trial: Trial, space: Space) -> Separated | None:
        if trial.rows_on_wrong_side == 0:
            return Separated(None, self.irls.leader(step.coef))
        stays = coalesce(abs(step.movement) <= _MOVING, FALSE)
        if trial.moves_some_rows_alone and self.checks.loses_rank(stays):
            return Separated(stays, self.irls.leader(step.change))
        is_doubtful = self.steps >= _SLOW or _rank(space) < self.irls.rank
        return self.checks.second_test() if is_doubtful else None


def _rank(space: Space) -> int:
    """Of the regressors and the effects together."""
    return int(space.independent[:-1].sum()) + space.first.rank


def _to_terms(space: Space, places: list[int]) -> Array:
    """From the coefficients of the space's working columns to those of the columns as given."""
    size = len(places)
    if space.working is space.first:
        return np.eye(size)
    from_working = solve_upper(space.to_working[places, :size], np.eye(size))
    return solve_upper(space.coordinates[:size, places], from_working)
