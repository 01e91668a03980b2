"""Theil's k-class: β = (X′(I − κM)X)⁻¹X′(I − κM)y, where M takes residuals on the instruments.

Two-stage least squares is the member with κ = 1, and every other is found as a correction to it. A method is a rule
that chooses κ from the 2SLS fit, such as `liml_kappa`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from polars_econ.covariance.scores import Scores
from polars_econ.errors import EconError
from polars_econ.estimators.estimate import Estimate
from polars_econ.estimators.iv.model import VALID_INSTRUMENTS, InstrumentConditions, InstrumentedModel
from polars_econ.estimators.iv.reduced_form import ReducedForm
from polars_econ.estimators.linear import solutions
from polars_econ.estimators.linear.least_squares import LinearModel
from polars_econ.expr.tree import Array
from polars_econ.numerics.inference import Test, chi2_test
from polars_econ.numerics.matrices import orthonormal

_SINGULAR = 1e-12  # of X′PX, and of a squared correlation's distance from one


@dataclass(frozen=True, eq=False)
class KClassModel(InstrumentedModel):
    """The bread is (X′(I − κM)X)⁻¹, and the scores are e·PX."""

    kappa: float = field(kw_only=True, default=1.0)
    #: R with R·R′ the bread. 2SLS has none: its influence is one, and stays so under restrictions.
    bread_root: Array | None = field(kw_only=True, default=None)

    @property
    def is_two_stage(self) -> bool:
        """Only 2SLS is a projection, as restrictions and corrections for leverage require."""
        return self.bread_root is None

    @property
    def method_stats(self) -> dict[str, Any]:
        return {} if self.is_two_stage else {"kappa": self.kappa}

    def scores(self) -> Scores:
        scores = super().scores()
        if self.bread_root is not None:
            return replace(scores.with_regression(None), classical=math.sqrt(self.variance) * self.bread_root)
        assert scores.regression
        return scores.with_regression(scores.regression._replace(instruments=self.form.moment_count))

    def restrict(self, estimate: Estimate, matrix: Array, target: Array, text: str) -> Estimate:
        if self.is_two_stage:
            return LinearModel.restrict(self, estimate, matrix, target, text)
        return super().restrict(estimate, matrix, target, text)

    def sargan(self, estimate: Estimate) -> Test:
        """e′Pe/σ̂², for this fit's own residuals."""
        self._require_overidentified()
        moments = self.residual[: self.form.moment_count]
        return chi2_test("Sargan test", moments @ moments / self.large_sample_variance, self.surplus, VALID_INSTRUMENTS)

    def hansen_j(self, estimate: Estimate) -> Test:
        """J is χ² only at an efficient estimate, so it is taken at the two-step one."""
        self._require_overidentified()
        self._require_testable("hansen_j")
        conditions = InstrumentConditions(two_stage_model(self.form), estimate.errors.kind)
        return conditions.efficient_step(conditions.start).hansen_j(VALID_INSTRUMENTS)


def two_stage_model(form: ReducedForm) -> KClassModel:
    """κ = 1: least squares on the coordinates along the instruments."""
    places = (*form.exogenous, *form.endogenous)
    solution = solutions.two_stage(form.space, places, exogenous=len(form.exogenous), moments=form.moment_count)
    return KClassModel(form.design, form.space, places, *solution, form=form)


def k_class_model(two_stage: KClassModel, kappa: float, method: str) -> KClassModel:
    """With H the 2SLS influence and U = MX·H, the bread is H·(I − (κ − 1)·U′U)⁻¹·H′."""
    count = two_stage.form.moment_count
    excess = kappa - 1
    unexplained = two_stage.regressors[count:] @ two_stage.influence
    values, vectors = np.linalg.eigh(np.eye(len(two_stage.residual)) - excess * unexplained.T @ unexplained)
    if values[0] < _SINGULAR:
        raise _no_estimate(method)
    influence = two_stage.influence @ (vectors / values) @ vectors.T
    influence[:, count:] = 0
    change = -excess * influence @ unexplained.T @ two_stage.residual[count:]
    bread_root = two_stage.influence @ (vectors / np.sqrt(values))
    return KClassModel(**two_stage.fields_after(change, influence), kappa=kappa, bread_root=bread_root)


def liml_kappa(two_stage: KClassModel) -> float:
    """κ = 1/(1 − r²), for r the instruments' least canonical correlation with the outcome and endogenous terms."""
    form = two_stage.form
    if not two_stage.ssr or not two_stage.surplus:
        return 1.0
    variates = orthonormal(np.column_stack([form.treatments, two_stage.residual])[len(form.exogenous) :])
    correlations = np.linalg.svd(variates[: len(form.instruments)], compute_uv=False)
    unexplained = 1 - correlations[-1] ** 2
    if unexplained < _SINGULAR:
        raise _no_estimate("LIML")
    return float(1 / unexplained)


def fuller_kappa(two_stage: KClassModel, alpha: float) -> float:
    """LIML's κ less alpha over the first stage's degrees of freedom, which gives the estimate finite moments."""
    form = two_stage.form
    first_stage = form.on_instruments(form.treatments[:, 0])
    return liml_kappa(two_stage) - alpha / (two_stage.sample.nobs - first_stage.rank)


def _no_estimate(method: str) -> EconError:
    return EconError(
        f"{method} has no finite estimate here: X′(I − κM)X is singular or indefinite. Use method='2sls', or a "
        "smaller κ."
    )
