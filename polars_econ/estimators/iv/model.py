"""What every linear fit with instruments shares: its first stages, its tests and its moment conditions."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from polars_econ.covariance.absorbed import absorbed_factor
from polars_econ.covariance.compute import covariance, covariances
from polars_econ.covariance.kinds import Vcov
from polars_econ.errors import EconError
from polars_econ.estimators.estimate import Estimate
from polars_econ.estimators.gmm.steps import Conditions, LinearStep, require_overidentified
from polars_econ.estimators.iv.anderson_rubin import anderson_rubin
from polars_econ.estimators.iv.first_stage import FirstStages, first_stage_fits
from polars_econ.estimators.iv.reduced_form import ReducedForm
from polars_econ.estimators.iv.wu_hausman import wu_hausman
from polars_econ.estimators.linear.least_squares import LinearModel, summarise
from polars_econ.expr.tree import Array
from polars_econ.numerics.inference import Test

VALID_INSTRUMENTS = "every instrument is uncorrelated with the error"


@dataclass(frozen=True, eq=False)
class InstrumentedModel(LinearModel):
    form: ReducedForm = field(kw_only=True)

    @property
    def method_stats(self) -> dict[str, Any]:
        """The statistics that only this method has."""
        return {}

    @property
    def large_sample_variance(self) -> float:
        """SSR/N, but absorbed levels can grow with N and so always count."""
        return self.ssr / (self.sample.nobs - self.space.first.rank)

    def fields_after(self, change: Array, influence: Array) -> dict[str, Any]:
        """The fields of another method's model, whose coefficients differ from these by `change`."""
        return {
            "design": self.design,
            "space": self.space,
            "places": self.places,
            "form": self.form,
            "influence": influence,
            "coef": self.coef + change,
            "residual": self.residual - self.regressors @ change,
        }

    def estimate(self, kind: Vcov, method: str) -> Estimate:
        """The fit's covariance and its first stages' come from the same scan."""
        scores = self.scores()
        stages = FirstStages(self.form)
        errors, *stage_errors = covariances(kind, [scores, *stages.scores()])
        estimate = summarise(self, kind, method, errors)
        strength = stages.strength(stage_errors)
        stats = {**estimate.stats, **self.method_stats, **strength.stats}
        return replace(estimate, stats=stats, instruments=self.form.instrument_names, instrument_notes=strength.notes)

    def with_vcov(self, estimate: Estimate, kind: Vcov) -> Estimate:
        if self.restrictions:
            return super().with_vcov(estimate, kind)
        return replace(self.estimate(kind, estimate.method), formula=estimate.formula, collinear=estimate.collinear)

    def restrict(self, estimate: Estimate, matrix: Array, target: Array, text: str) -> Estimate:
        raise EconError(f"restrict() is for least squares and 2SLS, and this fit is {estimate.method}. Use wald().")

    def first_stages(self, estimate: Estimate) -> dict[str, Estimate]:
        return first_stage_fits(self.form, estimate.errors.kind)

    def weak_iv(self, estimate: Estimate) -> dict[str, Test]:
        return FirstStages(self.form).tests(estimate.errors.kind)

    def wu_hausman(self, estimate: Estimate) -> Test:
        self._require_testable("wu_hausman")
        return wu_hausman(self.form, estimate.errors.kind)

    def anderson_rubin(self, estimate: Estimate, value: Any, level: float) -> Test:
        self._require_testable("anderson_rubin")
        return anderson_rubin(self.form, estimate, value, level)

    def _require_testable(self, test: str) -> None:
        if self.restrictions:
            raise EconError(f"{test}() does not take restrictions into account. Run it on the unrestricted fit.")
        if not self.ssr:
            raise EconError(f"The fit is exact, so {test}() has no residuals to work on.")

    @property
    def surplus(self) -> int:
        """The number of over-identifying restrictions."""
        return self.form.moment_count - (self.rank - self.space.first.rank)

    def _require_overidentified(self) -> None:
        require_overidentified(self.surplus, "excluded instruments than endogenous terms")
        if not self.ssr:
            raise EconError("The fit is exact, so there is no residual to test.")


@dataclass(frozen=True, eq=False)
class InstrumentConditions(Conditions[LinearStep]):
    """Σ w·z·e = 0, for z the orthonormal instruments. The parameters are the distance from `origin`'s coefficients.

    The instruments are the space's first directions, so Z′X and Z′e are coordinates. Only the covariance takes a scan.
    """

    origin: InstrumentedModel
    kind: Vcov

    two_step_method = "gmm"

    @property
    def start(self) -> Array:
        return np.zeros(len(self.origin.coef))

    def minimise(self, root: Array, start: Array) -> LinearStep:
        origin = self.origin
        count = origin.form.moment_count
        return LinearStep(root, zx=origin.regressors[:count], zy=origin.residual[:count], kept=tuple(range(len(start))))

    def covariance(self, coef: Array) -> Array:
        """With no factor but that for absorbed levels."""
        origin = self.origin
        count = origin.form.moment_count
        # A linear model whose influence picks the instruments' directions has the moments for its coefficients.
        model = InstrumentedModel(**origin.fields_after(coef, influence=np.eye(count, len(origin.residual))))
        if self.kind.is_iid:
            return model.large_sample_variance * np.eye(count)
        matrix = covariance(self.kind.unadjusted(), model.scores()).matrix
        return matrix * absorbed_factor(self.kind, origin.sample, origin.space.first.rank)

    def singular_weight(self, rank: int) -> EconError:
        return EconError(
            f"GMM has no efficient weight: the covariance of the {self.origin.form.moment_count} moments has rank "
            f"{rank}. There are fewer clusters or periods than instruments and terms, or a dummy picks out one row or "
            "cluster. Use fewer instruments, absorb such dummies, or use method='2sls'."
        )
