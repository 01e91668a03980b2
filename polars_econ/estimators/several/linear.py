"""Least squares and 2SLS for models with the same sample and effects, from one Gram matrix of all their columns."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from polars_econ.absorb.design import Design, design_on, sample_builder
from polars_econ.absorb.projection import project
from polars_econ.absorb.space import Space, build_space
from polars_econ.absorb.subsets import subset
from polars_econ.covariance.base import Covariance, Vcov
from polars_econ.covariance.compute import covariances
from polars_econ.estimators.estimate import Estimate
from polars_econ.estimators.linear.least_squares import LinearModel, least_squares, summarise
from polars_econ.estimators.several.outcomes import Troubles
from polars_econ.expr.tree import Expr
from polars_econ.formula.coding import learn
from polars_econ.formula.language import Formula
from polars_econ.plan.tables import Source
from polars_econ.sample.options import Options
from polars_econ.sample.sample import Sample

#: A Gram matrix grows with the square of its columns. Past this many, and twice the widest model's, another is begun.
_SHARED_COLUMNS = 64
#: Each score is a column of the scan that sums them, so this bounds its memory.
_SHARED_SCORES = 200


def linear_together(
    source: Source, formulas: Mapping[str, Formula], options: Options, kind: Vcov, troubles: Troubles
) -> dict[str, Estimate]:
    # 1. One sample, and each model's columns
    factors = [factor for formula in formulas.values() for factor in formula.factors]
    needing_all = replace(next(iter(formulas.values())), terms=tuple((factor,) for factor in factors))
    sample = sample_builder(source, needing_all, options).survey()
    learnt = learn(factors, sample.columns, sample.table, sample.repeats)
    designs = {}
    for name, formula in formulas.items():
        with troubles.of(name):
            designs[name] = design_on(sample, formula, learnt)
    sample = sample.knowing(*(sample.weight * design.outcome.expr for design in designs.values()))
    designs = {name: replace(design, sample=sample) for name, design in designs.items()}

    # 2. The coefficients. A model with instruments has covariances for its first stages too, and finishes by itself.
    models: dict[str, LinearModel] = {}
    estimates: dict[str, Estimate] = {}
    for name, space in _spaces(designs, sample, troubles).items():
        with troubles.of(name):
            if designs[name].coding.endogenous:
                estimates[name] = _two_stage(designs[name], space, kind).reviewed()
            else:
                models[name] = least_squares(designs[name], space)

    # 3. The covariances, and the results
    for name, errors in _covariances(models, kind, troubles).items():
        with troubles.of(name):
            estimates[name] = summarise(models[name], kind, models[name].method, errors).reviewed()
    return estimates


def _spaces(designs: Mapping[str, Design], sample: Sample, troubles: Troubles) -> dict[str, Space]:
    spaces = {}
    for names, exprs in _sharing_a_gram(designs):
        projection = project(sample.table, exprs, sample.weight, sample.effects)
        if not np.isfinite(projection.raw_gram).all():  # a column overflowed, and then no effect was absorbed
            continue
        place = {expr: j for j, expr in enumerate(exprs)}
        for name in names:
            columns = designs[name].columns
            first = subset(projection, [place[column.expr] for column in columns])
            with troubles.of(name):
                spaces[name] = build_space(sample.table, columns, sample.weight, sample.effects, first)
    return spaces


def _sharing_a_gram(designs: Mapping[str, Design]) -> Iterator[tuple[list[str], list[Expr]]]:
    """Runs of models, each with the distinct columns that they have."""
    columns = {name: dict.fromkeys(column.expr for column in design.columns) for name, design in designs.items()}
    most = max(_SHARED_COLUMNS, 2 * max(map(len, columns.values()), default=0))
    names: list[str] = []
    exprs: dict[Expr, None] = {}
    for name in designs:
        if len(exprs | columns[name]) > most:
            yield names, list(exprs)
            names = []
            exprs = {}
        names.append(name)
        exprs |= columns[name]
    if names:
        yield names, list(exprs)


def _covariances(models: Mapping[str, LinearModel], kind: Vcov, troubles: Troubles) -> dict[str, Covariance]:
    errors: dict[str, Covariance] = {}
    for names in _sharing_a_scan(models, kind):
        with troubles.of(*names):
            errors.update(zip(names, covariances(kind, [models[name].scores() for name in names]), strict=True))
    return errors


def _sharing_a_scan(models: Mapping[str, LinearModel], kind: Vcov) -> list[list[str]]:
    """Corrections for leverage share nothing, and their warnings are about one model."""
    widest = max((len(model.places) for model in models.values()), default=0)
    size = 1 if kind.corrects_leverage else max(_SHARED_SCORES // max(widest, 1), 1)
    names = list(models)
    return [names[start : start + size] for start in range(0, len(names), size)]


def _two_stage(design: Design, space: Space, kind: Vcov) -> Estimate:
    from polars_econ.estimators.iv.k_class import two_stage_model
    from polars_econ.estimators.iv.reduced_form import reduced_form

    return two_stage_model(reduced_form(design, space)).estimate(kind, "2SLS")
