"""One side of a formula as a list of terms: the operators `+ - * : **`, brackets, `0`, `1` and `.`."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import polars as pl

from polars_econ.errors import EconError, listing, warn
from polars_econ.expr.tree import col
from polars_econ.formula.columns import Columns
from polars_econ.formula.factors import Factor, read_factors, stored_factor
from polars_econ.formula.limits import MAX_PRODUCTS, check_term_count
from polars_econ.formula.term_names import factor_meaning
from polars_econ.formula.tokens import NAME, tokens_of

#: A product of factors.
Term = tuple[Factor, ...]
CONSTANT: Term = ()


class Side(NamedTuple):
    terms: tuple[Term, ...]
    #: True after a 1, False after a 0 or -1, and None if it has neither.
    intercept: bool | None
    blocks: tuple[Block, ...] = ()


class Block(NamedTuple):
    """`endogenous ~ instruments`."""

    endogenous: Side
    instruments: Side


def parse_side(text: str, columns: Columns) -> Side:
    """Any side but the regressors'."""
    parser = _Parser(text, columns, dot_columns=None)
    side = parser.parse()
    parser.warn_of_doubts()
    return side


def parse_regressors(text: str, columns: Columns, unused_beside: Callable[[Sequence[Block]], list[str]]) -> Side:
    """The regressors, which alone may have `[d ~ z]` and `.`.

    `unused_beside(blocks)` gives the columns that the dot stands for. Blocks are known only after a first reading.
    """
    parser = _Parser(text, columns, dot_columns=unused_beside([]))
    side = parser.parse()
    if side.blocks:
        parser = _Parser(text, columns, dot_columns=unused_beside(side.blocks))
        side = parser.parse()
    parser.warn_of_doubts()
    return side


def term_name(term: Term) -> str:
    return ":".join(factor.name for factor in term) or "1"


