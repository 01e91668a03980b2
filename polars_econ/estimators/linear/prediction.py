"""The parts of a `Predictor` for a model with a linear index."""

from __future__ import annotations

from collections.abc import Sequence

from polars_econ.absorb.design import Design
from polars_econ.absorb.projection import Projection
from polars_econ.aggregate.families import combination
from polars_econ.estimators.estimate import FittedEffect, Predictor
from polars_econ.expr.tree import Array, Expr, all_of, is_finite, total


def linear_predictor(design: Design, terms: Sequence[str], coef: Array) -> Predictor:
    """x′β for the design's terms of these names, without effects."""
    columns = (*design.coding.exogenous, *design.coding.endogenous)
    by_name = dict(columns)
    exprs = tuple(by_name[term] for term in terms)
    return Predictor(
        index=combination(exprs, coef),
        gradient=exprs,
        outcome=design.outcome.expr,
        known=known_rows(design),
        columns=columns,
        panel=design.sample.timeline.settled_index,
        design=design,
    )


def known_rows(design: Design) -> Expr:
    """True where a row has what a prediction needs."""
    factors = (factor for term in (*design.formula.terms, *design.formula.endogenous) for factor in term)
    size = total(abs(factor.value) for factor in factors if factor.value is not None)
    return all_of([design.coding.seen, is_finite(size)])


def fitted_effects(projection: Projection, vector: Array) -> tuple[FittedEffect, ...]:
    """The effects' coefficients for the combination `vector` of the projected columns, in the formula's order."""
    assert projection.effects and projection.levels
    major = projection.effects.major
    fitted = {major: FittedEffect(major.key, projection.levels, projection.major_effect(vector))}
    for minor in projection.minors:
        fitted[minor.effect] = FittedEffect(minor.effect.key, minor.table, minor.value(vector), minor.labels)
    return tuple(fitted[effect] for effect in projection.effects.all)
