"""Recognise text that really holds numbers or dates, and say how to convert it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

import polars as pl

from polars_econ.engines.session import collect
from polars_econ.errors import EconError, warn
from polars_econ.expr.tree import Expr, any_of, call, count, max_of, min_of
from polars_econ.formula.advice.conversions import MISSING_SPELLINGS, date_remedy, number_remedy
from polars_econ.formula.advice.key_spellings import warn_of_spellings
from polars_econ.plan.tables import Table

_PEEK_LEVELS = 1000
_MISSING_KEYS = ("", ".", "NA", "N/A", "#N/A", "NaN")
_NUMBER = re.compile(r"[(+\-−]?\s*[$€£¥]?\s*[+\-−]?(\d[\d,.'\s]*|[.,]\d+)([eE][+-]?\d+)?\s*[$€£¥%]?\)?|[+-]?inf")
_MONTH = (
    r"(jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?|oct(?:ober)?"
    r"|nov(?:ember)?|dec(?:ember)?)\.?"
)
_DATE = re.compile(
    rf"(\d{{1,4}}([-/.])\d{{1,2}}\2\d{{1,4}}|(\d{{1,2}}[- ]?)?{_MONTH}[- ]?(\d{{1,2}},? )?\d{{2,4}})([ t]\d\d?:.*)?"
)


class _Contents(NamedTuple):
    """What most of a column's values are, and the one that best shows why they were read as text."""

    kind: Literal["numbers", "dates"]
    example: str


def _contents(values: Sequence[str]) -> _Contents | None:
    filled = [value for value in values if value.strip().lower() not in MISSING_SPELLINGS]
    dates = [value for value in filled if _DATE.fullmatch(value.strip().lower())]
    if 2 * len(dates) > len(filled):
        return _Contents("dates", dates[0])
    numbers = [value for value in filled if _NUMBER.fullmatch(value.strip())]
    if 2 * len(numbers) > len(filled):
        odd = (value for value in values if not re.fullmatch(r"-?\d+\.?\d*", value))
        return _Contents("numbers", next(odd, numbers[0]))
    return None


def describe_text(name: str, values: Sequence[str]) -> str:
    """What a text column seems to hold, with a value, and how to cast it."""
    if not values:
        return "It has no values at all: check that the source has rows, and that this column is filled."
    contents = _contents(values)
    if contents is None:
        return (
            f"It holds values such as {values[0]!r}. "
            f"Cast it to a number, or compare it with a value, as in I({name} == 'yes')."
        )
    kind, example = contents
    if kind == "dates":
        return f"It seems to hold dates, such as {example!r}. {date_remedy(name, values)}"
    return f"It seems to hold numbers, with values such as {example!r}. {number_remedy(name, values)}"


def check_category(name: str, levels: Sequence[str], *, declared: bool) -> None:
    """Refuse to make dummies of text that was probably not meant as these categories, or not in this order."""
    contents = _contents(levels)
    if contents and not declared:
        raise EconError(
            f"{name!r} is text, and would become a dummy for each value. {describe_text(name, levels)} "
            f"If its values are meant as categories just as they stand, write C({name})."
        )
    if contents and contents.kind == "dates" and not all(re.match(r"\d{4}\D\d\d\D\d\d", level) for level in levels):
        remedy = date_remedy(name, levels)
        raise EconError(f"{name!r} holds dates as text, such as {contents.example!r}, which sort wrongly. {remedy}")
    if not declared:
        warn_of_spellings(name, pl.Series(levels, dtype=pl.String), f"write C({name})")


def is_untidy(key: Expr) -> Expr:
    """Whether a text key is padded, or spells a missing value."""
    return any_of([~call("trim", key).eq(key), *(key.eq(spelling) for spelling in _MISSING_KEYS)])


def check_untidy_key(table: Table, key: Expr) -> None:
    """Padding splits a group in two, and a missing value spelled as text makes one up."""
    name = key.value
    levels = table.group(key).stage()
    trimmed = call("trim", key)
    twins = collect(levels.group(trimmed).filter(count() > 1.0), [min_of(key), max_of(key)], 1)
    if twins.height:
        raise EconError(
            f"{name!r} has the values {twins[0, 0]!r} and {twins[0, 1]!r}, which differ only in padding. Trim it with "
            f"pl.col({name!r}).str.strip_chars(), or trim(...) in SQL. To keep them apart, cast it to Categorical."
        )
    missing = collect(levels.filter(any_of(trimmed.eq(spelling) for spelling in _MISSING_KEYS)), [key], 1)
    if missing.is_empty():
        return
    marker = missing.item()
    fault = f"{name!r} is text, and has the value {marker!r}"
    # For this column alone: in another, NA may be Namibia.
    remedy = f"read the file with null_values={{{name!r}: {marker!r}}}, or use nullif(..., {marker!r}) in SQL"
    if contents := _contents(collect(levels, [key], _PEEK_LEVELS).to_series().to_list()):
        raise EconError(
            f"{fault} among {contents.kind}. If that means missing, {remedy}. "
            f"If it is a level, cast the column to Categorical, or for dummies write C({name})."
        )
    warn(f"{fault}, which counts as a level. If it means missing, {remedy}; if not, cast the column to Categorical.")
