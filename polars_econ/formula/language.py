"""The formula language: `y ~ x1 + x2 | fe1 + fe2^fe3 | d ~ z`."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from polars_econ.errors import EconError, listing, warn
from polars_econ.expr.tree import Expr, col, column_names, walk
from polars_econ.formula.advice.other_tools import naming_ours
from polars_econ.formula.bases import Scale
from polars_econ.formula.columns import Columns, Key, as_list
from polars_econ.formula.effects import read_absorb, read_effects, unique_effects
from polars_econ.formula.factors import Factor, stored_factor
from polars_econ.formula.limits import MAX_EFFECTS, check_term_count
from polars_econ.formula.polars_exprs import read_selection
from polars_econ.formula.stepwise import expand
from polars_econ.formula.terms import CONSTANT, Block, Term, parse_regressors, parse_side, term_name, unique_terms
from polars_econ.formula.tokens import check_nesting, split_outside_brackets, tokens_of


@dataclass(frozen=True)
class Formula:
    """A model's parts. Where the `effects` absorb the constant, there is never an intercept column.

    A model without an intercept may have the `CONSTANT` among its instruments.
    """

    outcome: Factor | None
    terms: tuple[Term, ...]
    intercept: bool = True
    effects: tuple[Key, ...] = ()
    endogenous: tuple[Term, ...] = ()
    instruments: tuple[Term, ...] = ()
    text: str = ""

    @property
    def factors(self) -> list[Factor]:
        inside = (factor for term in (*self.terms, *self.endogenous, *self.instruments) for factor in term)
        return list(dict.fromkeys([*filter(None, [self.outcome]), *inside]))

    @property
    def absorbs_constant(self) -> bool:
        """Whether there are effects, and not only slopes."""
        return any(effect.has_constant for effect in self.effects)

    @property
    def has_slopes(self) -> bool:
        return any(effect.slopes for effect in self.effects)

    @property
    def has_bases(self) -> bool:
        """Whether some column's values depend on the sample, as those of `scale(x)` and `bs(x, df=6)` do."""
        return any(factor.basis for factor in self.factors)


def read_formula(
    columns: Columns,
    text: str,
    x: Any = None,
    absorb: Any = None,
    reserved: Collection[str] = (),
    *,
    has_levels: bool = False,
) -> Formula:
    """A formula, or an outcome with `x=` and `absorb=`. `.` stands for the columns not used or `reserved`.

    The outcome is a number, or if it `has_levels` a category.
    """
    if x is not None or not isinstance(text, str) or text in columns.schema:
        formula = _from_columns(columns, text, x, absorb, has_levels=has_levels)
    elif expand(text):
        raise EconError(f"{text!r} is several models, and this call fits one. Call it once for each.")
    else:
        formula = parse_formula(columns, text, absorb, reserved, has_levels=has_levels)
    check_formula(formula)
    return formula


def parse_formula(
    columns: Columns, text: str, absorb: Any = None, reserved: Collection[str] = (), *, has_levels: bool = False
) -> Formula:
    """The text of one model, which has yet to pass `check_formula`."""
    with naming_ours(text, columns.schema):
        return _from_text(columns, text, absorb, reserved, has_levels=has_levels)


def read_terms(columns: Columns, text: str | Sequence[str]) -> Formula:
    """A right-hand side alone, such as "z1 + z2", or a list of its terms."""
    if not all(isinstance(item, str | int) for item in as_list(text)):
        raise EconError(f"Expected terms as text, such as 'z1 + z2' or ['z1', 'z2']; got {text!r}.")
    if not isinstance(text, str) or text in columns.schema:
        text = " + ".join(f"`{item}`" if item in columns.schema else str(item) for item in as_list(text))
    check_nesting(text)
    with naming_ours(text, columns.schema):
        side = parse_side(text, columns)
    return Formula(outcome=None, terms=side.terms, intercept=side.intercept is not False, text=text)


def check_formula(formula: Formula) -> None:
    """Raise if a formula that can be read is still no model."""
    assert formula.outcome
    if (formula.outcome,) in (*formula.terms, *formula.endogenous, *formula.instruments):
        raise EconError(f"The outcome {formula.outcome.name!r} is also on the right-hand side. Remove it there.")
    if any(slope.expr is formula.outcome.value for effect in formula.effects for slope in effect.slopes):
        raise EconError(f"The outcome {formula.outcome.name!r} is also a slope of the effects. Remove it there.")
    if len(formula.effects) > MAX_EFFECTS:
        raise EconError(
            f"The model absorbs {len(formula.effects):,} effects, and the limit is {MAX_EFFECTS}. "
            "If they are dummies, absorb the one column that they were made from."
        )
    _warn_of_outcome_in_terms(formula)


