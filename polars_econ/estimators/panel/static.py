"""Pooled, within, between, first-difference and random-effects models."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace

import numpy as np

from polars_econ.absorb.design import Design, prepare_linear
from polars_econ.aggregate.families import combination
from polars_econ.aggregate.totals import totals
from polars_econ.covariance.compute import covariance
from polars_econ.covariance.kinds import Vcov
from polars_econ.covariance.scores import Scores
from polars_econ.errors import EconError
from polars_econ.estimators.estimate import Estimate, Model, Predictor, weighting_of
from polars_econ.estimators.linear.least_squares import LinearModel, collinear_terms, least_squares, summarise
from polars_econ.estimators.panel import static_tests
from polars_econ.estimators.panel.means import Means, prepare_means
from polars_econ.estimators.panel.random_effects import random_effects
from polars_econ.estimators.panel.specification import Panel, entity_sample, not_nested
from polars_econ.expr.tree import ONE, Array, col, count
from polars_econ.formula.coding import Column
from polars_econ.formula.factors import Factor
from polars_econ.formula.language import Formula
from polars_econ.numerics.inference import Test
from polars_econ.plan.tables import Source
from polars_econ.sample.selection import Options, Sample

_TITLES = {
    "within": "Fixed effects (within)",
    "random": "Random effects",
    "between": "Between",
    "fd": "First differences",
    "pooled": "Pooled OLS",
}
_STATS = ("r2", "adj_r2", "r2_within", "r2_between", "r2_overall", "sigma", "ssr", "loglik", "aic", "bic",
          "sigma_u", "sigma_e", "theta")  # fmt: skip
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

    def restrict(self, estimate: Estimate, matrix: Array, target: Array, text: str) -> Estimate:
        restricted = super().restrict(estimate, matrix, target, text)
        assert isinstance(restricted.model, RowModel)
        return replace(restricted, stats=restricted.model.statistics(restricted))

    def statistics(self, estimate: Estimate) -> dict[str, float]:
        stats = dict.fromkeys(_STATS, math.nan) | dict(estimate.stats)
        sample, entity = self.sample, self.panel.entity
        if self.name == "fd":
            return stats | {"n_entities": int(totals(sample.table.group(*entity.exprs), [count()])[0])}
        if self.name == "within" and len(self.design.formula.effects) == 1:
            found = Means(sample, self.space).r_squared(_slopes(self, len(self.design.coding.exogenous)))
        else:
            index = Column("fitted values", combination([column.expr for column in self.columns], self.coef))
            found = Means.of(sample, entity, [index, self.design.outcome]).r_squared(np.ones(1))
            found["sigma_u"] = math.nan
        own = {"r2_within": stats["r2_within"], "sigma_e": stats["sigma"]} if self.name == "within" else {}
        return stats | found | own

    def absorbed_terms(self) -> list[str]:
        left = np.square(self.space.coordinates).sum(axis=0) <= _ABSORBED * np.diag(self.space.first.raw_gram)
        columns = self.design.coding.exogenous
        return [column.name for j, column in enumerate(columns) if left[j] and j not in self.places]


@dataclass(frozen=True, eq=False)
class MeansModel(StaticModel):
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
        regression, entity = self.regression, self.panel.entity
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
        regression, sample = self._regression_for(kind), self.sample
        if self.name == "between":
            of_means = summarise(regression, kind, _TITLES[self.name])
            return self._described(replace(of_means, weighting=weighting_of(sample), notes=()))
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
        slopes = _slopes(self.regression, len(self.design.coding.exogenous))[self.design.formula.intercept :]
        found = self.means.r_squared(slopes) | {"sigma_u": math.nan} | self.components
        own = {"r2": found["r2_overall"], "sigma": math.sqrt(self.regression.variance), "ssr": self.regression.ssr}
        stats = dict.fromkeys(_STATS, math.nan) | (own if self.name == "random" else dict(estimate.stats)) | found
        return replace(estimate, stats=stats, get_model=lambda: self)


def _slopes(model: LinearModel, size: int) -> Array:
    """A coefficient for every column, with zero for those dropped."""
    slopes = np.zeros(size)
    slopes[list(model.places)] = model.coef
    return slopes


def static_panel(
    source: Source, formula: Formula, options: Options, kind: Vcov, name: str, time_effects: bool, components: str
) -> Estimate:
    panel = Panel(source, formula, options, time_effects)
    if formula.endogenous:
        raise EconError(
            "panel() takes no instruments. For fixed effects with instruments, use "
            f"reg('y ~ x | {panel.entity.name} | d ~ z'); for lags as instruments, dynamic_panel()."
        )
    if formula.effects and name != "within":
        raise EconError(f"Only model='within' absorbs further effects. For {name!r}, write them as C(g) terms.")
    if name == "between":
        return _between(panel).estimate(kind)
    if name == "random":
        return _random(panel, components).estimate(kind)
    if name == "fd" and options.frequency:
        raise EconError(
            "With frequency weights a period is repeated, so a difference is not defined. Use analytic weights."
        )
    if name == "fd":
        coding = panel.coding()
        design, space = prepare_linear(source, panel.differenced(coding), options)
        # Differenced dummies are plain numbers, which know of no base level.
        design = replace(design, coding=replace(design.coding, base_terms=coding.base_terms))
    else:
        design, space = prepare_linear(source, panel.within if name == "within" else panel.pooled, options)
    fitted = least_squares(design, space)
    model = RowModel(**{field.name: getattr(fitted, field.name) for field in fields(fitted)}, panel=panel, name=name)
    estimate = summarise(model, kind, _TITLES[name])
    absorbed = model.absorbed_terms() if model.sample.effects else []
    notes = (f"Absorbed by the effects: {', '.join(absorbed)}.",) * bool(absorbed)
    return replace(estimate, stats=model.statistics(estimate), notes=(*estimate.notes, *notes))


def _between(panel: Panel) -> MeansModel:
    if panel.time_effects:
        raise EconError("The between model averages over time, so it has no time effects. Leave time_effects out.")
    design, means = prepare_means(panel.source, panel.formula, panel.options, panel.entity)
    # With analytic weights an entity counts for its mean weight, so that equal weights give each entity one vote.
    weight = ONE if design.sample.precision is ONE else means.size / count()
    space = means.between(design.columns, weight)
    if means.count <= space.independent[:-1].sum():
        raise EconError(f"Too few entities: {means.count:,} means leave no degrees of freedom. Use fewer terms.")
    *columns, outcome = (Column(name, means.mean(expr)) for name, expr in design.columns)
    averaged = Design(
        replace(design.formula, outcome=Factor(*outcome)),
        entity_sample(design.sample, means.table, means.count, weight),
        replace(design.coding, exogenous=tuple(columns)),
    )
    return MeansModel(panel, "between", design, means, least_squares(averaged, space), {})


def _random(panel: Panel, components: str) -> MeansModel:
    formula = panel.formula
    periods = (Factor(f"C({panel.time.name})", key=panel.time.exprs[0]),)
    if panel.time_effects and periods not in formula.terms:
        formula = replace(formula, terms=(*formula.terms, periods))
    design, means = prepare_means(panel.source, formula, panel.options, panel.entity)
    return MeansModel(panel, "random", design, means, *random_effects(design, means, components))
