"""Recognise text that really holds numbers or dates, and say how to convert it."""

from __future__ import annotations

import re
from collections.abc import Sequence

from polars_econ.errors import EconError

_MISSING = frozenset(
    {"", ".", "..", "-", "--", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "nil", "#value!"}
)
_NUMBER = re.compile(r"[(+\-−]?\s*[$€£¥]?\s*[+\-−]?(\d[\d,.'\s]*|[.,]\d+)([eE][+-]?\d+)?\s*[$€£¥%]?\)?|[+-]?inf")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(\d{{1,4}}([-/.])\d{{1,2}}\2\d{{1,4}}|(\d{{1,2}}[- ]?)?{_MONTH}[- ]?(\d{{1,2}},? )?\d{{2,4}})([ t]\d\d?:.*)?"
)


def _holds(values: Sequence[str]) -> tuple[str, str] | None:
    """ "numbers" or "dates" if most of the values are, with the one that best shows why they were read as text."""
    filled = [value for value in values if value.strip().lower() not in _MISSING]
    dates = [value for value in filled if _DATE.fullmatch(value.strip().lower())]
    if 2 * len(dates) > len(filled):
        return "dates", dates[0]
    numbers = [value for value in filled if _NUMBER.fullmatch(value.strip())]
    if 2 * len(numbers) > len(filled):
        return "numbers", next((value for value in values if not re.fullmatch(r"-?\d+\.?\d*", value)), numbers[0])
    return None


def date_remedy(name: str) -> str:
    return (
        f"Parse it with its format, such as pl.col({name!r}).str.strip_chars().str.to_date('%d/%m/%Y'), "
        "or strptime(..., '%d/%m/%Y') in SQL."
    )


def describe_text(name: str, values: Sequence[str]) -> str:
    """What a text column seems to hold, with a value, and how to cast it."""
    found = _holds(values)
    if found is None:
        shown = f"It holds values such as {values[0]!r}. " if values else ""
        return f"{shown}Cast it to a number, or compare it with a value, as in I({name} == 'yes')."
    kind, example = found
    if kind == "dates":
        return f"It seems to hold dates, such as {example!r}. {date_remedy(name)}"
    return (
        f"It seems to hold numbers, with values such as {example!r}. Read the file with null_values= and "
        f"decimal_comma=, or remove any separators and symbols and cast it: "
        f"pl.col({name!r}).str.strip_chars().cast(pl.Float64, strict=False), or TRY_CAST(... AS DOUBLE) in SQL."
    )


def check_category(name: str, levels: Sequence[str]) -> None:
    """Refuse to make dummies of text that was probably not meant as these categories."""
    meant = f"If its values are meant as categories just as they stand, write C({name})."
    if _holds(levels):
        raise EconError(
            f"{name!r} is text, and would become a dummy for each value. {describe_text(name, levels)} {meant}"
        )
    check_padding(name, levels, meant)


def check_padding(name: str, levels: Sequence[str], otherwise: str = "") -> None:
    seen: dict[str, str] = {}
    for level in levels:
        if (twin := seen.setdefault(level.strip(), level)) != level:
            raise EconError(
                f"{name!r} has the values {twin!r} and {level!r}, which differ only in padding. Trim it with "
                f"pl.col({name!r}).str.strip_chars(), or trim(...) in SQL. {otherwise}".strip()
            )
