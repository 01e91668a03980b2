"""A formula for several models, such as `y1 + y2 ~ x + csw0(a, b) | sw(f1, f2)`, expanded into one text for each."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from itertools import accumulate, product
from typing import NamedTuple

from polars_econ.errors import EconError
from polars_econ.formula.limits import MAX_MODELS
from polars_econ.formula.tokens import QUOTED, check_nesting, split_outside_brackets, tokens_of

_STEPWISE = re.compile(r"(?P<function>c?sw0?)\s*\((?P<arguments>.*)\)", re.DOTALL)


class _Summand(NamedTuple):
    """Text between plus signs, and where it stands: in which part between bars, and on which side of its tilde."""

    part: int
    side: int
    text: str


def expand(text: str) -> list[str] | None:
    """Each model's formula, the leftmost choice varying slowest; None if the text is that of one model."""
    check_nesting(text)
    parts = [split_outside_brackets(part, "~") for part in split_outside_brackets(text, "|")]
    summands = [
        _Summand(i, j, _tidy(summand))
        for i, sides in enumerate(parts)
        for j, side in enumerate(sides)
        for summand in split_outside_brackets(side, "+")
    ]
    outcomes = [summand.text for summand in summands if summand[:2] == (0, 0) and summand.text]
    has_steps = any(_stepwise_calls(summand.text) for summand in summands)
    if len(parts[0]) != 2 or not (has_steps or len(outcomes) > 1):
        return None
    if not all(summand.text for summand in summands):
        raise EconError(f"Cannot read {text!r}: a term is missing beside a +, a ~ or a |.")

    on_the_right = summands[len(outcomes) :]
    each_outcome = [choice for outcome in outcomes for choice in _choices(outcome)]
    choices = [[_Summand(0, 0, outcome) for outcome in each_outcome]]
    for summand in on_the_right:
        choices.append([summand._replace(text=choice) for choice in _choices(summand.text)])
        _check_count(math.prod(map(len, choices)))
    shape = [len(sides) for sides in parts]
    return list(dict.fromkeys(_written(chosen, shape) for chosen in product(*choices)))


def _check_count(models: int) -> None:
    if models > MAX_MODELS:
        raise EconError(
            f"The formula expands to more than {MAX_MODELS} models, which is the limit. The outcomes and the choices "
            "of every sw() and csw() multiply: use fewer, or split the call."
        )


def _tidy(text: str) -> str:
    """With single spaces, except inside quotes."""
    return re.sub(rf"({QUOTED})|\s+", lambda match: match[1] or " ", text).strip()


def _stepwise_calls(text: str) -> list[re.Match[str]]:
    calls = []
    end = 0
    for token in tokens_of(text):
        start = text.index(token, end)
        end = start + len(token)
        if call := _STEPWISE.fullmatch(text, start, end):
            calls.append(call)
    return calls


def _choices(summand: str) -> list[str]:
    """What the summand becomes in each model. The empty text is no term."""
    calls = _stepwise_calls(summand)
    if not calls:
        return [summand]
    # The text before, between and after the calls
    edges = [0, *(edge for call in calls for edge in call.span()), len(summand)]
    first, *between = [summand[start:end] for start, end in zip(edges[::2], edges[1::2], strict=True)]
    is_operand = bool(first) or len(calls) > 1 or between[0].lstrip()[:1] not in ("", "-")
    choices = [first]
    for call, following in zip(calls, between, strict=True):
        steps = [_as_operand(step, summand) if is_operand else step for step in _steps(call)]
        _check_count(len(choices) * len(steps))
        choices = [f"{choice}{step}{following}" for choice in choices for step in steps]
    return [choice.strip() for choice in choices]


def _steps(call: re.Match[str]) -> list[str]:
    arguments = split_outside_brackets(call["arguments"], ",")
    _check_count(len(arguments))
    steps = [" + ".join(map(str.strip, split_outside_brackets(argument, "+"))) for argument in arguments]
    if not all(steps):
        raise EconError(f"{call[0]} has an empty argument. To start with no term, use sw0() or csw0().")
    if call["function"].startswith("c"):
        steps = list(accumulate(steps, "{} + {}".format))
    return ["", *steps] if call["function"].endswith("0") else steps


def _as_operand(step: str, summand: str) -> str:
    if not step:
        raise EconError(f"In {summand!r}, the first step has no term to multiply. Use sw() or csw() there.")
    return step if len(tokens_of(step)) == 1 else f"({step})"


def _written(summands: Sequence[_Summand], shape: Sequence[int]) -> str:
    """`shape` is the number of sides in each part. No regressors are written 1, and no effects have no bar."""
    parts = []
    for i, side_count in enumerate(shape):
        sides = [_sum([each.text for each in summands if each[:2] == (i, j)]) for j in range(side_count)]
        if sides not in ([""], ["0"]):
            parts.append(" ~ ".join(side or "1" for side in sides))
    return " | ".join(parts)


def _sum(terms: Sequence[str]) -> str:
    first, *rest = [term for term in terms if term] or [""]
    return " ".join([first, *(term if term.startswith("-") else f"+ {term}" for term in rest)])
