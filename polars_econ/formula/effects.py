"""The effects that a model absorbs: the part after a bar, as in `firm[year] + state^year`, or `absorb=`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from polars_econ.errors import EconError
from polars_econ.expr.tree import is_constant
from polars_econ.formula.columns import Columns, Key, Slope, as_list
from polars_econ.formula.factors import read_factors
from polars_econ.formula.limits import MAX_SLOPES
from polars_econ.formula.polars_exprs import read_selection
from polars_econ.formula.tokens import check_nesting, is_name, tokens_of


def read_effects(text: str, columns: Columns) -> list[Key]:
    """Columns joined by `+`, and by `^` or `:` for their combinations. `0` is none.

    `firm[a, b]` has a constant and two slopes in each level, and `firm[[a, b]]` the slopes alone.
    """
    if text.strip() == "0":
        return []
    return [_read_effect(tokens, text, columns) for tokens in _split(tokens_of(text), "+")]


def _read_effect(tokens: list[str], text: str, columns: Columns) -> Key:
    end_of_key = tokens.index("[") if "[" in tokens else len(tokens)
    names = [_without_c(token) for token in tokens[0:end_of_key:2]]
    operators = tokens[1:end_of_key:2]
    alternates = len(names) == len(operators) + 1
    if not alternates or not all(map(is_name, names)) or not set(operators) <= {"^", ":"}:
        raise _unreadable(text)
    key = columns.key([name.strip("`") for name in names])
    if end_of_key == len(tokens):
        return key

    bracketed = tokens[end_of_key:]
    depth = 2 if bracketed[:2] == ["[", "["] else 1
    variables = _split(bracketed[depth:-depth], ",")
    is_closed = bracketed[-depth:] == ["]"] * depth
    if not is_closed or not all(len(variable) == 1 and _is_name_or_call(variable[0]) for variable in variables):
        raise _unreadable(text)
    slopes = [slope for (variable,) in variables for slope in _read_slopes(variable, key, columns)]
    return _with_slopes(key, slopes, has_constant=depth == 1)


def _split(tokens: list[str], separator: str) -> list[list[str]]:
    parts: list[list[str]] = [[]]
    for token in tokens:
        if token == separator:
            parts.append([])
        else:
            parts[-1].append(token)
    return parts


def _is_name_or_call(token: str) -> bool:
    return is_name(token) or is_name(token.partition("(")[0].strip())


def _unreadable(text: str) -> EconError:
    return EconError(
        f"Cannot read the effects {text.strip()!r}. Join columns with +, or with ^ for their combinations. "
        "Slopes in each level are g[x], g[x, I(x ** 2)], or without the level's constant g[[x]]."
    )


def _read_slopes(text: str, key: Key, columns: Columns) -> Iterator[Slope]:
    for factor in (each.preferring_number() for each in read_factors(text, columns)):
        if factor.key is not None or factor.value is None:
            raise EconError(
                f"{factor.name!r} is a category, and a slope in {key.name}[...] must be a number. For a constant in "
                "each combination of two columns, join them with ^."
            )
        if factor.basis or is_constant(factor.value):
            raise EconError(
                f"{factor.name} cannot be a slope in {key.name}[...]. List columns, or functions of one row, as in "
                f"{key.name}[x, I(x ** 2)]."
            )
        yield Slope(factor.name, factor.value)


def _with_slopes(key: Key, slopes: Iterable[Slope], *, has_constant: bool) -> Key:
    unique = tuple(dict.fromkeys(slopes))
    if len(unique) > MAX_SLOPES:
        raise EconError(f"{key.name!r} has {len(unique):,} slopes in each level, and the limit is {MAX_SLOPES}.")
    return replace(key, slopes=unique, has_constant=has_constant)


def _without_c(token: str) -> str:
    """An effect is a category anyway, so `C(g)` and `factor(g)` are `g`."""
    return token.partition("(")[2][:-1].strip() if token.startswith(("C(", "factor(")) else token


def read_absorb(absorb: Any, columns: Columns) -> Iterator[Key]:
    """Each item is text, a list of columns to combine, or a Polars selector."""
    for item in as_list(absorb):
        if has_slopes(item, columns):
            yield from read_effects(item, columns)
        elif isinstance(item, str):
            yield from map(columns.key, columns.summands(item))
        elif isinstance(item, list | tuple):
            yield columns.key(item)
        else:
            for name, value in read_selection(item, columns):
                if value.op != "col":
                    raise EconError(f"absorb= takes columns, and {item} is computed. Add it to the data first.")
                yield columns.key(name)


def has_slopes(item: object, columns: Columns) -> bool:
    """Whether an option's item is text such as `"firm[year]"`, and not columns that have brackets in their names."""
    if not isinstance(item, str) or "[" not in item:
        return False
    check_nesting(item)
    names = (name for summand in columns.summands(item) for name in columns.combined(summand))
    return not all(name in columns.schema for name in names)


def unique_effects(effects: Iterable[Key]) -> tuple[Key, ...]:
    """One for each set of columns: `b^a` repeats `a^b`, and `a + a[[x]]` is `a[x]`."""
    merged: dict[frozenset[str], Key] = {}
    for effect in effects:
        first = merged.setdefault(frozenset(effect.columns), effect)
        has_constant = first.has_constant or effect.has_constant
        merged[frozenset(effect.columns)] = _with_slopes(first, first.slopes + effect.slopes, has_constant=has_constant)
    return tuple(merged.values())
