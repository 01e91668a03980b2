"""Effects as dummies, for the losses that demeaning does not serve."""

from __future__ import annotations

from dataclasses import replace

from polars_econ.absorb.design import Design, design_on, sample_builder
from polars_econ.errors import EconError, listing
from polars_econ.formula.columns import Columns, Key
from polars_econ.formula.factors import Factor, read_factors
from polars_econ.formula.language import Formula
from polars_econ.formula.limits import MAX_TERMS
from polars_econ.formula.terms import Term
from polars_econ.plan.tables import Source
from polars_econ.sample.options import Options


def design_with_dummies(source: Source, formula: Formula, options: Options) -> Design:
    """The dummies come first, so that a term that the effects explain is the one dropped. Singletons stay."""
    sample = sample_builder(source, formula, replace(options, keep_singletons=True)).survey()
    assert sample.effects
    needed = sum(effect.size for effect in sample.effects.all)
    if needed + len(formula.terms) > MAX_TERMS:
        raise EconError(
            f"This estimator fits effects as dummies. {listing(effect.text for effect in formula.effects)} would take "
            f"{needed:,} columns, and the limit is {MAX_TERMS:,} with the terms. Use coarser effects, or reg()."
        )
    dummies = [term for effect in formula.effects for term in _terms_of(effect, sample.columns)]
    expanded = replace(
        formula,
        terms=tuple(dict.fromkeys([*dummies, *formula.terms])),
        intercept=formula.intercept or formula.absorbs_constant,
        effects=(),
    )
    return design_on(replace(sample, effects=None), expanded)


def _terms_of(effect: Key, columns: Columns) -> list[Term]:
    """`a^b[x]` is `C(a):C(b) + C(a):C(b):x`."""
    quoted = [name if name.isidentifier() else f"`{name}`" for name in effect.columns]
    levels = tuple(factor for name in quoted for factor in read_factors(f"C({name})", columns))
    slopes: list[Term] = [(*levels, Factor(slope.name, value=slope.expr)) for slope in effect.slopes]
    return [levels, *slopes] if effect.has_constant else slopes
