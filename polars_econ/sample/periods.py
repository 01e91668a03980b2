"""Times as whole-numbered periods, so that a lag matches on the period and a gap gives a missing value."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

import polars as pl

from polars_econ.engines.imported import declared_period
from polars_econ.engines.row_order import warn_if_unordered
from polars_econ.engines.session import collect
from polars_econ.errors import EconError, listing, warn
from polars_econ.expr.tree import (
    Expr,
    all_of,
    as_float,
    call,
    col,
    count,
    count_if,
    is_null,
    max_of,
    min_of,
    node,
    sum_of,
    where,
)
from polars_econ.formula.advice.conversions import date_remedy
from polars_econ.formula.columns import Columns, is_text, label
from polars_econ.plan.tables import RANK, Lagged, Native, Ranked, Table, Values
from polars_econ.sample.row_order import check_row_order

_DAY = 86_400_000_000
_PEEKED_TIMES = 1000
_STAGGERED = 0.25  # a lower share of an entity's successive dates being a period apart suggests too short a period
#: Each unit of a duration, as a multiple of the months, days or microseconds that count it.
DURATIONS = {
    "y": ("months", 12), "q": ("months", 3), "mo": ("months", 1), "w": ("days", 7), "d": ("days", 1),
    "h": ("microseconds", _DAY // 24), "m": ("microseconds", 60_000_000), "s": ("microseconds", 1_000_000),
    "ms": ("microseconds", 1000), "us": ("microseconds", 1),
}  # fmt: skip
#: What to add to a count so that years and quarters start in January, and weeks on Monday.
CALENDAR_SHIFT = {"months": -1, "days": 3, "microseconds": 0}


@dataclass(frozen=True)
class PanelIndex:
    """The columns that say which entity and time a row belongs to, and the length of a period."""

    entity: tuple[str, ...] = ()
    time: str | None = None
    every: float | str | None = None
    #: The part of `entity` that comes from `by=`.
    by: tuple[str, ...] = ()
    #: The columns that the model absorbs or clusters on, which show a panel where `entity` was left out.
    groupings: tuple[str, ...] = field(default=(), compare=False)
    #: For new data, where each distinct time is a period: the fit's own times, which count even if new data lack them.
    times: Table | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        if not isinstance(self.every, Real | str | None):
            raise EconError(f"every= takes a number, a duration such as '1mo', or 'observed'; got {self.every!r}.")


def read_duration(every: object) -> tuple[str, int]:
    match = re.fullmatch(r"([1-9]\d*)([a-z]+)", every) if isinstance(every, str) else None
    if not match or match[2] not in DURATIONS:
        raise EconError(f"every={every!r} does not suit dates. Give a duration such as '1d' or '1mo', or 'observed'.")
    unit, size = DURATIONS[match[2]]
    return unit, size * int(match[1])


def require_time_for_frequencies(is_frequency: bool) -> None:
    if is_frequency:
        raise EconError("With frequency weights, row order does not say which rows share a period. Pass time=.")


class Timeline:
    """The periods of all the source's rows. Nothing is scanned until a period is needed."""

    def __init__(self, columns: Columns, rows: Table, index: PanelIndex) -> None:
        if index.every is None:
            index = replace(index, every=declared_period(columns.source, index.time))
        self.columns, self.rows, self.index = columns, rows, index
        self.entity = tuple(map(col, index.entity))
        self._step: float | str | None = index.every
        self._is_staggered: dict[frozenset[Expr], bool] = {}
        for name in (*index.entity, *filter(None, [index.time])):
            columns.level(col(name))
        if index.every is not None and index.time is None:
            raise EconError("every= is the length of a period, so it needs time= too.")

    def with_time(self, time: str | None) -> Timeline:
        """The same rows against another time column."""
        if time is None or time == self.index.time:
            return self
        return Timeline(self.columns, self.rows, replace(self.index, time=time, every=None))

    def within(self, names: tuple[str, ...]) -> Timeline:
        """Row order counted within these columns, if there is no entity of the fit's own to count it in."""
        if not names or not set(self.index.entity) <= {*names, *self.index.by}:
            return self
        return Timeline(
            self.columns, self.rows, replace(self.index, entity=tuple(dict.fromkeys(self.index.entity + names)))
        )

    @property
    def settled_index(self) -> PanelIndex:
        """The index with the step or the times that were found, which new data must share."""
        name, times = self.index.time, None
        if name is not None and self._ranks_times(name, self._step):
            times = self._distinct_times(name)
        return replace(self.index, every=self._step, times=times)

    def _ranks_times(self, name: str, every: float | str | None) -> bool:
        return every == "observed" or (every is None and isinstance(self.columns.dtype(name), pl.Date | pl.Datetime))

    def _distinct_times(self, name: str) -> Table:
        return self.rows.filter(self.columns.present(col(name))).group(col(name))

    @cached_property
    def period(self) -> Expr:
        """A whole number that grows by one each period; null where the time is missing."""
        name, every = self.index.time, self.index.every
        if name is None:
            return self._row_position()
        dtype, time = self.columns.dtype(name), col(name)
        if is_text(dtype):
            seen = collect(self.rows.filter(~is_null(time)).group(time), [time], _PEEKED_TIMES).to_series().to_list()
            raise EconError(
                f"The time column {name!r} is text, such as {min(seen, default='')!r}, which has no order in time. "
                f"{date_remedy(name, seen)} Or cast it to whole numbers."
            )
        is_date = isinstance(dtype, pl.Date | pl.Datetime)
        if not is_date and not dtype.is_numeric():
            raise EconError(f"The time column {name!r} has type {dtype}. Cast it to whole numbers or dates.")
        times = self._distinct_times(name).stage()
        if self._ranks_times(name, every):
            earlier = self.index.times
            ranked = Ranked(times, time).stage(RANK) if earlier is None else _ranked_together(times, earlier, name)
            if every is None:
                self._step = _calendar_step(ranked, name)
            return ranked.lookup(RANK)
        if is_date:
            unit, size = read_duration(every)
            return _floor_divide(call(unit, time) + CALENDAR_SHIFT[unit], size)
        return self._numbered_period(times, name, dtype.is_integer())

    def _row_position(self) -> Expr:
        if self.columns.source.kind != "polars":
            raise EconError("Lags and serial correlation need an order, and SQL tables have none. Pass time=.")
        warn_if_unordered(self.columns.source, "Without time=, lags and serial correlation follow that order.")
        index = self.index
        check_row_order(
            self.columns.source, index.entity, index.groupings, has_entity=not set(index.entity) <= set(index.by)
        )
        position = pl.int_range(pl.len())
        if self.entity:
            position = position.over(pl.nth(list(self.columns.schema).index(name)) for name in self.index.entity)
        return node("native", value=Native(position, "row", pl.Int64()))

    def _numbered_period(self, times: Table, name: str, is_integer: bool) -> Expr:
        every, time = self.index.every, col(name)
        if every is not None and (isinstance(every, bool) or not isinstance(every, Real) or not 0 < every < math.inf):
            raise EconError(
                f"every={every!r} does not suit the numbers in {name!r}. Give a positive number or 'observed'."
            )
        number = as_float(time)
        whole = call("int", time)
        first, last, distinct, fractions = _row(
            times, min_of(whole), max_of(whole), count(), count_if(~number.eq(call("floor", number)) | is_null(whole))
        )
        if not distinct:
            return whole
        if fractions or (every is not None and every != int(every)):
            if every is None:
                raise EconError(
                    f"The times in {name!r} are not whole numbers, so the length of a period is not clear. "
                    "Pass it, as in every=0.25, or pass every='observed'."
                )
            steps = (number - _row(times, min_of(number))[0]) / float(every)
            nearest = call("floor", steps + 0.5)
            self._check_spacing(_row(times, max_of(abs(steps - nearest)))[0] < 0.01)
            return call("int", nearest)
        offset = whole - first
        if every is not None:
            self._check_spacing(not _row(times, max_of(call("mod", offset, int(every))))[0])
            return _floor_divide(offset, int(every))
        step = max(last - first, 1)
        if distinct == step + 1:
            step = 1
        while step > 1 and (left := _row(times, min_of(_unless_zero(call("mod", offset, step))))[0]):
            step = math.gcd(step, left)
        self._step = step
        if absent := (last - first) // step + 1 - int(distinct):
            warn(
                f"With a step of {step}, {absent:,} periods of {name!r} between {first} and {last} have no row at all, "
                "and lags across them are missing. If the times that occur are consecutive, as with 202012 and "
                f"202101, pass every='observed'. If the gaps are real, pass every={step}."
            )
        return _floor_divide(offset, step)

    def _check_spacing(self, is_regular: bool) -> None:
        if not is_regular:
            raise EconError(
                f"The times in {self.index.time!r} are not a whole number of steps of {self.index.every} apart. "
                "Correct every=, or pass every='observed'."
            )

    @cached_property
    def lagged(self) -> Table:
        """The rows, able to supply lags."""
        self.require_unique(self.rows)
        return Lagged(self.rows, self.entity, self.period)

    def check_staggering(self, keys: tuple[Expr, ...]) -> bool:
        """Warn, once, if periods were inferred from dates that the series of these keys do not share."""
        name = self.index.time
        if not keys or name is None or self.index.every is not None or not self.columns.dtype(name).is_temporal():
            return False
        if frozenset(keys) not in self._is_staggered:
            self._is_staggered[frozenset(keys)] = self._warn_if_staggered(keys, name)
        return self._is_staggered[frozenset(keys)]

    def _warn_if_staggered(self, keys: tuple[Expr, ...], name: str) -> bool:
        period, known = self.period, all_of(self.columns.present(key) for key in (*keys, col(name)))
        cells, size = self.rows.filter(known).group(*keys, period), as_float(count())
        steps, span = _row(cells.group(*keys), sum_of(size - 1.0), sum_of(as_float(max_of(period) - min_of(period))))
        # Every other step is at least two periods, so a short span settles it without a lag.
        if not steps or span <= (2 - _STAGGERED) * steps:
            return False
        (adjacent,) = _row(Lagged(cells.stage(size), keys, period), count_if(~is_null(node("lag", size, value=1))))
        if adjacent >= _STAGGERED * steps:
            return False
        warn(
            f"Each distinct date in {name!r} is taken as one period, and rows of the same {listing(map(label, keys))} "
            f"are then {span / steps:,.1f} periods apart on average. So lags are mostly missing, and HAC errors miss "
            "serial correlation. If the dates are staggered, pass the length of a period, as in every='1mo'. "
            "Otherwise pass every='observed'."
        )
        return True

    def require_unique(self, table: Table) -> None:
        """Raise if two rows of the table share an entity and a period. Every lag of rows asks this first."""
        if self.index.time is None:
            return
        keys, time = [*self.entity, self.period], col(self.index.time)
        known = all_of(self.columns.present(key) for key in (*self.entity, time))
        repeated = collect(table.filter(known).group(*keys).filter(count() > 1.0), [*self.entity, min_of(time)], 1)
        if repeated.height:
            names = [*self.index.entity, self.index.time]
            place = ", ".join(f"{name} = {value}" for name, value in zip(names, repeated.row(0), strict=True))
            remedy = "Remove or combine the duplicates" + ("." if self.entity else ", or pass entity= for a panel.")
            raise EconError(f"More than one row has {place}, so a lag is not defined: the period is repeated. {remedy}")
        self.check_staggering(self.entity)


