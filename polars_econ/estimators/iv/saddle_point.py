"""A linear model with instruments by continuous updating or generalised empirical likelihood.

These have no closed form, so the model's moments are handed to the search that `gmm()` uses.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from polars_econ.absorb.design import prepare_linear
from polars_econ.covariance.absorbed import absorbed_factor
from polars_econ.covariance.kinds import Vcov
from polars_econ.estimators.estimate import Estimate, Predictor
from polars_econ.estimators.gmm.moments import Moments
from polars_econ.estimators.gmm.solution import METHODS, TILTED, MomentSolution
from polars_econ.estimators.gmm.solve import require_sandwich, solve
from polars_econ.estimators.iv.k_class import KClassModel, two_stage_model
from polars_econ.estimators.iv.linear_gmm import GmmModel, influence_of
from polars_econ.estimators.iv.reduced_form import reduced_form
from polars_econ.expr.row_functions import Symbolic
from polars_econ.expr.tree import Array, dot, param
from polars_econ.formula.language import Formula
from polars_econ.numerics.inference import Test, chi2_test
from polars_econ.numerics.orthogonal import solve_upper
from polars_econ.plan.tables import Source
from polars_econ.sample.options import Options


@dataclass(frozen=True, eq=False)
class SaddlePointModel(GmmModel):
    """The moments are those of demeaned columns, which know nothing of the absorbed levels: the tests add those."""

    solution: MomentSolution = field(kw_only=True)

    @property
    def weight_root(self) -> Array | None:
        """The search's instruments have mean square 1, and so are √N times the orthonormal ones."""
        return None if self.step is None else self.step.root * math.sqrt(self.sample.nobs)

    @property
    def method_stats(self) -> dict[str, Any]:
        stats = self.solution.stats
        if "hansen_j" in stats:
            stats["hansen_j"] /= self._absorbed_factor(self.solution.kind)
        return stats

    def with_vcov(self, estimate: Estimate, kind: Vcov) -> Estimate:
        require_sandwich(kind)
        return super().with_vcov(estimate, kind)

    def predictor(self) -> Predictor:
        extras = {"probability": self.solution.probability()} if self.solution.method in TILTED else {}
        return replace(super().predictor(), extras=extras)

    def hansen_j(self, estimate: Estimate) -> Test:
        vcov = estimate.errors.kind
        return self._counting_levels(self.solution.hansen_j(vcov), vcov)

    def overidentification(self, estimate: Estimate, kind: str) -> Test:
        vcov = estimate.errors.kind
        return self._counting_levels(self.solution.overidentification(kind, vcov), vcov)

    def _absorbed_factor(self, kind: Vcov) -> float:
        return absorbed_factor(kind, self.sample, self.space.first.rank)

    def _counting_levels(self, test: Test, kind: Vcov) -> Test:
        statistic = test.statistic / self._absorbed_factor(kind)
        return chi2_test(test.name, statistic, self.solution.step.surplus, test.null)


def moment_iv(
    source: Source, formula: Formula, options: Options, kind: Vcov, method: str, power: float | None = None
) -> Estimate:
    """The search is over the distance from 2SLS along orthonormal regressors, so that it is well conditioned."""
    require_sandwich(kind)
    two_stage = two_stage_model(reduced_form(*prepare_linear(source, formula, options)))
    directions, triangle = np.linalg.qr(two_stage.regressors)
    solution = solve(_moments_along(two_stage, directions), method, kind, start=np.zeros(len(triangle)), power=power)

    step = solution.step
    to_terms = solve_upper(triangle, np.eye(len(triangle)))
    influence = influence_of(two_stage, to_terms @ step.bread * math.sqrt(two_stage.sample.nobs))
    fields = two_stage.fields_after(to_terms @ step.coef, influence)
    model = SaddlePointModel(**fields, step=step if step.surplus else None, solution=solution)
    return model.estimate(kind, METHODS[method])


def _moments_along(two_stage: KClassModel, directions: Array) -> Moments:
    """Each instrument times the 2SLS residual, less a shift along each direction."""
    space = two_stage.space
    sample = two_stage.sample
    regressors = [space.expr(direction) for direction in directions.T]
    units = np.eye(two_stage.form.moment_count, len(two_stage.residual))
    instruments = [space.expr(math.sqrt(sample.nobs) * unit) for unit in units]
    if sample.effects:  # so that the many scans do not each look the effects up
        sample = sample.staged(two_stage.error, *regressors, *instruments)
    shifts = [param(column.name) for column in two_stage.columns]
    residual = Symbolic([two_stage.error - dot(regressors, shifts)], shifts)
    return Moments(sample, residual, instruments, outputs=1)
