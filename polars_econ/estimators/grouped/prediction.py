"""One predictor for all the linear groups that were fitted side by side, whose coefficients are looked up by group."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from polars_econ.absorb.projection import project
from polars_econ.estimators.estimate import Predictor
from polars_econ.estimators.identification import irregular_weights, linked_levels
from polars_econ.estimators.linear.least_squares import LinearModel
from polars_econ.estimators.linear.prediction import fitted_effects, known_rows
from polars_econ.expr.tree import TRUE, Expr, dot
from polars_econ.numerics.matrices import apply, diagonal

_GAP = 1e-6  # of a dropped column's root mean square: a row further from its collinearity breaks it


def linear_group_predictor(model: LinearModel) -> Predictor:
    sample = model.sample
    outcome = model.design.outcome.expr
    coef = model.partition.groups.constants(np.nan_to_num(model.coef))
    index = dot((column.expr for column in model.columns), coef)
    known = known_rows(model.design) & _needs_no_dropped_term(model)
    predictor = Predictor(index, outcome=outcome, known=known, panel=sample.timeline.settled_index)
    if sample.effects is None:
        return predictor
    effects = fitted_effects(project(sample.table, [outcome - index], sample.weight, sample.effects), np.ones(1))
    return replace(predictor, effects=effects, known=known & linked_levels(sample, effects))


def _needs_no_dropped_term(model: LinearModel) -> Expr:
    """As `Collinearity.holds`, in each group. Instrumented groups that drop a term are fitted alone."""
    is_dropped = ~model.is_estimated
    if model.is_instrumented or not is_dropped.any():
        return TRUE
    space = model.space
    groups = model.partition.groups
    size = len(model.places)
    weight_sums = model.partition.sums(model.sample.weight)
    squares = diagonal(space.first.raw_gram)[:, :size]
    is_absent = is_dropped & (squares == 0)
    absent = dot((abs(column.expr) for column in model.columns), groups.constants(is_absent.astype(float)))

    # A mixture of the dropped columns, each at unit size, less what the kept ones explain of it
    mix = irregular_weights(size) * is_dropped * np.sqrt(weight_sums / np.where(squares > 0, squares, np.inf))
    explained = np.nan_to_num(apply(space.to_working, apply(space.coordinates[..., :size], mix)))[:, :size]
    mixture = dot(space.first.demeaned()[:size], groups.constants(mix))
    gap = mixture - dot(space.working.demeaned()[:size], groups.constants(explained))
    return absent.eq(0.0) & (abs(gap) <= _GAP)
