"""Instrumental variables: two-stage least squares, LIML and linear GMM."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from polars_econ.absorb.design import prepare_linear
from polars_econ.covariance.absorbed import absorbed_factor, counted, nested_rank
from polars_econ.covariance.compute import covariance, covariances
from polars_econ.covariance.kinds import Vcov
from polars_econ.covariance.scores import Scores, Ways
from polars_econ.errors import EconError
from polars_econ.estimators.estimate import Estimate
from polars_econ.estimators.iv.first_stage import ReducedForm, reduced_form
from polars_econ.estimators.linear.least_squares import LinearModel, summarise
from polars_econ.expr.tree import Array
from polars_econ.formula.language import Formula
from polars_econ.numerics.inference import Test, chi2_test
from polars_econ.numerics.matrices import left_inverse, orthonormal, whitener
from polars_econ.plan.tables import Source
from polars_econ.sample.selection import Options

_MAX_ITERATIONS = 500
_SETTLED = 1e-9  # of a standard error
_VALID = "every instrument is uncorrelated with the error"


@dataclass(frozen=True, eq=False)
class TwoStageModel(LinearModel):
    form: ReducedForm = field(kw_only=True)

    def scores(self) -> Scores:
        scores = super().scores()
        assert scores.regression
        return scores.with_regression(scores.regression._replace(instruments=self.form.size))

    @property
    def own_stats(self) -> dict[str, Any]:
        return {}

    def estimate(self, kind: Vcov, method: str) -> Estimate:
        """The fit's covariance and its first stages' come from the same scan."""
        errors, *stages = covariances(kind, [self.scores(), *self.form.stage_scores()])
        found, (stats, notes) = summarise(self, kind, method, errors), self.form.strength(stages)
        return replace(found, stats={**found.stats, **self.own_stats, **stats}, instrument_notes=notes)

    def with_vcov(self, estimate: Estimate, kind: Vcov) -> Estimate:
        if self.restrictions:
            return super().with_vcov(estimate, kind)
        return replace(self.estimate(kind, estimate.method), formula=estimate.formula, collinear=estimate.collinear)

    def restrict(self, estimate: Estimate, matrix: Array, target: Array, text: str) -> Estimate:
        if type(self) is not TwoStageModel:
            raise EconError(f"restrict() is for least squares and 2SLS, and this fit is {estimate.method}. Use wald().")
        return super().restrict(estimate, matrix, target, text)

    def _testable(self, test: str) -> ReducedForm:
        if self.restrictions:
            raise EconError(f"{test}() does not take restrictions into account. Run it on the unrestricted fit.")
        if not self.ssr:
            raise EconError(f"The fit is exact, so {test}() has no residuals to work on.")
        return self.form

    def first_stages(self, estimate: Estimate) -> dict[str, Estimate]:
        return self.form.first_stages(estimate.errors.kind)

    def weak_iv(self, estimate: Estimate) -> dict[str, Test]:
        return self.form.weak_iv(estimate.errors.kind)

    def wu_hausman(self, estimate: Estimate) -> Test:
        return self._testable("wu_hausman").wu_hausman(estimate.errors.kind)

    def anderson_rubin(self, estimate: Estimate, value: Any, level: float) -> Test:
        return self._testable("anderson_rubin").anderson_rubin(estimate, value, level)

    def sargan(self, estimate: Estimate) -> Test:
        df, moments = self._overidentified(), self.residual[: self.form.size]
        return chi2_test("Sargan test", moments @ moments / self._large_sample_variance, df, _VALID)

    def hansen_j(self, estimate: Estimate) -> Test:
        """J is χ² only at an efficient estimate, so it is taken at the two-step one."""
        self._overidentified()
        return _reweighted(two_stage_model(self._testable("hansen_j")), estimate.errors.kind).hansen_j(estimate)

    @property
    def _large_sample_variance(self) -> float:
        """SSR/N, but absorbed levels can grow with N and so always count."""
        return self.ssr / (self.sample.nobs - self.space.first.rank)

    def _overidentified(self) -> int:
        df = self.form.size - (self.rank - self.space.first.rank)
        if not df:
            raise EconError(
                "The model is exactly identified, so there is no over-identifying restriction to test. That needs more "
                "excluded instruments than endogenous terms."
            )
        if not self.ssr:
            raise EconError("The fit is exact, so there is no residual to test.")
        return df

    def moment_covariance(self, kind: Vcov) -> Array:
        """The covariance of Σ w·e·z for z the orthonormal instruments, with no factor but that for absorbed levels."""
        size = self.form.size
        if kind.is_iid:
            return self._large_sample_variance * np.eye(size)
        moments = LinearModel.scores(replace(self, influence=np.eye(size, len(self.residual))))
        return covariance(kind.unadjusted(), moments).matrix * absorbed_factor(kind, self.sample, self.space.first.rank)

    def moved(self, influence: Array, change: Array) -> dict[str, Any]:
        """The fields of a model whose coefficients differ from these by `change`."""
        moved = {"coef": self.coef + change, "residual": self.residual - self.regressors @ change}
        return {"design": self.design, "space": self.space, "places": self.places, "form": self.form,
                "influence": influence, **moved}  # fmt: skip


@dataclass(frozen=True, eq=False)
class LimlModel(TwoStageModel):
    kappa: float = field(kw_only=True)
    #: R·R′ = (X′(I − κM)X)⁻¹.
    root: Array = field(kw_only=True)

    @property
    def own_stats(self) -> dict[str, Any]:
        return {"kappa": self.kappa}

    def scores(self) -> Scores:
        return replace(super().scores().with_regression(None), classical=math.sqrt(self.variance) * self.root)


@dataclass(frozen=True, eq=False)
class GmmModel(TwoStageModel):
    #: W′W is the weight of the moments. It is None where they are exactly as many as the terms.
    weight_root: Array | None = field(kw_only=True)
    iterations: int = field(kw_only=True, default=0)

    @property
    def explained(self) -> Array:
        explained, root = super().explained, self.weight_root
        if root is not None:
            explained[: len(root)] = root.T @ root @ explained[: len(root)]
        return explained

    @property
    def own_stats(self) -> dict[str, Any]:
        stats: dict[str, Any] = {} if self.weight_root is None else {"hansen_j": self._objective}
        return stats | ({"iterations": self.iterations} if self.iterations else {})

    @property
    def _objective(self) -> float:
        assert self.weight_root is not None
        return float(np.square(self.weight_root @ self.residual[: self.form.size]).sum())

    def scores(self) -> Scores:
        classical = math.sqrt(self._large_sample_variance) * self.influence
        return replace(super().scores().large_sample(), classical=classical, rank=1 + self._counted_levels)

    @property
    def _counted_levels(self) -> int:
        return counted(self.space.first.rank, self.sample.nobs)

    def _cluster_rank(self, clusters: Ways) -> int:
        if not (levels := self._counted_levels):
            return 1
        return 1 + counted(levels - nested_rank(self.sample, levels, clusters), self.sample.nobs)

    def estimate(self, kind: Vcov, method: str) -> Estimate:
        """Beside many absorbed levels HC0 is not consistent, in the fit or in any of its tests, so it becomes HC1."""
        return super().estimate(kind.beside_many_levels() if self._counted_levels else kind, method)

    def sargan(self, estimate: Estimate) -> Test:
        return two_stage_model(self.form).sargan(estimate)

    def hansen_j(self, estimate: Estimate) -> Test:
        df = self._overidentified()
        return chi2_test("Hansen's J test", self._objective, df, _VALID)


def two_stage_model(form: ReducedForm) -> TwoStageModel:
    places, coordinates = (*form.exogenous, *form.endogenous), form.space.coordinates
    regressors, outcome = coordinates[:, list(places)], coordinates[:, -1]
    influence = np.zeros(regressors.T.shape)
    influence[:, : form.size] = left_inverse(regressors[: form.size])
    coef = influence @ outcome
    residual = outcome - regressors @ coef
    residual[: len(form.exogenous) if len(places) < form.size else form.size] = 0  # as it is, but for rounding
    if not form.space.independent[-1] and np.linalg.norm(residual) < 1e-12 * np.linalg.norm(outcome):
        residual[:] = 0
    return TwoStageModel(form.design, form.space, places, influence, coef, residual, form=form)


def _liml(start: TwoStageModel) -> LimlModel:
    """κ = 1/(1 − r²), for r the instruments' least canonical correlation with the outcome and endogenous terms."""
    form, size = start.form, start.form.size
    variates = orthonormal(np.column_stack([form.treatments, start.residual])[len(form.exogenous) :])
    least = 0.0
    if start.ssr and len(form.instruments) > len(form.endogenous):
        least = np.linalg.svd(variates[: len(form.instruments)], compute_uv=False)[-1] ** 2
    excess = least / max(1 - least, 1e-300)
    unexplained = start.regressors[size:] @ start.influence
    values, vectors = np.linalg.eigh(np.eye(len(start.residual)) - excess * unexplained.T @ unexplained)
    if least > 1 - 1e-12 or values[0] < 1e-12:
        raise EconError("LIML has no finite estimate here: X′(I − κM)X is singular. Use method='2sls'.")
    root = start.influence @ (vectors / np.sqrt(values))
    influence = start.influence @ (vectors / values) @ vectors.T
    influence[:, size:] = 0
    change = -excess * influence @ unexplained.T @ start.residual[size:]
    return LimlModel(**start.moved(influence, change), kappa=float(1 + excess), root=root)


