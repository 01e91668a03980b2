"""The formula language: `y ~ x1 + x2 | fe1 + fe2^fe3 | d ~ z`."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from polars_econ.errors import EconError, listing, warn
from polars_econ.expr.tree import Expr, col, column_names, walk
from polars_econ.formula.advice.other_tools import naming_ours
from polars_econ.formula.columns import Columns, Key, as_list
from polars_econ.formula.factors import Factor, stored_factor
from polars_econ.formula.limits import MAX_EFFECTS, check_term_count
from polars_econ.formula.syntax import NAME, check_nesting, split_outside_brackets
from polars_econ.formula.terms import CONSTANT, Block, Term, parse_side, term_name, tokens_of, unique_terms


@dataclass(frozen=True)
class Formula:
    """A model's parts. With absorbed `effects` there is never an intercept column.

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


def read_formula(
    columns: Columns, text: str, x: Any = None, absorb: Any = None, reserved: Collection[str] = ()
) -> Formula:
    """A formula, or an outcome with `x=` and `absorb=`. `.` stands for the columns not used or `reserved`."""
    if x is not None or not isinstance(text, str) or text in columns.schema:
        formula = _from_columns(columns, text, x, absorb)
    else:
        with naming_ours(text, columns.schema):
            formula = _from_text(columns, text, absorb, reserved)
    assert formula.outcome
    if (formula.outcome,) in (*formula.terms, *formula.endogenous, *formula.instruments):
        raise EconError(f"The outcome {formula.outcome.name!r} is also on the right-hand side. Remove it there.")
    if len(formula.effects) > MAX_EFFECTS:
        raise EconError(
            f"The model absorbs {len(formula.effects):,} effects, and the limit is {MAX_EFFECTS}. "
            "If they are dummies, absorb the one column that they were made from."
        )
    _warn_of_outcome_in_terms(formula)
    return formula


def _warn_of_outcome_in_terms(formula: Formula) -> None:
    """The outcome in another spelling, or inside a term, explains itself."""
    assert formula.outcome and formula.outcome.value is not None
    outcome = formula.outcome.value
    stored = outcome.args[0] if outcome.op == "float" else outcome

    def has_outcome(factor: Factor) -> bool:
        exprs = [expr for expr in (factor.value, factor.key) if expr is not None]
        return stored in walk(exprs, _in_the_same_period)

    if names := [term_name(term) for term in (*formula.terms, *formula.instruments) if any(map(has_outcome, term))]:
        warn(
            f"{listing(names)} is computed from the outcome {formula.outcome.name!r} of the same row, so the outcome "
            "is on both sides and explains itself. Remove it, lag it, or give it instruments."
        )


def _in_the_same_period(expr: Expr) -> tuple[Expr, ...]:
    return () if expr.op == "lag" else expr.args


def read_terms(columns: Columns, text: str | Sequence[str]) -> Formula:
    """A right-hand side alone, such as "z1 + z2", or a list of its terms."""
    if not all(isinstance(item, str | int) for item in as_list(text)):
        raise EconError(f"Expected terms as text, such as 'z1 + z2' or ['z1', 'z2']; got {text!r}.")
    if not isinstance(text, str) or text in columns.schema:
        text = " + ".join(f"`{item}`" if item in columns.schema else str(item) for item in as_list(text))
    check_nesting(text)
    with naming_ours(text, columns.schema):
        side = parse_side(text, columns)
    return Formula(None, side.terms, side.intercept is not False, text=text)


def _from_columns(columns: Columns, outcome: Any, x: Any, absorb: Any) -> Formula:
    if isinstance(outcome, str) and outcome not in columns.schema and "~" in outcome:
        raise EconError("Give either a formula or x=, not both. With x=, the first argument is the outcome column.")
    outcomes = columns.expand(outcome)
    if len(outcomes) != 1:
        raise EconError(f"The outcome must be one column, and {outcome} gives {len(outcomes)}.")
    name, stored = outcomes[0]
    effects = tuple(dict.fromkeys(_absorbed(columns, absorb)))
    used = {col(column) for effect in effects for column in effect.columns} | {stored}
    found: dict[str, Any] = {}
    for item in as_list(x):
        expanded = columns.expand(item)
        if not expanded:
            raise EconError(f"{item} in x= matches no column.")
        is_selector = not isinstance(item, str) and item.meta.has_multiple_outputs()
        for term, value in expanded:
            if not (is_selector and value in used) and found.setdefault(term, value) is not value:
                raise EconError(f"Two terms in x= are named {term!r}. Give one another name with .alias().")
    if name in found and found[name] is not stored:
        raise EconError(f"A term in x= has the outcome's name, {name!r}. Give it another with .alias().")
    terms = tuple((stored_factor(term, value, columns),) for term, value in found.items())
    text = f"{name} ~ {' + '.join(found) or 1}" + (f" | {' + '.join(e.name for e in effects)}" if effects else "")
    check_term_count(len(terms))
    return Formula(Factor(name, columns.number(stored)), terms, True, effects, text=text)