def _row(table: Table, *aggregates: Expr) -> tuple[Any, ...]:
    """Aggregates in their own types: times can be too large for a float."""
    return collect(table.group(), aggregates).row(0)


def _ranked_together(times: Table, earlier: Table, name: str) -> Table:
    """New data's times and the fit's, each with its rank among them all."""
    time = col(name)
    new, old = (collect(table, [time]).to_series() for table in (times, earlier))
    if new.dtype.is_temporal() != old.dtype.is_temporal():
        raise EconError(f"{name!r} was {old.dtype} when the model was fitted, and is {new.dtype} here. Cast it.")
    merged = pl.concat([new, old.cast(new.dtype, strict=False)]).drop_nulls().unique().sort()
    return Values(merged.to_frame().with_columns(rank=pl.int_range(pl.len())), (time, RANK), (time,))


def _unless_zero(number: Expr) -> Expr:
    return call("int", where(number > 0, number, node("int", node("lit", value=None))))


def _floor_divide(number: Expr, size: int) -> Expr:
    if size == 1:
        return number
    # SQL rounds a quotient towards zero, and Polars rounds it down.
    return call("floordiv", number - call("mod", call("mod", number, size) + size, size), size)


def _calendar_step(ranked: Table, name: str) -> str | None:
    """The step of evenly spaced dates, so that a gap in new data is one too. Uneven ones get a warning."""
    moment = as_float(call("microseconds", col(name)))
    gap = (moment - ranked.lookup(moment, at=[RANK - 1], keys=[RANK])) / _DAY
    shortest, longest = _row(ranked, min_of(gap), max_of(gap))
    if shortest is None:
        return None
    for step, (least, most) in {"1y": (365, 366), "1q": (89, 92), "1mo": (28, 31), "1w": (7, 7), "1d": (1, 1)}.items():
        if least <= shortest and max(least, most - 1) <= longest <= most:
            return step
    # Weekends and holidays are not gaps.
    if longest > max(1.6 * shortest, 7 if shortest > 0.9 else 0):
        warn(
            f"The dates in {name!r} are between {shortest:.3g} and {longest:.4g} days apart, and each is taken as one "
            "period. If some periods are absent, pass their length, as in every='1mo'. Otherwise pass every='observed'."
        )
    return None
