"""Looking results up by term, in any spelling."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, TypeVar

from polars_econ.errors import EconError, NoSuchKey, listing, suggestion
from polars_econ.estimators.estimate import Estimate
from polars_econ.formula.advice.other_tools import remedy_for
from polars_econ.formula.term_names import TermIndex

Value = TypeVar("Value")


class ByTerm(dict[str, Value]):
    """A dict in which `lag(x, 1)` finds `lag(x)`."""

    def __missing__(self, typed: str) -> Value:
        term = TermIndex(self).find(typed)
        if term is None:
            raise _not_among(str(typed), self)
        return self[term]

    def __contains__(self, typed: object) -> bool:
        return super().__contains__(typed) or TermIndex(self).find(typed) is not None

    def get(self, typed: str, default: Any = None, /) -> Any:
        return super().get(TermIndex(self).find(typed) or typed, default)


def no_such_term(typed: str, estimate: Estimate) -> EconError:
    if name := TermIndex(estimate.collinear).find(typed):
        return NoSuchKey(f"{name!r} was dropped as collinear, so it has no coefficient.")
    if name := TermIndex(estimate.base_terms).find(typed):
        return NoSuchKey(f"{name!r} is a base level, so its coefficient is 0. Write that, or choose another ref=.")
    return _not_among(typed, estimate.terms)


def _not_among(typed: str, terms: Iterable[str]) -> EconError:
    index = TermIndex(terms)
    if family := index.family(typed):
        return NoSuchKey(f"{typed!r} has a term for each level: {listing(family)}. Name one of them.")
    sentences = [f"There is no term {typed!r}.", remedy_for(typed, index.names), suggestion(typed, index.names)]
    return NoSuchKey(" ".join(sentence for sentence in sentences if sentence))
