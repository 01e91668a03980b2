"""Which terms of several fits a table or chart shows, and under what labels."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from polars_econ.errors import EconError, suggestion, warn
from polars_econ.estimators.estimate import Estimate
from polars_econ.formula.coding import INTERCEPT
from polars_econ.formula.columns import as_list
from polars_econ.formula.term_names import TermIndex, term_meaning

Terms: TypeAlias = str | re.Pattern[str] | Sequence[str | re.Pattern[str]] | None


def aligned_terms(estimates: Sequence[Estimate]) -> list[dict[str, str]]:
    """For each fit, the row that each of its terms goes in: `lag(x, 1)` shares that of an earlier fit's `lag(x)`."""
    first_spelling: dict[tuple[str, ...], str] = {}
    aligned = []
    for estimate in estimates:
        rows = {term: first_spelling.setdefault(term_meaning(term), term) for term in estimate.terms}
        is_distinct = len(set(rows.values())) == len(rows)
        aligned.append(rows if is_distinct else {term: term for term in estimate.terms})
    return aligned


def chosen_terms(estimates: Sequence[Estimate], keep: Terms, drop: Terms) -> list[str]:
    """The rows to show, in the order of `keep`."""
    every = TermIndex(row for rows in aligned_terms(estimates) for row in rows.values())
    kept = every.names if keep is None else _kept(keep, every)
    dropped = _dropped(drop, every, estimates)
    return [term for term in dict.fromkeys(kept) if term not in dropped]


def _kept(keep: Terms, every: TermIndex) -> list[str]:
    kept = []
    for pattern in read_names("keep", keep):
        matches = _matching(pattern, every)
        if not matches:
            raise EconError(f"No term matches {pattern!r}. {suggestion(str(pattern), every.names)}")
        kept += matches
    return kept


def _dropped(drop: Terms, every: TermIndex, estimates: Sequence[Estimate]) -> set[str]:
    # What a fit has absorbed or dropped is no mistake in a list of what not to show.
    absent = [name for estimate in estimates for name in (*estimate.collinear, *estimate.absorbed)]
    droppable = TermIndex([*every.names, *absent, INTERCEPT])
    dropped: set[str] = set()
    for pattern in read_names("drop", drop):
        if not _matching(pattern, droppable):
            warn(f"No term matches {pattern!r} in drop=. {suggestion(str(pattern), every.names)}")
        dropped.update(_matching(pattern, every))
    return dropped


def _matching(pattern: str | re.Pattern[str], terms: TermIndex) -> list[str]:
    """A term in any spelling, or else what a regular expression finds, or else a category's dummies."""
    if term := terms.find(pattern):
        return [term]
    with suppress(re.error, TypeError):
        if matches := [term for term in terms.names if re.search(pattern, term)]:
            return matches
    return terms.family(pattern) if isinstance(pattern, str) else []


def read_names(keyword: str, value: Terms) -> list[Any]:
    names = as_list(value)
    if not all(isinstance(name, str | re.Pattern) for name in names):
        raise EconError(f"{keyword}= takes a name or a list of names; got {value!r}.")
    return names


def read_labels(labels: Mapping[str, str] | None, terms: Sequence[str]) -> dict[str, str]:
    """Each label by the name as the user wrote it, and as the fits spell it."""
    if is_off(labels):
        return {}
    if not isinstance(labels, Mapping):
        raise EconError(f"labels= maps names to what to show, as in labels={{'x': 'Price'}}; got {labels!r}.")
    shown = {name: str(text) for name, text in labels.items()}
    return TermIndex(terms).rename(shown) | shown


def is_off(value: object) -> bool:
    """Whether a value is empty, zero or None. An array has no one truth value."""
    return not isinstance(value, np.ndarray | pl.Series | pl.Expr | pl.DataFrame) and not value
