"""Maximum likelihood, and any estimator that maximises a sum over rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

from polars_econ.covariance.kinds import Vcov
from polars_econ.covariance.scores import Scores
from polars_econ.errors import EconError
from polars_econ.estimators.estimate import Estimate, Model, weighting_of
from polars_econ.estimators.likelihood.information_matrix import information_matrix, require_testable
from polars_econ.estimators.likelihood.jumps import jump_notes
from polars_econ.estimators.likelihood.objective import (
    Maximum,
    information_criteria,
    maximise_sum,
    misweighted_notes,
    require_rows,
)
from polars_econ.expr.tree import ONE
from polars_econ.numerics.inference import Test
from polars_econ.plan.tables import Source
from polars_econ.sample.parametric import Parametric
from polars_econ.sample.selection import Options, Sample


@dataclass(frozen=True, eq=False)
class LikelihoodModel(Model):
    sample: Sample
    maximum: Maximum

    def scores(self) -> Scores:
        return self.maximum.scores()

    def with_vcov(self, estimate: Estimate, kind: Vcov) -> Estimate:
        return replace(estimate, covariance=self.maximum.covariance(kind))

    def information_matrix(self, estimate: Estimate) -> Test:
        at = self.maximum.expansion()
        (scores,) = at.slopes
        require_testable(self.sample, len(scores), estimate.errors.kind)
        products = (a * b for j, a in enumerate(scores) for b in scores[j:])
        gaps = [second + product for second, product in zip(at.curvature([ONE]), products, strict=True)]
        return information_matrix(self.sample, scores, gaps, 100 * self.maximum.function.resolution)


def mle(source: Source, model: Parametric, options: Options, kind: Vcov) -> Estimate:
    if model.outputs != 1:
        raise EconError(f"mle() takes one log density, and got {model.outputs} expressions. Add them up.")
    sample, names = model.sample(source, options), model.function.names
    require_rows(sample, len(names))
    fitted = LikelihoodModel(sample, maximise_sum(sample, model.function, model.start, model.bounds))
    maximum = fitted.maximum
    errors = maximum.covariance(kind)
    notes = (
        *misweighted_notes(kind, maximum.scores()),
        *maximum.optimum.bound_notes(),
        *jump_notes(sample, model.function, maximum.optimum, errors.root, is_objective=True),
    )
    return Estimate(
        method="Maximum likelihood",
        formula=model.text,
        outcome="",
        terms=names,
        coef=maximum.coef,
        covariance=errors,
        nobs=sample.nobs,
        df_resid=sample.nobs - len(names),
        stats=information_criteria(maximum.value, len(names), sample.nobs)
        | {"iterations": maximum.optimum.evaluations},
        dropped=sample.dropped,
        get_model=lambda: fitted,
        weighting=weighting_of(sample),
        notes=notes,
    )
