"""What the estimators that minimise a loss of the residuals share: their columns and their result."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from polars_econ.absorb.design import prepare_linear
from polars_econ.absorb.space import Space
from polars_econ.aggregate.families import combination
from polars_econ.aggregate.products import gram_with
from polars_econ.covariance.base import Covariance
from polars_econ.covariance.kinds import IID, Vcov
from polars_econ.covariance.scores import Scores
from polars_econ.engines.base import provided
from polars_econ.errors import EconError
from polars_econ.estimators.estimate import Estimate, Model, Predictor, weighting_of
from polars_econ.estimators.linear.least_squares import LinearModel, least_squares
from polars_econ.estimators.linear.statistics import outcome_variation
from polars_econ.estimators.linear.terms import collinear_terms
from polars_econ.estimators.robust.dummies import design_with_dummies
from polars_econ.estimators.robust.outliers import without_outliers
from polars_econ.expr.tree import Array, Expr, sum_of
from polars_econ.formula.language import Formula
from polars_econ.numerics.matrices import whitener
from polars_econ.numerics.orthogonal import solve_upper
from polars_econ.plan.tables import Source, Table
from polars_econ.sample.options import Options
from polars_econ.sample.sample import Sample

_FAR_FROM_ZERO = 100  # an outcome whose mean is this many standard deviations is centred
# Of the greatest eigenvalue of the scaled curvature: a direction with less takes no step, or has no standard error.
_NO_STEP = 1e-15
_NO_CURVATURE = 1e-13


class LossSums(NamedTuple):
    """Σ slope · x, Σ curvature · x x′, and any other sums from the same scan."""

    pull: Array
    curvature: Array
    others: Array

    def newton_step(self) -> Array:
        root = whitener(self.curvature, _NO_STEP)
        return root.T @ (root @ self.pull)


@dataclass(frozen=True, eq=False)
class Regressors:
    """A formula's terms as well-conditioned columns x = `columns`/`scales`, of mean square one.

    Estimators work on θ, the coefficients of x for `outcome`. The terms' coefficients are `to_terms`·θ + `origin`.
    """

    ols: LinearModel
    #: The sample's rows, kept for many scans.
    table: Table
    columns: tuple[Expr, ...]
    scales: Array
    outcome: Expr
    to_terms: Array
    origin: Array
    #: θ by least squares.
    start: Array

    @property
    def sample(self) -> Sample:
        return self.ols.sample

    @property
    def gram_root(self) -> Array:
        """The upper triangular R with R′R = Σ weight · x x′."""
        size = len(self.columns)
        return solve_upper(self.ols.space.to_working[list(self.ols.places), :size], np.eye(size)) / self.scales

    @property
    def scaled_columns(self) -> list[Expr]:
        """x itself. Sums are cheaper over `columns`, and are scaled afterwards."""
        return [column * (1 / scale) for column, scale in zip(self.columns, self.scales, strict=True)]

    def index(self, theta: Array) -> Expr:
        return combination(self.columns, theta / self.scales)

    def residual(self, theta: Array) -> Expr:
        return self.outcome - self.index(theta)

    def coef(self, theta: Array) -> Array:
        return self.to_terms @ theta + self.origin

    def moments(self, factor: Expr) -> list[Expr]:
        """Aggregates for Σ factor · x, once they are divided by `scales`."""
        return [sum_of(factor * column) for column in self.columns]

    def loss_sums(self, slope: Expr, curvature: Expr, others: Sequence[Expr] = ()) -> LossSums:
        gram, aggregates = gram_with(self.table, self.columns, [*self.moments(slope), *others], curvature)
        pull, other_sums = np.split(aggregates, [len(self.columns)])
        return LossSums(pull / self.scales, gram / np.outer(self.scales, self.scales), other_sums)

    def scores(self, slope: Expr, curvature: Array, classical: Array | None = None) -> Scores:
        """For the estimating equations Σ slope · x = 0, whose derivative in θ is −`curvature`."""
        root = whitener(curvature, _NO_CURVATURE)
        if len(root) < len(curvature):
            raise EconError(
                "The loss has no curvature in some direction at the estimate, so there are no standard errors. "
                "Some term rests on a few outlying rows: drop it, or merge rare categories."
            )
        return Scores(
            self.sample,
            columns=[slope * column for column in self.columns],
            bread=self.to_terms @ root.T @ root / self.scales,
            classical=classical,
            rank=len(self.columns),
            to_terms=np.linalg.inv(self.to_terms).T / self.scales,
        )

    def predictor(self, theta: Array) -> Predictor:
        return replace(replace(self.ols, coef=self.coef(theta)).predictor(), error_variance=None)

    def estimate(
        self,
        *,
        method: str,
        model: Model,
        theta: Array,
        errors: Covariance | None,
        stats: Mapping[str, Any],
        notes: Sequence[str] = (),
    ) -> Estimate:
        design = self.ols.design
        sample = self.sample
        return Estimate(
            method=method,
            formula=design.formula.text,
            outcome=design.outcome.name,
            terms=tuple(column.name for column in self.ols.columns),
            coef=self.coef(theta),
            covariance=errors,
            nobs=sample.nobs,
            df_resid=sample.nobs - len(theta),
            stats=stats,
            dropped=sample.dropped,
            get_model=lambda: model,
            collinear=collinear_terms(design, self.ols.places),
            weighting=weighting_of(sample),
            notes=tuple(notes),
            base_terms=design.coding.base_terms,
        )


def require_plain(method: str, formula: Formula, kind: Vcov = IID, *, takes_effects: bool = False) -> None:
    """Refuse, before any scan, what only least squares can do."""
    if formula.effects and not takes_effects:
        name = formula.effects[0].name
        raise EconError(f"{method}() cannot absorb effects. If {name!r} has few levels, add it as dummies with C().")
    if formula.endogenous:
        raise EconError(f"{method}() takes no instruments. Use iv() for endogenous terms.")
    if kind.corrects_leverage:
        raise EconError(f"{method}() has no correction for leverage. Use vcov='HC1', or cluster= with kind='CR1'.")


def read_regressors(source: Source, formula: Formula, options: Options, *, screen: bool = False) -> Regressors:
    """Effects become dummies. With `screen`, gross outliers are dropped first."""
    if formula.effects:
        design = design_with_dummies(source, formula, options)
        ols = least_squares(design, design.space())
    else:
        ols = least_squares(*prepare_linear(source, formula, options))
    return _regressors_of(without_outliers(ols) if screen else ols)


def _regressors_of(ols: LinearModel) -> Regressors:
    design = ols.design
    space = ols.space
    sample = design.sample
    outcome = design.outcome.expr
    places = list(ols.places)
    size = len(places)
    columns = tuple(space.working.columns[j] for j in places)
    total_weight, total_outcome = sample.sums(sample.weight, sample.weight * outcome)
    scales = np.sqrt(np.diag(space.working.gram)[places] / total_weight)

    origin = np.zeros(size)
    if (
        design.formula.intercept
        and total_outcome**2 > _FAR_FROM_ZERO**2 * outcome_variation(design, space) * total_weight
    ):
        origin[0] = total_outcome / total_weight
    least_squares_theta = scales * (space.to_working[places, :size] @ space.coordinates[:size, -1])

    scanned = [*columns, outcome, sample.weight, *(check.aggregate for check in sample.table.checks)]
    return Regressors(
        ols=ols,
        table=sample.table.stage(*provided(sample.table, scanned)),
        columns=columns,
        scales=scales,
        outcome=outcome - origin[0],
        to_terms=_to_terms(space, places) / scales,
        origin=origin,
        start=least_squares_theta - origin,
    )


def _to_terms(space: Space, places: list[int]) -> Array:
    """From the coefficients of the space's working columns to those of the terms."""
    size = len(places)
    if all(space.working.columns[j] is space.first.columns[j] for j in places):
        return np.eye(size)
    from_working = solve_upper(space.to_working[places, :size], np.eye(size))
    return solve_upper(space.coordinates[:size, places], from_working)
