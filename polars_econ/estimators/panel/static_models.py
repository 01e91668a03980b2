"""Fitted static panels: their statistics, covariances, predictions and tests."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from polars_econ.absorb.design import Design
from polars_econ.aggregate.families import combination
from polars_econ.aggregate.totals import totals
from polars_econ.covariance.compute import covariance
from polars_econ.covariance.kinds import Vcov
from polars_econ.covariance.scores import Scores
from polars_econ.errors import EconError
from polars_econ.estimators.estimate import DesignModel, Estimate, Model, Observation, Predictor, weighting_of
from polars_econ.estimators.linear.least_squares import LinearModel, summarise
from polars_econ.estimators.linear.terms import collinear_terms
from polars_econ.estimators.mean_function import MeanFunction
from polars_econ.estimators.panel import static_tests
from polars_econ.estimators.panel.means import Means
from polars_econ.estimators.panel.specification import Panel, entity_sample, not_nested
from polars_econ.expr.tree import Array, col, count
from polars_econ.formula.coding import Column
from polars_econ.numerics.inference import Test
from polars_econ.sample.sample import Sample

_TITLES = {
    "within": "Fixed effects (within)",
    "random": "Random effects",
    "between": "Between",
    "fd": "First differences",
    "pooled": "Pooled OLS",
}
#: Every static model reports these, as NaN where it has none.
_STATS = (
    "r2",
    "adj_r2",
    "r2_within",
    "r2_between",
    "r2_overall",
    "sigma",
    "ssr",
    "loglik",
    "aic",
    "bic",
    "sigma_u",
    "sigma_e",
    "theta",
)
_ABSORBED = 1e-20  # the share of a column's squares that the effects leave, if they explain it alone


class StaticModel(Model):
    """The tests that every static model has."""

    panel: Panel
    name: str

    def effects(self, estimate: Estimate) -> Test:
        self.sample.verify()
        if self.name in ("random", "pooled"):
            return static_tests.random_effects_test(self.panel)
        if self.name == "within" and isinstance(self, LinearModel):
            return static_tests.fixed_effects_test(self.panel, self)
        raise EconError("effects() is for model='within', 'random' and 'pooled'. Fit one of those.")

    def mundlak(self, estimate: Estimate) -> Test:
        self.sample.verify()
        return static_tests.mundlak_test(self.panel)

    def wooldridge(self, estimate: Estimate) -> Test:
        self.sample.verify()
        return static_tests.wooldridge_test(self.panel)


@dataclass(frozen=True, eq=False, kw_only=True)
class RowModel(LinearModel, StaticModel):  # type: ignore[misc]
    """Pooled, within or first differences: least squares as `reg` would fit it, with all its diagnostics."""

    panel: Panel
    name: str

    def estimate(self, kind: Vcov) -> Estimate:
        estimate = summarise(self, kind, _TITLES[self.name])
        notes = estimate.notes
        if self.sample.effects and (absorbed := self.absorbed_terms()):
            notes += (f"Absorbed by the effects: {', '.join(absorbed)}.",)
        observation: Observation = "difference" if self.name == "fd" else "row"
        return replace(estimate, stats=self.statistics(estimate), notes=notes, observation=observation)

    def restrict(self, estimate: Estimate, matrix: Array, target: Array, text: str) -> Estimate:
        restricted = super().restrict(estimate, matrix, target, text)
        assert isinstance(restricted.model, RowModel)
        return replace(restricted, stats=restricted.model.statistics(restricted))

    def mean_function(self, estimate: Estimate) -> MeanFunction:
        if self.name == "fd":
            return self.panel.mean_in_levels(estimate, self.sample)
        return super().mean_function(estimate)

    def statistics(self, estimate: Estimate) -> dict[str, float]:
        stats = dict.fromkeys(_STATS, math.nan) | dict(estimate.stats)
        sample = self.sample
        entity = self.panel.entity
        if self.name == "fd":
            (entities,) = totals(sample.table.group(*entity.exprs), [count()])
            return stats | {"n_entities": int(entities)}
        if self.name == "within" and len(self.design.formula.effects) == 1:
            by_entity = Means(sample, self.space).r_squared(_slopes(self, len(self.design.coding.exogenous)))
        else:
            index = Column("fitted values", combination([column.expr for column in self.columns], self.coef))
            by_entity = Means.of(sample, entity, [index, self.design.outcome]).r_squared(np.ones(1))
            by_entity["sigma_u"] = math.nan
        if self.name == "within":
            by_entity |= {"r2_within": stats["r2_within"], "sigma_e": stats["sigma"]}
        return stats | by_entity

    def absorbed_terms(self) -> list[str]:
        is_absorbed = np.square(self.space.coordinates).sum(axis=0) <= _ABSORBED * np.diag(self.space.first.raw_gram)
        columns = self.design.coding.exogenous
        return [column.name for j, column in enumerate(columns) if is_absorbed[j] and j not in self.places]


@dataclass(frozen=True, eq=False)
class MeansModel(StaticModel, DesignModel):
    """Between or random effects: `regression` is on transformed columns, and predictions use those of `design`."""

    panel: Panel
    name: str
    design: Design
    means: Means
    regression: LinearModel
    components: dict[str, float]

    @property
    def sample(self) -> Sample:  # type: ignore[override]
        return self.design.sample

    def scores(self) -> Scores:
        self.sample.verify()
        return self.regression.scores()

    def _regression_for(self, kind: Vcov) -> LinearModel:
        """The between regression's rows are entities, which carry a cluster column only if it is grouped on."""
        regression = self.regression
        entity = self.panel.entity
        if self.name != "between":
            return regression
        if kind.uses_periods:
            raise EconError("The between model has one row an entity and no time, so no HAC errors. Use vcov='HC1'.")
        self.sample.verify()
        names = [name for name in kind.required_columns(self.sample.columns) if name not in entity.columns]
        if not names:
            return regression
        table = self.sample.table.group(*entity.exprs, *map(col, names)).stage()
        if totals(table, [count()])[0] > self.means.count:
            raise not_nested(" or ".join(names), entity)
        sample = entity_sample(self.sample, table, self.means.count, regression.sample.weight)
        return replace(regression, design=replace(regression.design, sample=sample))

    def with_vcov(self, estimate: Estimate, kind: Vcov) -> Estimate:
        return replace(estimate, covariance=covariance(kind, self._regression_for(kind).scores()))

    def restrict(self, estimate: Estimate, matrix: Array, target: Array, text: str) -> Estimate:
        restricted = self._regression_for(estimate.errors.kind).restrict(estimate, matrix, target, text)
        assert isinstance(restricted.model, LinearModel)
        return replace(self, regression=restricted.model)._described(restricted)

    def predictor(self) -> Predictor:
        predictor = replace(self.regression, design=self.design).predictor()
        if self.name == "between":
            return replace(predictor, error_variance=None)
        variance = self.components["sigma_u"] ** 2 + self.components["sigma_e"] ** 2 / self.sample.precision
        return replace(predictor, error_variance=variance)

    def estimate(self, kind: Vcov) -> Estimate:
        regression = self._regression_for(kind)
        sample = self.sample
        if self.name == "between":
            of_means = summarise(regression, kind, _TITLES[self.name])
            return self._described(replace(of_means, weighting=weighting_of(sample), notes=(), observation="entity"))
        estimate = Estimate(
            method=_TITLES[self.name],
            formula=self.design.formula.text,
            outcome=self.design.outcome.name,
            terms=tuple(column.name for column in regression.columns),
            coef=regression.coef,
            covariance=covariance(kind, regression.scores()),
            nobs=sample.nobs,
            df_resid=sample.nobs - regression.rank,
            stats={},
            dropped=sample.dropped,
            get_model=lambda: self,
            collinear=collinear_terms(self.design, regression.places),
            weighting=weighting_of(sample),
            base_terms=self.design.coding.base_terms,
        )
        return self._described(estimate)

    def _described(self, estimate: Estimate) -> Estimate:
        """With a panel's statistics, and with this model in place of the regression's."""
        regression = self.regression
        slopes = _slopes(regression, len(self.design.coding.exogenous))
        by_entity = self.means.r_squared(slopes[1:] if self.design.formula.intercept else slopes)
        stats = dict.fromkeys(_STATS, math.nan)
        if self.name == "random":
            stats |= {"r2": by_entity["r2_overall"], "sigma": math.sqrt(regression.variance), "ssr": regression.ssr}
        else:
            stats |= estimate.stats
        stats |= by_entity | {"sigma_u": math.nan} | self.components
        return replace(estimate, stats=stats, get_model=lambda: self)


def _slopes(model: LinearModel, size: int) -> Array:
    """A coefficient for every column, with zero for those dropped."""
    slopes = np.zeros(size)
    slopes[list(model.places)] = model.coef
    return slopes
