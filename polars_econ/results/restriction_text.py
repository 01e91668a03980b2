"""Reading text such as `"x + lag(x) = 1, z = 0"` as expressions in a fit's coefficients."""

from __future__ import annotations

import re

from polars_econ.errors import EconError, listing, warn
from polars_econ.estimators.estimate import Estimate
from polars_econ.expr.tree import Expr, is_constant, param
from polars_econ.formula.advice.other_tools import remedy_for
from polars_econ.formula.expressions import BASIS_CALLS, CATEGORY_CALLS, LAGS, read_number
from polars_econ.formula.term_names import TermIndex
from polars_econ.formula.tokens import NAME, NUMBER, STRING, check_nesting
from polars_econ.results.by_term import no_such_term

_WORD = re.compile(NAME)
_OTHER = re.compile(rf"{NUMBER}|{STRING}|.", re.DOTALL)
_BRACKET = re.compile(rf"`[^`]*`|{STRING}|[()\[\]]")
_OPENING = re.compile(r"\s*\(|\[")
_JOINT = re.compile(rf"::-?[\w.]+|\s*:\s*(?:{NAME})")
_BETWEEN_RESTRICTIONS = r"[,;&]|\band\b"
_BETWEEN_BRACKETS = r"(?<=\))\s*(?=\()"
_TERMS_SIDE_BY_SIDE = re.compile(r"(?:\bT|\d)\s+T\b|\b\d+T\b")
_EQUALS = r"==?"
_INEQUALITY = r"[<>|]|[!~]=|\bor\b"


class RestrictionReader:
    """Term names hold brackets, colons and spaces, so they are found before anything is parsed."""

    def __init__(self, estimate: Estimate) -> None:
        self._estimate = estimate
        self._terms = TermIndex(estimate.terms)
        self._symbols = {_symbol(term): param(term) for term in estimate.terms}
        names = sorted([*estimate.terms, *estimate.collinear], key=len, reverse=True)
        quoted = [re.escape(f"`{name}`") for name in names]
        bare = [rf"{re.escape(name)}(?![\w.`])" for name in names if not re.fullmatch(r"[\d.]+", name)]
        self._exact = re.compile("|".join([*quoted, *bare]) or "(?!)")

    def read(self, text: str, *, as_test: bool) -> list[Expr]:
        """An expression for each equation: `"a = b"` is a − b. In a test, a category stands for all its dummies."""
        if not isinstance(text, str):
            raise EconError(f"A restriction is text such as 'x1 = x2'; got {text!r}. Pass a matrix as R=.")
        if as_test and not self._terms.find(text.strip()) and (family := self._terms.family(text)):
            return list(map(param, family))
        marked = self._with_terms_marked(text)
        check_nesting(marked)
        if "#" in re.sub("`[^`]*`", "", marked):
            raise EconError(f"Cannot read {text!r}. An interaction is named a:b.")
        if _TERMS_SIDE_BY_SIDE.search(re.sub("`[^`]*`", "T", marked)):
            raise EconError(f"Cannot read {text!r}. Put commas between restrictions, and * between factors.")
        equations = [equation for equation in _equations(marked) if equation] or [marked]
        return [expr for equation in equations for expr in self._read_equation(equation, text)]

    def _read_equation(self, equation: str, text: str) -> list[Expr]:
        if len(_split(equation, _INEQUALITY)) > 1:
            raise EconError(
                f"{text!r} is not an equation. Write restrictions with =, and several with commas between them. "
                "For a one-sided test, use the statistic of estimate()."
            )
        sides = _split(equation, _EQUALS)
        exprs = [read_number(side, None, self._symbols) for side in sides]
        if all(map(is_constant, exprs)):
            raise EconError(f"{text!r} involves no coefficient. A term whose name is a number goes in `backticks`.")
        for side, expr in zip(sides, exprs, strict=True):
            if expr.args and (term := self._terms.find(f"I({side.replace('`', '')})")):
                warn(f"In {text!r}, the arithmetic is done on coefficients. For the term {term!r}, write its name.")
        return [expr - exprs[-1] for expr in exprs[:-1]] or exprs

    def _with_terms_marked(self, text: str) -> str:
        """The text with each term under its own name, in backticks."""
        pieces = []
        position = 0
        while position < len(text):
            term, end = self._term_at(text, position)
            pieces.append(text[position:end] if term is None else f"`{_symbol(term)}`")
            position = end
        return "".join(pieces)

    def _term_at(self, text: str, start: int) -> tuple[str | None, int]:
        """The term that starts here, if one does, and where it or else the next token ends."""
        exact = self._exact.match(text, start)
        word = _WORD.match(text, start)
        end = _end_of_term(text, word.end()) if word else start
        if exact and exact.end() >= end:
            return self._term_named(exact[0]), exact.end()
        if word is None:
            other = _OTHER.match(text, start)
            assert other
            return None, other.end()
        typed = text[start:end]
        if term := self._terms.find(typed) or self._terms.find(typed.strip("`")):
            return term, end
        function = word[0].rpartition(".")[2]
        is_call = text[word.end() :].lstrip().startswith("(")
        if (
            is_call
            and function not in (*LAGS, *CATEGORY_CALLS, *BASIS_CALLS)
            and _end_of_brackets(text, word.end()) == end
        ):
            self._check_call(typed, function, is_alone=typed == text.strip())
        elif end > word.end() or self._terms.family(typed) or remedy_for(typed, self._estimate.terms):
            raise no_such_term(typed, self._estimate)
        return None, word.end()

    def _term_named(self, typed: str) -> str:
        """From a name as the fit spells it, bare or in backticks. One that was dropped as collinear raises."""
        is_bare = typed in (*self._estimate.terms, *self._estimate.collinear)
        name = typed if is_bare else typed[1:-1]
        if name not in self._estimate.terms:
            raise no_such_term(name, self._estimate)
        return name

    def _check_call(self, typed: str, function: str, *, is_alone: bool) -> None:
        """A call that is no term is a function of coefficients. I() says that a term was meant."""
        if TermIndex(self._estimate.collinear).find(typed):
            raise no_such_term(typed, self._estimate)
        if function != "I":
            return
        if is_alone:
            raise EconError(f"{no_such_term(typed, self._estimate)} A function of coefficients needs no I().")
        if all(name.strip("`") in self._estimate.terms for name in _WORD.findall(typed)[1:]):
            warn(
                f"{typed!r} is not a term, so it is read as a function of coefficients, which needs no I(). "
                f"The terms are {listing(self._estimate.terms)}."
            )


