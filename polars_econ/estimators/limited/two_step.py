"""Heckman's two steps: a probit of the selection, then least squares with its inverse Mills ratio λ as a term.

Below, A is the second step's columns on the selected rows, b the coefficient of λ, and δ = λ(λ + z′γ) = −λ′.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from polars_econ.absorb.design import Design
from polars_econ.absorb.space import build_space
from polars_econ.aggregate.families import combination
from polars_econ.aggregate.products import gram
from polars_econ.aggregate.totals import cross, sums
from polars_econ.covariance.compute import covariance
from polars_econ.covariance.kinds import Vcov
from polars_econ.covariance.scores import Scores
from polars_econ.errors import EconError
from polars_econ.estimators.estimate import Estimate, Model, Predictor, weighting_of
from polars_econ.estimators.glm.probit import Probit
from polars_econ.estimators.likelihood.base import Equation
from polars_econ.estimators.likelihood.index_model import maximise_model
from polars_econ.estimators.likelihood.specification import require_distinct, specify
from polars_econ.estimators.likelihood.statistics import misweighted_notes, require_rows, warn_of_collinear
from polars_econ.estimators.limited.selected_sample import SELECTION_PREFIX, SelectedSample
from polars_econ.estimators.linear.prediction import linear_predictor
from polars_econ.estimators.mean_function import MeanFunction
from polars_econ.expr.special import inverse_mills, mills_gap
from polars_econ.expr.tree import ZERO, Array, where
from polars_econ.formula.coding import Column
from polars_econ.numerics.matrices import square_root
from polars_econ.numerics.orthogonal import solve_upper

MILLS = "mills"


class _Selection(Probit):
    name = "The selection's probit"
    separated = "are all selected, or all unselected"

    def equations(self, design: Design) -> list[Equation]:
        guess = self.side(design.outcome.expr)
        return [Equation(design.coding.exogenous, prefix=SELECTION_PREFIX, target=guess)]


class TwoStep(Model):
    """Making one runs both steps."""

    def __init__(self, rows: SelectedSample) -> None:
        self.rows = rows
        self.sample = rows.selection.sample
        self._selected = rows.outcome.sample

        self.probit = maximise_model(specify(_Selection(), rows.selection))
        self._z = [column.expr for column in self.probit.specification.indices[0].columns]
        self.selection_index = combination(self._z, self.probit.maximum.coef)
        mills = inverse_mills(self.selection_index)
        self._delta = mills * mills_gap(self.selection_index)

        candidates = [*rows.outcome.coding.exogenous, Column(MILLS, mills)]
        require_rows(self._selected, len(candidates))
        self._space = build_space(self._selected.table, [*candidates, rows.outcome.outcome], self._selected.weight)
        _require_identified(self._space.independent)
        places = np.flatnonzero(self._space.independent[:-1]).tolist()
        #: The terms of x′β, and those that were dropped.
        self.columns = [candidates[j] for j in places[:-1]]
        self.collinear = [column.name for j, column in enumerate(candidates) if j not in places]

        #: A is Q·R, for the space's orthonormal Q.
        self._triangle = self._space.coordinates[:-1, places]
        coef = solve_upper(self._triangle, self._space.coordinates[:-1, -1:])[:, 0]
        self.beta = coef[:-1]
        self.mills_coef = float(coef[-1])
        self.outcome_index = combination([column.expr for column in self.columns], self.beta)
        self._residual = rows.outcome.outcome.expr - self.outcome_index - self.mills_coef * mills

        weight = self._selected.weight
        total_weight, total_delta = sums(self._selected.table, [weight, weight * self._delta])
        ssr = self._space.coordinates[-1, -1] ** 2
        self.sigma = math.sqrt((ssr + self.mills_coef**2 * total_delta) / total_weight)
        self.rho = self.mills_coef / self.sigma

    def scores(self) -> Scores:
        """Of both steps' equations, Σ Q·e = 0 and the probit's, with their exact Jacobian."""
        first = self.probit.scores()
        assert first.classical is not None and first.to_terms is not None
        selected = self._selected
        size = len(self._triangle)
        basis = self._space.basis()[:size]
        inverse = solve_upper(self._triangle, np.eye(size))

        # γ moves the residual through λ, and moves λ as a column too. Only the first has a mean other than zero.
        slopes = [selected.weight * self._delta * column for column in self._z]
        products = cross(selected.table, [*basis, self._residual], slopes)
        through_residual = self.mills_coef * inverse @ products[:-1]
        through_column = -np.outer(inverse @ inverse[-1], products[-1])

        error = self.sample.precision * self._residual
        second = [where(self.rows.is_selected, column * error, 0.0) for column in basis]
        error_variance = 1.0 - min(self.rho**2, 1.0) * self._delta
        own_root = self.sigma * inverse @ square_root(gram(selected.table, basis, selected.weight * error_variance))
        return Scores(
            self.sample,
            columns=[*second, *first.columns],
            bread=_stacked(inverse, (through_residual + through_column) @ first.bread, first.bread),
            classical=_stacked(own_root, through_residual @ first.classical, first.classical),
            to_terms=_stacked(self._triangle.T, np.zeros((size, len(first.columns))), first.to_terms),
        )

    def predictor(self) -> Predictor:
        predictor = linear_predictor(self.rows.outcome, [column.name for column in self.columns], self.beta)
        other_terms = [ZERO] * (1 + len(self._z))
        return replace(predictor, gradient=(*predictor.gradient, *other_terms), columns=())

    def mean_function(self, estimate: Estimate) -> MeanFunction:
        of_beta = estimate.errors.mapped(lambda root: root[: len(self.beta)])
        return MeanFunction.linear(self.rows.outcome, self.columns, self.beta, of_beta)


def _stacked(second: Array, second_by_first: Array, first: Array) -> Array:
    """The matrix of both steps, of which the first does not depend on the second."""
    return np.block([[second, second_by_first], [np.zeros((len(first), second.shape[1])), first]])


def _require_identified(is_independent: Array) -> None:
    *_, is_mills_independent, is_outcome_independent = is_independent
    if not is_mills_independent:
        raise EconError(
            "The inverse Mills ratio is collinear with the outcome's terms, so selection cannot be told from their "
            "effects. Add to selection= a term that the outcome's formula lacks."
        )
    if not is_outcome_independent:
        raise EconError("The terms fit the selected outcomes exactly, so sigma is zero. Check the outcome.")


def two_step_estimate(model: TwoStep, kind: Vcov, notes: Sequence[str]) -> Estimate:
    sample = model.sample
    design = model.rows.outcome
    probit = model.probit.specification
    terms = (*(column.name for column in model.columns), MILLS, *probit.terms)
    require_distinct(terms)
    collinear = (*model.collinear, *probit.collinear)
    warn_of_collinear(collinear)
    scores = model.scores()
    return Estimate(
        method="Heckman selection (two steps)",
        formula=design.formula.text,
        outcome=design.outcome.name,
        weighting=weighting_of(sample),
        terms=terms,
        coef=np.concatenate([model.beta, [model.mills_coef], model.probit.maximum.coef]),
        covariance=covariance(kind, scores),
        collinear=collinear,
        base_terms=design.coding.base_terms,
        nobs=sample.nobs,
        df_resid=sample.nobs - len(terms),
        dropped=sample.dropped,
        stats={"sigma": model.sigma, "rho": model.rho},
        notes=(*notes, *misweighted_notes(kind, scores)),
        get_model=lambda: model,
    )
