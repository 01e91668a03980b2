"""GMM for a linear model with instruments: one step with a given weight, or efficient steps from 2SLS."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from polars_econ.covariance.absorbed import counted, nested_rank
from polars_econ.covariance.effect_errors import EffectEquations
from polars_econ.covariance.kinds import Vcov
from polars_econ.covariance.scores import Scores, Ways
from polars_econ.errors import EconError, listing
from polars_econ.estimators.estimate import Estimate
from polars_econ.estimators.gmm.given_weight import read_weight
from polars_econ.estimators.gmm.steps import LinearStep, Step, inverse_root
from polars_econ.estimators.iv.k_class import KClassModel, two_stage_model
from polars_econ.estimators.iv.model import VALID_INSTRUMENTS, InstrumentConditions, InstrumentedModel
from polars_econ.expr.tree import Array
from polars_econ.numerics.inference import Test
from polars_econ.numerics.matrices import independent_columns


@dataclass(frozen=True, eq=False)
class GmmModel(InstrumentedModel):
    #: None where no weight can matter: the model is exactly identified, or fits exactly.
    step: Step | None = field(kw_only=True)
    #: For iterated GMM: the efficient steps taken.
    iterations: int = field(kw_only=True, default=0)

    @property
    def weight_root(self) -> Array | None:
        """For the moments of the orthonormal instruments."""
        return None if self.step is None else self.step.root

    @property
    def explained(self) -> Array:
        """Z·W·Z′X, whose product with the residual is the score."""
        explained = super().explained
        if (root := self.weight_root) is not None:
            count = self.form.moment_count
            explained[:count] = root.T @ root @ explained[:count]
        return explained

    @property
    def method_stats(self) -> dict[str, Any]:
        stats: dict[str, Any] = {}
        if self.step is not None:
            stats["hansen_j"] = self.step.objective
        if self.iterations:
            stats["iterations"] = self.iterations
        return stats

    def scores(self) -> Scores:
        """GMM's factors count no terms, but only absorbed levels that are too many to ignore."""
        classical = math.sqrt(self.large_sample_variance) * self.influence
        return replace(super().scores().large_sample(), classical=classical, rank=1 + self._counted_levels)

    def effect_equations(self) -> EffectEquations:
        return super().effect_equations()._replace(dispersion=self.large_sample_variance)

    @property
    def _counted_levels(self) -> int:
        return counted(self.space.first.rank, self.sample.nobs)

    def _cluster_rank(self, clusters: Ways) -> int:
        levels = self._counted_levels
        if not levels:
            return 1
        return 1 + counted(levels - nested_rank(self.sample, levels, clusters), self.sample.nobs)

    def estimate(self, kind: Vcov, method: str) -> Estimate:
        """Beside many absorbed levels HC0 is not consistent, in the fit or in any of its tests, so it becomes HC1."""
        return super().estimate(kind.beside_many_levels() if self._counted_levels else kind, method)

    def sargan(self, estimate: Estimate) -> Test:
        return two_stage_model(self.form).sargan(estimate)

    def hansen_j(self, estimate: Estimate) -> Test:
        self._require_overidentified()
        assert self.step is not None
        return self.step.hansen_j(VALID_INSTRUMENTS)


@dataclass(frozen=True, eq=False)
class OneStepModel(GmmModel):
    """The user's weight need not be efficient, so its criterion is no J."""

    @property
    def method_stats(self) -> dict[str, Any]:
        return {}

    def hansen_j(self, estimate: Estimate) -> Test:
        return two_stage_model(self.form).hansen_j(estimate)


def one_step_gmm(two_stage: KClassModel, weight: object) -> OneStepModel:
    """`weight` is for the moments of the instruments as given, which are the orthonormal ones times `coordinates`."""
    form = two_stage.form
    count = form.moment_count
    given = read_weight(weight, count, each=f"instrument: {listing(form.instrument_names)}")
    coordinates = form.space.coordinates[:count, [*form.exogenous, *form.instruments]]
    root = given @ coordinates.T
    zx = two_stage.regressors[:count]
    terms = len(two_stage.coef)
    is_singular = len(inverse_root(given.T @ given)) < count
    if is_singular and len(independent_columns(root @ zx)) < terms:
        raise EconError(f"weight= is singular, and the moments that it keeps do not identify the {terms} terms.")
    if not two_stage.surplus or not two_stage.ssr:
        return OneStepModel(**two_stage.fields_after(np.zeros(terms), two_stage.influence), step=None)
    step = LinearStep(root, zx=zx, zy=two_stage.residual[:count], kept=tuple(range(terms)))
    return OneStepModel(**two_stage.fields_after(step.coef, influence_of(two_stage, step.bread)), step=step)


def linear_gmm(two_stage: KClassModel, kind: Vcov, *, iterate: bool) -> GmmModel:
    conditions = InstrumentConditions(two_stage, kind)
    if not two_stage.surplus or not two_stage.ssr:
        unchanged = two_stage.fields_after(conditions.start, two_stage.influence)
        return GmmModel(**unchanged, step=None, iterations=1 if iterate else 0)
    iterations = 0
    if iterate:
        step, iterations = conditions.iterate(conditions.start)
    else:
        step = conditions.efficient_step(conditions.start)
    influence = influence_of(two_stage, step.bread)
    return GmmModel(**two_stage.fields_after(step.coef, influence), step=step, iterations=iterations)


def influence_of(model: InstrumentedModel, bread: Array) -> Array:
    """A bread for the moments, as a matrix over the whole space: nothing outside the instruments moves the estimate."""
    influence = np.zeros(model.influence.shape)
    influence[:, : model.form.moment_count] = bread
    return influence
