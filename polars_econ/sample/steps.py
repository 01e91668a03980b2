"""The length of a period, given as `every=` or inferred, and the period that a time then falls in."""

from __future__ import annotations

import math
import re
from numbers import Real
from typing import Any, NamedTuple

import polars as pl

from polars_econ.engines.session import collect
from polars_econ.errors import EconError, warn
from polars_econ.expr.tree import NULL, Expr, as_float, call, col, count, count_if, is_null, max_of, min_of, node, where
from polars_econ.plan.tables import RANK, Table, Values

_DAY = 86_400_000_000  # microseconds
#: Each unit of a duration, as a multiple of the months, days or microseconds that count it.
_UNITS = {
    "y": ("months", 12),
    "q": ("months", 3),
    "mo": ("months", 1),
    "w": ("days", 7),
    "d": ("days", 1),
    "h": ("microseconds", _DAY // 24),
    "m": ("microseconds", 60_000_000),
    "s": ("microseconds", 1_000_000),
    "ms": ("microseconds", 1000),
    "us": ("microseconds", 1),
}
_DURATION = re.compile(rf"(?P<count>[1-9]\d*)(?P<unit>{'|'.join(_UNITS)})")
#: What to add to a count so that years and quarters start in January, and weeks on Monday.
_CALENDAR_SHIFT = {"months": -1, "days": 3, "microseconds": 0}
#: The fewest and the most days in each step that is inferred from dates.
_STEP_DAYS = {"1y": (365, 366), "1q": (89, 92), "1mo": (28, 31), "1w": (7, 7), "1d": (1, 1)}
#: Dates are uneven if the longest gap is more than this many times the shortest.
_UNEVEN = 1.6
#: Daily dates, whose shortest gap in days may be short of 1 by a change of clocks, may skip up to a week of holidays.
_DAILY_FROM = 0.9
_HOLIDAY_DAYS = 7
#: How far a time such as 2001.33 may be from a whole number of steps, relative to a step.
_ROUNDED_TIME = 0.01


def one_row(table: Table, *aggregates: Expr) -> tuple[Any, ...]:
    """Aggregates in their own types: times can be too large for a float."""
    return collect(table.group(), aggregates).row(0)


def duration_fault(every: object) -> str | None:
    if isinstance(every, str) and _DURATION.fullmatch(every):
        return None
    return f"every={every!r} does not suit dates. Give a duration such as '1d' or '1mo', or 'observed'."


def calendar_period(date: Expr, every: object) -> Expr:
    """The period of a date, for a duration such as '3mo'."""
    duration = _DURATION.fullmatch(str(every))
    if duration is None:
        raise EconError(duration_fault(every))
    counted_in, size = _UNITS[duration["unit"]]
    return floor_divide(call(counted_in, date) + _CALENDAR_SHIFT[counted_in], size * int(duration["count"]))


def calendar_step(ranked: Table, name: str) -> str | None:
    """The step of evenly spaced dates, so that a gap in new data is one too. Uneven ones get a warning."""
    moment = as_float(call("microseconds", col(name)))
    gap = (moment - ranked.lookup(moment, at=[RANK - 1], keys=[RANK])) / _DAY
    shortest, longest = one_row(ranked, min_of(gap), max_of(gap))
    if shortest is None:
        return None
    for step, (least, most) in _STEP_DAYS.items():
        if least <= shortest and max(least, most - 1) <= longest <= most:
            return step
    holidays = _HOLIDAY_DAYS if shortest > _DAILY_FROM else 0
    if longest > max(_UNEVEN * shortest, holidays):
        warn(
            f"The dates in {name!r} are between {shortest:.3g} and {longest:.4g} days apart, and each is taken as one "
            "period. If some periods are absent, pass their length, as in every='1mo'. Otherwise pass every='observed'."
        )
    return None


def ranked_together(times: Table, earlier: Table, name: str) -> Table:
    """New data's times and the fit's, each with its rank among them all."""
    time = col(name)
    new, old = (collect(table, [time]).to_series() for table in (times, earlier))
    if new.dtype.is_temporal() != old.dtype.is_temporal():
        raise EconError(f"{name!r} was {old.dtype} when the model was fitted, and is {new.dtype} here. Cast it.")
    merged = pl.concat([new, old.cast(new.dtype, strict=False)]).drop_nulls().unique().sort()
    return Values(merged.to_frame().with_columns(rank=pl.int_range(pl.len())), (time, RANK), (time,))


class Periods(NamedTuple):
    period: Expr
    #: As given, or else as inferred. None if there is no time to infer it from.
    step: float | None


def is_positive_number(every: Any) -> bool:
    return isinstance(every, Real) and not isinstance(every, bool) and 0 < float(every) < math.inf


def numbered_periods(times: Table, name: str, every: Any) -> Periods:
    """The periods of a numeric time, from 0. `times` has one row for each distinct time."""
    if every is not None and not is_positive_number(every):
        raise EconError(f"every={every!r} does not suit the numbers in {name!r}. Give a positive number or 'observed'.")
    number = as_float(col(name))
    whole = call("int", col(name))
    is_fraction = ~number.eq(call("floor", number)) | is_null(whole)
    first, last, distinct, fractions = one_row(times, min_of(whole), max_of(whole), count(), count_if(is_fraction))
    if not distinct:
        return Periods(whole, every)
    if fractions or (every is not None and every != int(every)):
        return Periods(_fractional_period(times, name, every), every)
    offset = whole - first
    if every is not None:
        (remainder,) = one_row(times, max_of(call("mod", offset, int(every))))
        if remainder:
            raise _off_the_grid(name, every)
        return Periods(floor_divide(offset, int(every)), every)
    step = 1 if distinct == last - first + 1 else _common_divisor(times, offset, span=last - first)
    if absent := (last - first) // step + 1 - int(distinct):
        warn(
            f"With a step of {step}, {absent:,} periods of {name!r} between {first} and {last} have no row at all, "
            "and lags across them are missing. If the times that occur are consecutive, as with 202012 and "
            f"202101, pass every='observed'. If the gaps are real, pass every={step}."
        )
    return Periods(floor_divide(offset, step), step)


def _fractional_period(times: Table, name: str, every: float | None) -> Expr:
    if every is None:
        raise EconError(
            f"The times in {name!r} are not whole numbers, so the length of a period is not clear. "
            "Pass it, as in every=0.25, or pass every='observed'."
        )
    time = as_float(col(name))
    (first,) = one_row(times, min_of(time))
    steps = (time - first) / float(every)
    nearest = call("floor", steps + 0.5)
    (farthest,) = one_row(times, max_of(abs(steps - nearest)))
    if not farthest < _ROUNDED_TIME:
        raise _off_the_grid(name, every)
    return call("int", nearest)


def _common_divisor(times: Table, offset: Expr, span: int) -> int:
    """The greatest that divides every offset, by Euclid's algorithm. Each scan at least halves the candidate."""
    step = max(span, 1)
    while step > 1:
        (remainder,) = one_row(times, min_of(_unless_zero(call("mod", offset, step))))
        if not remainder:
            break
        step = math.gcd(step, remainder)
    return step


def _off_the_grid(name: str, every: float) -> EconError:
    return EconError(
        f"The times in {name!r} are not a whole number of steps of {every} apart. "
        "Correct every=, or pass every='observed'."
    )


def _unless_zero(number: Expr) -> Expr:
    return call("int", where(number > 0, number, node("int", NULL)))


def floor_divide(number: Expr, size: int) -> Expr:
    if size == 1:
        return number
    # SQL rounds a quotient towards zero, and Polars rounds it down.
    return call("floordiv", number - call("mod", call("mod", number, size) + size, size), size)