def unique_terms(terms: Iterable[Term]) -> tuple[Term, ...]:
    """The first of each product. It stops as soon as the limit is passed."""
    first: dict[frozenset[Factor], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
        check_term_count(len(first))
    return tuple(first.values())


def _without_constant(terms: Iterable[Term]) -> tuple[Term, ...]:
    return tuple(term for term in terms if term != CONSTANT)


class _Parser:
    """Recursive descent over `+ -`, then `*`, then `:`, then powers of sums."""

    def __init__(self, text: str, columns: Columns, dot_columns: Sequence[str] | None) -> None:
        self._text = text.strip()
        self._columns = columns
        #: None where neither the dot nor a block may stand.
        self._dot_columns = dot_columns
        #: The tokens not yet read, the next one last.
        self._rest = tokens_of(text)[::-1]
        self._has_dot = "." in self._rest
        self._last_operator = ""
        self._intercept: bool | None = None
        self._blocks: list[Block] = []
        self._products = 0
        #: What parses, and probably not as it was meant.
        self._doubts: list[str] = []

    def parse(self) -> Side:
        terms = self._sum()
        if self._rest:
            raise self._unexpected(self._rest[-1])
        by_degree = sorted(_without_constant(terms), key=len)
        return Side(tuple(by_degree), self._intercept, tuple(self._blocks))

    def warn_of_doubts(self) -> None:
        for doubt in dict.fromkeys(self._doubts):
            warn(doubt)

    def _next_is(self, *tokens: str) -> bool:
        return bool(self._rest) and self._rest[-1] in tokens

    def _take(self, *tokens: str) -> str | None:
        if not self._next_is(*tokens):
            return None
        self._last_operator = self._rest.pop()
        return self._last_operator

    def _unexpected(self, token: str | None) -> EconError:
        fault = f"{token!r} is not expected" if token else "something is missing at the end"
        return EconError(
            f"Cannot read {self._text!r}: {fault}. Arithmetic goes inside I(...), as in I(x ** 2) or I(a / b), "
            "and a name with spaces or symbols goes in `backticks`."
        )

    def _sum(self) -> tuple[Term, ...]:
        terms: list[Term] = []
        sign: str | None = self._sign(first=True) or "+"
        while sign:
            if self._take("0"):
                self._intercept = sign == "-"
            else:
                operand = self._product()
                if CONSTANT in operand:
                    self._intercept = sign == "+"
                if sign == "+":
                    terms += operand
                else:
                    terms = self._without(unique_terms(terms), operand)
            sign = self._sign(first=False)
        return unique_terms(terms)

    def _sign(self, *, first: bool) -> str | None:
        """Between terms, `+ -` is a minus."""
        sign = self._take("+", "-")
        if sign == "+" and not first and self._take("-"):
            return "-"
        return sign

    def _without(self, terms: Sequence[Term], removed: Sequence[Term]) -> list[Term]:
        def meaning(term: Term) -> frozenset[object]:
            return frozenset(f.name if f.name in self._columns.schema else factor_meaning(f.name) for f in term)

        unwanted = set(map(meaning, removed))
        kept = [term for term in terms if meaning(term) not in unwanted]
        if len(kept) == len(terms) and CONSTANT not in removed and not self._has_dot:
            self._doubts.append(
                f"In {self._text!r}, the minus removes nothing, as {listing(map(term_name, removed))} is not among the "
                "terms before it. For a difference or a negative, write I(a - b) or I(-b)."
            )
        return kept

    def _product(self) -> tuple[Term, ...]:
        terms = self._interaction()
        while self._take("*"):
            right = self._interaction()
            self._doubt_squares(terms, right)
            terms = unique_terms(chain(terms, right, self._multiply(terms, right)))
        return terms

    def _interaction(self) -> tuple[Term, ...]:
        terms = self._power()
        while self._take(":"):
            right = self._power()
            self._doubt_squares(terms, right)
            terms = self._multiply(terms, right)
        return terms

    def _multiply(self, left: Sequence[Term], right: Sequence[Term]) -> tuple[Term, ...]:
        terms = unique_terms(tuple(dict.fromkeys(a + b)) for a in left for b in right)
        self._products += len(left) * len(right)
        if self._products > MAX_PRODUCTS:
            raise EconError(f"The formula multiplies more than {MAX_PRODUCTS:,} pairs of terms, which is the limit.")
        return terms

    def _doubt_squares(self, left: Sequence[Term], right: Sequence[Term]) -> None:
        if self._has_dot:
            return
        on_the_right = set(chain(*right))
        for factor in chain(*left):
            is_flag = self._columns.schema.get(factor.name) == pl.Boolean
            if factor in on_the_right and factor.key is None and not is_flag:
                self._doubts.append(
                    f"In {self._text!r}, {factor.name} times itself is {factor.name}, as in R, and not its square. "
                    f"For the square, write I({factor.name} ** 2)."
                )

    def _power(self) -> tuple[Term, ...]:
        is_sum = self._next_is("(", ".")
        base = terms = self._atom()
        symbol = self._take("**", "^")
        if not symbol:
            return terms
        exponent = self._rest.pop() if self._rest else ""
        # x^2 and (1 + x)^2 would silently have no square.
        if len(_without_constant(base)) < 2 or not exponent.isdecimal() or not float(exponent):
            raise self._unexpected(symbol)
        if not is_sum:
            self._doubts.append(
                f"In {self._text!r}, {symbol}{exponent} gives the products of different lags, and no powers. "
                f"For those, write lag(I(x ** {exponent}), [...])."
            )
        for _ in range(int(min(float(exponent), len(base))) - 1):
            terms = unique_terms(chain(terms, self._multiply(terms, base)))
        return terms

    def _atom(self) -> tuple[Term, ...]:
        token = self._rest.pop() if self._rest else None
        if token == "(":
            return self._bracketed()
        if token == "[":
            self._blocks.append(self._block())
            return ()
        if token == "1":
            return (CONSTANT,)
        if token == ".":
            if self._dot_columns is None:
                raise EconError(f"In {self._text!r}, the dot can stand only among the regressors. Name the columns.")
            return tuple((stored_factor(name, col(name), self._columns),) for name in self._dot_columns)
        if token is None or not re.match(NAME, token):
            raise self._unexpected(token)
        return tuple((factor,) for factor in read_factors(token, self._columns))

    def _bracketed(self) -> tuple[Term, ...]:
        outer_intercept = self._intercept
        blocks_before = len(self._blocks)
        is_operand = self._last_operator in ("*", ":", "-")
        self._last_operator = ""
        terms = self._closed_by(")")
        if is_operand or self._next_is("*", ":", "**", "^"):
            self._intercept = outer_intercept  # in (1 + z):x, the 1 stands for x
            if len(self._blocks) > blocks_before:
                raise self._unexpected("[")
        return terms

    def _block(self) -> Block:
        if self._dot_columns is None or self._last_operator in ("*", ":", "-"):
            raise self._unexpected("[")
        block = Block(endogenous=self._inner_side("~"), instruments=self._inner_side("]"))
        if self._next_is("*", ":"):
            raise self._unexpected(self._rest[-1])
        return block

    def _inner_side(self, end: str) -> Side:
        """A side of a block has its own 0 or 1, and no dot."""
        outer = self._intercept, self._dot_columns
        self._intercept = self._dot_columns = None
        terms = self._closed_by(end)
        side = Side(_without_constant(terms), self._intercept)
        self._intercept, self._dot_columns = outer
        return side

    def _closed_by(self, end: str) -> tuple[Term, ...]:
        terms = self._sum()
        if not self._take(end):
            raise self._unexpected(self._rest[-1] if self._rest else None)
        return terms
