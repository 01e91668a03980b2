"""The parts of a `Predictor` for a model with a linear index."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby

from polars_econ.absorb.design import Design
from polars_econ.absorb.projection import EffectPart, Projection
from polars_econ.aggregate.families import combination
from polars_econ.estimators.estimate import FittedEffect, Predictor
from polars_econ.expr.tree import ONE, Array, Expr, all_of, is_finite, total
from polars_econ.formula.columns import Key
from polars_econ.sample.slopes import Slopes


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
    values = [factor.value for factor in factors if factor.value is not None]
    values += [slope.expr for effect in design.formula.effects for slope in effect.slopes]
    size = total(map(abs, values))
    return all_of([design.coding.seen, is_finite(size)])


def fitted_effects(projection: Projection, vector: Array) -> tuple[FittedEffect, ...]:
    """The effects' coefficients for the combination `vector` of the projected columns, in the formula's order.

    An effect with slopes gives one for its constant and one for each slope.
    """
    sets = {minor.effect: minor.labels for minor in projection.minors}
    fitted: list[FittedEffect] = []
    for effect, parts in groupby(projection.effect_parts(vector), key=lambda part: part.effect):
        if effect.slopes:
            fitted += _on_variables(effect.key, effect.slopes, list(parts))
        else:
            (part,) = parts
            fitted.append(FittedEffect(effect.key, part.table, part.value, sets.get(effect)))
    return tuple(fitted)


def _on_variables(key: Key, slopes: Slopes, parts: Sequence[EffectPart]) -> list[FittedEffect]:
    """From coefficients on the well-conditioned directions to those on the constant and the variables themselves."""
    values = slopes.of_variables([part.table.lookup(part.value) for part in parts])
    constant = [ONE] if key.has_constant else []
    variables = [*constant, *(slope.expr for slope in key.slopes)]
    return [
        FittedEffect(Key(name, key.columns), slopes.levels, value, variable=variable)
        for name, value, variable in zip(key.part_names, values, variables, strict=True)
    ]
