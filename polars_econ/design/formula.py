"""The formula language: `y ~ x1 + x2 | fe1 + fe2^fe3 | d ~ z`."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from polars_econ.algebra.expr import col, column_names
from polars_econ.design.columns import Columns, Key, as_list
from polars_econ.design.expressions import NAME, NUMBER, STRING, check_nesting
from polars_econ.design.factors import Factor, read_factors, stored_factor
from polars_econ.design.limits import MAX_TERMS
from polars_econ.errors import EconError, listing

Term = tuple[Factor, ...]

_TOKEN = re.compile(rf"\s*({NAME}|{NUMBER}|\*\*|\S)")
_BRACKETS = re.compile(rf"`[^`]*`|{STRING}|[()\[\]|~]")


@dataclass(frozen=True)
class Formula:
    """A model's parts. With absorbed `effects` there is never an intercept column."""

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
        formula = _from_text(columns, text, absorb, reserved)
    assert formula.outcome
    if (formula.outcome,) in (*formula.terms, *formula.endogenous, *formula.instruments):
        raise EconError(f"The outcome {formula.outcome.name!r} is also on the right-hand side. Remove it there.")
    return formula


def read_terms(columns: Columns, text: str | Sequence[str]) -> Formula:
    """A right-hand side alone, such as "z1 + z2", or a list of its terms."""
    if not all(isinstance(item, str | int) for item in as_list(text)):
        raise EconError(f"Expected terms as text, such as 'z1 + z2' or ['z1', 'z2']; got {text!r}.")
    if not isinstance(text, str) or text in columns.schema:
        text = " + ".join(f"`{item}`" if item in columns.schema else str(item) for item in as_list(text))
    check_nesting(text)
    parser = _Parser(text, columns, [])
    terms = parser.parse()
    return Formula(None, terms, parser.intercept, text=text)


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
    return Formula(Factor(name, columns.number(stored)), _limited(terms), True, effects, text=text)


def _absorbed(columns: Columns, absorb: Any) -> Iterator[Key]:
    for item in as_list(absorb):
        if isinstance(item, str | list | tuple):
            yield columns.key(item)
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
    blocks = [tuple(_Parser(side, columns, []).parse() for side in pair) for pair in pairs if len(pair) == 2]

    def others(blocks: Sequence[tuple[tuple[Term, ...], ...]]) -> list[str]:
        factors = [outcome, *(factor for block in blocks for side in block for term in side for factor in term)]
        used = column_names(e for factor in factors for e in (factor.value, factor.key) if e is not None)
        taken = {*used, *reserved, *(column for effect in effects for column in effect.columns)}
        return [name for name in columns.schema if name not in taken]

    parser = _Parser(sides[1], columns, others(blocks))
    terms = parser.parse()
    if parser.blocks:  # what `.` stands for depends on the instrument parts written inline
        blocks += parser.blocks
        terms = _Parser(sides[1], columns, others(blocks)).parse()
    endogenous, instruments = (_unique([term for block in blocks for term in block[side]]) for side in (0, 1))
    if blocks and not endogenous:
        raise EconError(f"The instrument part of {text!r} names no endogenous regressor.")
    if repeated := [term for term in endogenous if set(term) in map(set, (*terms, *instruments))]:
        raise EconError(
            f"{listing(':'.join(f.name for f in term) for term in repeated)} cannot be both endogenous and exogenous. "
            "Name it only before the ~ of the instrument part."
        )
    instruments = tuple(term for term in instruments if set(term) not in map(set, terms))
    unique_effects = tuple({frozenset(effect.columns): effect for effect in reversed(effects)}.values())
    ordered = tuple(effect for effect in dict.fromkeys(effects) if effect in unique_effects)
    return Formula(outcome, terms, parser.intercept, ordered, endogenous, instruments, " ".join(text.split()))


def _outcome(text: str, columns: Columns) -> Factor:
    is_single = sum(token not in "()" for token in _tokens(text)) == 1
    terms = _Parser(text, columns, []).parse() if is_single else ()
    if len(terms) != 1:
        raise EconError(f"The outcome must be one column or function. For arithmetic, write I({text.strip()}).")
    ((factor,),) = terms
    if factor.key is not None:
        if factor.name in columns.schema:
            columns.number(factor.key)
        raise EconError(f"The outcome {factor.name!r} is a category, and must be a number.")
    return factor


def _effects(text: str, columns: Columns) -> list[Key]:
    if text.strip() == "0":
        return []
    groups: list[list[str]] = [[]]
    tokens = _tokens(text)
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


def split_outside_brackets(text: str, separator: str) -> list[str]:
    parts, start, depth = [], 0, 0
    for match in _BRACKETS.finditer(text):
        depth += (match[0] in ("(", "[")) - (match[0] in (")", "]"))
        if match[0] == separator and depth == 0:
            parts.append(text[start : match.start()])
            start = match.end()
    if depth:
        raise EconError(f"The brackets in {text!r} do not match.")
    return [*parts, text[start:]]


