"""The package's error and warning."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from types import FrameType


class EconError(Exception):
    """A model could not be fitted or used. The message names the cause and the remedy."""


class EconWarning(UserWarning):
    """The result stands, but something in it needs attention."""


def warn(message: str) -> None:
    """Warn at the caller's line, however deep in the package the cause was found."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(("polars_econ", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EconWarning, stacklevel=level)


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quoted names for a message, cut short when there are many."""
    shown = [repr(name) for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    known = list(known)
    folded = {other.strip().casefold(): other for other in known}
    nearest = get_close_matches(name.strip().casefold(), folded, n=1)
    return f"Did you mean {folded[nearest[0]]!r}?" if nearest else f"Choose from {listing(known, 12)}."


def choice(keyword: str, value: object, allowed: Iterable[str]) -> str:
    """The allowed spelling of an option given in any letter case."""
    spellings = {option.casefold(): option for option in allowed}
    if not isinstance(value, str) or value.casefold() not in spellings:
        raise EconError(f"{keyword}={value!r} is not known. Choose from {listing(spellings.values(), 20)}.")
    return spellings[value.casefold()]


def whole_number(keyword: str, value: object, least: int = 0) -> int:
    """An option that must be an integer of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise EconError(f"{keyword} must be a whole number of at least {least}; got {value!r}.")
    return value.__index__()