def _symbol(term: str) -> str:
    """The term as it can stand between backticks: any inside it become a look-alike."""
    return term.replace("`", "ˋ")


def _end_of_term(text: str, position: int) -> int:
    """From the end of a word, past its arguments, its level and the factors that it is multiplied by."""
    while True:
        if _OPENING.match(text, position):
            position = _end_of_brackets(text, position)
            if text[position:].lstrip().startswith("("):
                return position
        elif joint := _JOINT.match(text, position):
            position = joint.end()
        else:
            return position


def _end_of_brackets(text: str, start: int) -> int:
    depth = 0
    for bracket in _BRACKET.finditer(text, start):
        depth += (bracket[0] in "([") - (bracket[0] in ")]")
        if not depth:
            return bracket.end()
    return len(text)


def _split(text: str, separator: str) -> list[str]:
    """At each match of the pattern outside brackets and backticks."""
    parts = []
    start = 0
    depth = 0
    for match in re.finditer(rf"(?P<separator>{separator})|`[^`]*`|[()]", text):
        depth += (match[0] == "(") - (match[0] == ")")
        if match["separator"] is not None and not depth:
            parts.append(text[start : match.start()])
            start = match.end()
    return [*parts, text[start:]]


def _equations(text: str) -> list[str]:
    """The parts of "a = 0, b = 0", or of Stata's "(a = 0) (b = 0)"."""
    equations = []
    for part in map(str.strip, _split(text, _BETWEEN_RESTRICTIONS)):
        adjacent = _split(part, _BETWEEN_BRACKETS)
        if len(adjacent) > 1 and all("=" in equation for equation in adjacent):
            equations += _equations(",".join(adjacent))
        elif part.startswith("(") and part.endswith(")") and _end_of_brackets(part, 0) == len(part):
            equations += _equations(part[1:-1])
        else:
            equations.append(part)
    return equations
