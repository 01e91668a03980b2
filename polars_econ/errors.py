"""The package's errors and warning, the phrases of their messages, and the checks of simple options."""

from __future__ import annotations

import operator
import os
import sys
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path
from types import FrameType
from typing import Any, TypeVar

Option = TypeVar("Option", bound=str)


class EconError(Exception):
    """A model could not be fitted or used. The message names the cause and the remedy."""


class DataError(EconError):
    """The source or its engine failed, whatever the model. Code that would try another start or group lets it pass."""


class NoSuchKey(EconError, KeyError):
    """A term or group was looked up and is not there."""

    __str__ = EconError.__str__  # KeyError would quote the message


class EconWarning(UserWarning):
    """The result stands, but something in it needs attention."""

    #: Whether the result records the same thing, as it does dropped terms. `by=` reports those from the results.
    is_in_result = False


def warn(message: str, *, is_in_result: bool = False) -> None:
    """Warn at the caller's line, however deep in the package the cause was found."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(("polars_econ", "contextlib")):
        frame = frame.f_back
        level += 1
    warning = EconWarning(message)
    warning.is_in_result = is_in_result
    warnings.warn(warning, stacklevel=level)


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quoted names for a message, cut short when there are many."""
    shown = [repr(name) for name in names]
    text = ", ".join(shown[:most])
    return f"{text} and {len(shown) - most} more" if len(shown) > most else text


def after_dropping(dropped: Mapping[str, int]) -> str:
    """A clause for a message about a sample that is too small, if rows were dropped from it."""
    counts = ", ".join(f"{rows:,} {reason.replace('_', ' ')}" for reason, rows in dropped.items())
    return f", after dropping rows ({counts})" if counts else ""


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    known = list(known)
    folded = {other.strip().casefold(): other for other in known}
    nearest = get_close_matches(name.strip().casefold(), folded, n=1)
    return f"Did you mean {folded[nearest[0]]!r}?" if nearest else f"Choose from {listing(known, most=12)}."


def choice(keyword: str, value: object, allowed: Iterable[Option]) -> Option:
    """The allowed spelling of an option given in any letter case."""
    spellings = {option.casefold(): option for option in allowed}
    if not isinstance(value, str) or value.casefold() not in spellings:
        raise EconError(f"{keyword}={value!r} is not known. Choose from {listing(spellings.values(), most=20)}.")
    return spellings[value.casefold()]


def whole_number(keyword: str, value: Any, least: int = 0) -> int:
    """An option that must be an integer of at least `least`."""
    with suppress(TypeError):
        if not isinstance(value, bool) and operator.index(value) >= least:
            return operator.index(value)
    raise EconError(f"{keyword} must be a whole number of at least {least}; got {value!r}.")


def switch(keyword: str, value: object) -> bool:
    """An option that is on or off. Text is refused, since "no" would count as on."""
    with suppress(TypeError, ValueError):
        if value in (True, False, None):
            return bool(value)
    raise EconError(f"{keyword} must be True or False; got {value!r}.")


def file_path(keyword: str, value: Any) -> Path:
    """An option that names a file or folder."""
    with suppress(TypeError):
        if "\0" not in os.fspath(value):
            return Path(value)
    raise EconError(f"{keyword} must be a path, as text or a pathlib.Path; got {value!r}.")