def _warn_of_outcome_in_terms(formula: Formula) -> None:
    """The outcome in another spelling, or inside a term, explains itself."""
    assert formula.outcome
    (outcome,) = formula.outcome.exprs
    stored = outcome.args[0] if outcome.op == "float" else outcome

    def has_outcome(factor: Factor) -> bool:
        return stored in walk(factor.exprs, _in_the_same_period)

    if names := [term_name(term) for term in (*formula.terms, *formula.instruments) if any(map(has_outcome, term))]:
        warn(
            f"{listing(names)} is computed from the outcome {formula.outcome.name!r} of the same row, so the outcome "
            "is on both sides and explains itself. Remove it, lag it, or give it instruments."
        )


def _in_the_same_period(expr: Expr) -> tuple[Expr, ...]:
    return () if expr.op == "lag" else expr.args


def _from_columns(columns: Columns, outcome: Any, x: Any, absorb: Any, *, has_levels: bool) -> Formula:
    if isinstance(outcome, str) and outcome not in columns.schema and "~" in outcome:
        raise EconError("Give either a formula or x=, not both. With x=, the first argument is the outcome column.")
    outcomes = read_selection(outcome, columns)
    if len(outcomes) != 1:
        raise EconError(f"The outcome must be one column, and {outcome} gives {len(outcomes)}.")
    ((name, stored),) = outcomes
    effects = _listed_effects(absorb, columns)
    used = {stored, *map(col, _columns_of(effects))}
    regressors = _selected_regressors(x, columns, used)
    if regressors.get(name, stored) is not stored:
        raise EconError(f"A term in x= has the outcome's name, {name!r}. Give it another with .alias().")
    terms = tuple((stored_factor(term, value, columns),) for term, value in regressors.items())
    check_term_count(len(terms))
    text = f"{name} ~ {' + '.join(regressors) or 1}"
    if effects:
        text += f" | {' + '.join(effect.text for effect in effects)}"
    factor = Factor(name, key=columns.level(stored)) if has_levels else Factor(name, columns.number(stored))
    return Formula(outcome=factor, terms=terms, effects=effects, text=text)


def _listed_effects(absorb: Any, columns: Columns) -> tuple[Key, ...]:
    effects = tuple(dict.fromkeys(read_absorb(absorb, columns)))
    return unique_effects(effects) if any(effect.slopes for effect in effects) else effects


def _columns_of(effects: Sequence[Key]) -> list[str]:
    variables = column_names(slope.expr for effect in effects for slope in effect.slopes)
    return [*(name for effect in effects for name in effect.columns), *variables]


def _selected_regressors(x: Any, columns: Columns, used: Collection[Expr]) -> dict[str, Expr]:
    """The stored values in `x=`, by name. A selector passes over those that the model has `used` already."""
    regressors: dict[str, Expr] = {}
    for item in as_list(x):
        selected = read_selection(item, columns)
        if not selected:
            raise EconError(f"{item} in x= matches no column.")
        is_selector = not isinstance(item, str) and item.meta.has_multiple_outputs()
        for name, value in selected:
            if is_selector and value in used:
                continue
            if regressors.setdefault(name, value) is not value:
                raise EconError(f"Two terms in x= are named {name!r}. Give one another name with .alias().")
    return regressors


class _Parts(NamedTuple):
    """A formula's text, cut at its bars and tildes."""

    outcome: str
    regressors: str
    effects: str | None = None
    #: The endogenous regressors and their instruments.
    block: tuple[str, str] | None = None


def _from_text(columns: Columns, text: str, absorb: Any, reserved: Collection[str], *, has_levels: bool) -> Formula:
    parts = _split(text, columns)
    outcome = _read_outcome(parts.outcome, columns, has_levels=has_levels)
    effects = [] if parts.effects is None else read_effects(parts.effects, columns)
    effects += read_absorb(absorb, columns)
    blocks = [] if parts.block is None else [Block(*(parse_side(side, columns) for side in parts.block))]

    taken = {
        *reserved,
        *column_names(outcome.exprs),
        *_columns_of(effects),
        *_columns_in(blocks),
    }
    regressors = parse_regressors(parts.regressors, columns, partial(_unused_columns, columns, taken))
    intercept = regressors.intercept is not False
    blocks += regressors.blocks

    endogenous, instruments = _endogenous_and_instruments(blocks, regressors.terms, text)
    if not any(effect.has_constant for effect in effects):
        instruments = (*_constant_instrument(blocks, intercept), *instruments)
    return Formula(
        outcome=outcome,
        terms=regressors.terms,
        intercept=intercept,
        effects=unique_effects(effects),
        endogenous=endogenous,
        instruments=instruments,
        text=" ".join(text.split()),
    )