def _absorbed(columns: Columns, absorb: Any) -> Iterator[Key]:
    for item in as_list(absorb):
        if isinstance(item, str | list | tuple):
            yield from map(columns.key, columns.summands(item) if isinstance(item, str) else [item])
            continue
        for name, value in columns.expand(item):
            if value.op != "col":
                raise EconError(f"absorb= takes columns, and {item} is computed. Add it to the data first.")
            yield columns.key(name)


def _from_text(columns: Columns, text: str, absorb: Any, reserved: Collection[str]) -> Formula:
    check_nesting(text)
    main, *parts = split_outside_brackets(text, "|")
    sides = split_outside_brackets(main, "~")
    if len(sides) == 1 and re.fullmatch(r"[\w. ]+", text):
        columns.dtype(text)
    if len(sides) != 2 or not all(side.strip() for side in sides):
        raise EconError(f"{text!r} is not a formula. Write it as 'y ~ x1 + x2 | effects | endogenous ~ instruments'.")
    outcome = _outcome(sides[0], columns)
    pairs = [split_outside_brackets(part, "~") for part in parts]
    if [len(pair) for pair in pairs] not in ([], [1], [2], [1, 2]):
        raise EconError(f"{text!r} has parts out of order. Write 'y ~ x | effects | endogenous ~ instruments'.")
    effects = [
        *(e for pair in pairs if len(pair) == 1 for e in _effects(pair[0], columns)),
        *_absorbed(columns, absorb),
    ]
    blocks = [Block(*(parse_side(side, columns) for side in pair)) for pair in pairs if len(pair) == 2]

    def others(inline: Sequence[Block]) -> list[str]:
        terms = [term for block in (*blocks, *inline) for side in block for term in side.terms]
        factors = [outcome, *(factor for term in terms for factor in term)]
        used = column_names(e for factor in factors for e in (factor.value, factor.key) if e is not None)
        taken = {*used, *reserved, *(column for effect in effects for column in effect.columns)}
        return [name for name in columns.schema if name not in taken]

    regressors = parse_side(sides[1], columns, others)
    terms, intercept = regressors.terms, regressors.intercept is not False
    blocks += regressors.blocks
    endogenous = unique_terms(term for block in blocks for term in block.endogenous.terms)
    instruments = unique_terms(term for block in blocks for term in block.instruments.terms)
    if blocks and not endogenous:
        raise EconError(f"The instrument part of {text!r} names no endogenous regressor.")
    included, excluded = set(map(frozenset, terms)), set(map(frozenset, instruments))
    if repeated := [term for term in endogenous if frozenset(term) in included or frozenset(term) in excluded]:
        raise EconError(
            f"{listing(map(term_name, repeated))} cannot be both endogenous and exogenous. "
            "Name it only before the ~ of the instrument part."
        )
    instruments = tuple(term for term in instruments if frozenset(term) not in included)
    if not effects:
        instruments = (*_constant_instrument(blocks, intercept), *instruments)
    unique_effects = tuple({frozenset(effect.columns): effect for effect in reversed(effects)}.values())
    ordered = tuple(effect for effect in dict.fromkeys(effects) if effect in unique_effects)
    return Formula(outcome, terms, intercept, ordered, endogenous, instruments, " ".join(text.split()))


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


def _outcome(text: str, columns: Columns) -> Factor:
    is_single = sum(token not in "()" for token in tokens_of(text)) == 1
    terms = parse_side(text, columns).terms if is_single else ()
    if len(terms) != 1:
        raise EconError(f"The outcome must be one column or function. For arithmetic, write I({text.strip()}).")
    factor = terms[0][0].preferring_number()
    if factor.key is not None:
        if factor.name in columns.schema:
            columns.number(factor.key)
        raise EconError(f"The outcome {factor.name!r} is a category, and must be a number.")
    return factor


def _effects(text: str, columns: Columns) -> list[Key]:
    if text.strip() == "0":
        return []
    groups: list[list[str]] = [[]]
    tokens = tokens_of(text)
    for i, token in enumerate(tokens):
        name = token[2:-1].strip() if token.startswith("C(") else token
        if i % 2 == 0 and re.fullmatch(NAME, name):
            groups[-1].append(name.strip("`"))
        elif i % 2 == 1 and token in ("+", "^", ":"):
            groups += [[]] * (token == "+")
        else:
            break
    else:
        if len(tokens) % 2:
            return [columns.key(names) for names in groups]
    raise EconError(
        f"Cannot read the effects {text.strip()!r}. Join columns with +, or with ^ for their combinations. "
        "For a slope in each level, put i(g, x) among the regressors."
    )
