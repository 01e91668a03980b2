"""Newton's steps for every `by=` group at once: one scan gives each group's likelihood, gradient and Hessian."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from polars_econ.aggregate.products import gram, gram_with
from polars_econ.estimators.glm.family import GlmFamily, Working
from polars_econ.expr.tree import Array, Expr, dot, max_of, sum_of
from polars_econ.numerics.matrices import apply, diagonal, transpose
from polars_econ.numerics.newton import Iterate, Status, iterate
from polars_econ.sample.partition import GroupPartition

#: A group that needs more scans may be separated, which its own fit looks into.
_MAX_SCANS = 14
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

    def working(self, coef: Sequence[Expr]) -> Working:
        return self.family.working(self.outcome, dot(self.columns, coef) + self.offset, float(self.averages.min()))


@dataclass(frozen=True, eq=False)
class GroupSteps(Iterate):
    """Each group is at `coef`, and will next try `length` of the way along `change`."""

    problem: GroupProblem
    coef: Array
    change: Array
    length: Array
    #: At `coef`: the likelihood, and R with R·R′ the inverse Hessian.
    loglik: Array
    root: Array
    #: Counting `change`.
    steps: Array
    is_moving: Array
    has_converged: Array

    def verdict(self) -> Status | None:
        return None if self.is_moving.any() else Status.CONVERGED

    def try_step(self, length: float, refusals: int) -> GroupSteps:
        """No step is refused as a whole: a group that does not gain halves its own."""
        move = self.change * (self.length * self.is_moving)[:, None]
        products, (loglik, absolute_loglik, longest_move) = self._scan(move)
        with np.errstate(invalid="ignore"):
            rounding = _SUM_ROUNDING * (absolute_loglik + self.problem.partition.nobs)
            gains = self.is_moving & np.isfinite(rounding) & (loglik >= self.loglik - rounding)
        change, root, is_regular = _newton_steps(products)
        advances = gains & is_regular
        is_last = advances & (self.length == 1) & (longest_move <= _CONVERGED)
        return replace(
            self,
            coef=self.coef + move * advances[:, None],
            change=np.where(advances[:, None], change, self.change),
            length=np.where(advances, 1.0, self.length / 2),
            loglik=np.where(advances, loglik, self.loglik),
            root=np.where(advances[:, None, None], root, self.root),
            steps=self.steps + advances,
            is_moving=self.is_moving & ~is_last & (is_regular | ~gains),
            has_converged=self.has_converged | is_last,
        )

    def _scan(self, move: Array) -> tuple[Array, Array]:
        problem = self.problem
        sample = problem.partition.sample
        groups = problem.partition.groups
        size = len(problem.columns)
        entries = groups.constants(np.hstack([self.coef + move, move]))
        row = problem.working(entries[:size])
        aggregates = [
            sum_of(sample.weight * row.loglik),
            sum_of(sample.weight * abs(row.loglik)),
            max_of(abs(dot(problem.columns, entries[size:]))),
        ]
        columns = [*problem.columns, row.residual]
        products, judged = gram_with(sample.table, columns, aggregates, sample.weight * row.weight, groups)
        return products, judged.T


def maximise_groups(problem: GroupProblem, is_wanted: Array) -> GroupSteps:
    """From the same start as one fit's: the weighted regression of the family's guess."""
    sample = problem.partition.sample
    groups = problem.partition.groups
    (average,) = groups.constants(problem.averages[:, None])
    guess = problem.family.guess(problem.outcome, average)
    columns = [*problem.columns, guess.target - problem.offset]
    change, root, is_regular = _newton_steps(gram(sample.table, columns, sample.weight * guess.weight, groups))
    start = GroupSteps(
        problem,
        coef=np.zeros_like(change),
        change=change,
        length=np.ones(groups.shape),
        loglik=np.full(groups.shape, -np.inf),
        root=root,
        steps=np.ones(groups.shape, dtype=int),
        is_moving=is_wanted & is_regular,
        has_converged=np.zeros(groups.shape, dtype=bool),
    )
    return iterate(start, max_trials=_MAX_SCANS).last


def _newton_steps(products: Array) -> tuple[Array, Array, Array]:
    """Regress the last column on the others: the coefficients, a root of the inverse, and where those are accurate."""
    size = products.shape[-1] - 1
    is_usable = np.isfinite(products[:, :size]).all(axis=(1, 2)) & (diagonal(products)[:, :size] > 0).all(axis=1)
    products = np.where(is_usable[:, None, None], products, np.eye(size + 1))
    scales = np.sqrt(diagonal(products)[:, :size])
    values, vectors = np.linalg.eigh(products[:, :size, :size] / scales[:, :, None] / scales[:, None, :])
    root = vectors / scales[:, :, None] / np.sqrt(np.maximum(values, _ILL_CONDITIONED))[:, None, :]
    return apply(root @ transpose(root), products[:, :size, size]), root, is_usable & (values[:, 0] > _ILL_CONDITIONED)