def _split(text: str, columns: Columns) -> _Parts:
    check_nesting(text)
    main, *rest = (split_outside_brackets(part, "~") for part in split_outside_brackets(text, "|"))
    if re.fullmatch(r"[\w. ]+", text):  # a lone name is more likely a misspelt outcome column than a formula
        columns.dtype(text)
    if len(main) != 2 or not all(side.strip() for side in main):
        raise EconError(f"{text!r} is not a formula. Write it as 'y ~ x1 + x2 | effects | endogenous ~ instruments'.")
    outcome, regressors = main
    match rest:
        case []:
            return _Parts(outcome, regressors)
        case [[effects]]:
            return _Parts(outcome, regressors, effects=effects)
        case [[endogenous, instruments]]:
            return _Parts(outcome, regressors, block=(endogenous, instruments))
        case [[effects], [endogenous, instruments]]:
            return _Parts(outcome, regressors, effects=effects, block=(endogenous, instruments))
    raise EconError(f"{text!r} has parts out of order. Write 'y ~ x | effects | endogenous ~ instruments'.")


def _columns_in(blocks: Sequence[Block]) -> list[str]:
    terms = [term for block in blocks for side in block for term in side.terms]
    return column_names(expr for term in terms for factor in term for expr in factor.exprs)


def _unused_columns(columns: Columns, taken: Collection[str], blocks: Sequence[Block]) -> list[str]:
    used = {*taken, *_columns_in(blocks)}
    return [name for name in columns.schema if name not in used]


def _endogenous_and_instruments(
    blocks: Sequence[Block], exogenous: Sequence[Term], text: str
) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    """The terms of all the blocks. Only excluded instruments are listed: a regressor is its own."""
    endogenous = unique_terms(term for block in blocks for term in block.endogenous.terms)
    instruments = unique_terms(term for block in blocks for term in block.instruments.terms)
    if blocks and not endogenous:
        raise EconError(f"The instrument part of {text!r} names no endogenous regressor.")
    included = set(map(frozenset, exogenous))
    all_exogenous = included | set(map(frozenset, instruments))
    if both := [term for term in endogenous if frozenset(term) in all_exogenous]:
        raise EconError(
            f"{listing(map(term_name, both))} cannot be both endogenous and exogenous. "
            "Name it only before the ~ of the instrument part."
        )
    return endogenous, tuple(term for term in instruments if frozenset(term) not in included)


def _constant_instrument(blocks: Sequence[Block], intercept: bool) -> list[Term]:
    """What a 0 or a 1 in the instrument parts adds. Only the regressors decide the model's own intercept."""
    if intercept:
        if any(side.intercept is False for block in blocks for side in block):
            warn(
                "A 0 or -1 in the instrument part has no effect: the model's intercept is its own instrument. "
                "To remove it, write 0 among the regressors, as in 'y ~ 0 + x | d ~ z'."
            )
        return []
    if any(block.endogenous.intercept for block in blocks):
        raise EconError("The constant cannot be endogenous. For an intercept, remove the 0 or -1 of the regressors.")
    return [CONSTANT] if any(block.instruments.intercept for block in blocks) else []


def _as_category(outcome: Factor) -> Factor:
    if outcome.basis or outcome.is_indicator_set:
        raise EconError(f"The outcome {outcome.name!r} must be one column of levels. Name it, or bin it with cut().")
    if outcome.value is None:
        return replace(outcome, declared=True)
    stored = outcome.value.args[0] if outcome.value.op == "float" else outcome.value
    return Factor(outcome.name, key=stored)


def _read_outcome(text: str, columns: Columns, *, has_levels: bool) -> Factor:
    is_single = sum(token not in "()" for token in tokens_of(text)) == 1
    terms = parse_side(text, columns).terms if is_single else ()
    if len(terms) != 1:
        raise EconError(f"The outcome must be one column or function. For arithmetic, write I({text.strip()}).")
    if has_levels:
        return _as_category(terms[0][0])
    factor = terms[0][0].preferring_number()
    if factor.key is not None:
        if factor.name in columns.schema:
            columns.number(factor.key)  # raises, with the remedy for what the text holds
        raise EconError(f"The outcome {factor.name!r} is a category, and must be a number.")
    if factor.basis and not isinstance(factor.basis, Scale):
        raise EconError(f"The outcome {factor.name!r} is a basis of columns, and must be one number.")
    return factor
