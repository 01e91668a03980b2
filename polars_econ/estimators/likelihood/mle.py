"""Maximum likelihood, and any estimator that maximises a sum over rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

from polars_econ.covariance.kinds import Vcov
from polars_econ.covariance.scores import Scores
from polars_econ.errors import EconError
from polars_econ.estimators.estimate import Estimate, Model, weighting_of
from polars_econ.estimators.likelihood.information_matrix import information_matrix_at, require_testable
from polars_econ.estimators.likelihood.jumps import jump_notes
from polars_econ.estimators.likelihood.maximum import Maximum, maximise_sum
from polars_econ.estimators.likelihood.statistics import information_criteria, misweighted_notes, require_rows
from polars_econ.numerics.inference import Test
from polars_econ.plan.tables import Source
from polars_econ.sample.options import Options
from polars_econ.sample.parametric import Parametric
from polars_econ.sample.sample import Sample


@dataclass(frozen=True, eq=False)
class LikelihoodModel(Model):
    sample: Sample
    maximum: Maximum

    def scores(self) -> Scores:
        return self.maximum.scores()

    def with_vcov(self, estimate: Estimate, kind: Vcov) -> Estimate:
        return replace(estimate, covariance=self.maximum.covariance(kind))

    def information_matrix(self, estimate: Estimate) -> Test:
        require_testable(self.sample, self.maximum.optimum.directions.shape[1], estimate.errors.kind)
        return information_matrix_at(self.maximum)


def mle(source: Source, model: Parametric, options: Options, kind: Vcov) -> Estimate:
    if model.outputs != 1:
        raise EconError(f"mle() takes one log density, and got {model.outputs} expressions. Add them up.")
    sample = model.sample(source, options)
    names = model.function.names
    require_rows(sample, len(names))
    maximum = maximise_sum(sample, model.function, model.start, model.bounds)
    fitted = LikelihoodModel(sample, maximum)
    criteria = information_criteria(maximum.value, len(names), sample.nobs)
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
        stats=criteria | {"iterations": maximum.optimum.evaluations},
        dropped=sample.dropped,
        get_model=lambda: fitted,
        weighting=weighting_of(sample),
        notes=notes,
    )