def _tokens(text: str) -> list[str]:
    """Operators, numbers, names, and whole calls."""
    tokens, position = [], 0
    while match := _TOKEN.match(text, position):
        end = match.end()
        if re.fullmatch(NAME, match[1]) and text[end:].lstrip().startswith("("):
            depth = 0
            for bracket in _BRACKETS.finditer(text, end):
                depth += (bracket[0] == "(") - (bracket[0] == ")")
                end = bracket.end()
                if not depth:
                    break
        tokens.append(text[match.start(1) : end])
        position = end
    return tokens


def _unique(terms: Sequence[Term]) -> tuple[Term, ...]:
    first: dict[frozenset[Factor], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    return _limited(tuple(first.values()))


def _limited(terms: tuple[Term, ...]) -> tuple[Term, ...]:
    if len(terms) > MAX_TERMS:
        raise EconError(f"The model has more than {MAX_TERMS:,} terms, which is the limit. Use fewer.")
    return terms


def _interact(left: Sequence[Term], right: Sequence[Term]) -> tuple[Term, ...]:
    terms: tuple[Term, ...] = ()
    for a in left:
        terms = _unique([*terms, *(tuple(dict.fromkeys(a + b)) for b in right)])
    return terms


@dataclass
class _Parser:
    """Recursive descent over `+ -`, then `*`, then `:`, then powers of sums."""

    text: str
    columns: Columns
    others: Sequence[str]
    intercept: bool = True
    blocks: list[tuple[tuple[Term, ...], ...]] = field(default_factory=list)
    _last_operator: str = ""

    def parse(self) -> tuple[Term, ...]:
        self._rest = _tokens(self.text)[::-1]
        terms = self._sum()
        if self._rest:
            raise self._unexpected(self._rest[-1])
        return tuple(sorted(filter(None, terms), key=len))

    def _take(self, *tokens: str) -> str | None:
        if not self._rest or self._rest[-1] not in tokens:
            return None
        self._last_operator = self._rest.pop()
        return self._last_operator

    def _unexpected(self, token: str | None) -> EconError:
        found = f"{token!r} is not expected" if token else "something is missing at the end"
        return EconError(
            f"Cannot read {self.text.strip()!r}: {found}. Arithmetic goes inside I(...), as in I(x ** 2) or I(a / b), "
            "and a name with spaces or symbols goes in `backticks`."
        )

    def _sum(self) -> tuple[Term, ...]:
        terms: dict[frozenset[Factor], Term] = {}
        sign = self._take("+", "-") or "+"
        while True:
            if self._take("0"):
                self.intercept = sign == "-"
            else:
                for term in self._product():
                    if not term:
                        self.intercept = sign == "+"
                    if sign == "+":
                        terms.setdefault(frozenset(term), term)
                    else:
                        terms.pop(frozenset(term), None)
            sign = self._take("+", "-") or ""
            if not sign:
                return _limited(tuple(terms.values()))
            if sign == "+" and self._take("-"):
                sign = "-"

    def _product(self) -> tuple[Term, ...]:
        terms = self._interaction()
        while self._take("*"):
            right = self._interaction()
            terms = _unique([*terms, *right, *_interact(terms, right)])
        return terms

    def _interaction(self) -> tuple[Term, ...]:
        terms = self._power()
        while self._take(":"):
            terms = _interact(terms, self._power())
        return terms

    def _power(self) -> tuple[Term, ...]:
        base = terms = self._atom()
        if symbol := self._take("**", "^"):
            # x^2 would silently mean x.
            if len(base) < 2 or not self._rest or not self._rest[-1].isdecimal() or not int(self._rest[-1]):
                raise self._unexpected(symbol)
            for _ in range(min(int(self._rest.pop()), len(base)) - 1):
                terms = _unique([*terms, *_interact(terms, base)])
        return terms

    def _atom(self) -> tuple[Term, ...]:
        token = self._rest.pop() if self._rest else None
        if token == "(":
            before, is_factor, self._last_operator = self.intercept, self._last_operator in ("*", ":"), ""
            terms = self._closed_by(")")
            if is_factor or (self._rest and self._rest[-1] in ("*", ":", "**", "^")):
                self.intercept = before  # in (1 + z):x, the 1 stands for x
            return terms
        if token == "[":
            if self._last_operator in ("*", ":", "-"):
                raise self._unexpected(token)
            before = self.intercept
            self.blocks.append(tuple(tuple(filter(None, self._closed_by(end))) for end in "~]"))
            self.intercept = before
            if self._rest and self._rest[-1] in ("*", ":"):
                raise self._unexpected(self._rest[-1])
            return ()
        if token == "1":
            return ((),)
        if token == ".":
            return tuple((stored_factor(name, col(name), self.columns),) for name in self.others)
        if token is None or not re.match(NAME, token):
            raise self._unexpected(token)
        return tuple((factor,) for factor in read_factors(token, self.columns))

    def _closed_by(self, end: str) -> tuple[Term, ...]:
        terms = self._sum()
        if not self._take(end):
            raise self._unexpected(self._rest[-1] if self._rest else None)
        return terms
