"""Linear instrumental variables by continuous updating, empirical likelihood or exponential tilting."""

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
from polars_econ.estimators.gmm.solve import METHODS, TILTED, Solved, require_sandwich, solve
from polars_econ.estimators.iv.estimator import GmmModel, two_stage_model
from polars_econ.estimators.iv.first_stage import reduced_form
from polars_econ.expr.row_functions import Symbolic
from polars_econ.expr.tree import dot, param
from polars_econ.formula.language import Formula
from polars_econ.numerics.inference import Test, chi2_test
from polars_econ.numerics.orthogonal import solve_upper
from polars_econ.plan.tables import Source
from polars_econ.sample.selection import Options


@dataclass(frozen=True, eq=False)
class MomentIvModel(GmmModel):
    solved: Solved = field(kw_only=True)

    @property
    def own_stats(self) -> dict[str, Any]:
        stats = self.solved.stats
        if "hansen_j" in stats:
            stats["hansen_j"] /= self._absorbed_factor(self.solved.kind)
        return stats

    def _absorbed_factor(self, kind: Vcov) -> float:
        return absorbed_factor(kind, self.sample, self.space.first.rank)

    def _counting_levels(self, test: Test, kind: Vcov) -> Test:
        """The moments are those of demeaned columns, which know nothing of the levels that were absorbed."""
        assert isinstance(test.df, int | float)
        return chi2_test(test.name, test.statistic / self._absorbed_factor(kind), int(test.df), test.null)

    def with_vcov(self, estimate: Estimate, kind: Vcov) -> Estimate:
        require_sandwich(kind)
        return super().with_vcov(estimate, kind)

    def predictor(self) -> Predictor:
        extras = {"probability": self.solved.probability()} if self.solved.method in TILTED else {}
        return replace(super().predictor(), extras=extras)

    def hansen_j(self, estimate: Estimate) -> Test:
        return self._counting_levels(self.solved.hansen_j(estimate.errors.kind), estimate.errors.kind)

    def overidentification(self, estimate: Estimate, kind: str) -> Test:
        return self._counting_levels(self.solved.overidentification(kind, estimate.errors.kind), estimate.errors.kind)


def moment_iv(source: Source, formula: Formula, options: Options, kind: Vcov, method: str) -> Estimate:
    """The search is over the distance from 2SLS along orthonormal regressors, so that it is well conditioned."""
    require_sandwich(kind)
    start = two_stage_model(reduced_form(*prepare_linear(source, formula, options)))
    space, sample, size = start.space, start.sample, start.form.size
    directions, triangle = np.linalg.qr(start.regressors)
    regressors = [space.expr(direction) for direction in directions.T]
    instruments = [space.expr(math.sqrt(sample.nobs) * unit) for unit in np.eye(size, len(start.residual))]
    if sample.effects:
        sample = sample.staged(start.error, *regressors, *instruments)
    shifts = [param(column.name) for column in start.columns]
    moments = Moments(sample, Symbolic([start.error - dot(regressors, shifts)], shifts), instruments, outputs=1)
    solved = solve(moments, method, kind, np.zeros(len(shifts)))
    to_terms, influence = solve_upper(triangle, np.eye(len(shifts))), np.zeros(start.influence.shape)
    influence[:, :size] = to_terms @ solved.influence * math.sqrt(sample.nobs)
    fields = start.moved(influence, to_terms @ solved.optimum.coef)
    root = solved.root * math.sqrt(sample.nobs) if solved.surplus else None
    return MomentIvModel(**fields, weight_root=root, solved=solved).estimate(kind, METHODS[method])
