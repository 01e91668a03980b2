"""The effects that a model absorbs: the part after a bar, as in `firm + state^year`, or `absorb=`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from polars_econ.errors import EconError
from polars_econ.formula.columns import Columns, Key, as_list
from polars_econ.formula.polars_exprs import read_selection
from polars_econ.formula.tokens import is_name, tokens_of


def read_effects(text: str, columns: Columns) -> list[Key]:
    """Columns joined by `+`, and by `^` or `:` for their combinations. `0` is none."""
    if text.strip() == "0":
        return []
    tokens = tokens_of(text)
    names = [_without_c(token) for token in tokens[0::2]]
    operators = tokens[1::2]
    alternates = len(names) == len(operators) + 1
    if not alternates or not all(map(is_name, names)) or not set(operators) <= {"+", "^", ":"}:
        raise EconError(
            f"Cannot read the effects {text.strip()!r}. Join columns with +, or with ^ for their combinations. "
            "For a slope in each level, put i(g, x) among the regressors."
        )
    combinations: list[list[str]] = []
    for operator, name in zip(["+", *operators], names, strict=True):
        if operator == "+":
            combinations.append([])
        combinations[-1].append(name.strip("`"))
    return [columns.key(combination) for combination in combinations]


def _without_c(token: str) -> str:
    """An effect is a category anyway, so `C(g)` is `g`."""
    return token.removeprefix("C(")[:-1].strip() if token.startswith("C(") else token


def read_absorb(absorb: Any, columns: Columns) -> Iterator[Key]:
    """Each item is text, a list of columns to combine, or a Polars selector."""
    for item in as_list(absorb):
        if isinstance(item, str):
            yield from map(columns.key, columns.summands(item))
        elif isinstance(item, list | tuple):
            yield columns.key(item)
        else:
            for name, value in read_selection(item, columns):
                if value.op != "col":
                    raise EconError(f"absorb= takes columns, and {item} is computed. Add it to the data first.")
                yield columns.key(name)


def unique_effects(effects: Iterable[Key]) -> tuple[Key, ...]:
    """The first of each set of columns: `b^a` repeats `a^b`."""
    first: dict[frozenset[str], Key] = {}
    for effect in effects:
        first.setdefault(frozenset(effect.columns), effect)
    return tuple(first.values())
