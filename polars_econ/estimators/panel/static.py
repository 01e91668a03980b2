"""`panel()`: pooled, within, between, first-difference and random-effects models."""

from __future__ import annotations

from dataclasses import fields, replace

from polars_econ.absorb.design import Design, prepare_linear
from polars_econ.covariance.kinds import Vcov
from polars_econ.errors import EconError
from polars_econ.estimators.estimate import Estimate
from polars_econ.estimators.linear.least_squares import LinearModel, least_squares
from polars_econ.estimators.panel.means import prepare_means
from polars_econ.estimators.panel.random_effects import random_effects
from polars_econ.estimators.panel.specification import Panel, entity_sample
from polars_econ.estimators.panel.static_models import MeansModel, RowModel
from polars_econ.expr.tree import ONE, count
from polars_econ.formula.coding import Column
from polars_econ.formula.factors import Factor
from polars_econ.formula.language import Formula
from polars_econ.plan.tables import Source
from polars_econ.sample.options import Options


def static_panel(
    source: Source, formula: Formula, options: Options, kind: Vcov, name: str, time_effects: bool, components: str
) -> Estimate:
    panel = Panel(source, formula, options, time_effects)
    if formula.endogenous:
        raise EconError(
            "panel() takes no instruments. For fixed effects with instruments, use "
            f"reg('y ~ x | {panel.entity.name} | d ~ z'); for lags as instruments, dynamic_panel()."
        )
    if formula.has_slopes:
        raise EconError(f"panel() takes no varying slopes. Use reg('y ~ x | {panel.entity.name}[t]'), which does.")
    if formula.effects and name != "within":
        raise EconError(f"Only model='within' absorbs further effects. For {name!r}, write them as C(g) terms.")
    if name == "between":
        return _between(panel).estimate(kind)
    if name == "random":
        return _random(panel, components).estimate(kind)
    return _on_rows(panel, name).estimate(kind)


def _on_rows(panel: Panel, name: str) -> RowModel:
    if name == "fd":
        fitted = _first_differences(panel)
    else:
        formula = panel.within if name == "within" else panel.pooled
        fitted = least_squares(*prepare_linear(panel.source, formula, panel.options))
    return RowModel(**{field.name: getattr(fitted, field.name) for field in fields(fitted)}, panel=panel, name=name)


def _first_differences(panel: Panel) -> LinearModel:
    if panel.options.frequency:
        raise EconError(
            "With frequency weights a period is repeated, so a difference is not defined. Use analytic weights."
        )
    coding = panel.coding()
    design, space = prepare_linear(panel.source, panel.differenced(coding), panel.options)
    # Differenced dummies are plain numbers, which know of no base level.
    design = replace(design, coding=replace(design.coding, base_terms=coding.base_terms))
    return least_squares(design, space)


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
    return MeansModel(panel, "between", design, means, regression=least_squares(averaged, space), components={})


def _random(panel: Panel, components: str) -> MeansModel:
    formula = panel.formula
    periods = (Factor(f"C({panel.time.name})", key=panel.time.exprs[0]),)
    if panel.time_effects and periods not in formula.terms:
        formula = replace(formula, terms=(*formula.terms, periods))
    design, means = prepare_means(panel.source, formula, panel.options, panel.entity)
    return MeansModel(panel, "random", design, means, *random_effects(design, means, components))
