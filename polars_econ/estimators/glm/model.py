"""A fitted GLM's scores, predictions and tests."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polars_econ.absorb.design import Design
from polars_econ.absorb.projection import project
from polars_econ.aggregate.families import combination
from polars_econ.covariance.effect_errors import EffectEquations
from polars_econ.covariance.kinds import Vcov
from polars_econ.covariance.scores import Scores
from polars_econ.errors import EconError
from polars_econ.estimators.estimate import INDEX, DesignModel, Estimate, Predictor
from polars_econ.estimators.glm.irls import Converged
from polars_econ.estimators.likelihood.base import Row
from polars_econ.estimators.likelihood.information_matrix import information_matrix, require_testable
from polars_econ.estimators.linear.prediction import fitted_effects, known_rows
from polars_econ.estimators.mean_function import LinearIndex, MeanFunction
from polars_econ.expr.tree import ZERO, Expr, is_finite
from polars_econ.formula.language import Formula
from polars_econ.numerics.inference import Test
from polars_econ.numerics.orthogonal import solve_upper
from polars_econ.sample.sample import Sample

_EXACT_FIT = 1e-26  # Pearson's χ², as a share of what outcomes of zero would give
_RESOLUTION = 1e-10  # of a column's length: the information-matrix test drops columns that add less


@dataclass(frozen=True, eq=False)
class GlmModel(DesignModel):
    sample: Sample
    design: Design
    fit: Converged
    #: False on rows whose index the regressors send to infinity.
    is_bounded: Expr
    #: Of the terms and the effects together.
    rank: int

    @cached_property
    def dispersion(self) -> float:
        """Pearson's χ²/(N − K), or 1 in a family that fixes it."""
        sample = self.sample
        problem = self.fit.problem
        if not problem.family.has_dispersion:
            return 1.0
        squares = [problem.family.pearson(y, self.fit.index) for y in (problem.outcome, ZERO)]
        chi_square, of_zeros = sample.sums(*(sample.weight * square for square in squares))
        if chi_square <= _EXACT_FIT * of_zeros:
            raise EconError("The terms fit the outcome exactly, so the dispersion is zero. Check the outcome.")
        return float(chi_square / (sample.nobs - self.rank))

    def scores(self) -> Scores:
        space = self.fit.space
        influence = self.fit.influence
        dispersion = self.dispersion
        size = len(self.fit.places)
        row_score = self.sample.precision * self.fit.working.score * (1 / dispersion)
        to_basis = space.to_working[:size, :size].T
        return Scores(
            self.sample,
            columns=[row_score * column for column in space.working.demeaned()[:size]],
            bread=dispersion * influence @ to_basis,
            classical=np.sqrt(dispersion) * influence,
            is_likelihood=True,
            to_terms=solve_upper(influence, np.eye(size)).T @ to_basis,
        )

    def with_vcov(self, estimate: Estimate, kind: Vcov) -> Estimate:
        require_covariance(kind, self.design.formula)
        return super().with_vcov(estimate, kind)

    def predictor(self) -> Predictor:
        sample = self.sample
        problem = self.fit.problem
        columns = tuple(column.expr for column in self.fit.columns)
        index = combination(columns, self.fit.coef) + problem.offset
        effects = None
        if sample.effects:
            effects = project(sample.table, [self.fit.index - index], sample.weight, sample.effects)
        return Predictor(
            index=index,
            gradient=columns,
            outcome=problem.outcome,
            response=problem.family.mean(Row(problem.outcome, [INDEX])),
            effects=fitted_effects(effects, np.ones(1)) if effects else (),
            known=known_rows(self.design) & self.is_bounded & is_finite(problem.offset),
            columns=self.design.coding.exogenous,
            panel=sample.timeline.settled_index,
        )

    def mean_function(self, estimate: Estimate) -> MeanFunction:
        fit = self.fit
        offset = fit.problem.offset
        terms = combination([column.expr for column in fit.columns], fit.coef)
        effects = fit.index - terms - offset if self.sample.effects else ZERO
        mean = fit.problem.family.mean(Row(fit.problem.outcome, [INDEX]))
        index = LinearIndex(INDEX, fit.columns, fit.coef, offset, effects)
        return MeanFunction(self.design, [index], {None: mean}, estimate.covariance)

    def effect_equations(self) -> EffectEquations:
        row = self.fit.working
        columns = tuple(column.expr for column in self.fit.columns)
        return EffectEquations(columns, score=row.score, curvature=row.weight, dispersion=self.dispersion)

    def information_matrix(self, estimate: Estimate) -> Test:
        if self.fit.problem.family.has_dispersion:
            raise EconError("information_matrix() needs the whole density, and glm() estimates the dispersion apart.")
        size = len(self.fit.places)
        require_testable(self.sample, size, estimate.errors.kind)
        row = self.fit.working
        basis = self.fit.space.basis()[:size]
        gap = row.score * row.score - row.weight
        gaps = [gap * a * b for j, a in enumerate(basis) for b in basis[j:]]
        return information_matrix(self.sample, [row.score * column for column in basis], gaps, _RESOLUTION)


def require_covariance(kind: Vcov, formula: Formula) -> None:
    if kind.corrects_leverage:
        raise EconError("HC2, HC3, CR2 and CR3 are for least squares. Use vcov='HC1' or cluster= here.")
    if kind.is_outer_product and formula.effects:
        raise EconError("vcov='opg' needs the scores of every absorbed level. Use 'iid', 'HC1' or cluster=.")