def _reweighted(start: TwoStageModel, kind: Vcov) -> GmmModel:
    """One GMM step, with the weight that is efficient at `start`."""
    size = start.form.size
    if size == len(start.places) or not start.ssr:
        return GmmModel(**start.moved(start.influence, np.zeros(len(start.coef))), weight_root=None)
    root = whitener(start.moment_covariance(kind))
    if len(root) < size:
        raise EconError(
            f"GMM has no efficient weight: the covariance of the {size} moments has rank {len(root)}. There are fewer "
            "clusters or periods than instruments and terms, or a dummy picks out one row or cluster. Use fewer "
            "instruments, absorb such dummies, or use method='2sls'."
        )
    influence = np.zeros(start.influence.shape)
    influence[:, :size] = left_inverse(root @ start.regressors[:size]) @ root
    return GmmModel(**start.moved(influence, influence @ start.residual), weight_root=root)


def _iterated(start: TwoStageModel, kind: Vcov) -> GmmModel:
    for iteration in range(1, _MAX_ITERATIONS + 1):
        model = _reweighted(start, kind)
        root = model.weight_root
        if root is None or np.linalg.norm(root @ (model.residual - start.residual)[: len(root)]) < _SETTLED:
            return replace(model, iterations=iteration)
        start = model
    raise EconError(
        f"Iterated GMM did not settle in {_MAX_ITERATIONS} steps, a sign of weak or invalid instruments. "
        "Use method='gmm', which stops at two."
    )


def two_stage(source: Source, formula: Formula, options: Options, kind: Vcov) -> Estimate:
    return linear_iv(source, formula, options, kind, "2sls")


def linear_iv(source: Source, formula: Formula, options: Options, kind: Vcov, method: str) -> Estimate:
    if method != "2sls" and kind.corrects_leverage:
        raise EconError("HC2, HC3, CR2 and CR3 are for least squares and 2SLS. Use vcov='HC1' or cluster= here.")
    model = two_stage_model(reduced_form(*prepare_linear(source, formula, options)))
    if method == "liml":
        return _liml(model).estimate(kind, "LIML")
    if method == "gmm":
        return _reweighted(model, kind).estimate(kind, "Two-step GMM")
    if method == "iterated":
        return _iterated(model, kind).estimate(kind, "Iterated GMM")
    return model.estimate(kind, "2SLS")
