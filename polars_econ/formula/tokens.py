"""A formula's text in pieces: names, numbers, operators and whole calls."""

from __future__ import annotations

import re

from polars_econ.errors import EconError
from polars_econ.formula.limits import MAX_NESTING, too_deep

NAME = r"`[^`]+`|(?:[^\W\d]|\.(?=[^\W\d]))[\w.\u0300-\u036f]*"
STRING = r"'(?:[^'\\]|\\.)*'|\"(?:[^\"\\]|\\.)*\""
NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
#: Text inside which no symbol has a meaning.
QUOTED = rf"`[^`]*`|{STRING}"

_TOKEN = re.compile(rf"\s*({NAME}|{NUMBER}|\*\*|\S)")
#: Quoted text is matched too, so that the punctuation inside it is passed over.
_PUNCTUATION = re.compile(rf"{QUOTED}|[()\[\]|~:+,]")
_DEPTH_CHANGE = {"(": 1, "[": 1, ")": -1, "]": -1}


def tokens_of(text: str) -> list[str]:
    """`"a * log(b + 1)"` gives `a`, `*` and `log(b + 1)`."""
    tokens = []
    end = 0
    while match := _TOKEN.match(text, end):
        end = match.end()
        if is_name(match[1]) and text[end:].lstrip().startswith("("):
            end = _end_of_arguments(text, end)
        tokens.append(text[match.start(1) : end])
    return tokens


def is_name(token: str) -> bool:
    return re.fullmatch(NAME, token) is not None


def _end_of_arguments(text: str, start: int) -> int:
    """The position after the bracket that closes the first one from `start` on."""
    depth = 0
    end = start
    for mark in _PUNCTUATION.finditer(text, start):
        end = mark.end()
        if mark[0] in ("(", ")"):
            depth += _DEPTH_CHANGE[mark[0]]
        if depth == 0:
            break
    return end


def split_outside_brackets(text: str, separator: str) -> list[str]:
    """`separator` is one of `|`, `~`, `:`, `+` and `,`."""
    parts = []
    start = depth = 0
    for mark in _PUNCTUATION.finditer(text):
        depth += _DEPTH_CHANGE.get(mark[0], 0)
        if mark[0] == separator and depth == 0:
            parts.append(text[start : mark.start()])
            start = mark.end()
    if depth:
        raise EconError(f"The brackets in {text!r} do not match.")
    return [*parts, text[start:]]


def check_nesting(text: str) -> None:
    depth = 0
    for mark in _PUNCTUATION.findall(text):
        depth += _DEPTH_CHANGE.get(mark, 0)
        if depth > MAX_NESTING:
            raise too_deep()
