"""Times as whole-numbered periods, so that a lag matches on the period and a gap gives a missing value."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real

import polars as pl

from polars_econ.engines.imported import declared_period
from polars_econ.engines.native import native, takes_polars_expressions
from polars_econ.engines.row_order import warn_if_unordered
from polars_econ.engines.session import collect
from polars_econ.errors import EconError, listing, warn
from polars_econ.expr.tree import (
    Expr,
    all_of,
    as_float,
    col,
    count,
    count_if,
    is_null,
    max_of,
    min_of,
    node,
    sum_of,
)
from polars_econ.formula.advice.conversions import date_remedy
from polars_econ.formula.columns import Columns, is_text, label
from polars_econ.plan.tables import RANK, Lagged, Ranked, Table
from polars_econ.sample.row_order import check_row_order
from polars_econ.sample.steps import (
    calendar_period,
    calendar_step,
    duration_fault,
    is_positive_number,
    numbered_periods,
    one_row,
    ranked_together,
)

_PEEKED_TIMES = 1000
#: A lower share of an entity's successive dates being a period apart suggests too short a period.
_STAGGERED = 0.25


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


def step_fault(index: PanelIndex, columns: Columns) -> str | None:
    """What is wrong with `every=`, as far as the time column's type shows."""
    every = index.every
    if every is None or every == "observed" or index.time is None:
        return None
    if columns.dtype(index.time).is_temporal():
        return duration_fault(every)
    if not is_positive_number(every):
        return f"every={every!r} does not suit the values in {index.time!r}. Give a positive number or 'observed'."
    return None


def require_time_for_frequencies(is_frequency: bool) -> None:
    if is_frequency:
        raise EconError("With frequency weights, row order does not say which rows share a period. Pass time=.")


class Timeline:
    """The periods of all the source's rows. Nothing is scanned until a period is needed."""

    def __init__(self, columns: Columns, rows: Table, index: PanelIndex) -> None:
        if index.every is None:
            index = replace(index, every=declared_period(columns.source, index.time))
        self.columns = columns
        self.rows = rows
        self.index = index
        self.entity = tuple(map(col, index.entity))
        #: `every`, or the step that `period` has inferred.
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
        entity = tuple(dict.fromkeys(self.index.entity + names))
        return Timeline(self.columns, self.rows, replace(self.index, entity=entity))

    @property
    def settled_index(self) -> PanelIndex:
        """The index with the step or the times that were found, which new data must share."""
        name = self.index.time
        times = None
        if name is not None and self._ranks_times(name, self._step):
            times = self._distinct_times(name)
        return replace(self.index, every=self._step, times=times)

    def _ranks_times(self, name: str, every: float | str | None) -> bool:
        return every == "observed" or (every is None and isinstance(self.columns.dtype(name), pl.Date | pl.Datetime))

    def _has_index(self, keys: tuple[Expr, ...], time: str) -> Expr:
        return all_of(self.columns.present(key) for key in (*keys, col(time)))

    def _distinct_times(self, name: str) -> Table:
        return self.rows.filter(self.columns.present(col(name))).group(col(name))

    @cached_property
    def period(self) -> Expr:
        """A whole number that grows by one each period; null where the time is missing."""
        name = self.index.time
        every = self.index.every
        if name is None:
            return self._row_position()
        self._check_time_type(name)
        dtype = self.columns.dtype(name)
        times = self._distinct_times(name).stage()
        if self._ranks_times(name, every):
            return self._rank(times, name)
        if dtype.is_temporal():
            return calendar_period(col(name), every)
        period, self._step = numbered_periods(times, name, every)
        return period

    def _check_time_type(self, name: str) -> None:
        dtype = self.columns.dtype(name)
        if is_text(dtype):
            seen = collect(self._distinct_times(name), [col(name)], _PEEKED_TIMES).to_series().to_list()
            raise EconError(
                f"The time column {name!r} is text, such as {min(seen, default='')!r}, which has no order in time. "
                f"{date_remedy(name, seen)} Or cast it to whole numbers."
            )
        if not isinstance(dtype, pl.Date | pl.Datetime) and not dtype.is_numeric():
            raise EconError(f"The time column {name!r} has type {dtype}. Cast it to whole numbers or dates.")

    def _rank(self, times: Table, name: str) -> Expr:
        """Each distinct time is one period."""
        ranked: Table
        if self.index.times is None:
            ranked = Ranked(times, col(name)).stage(RANK)
        else:
            ranked = ranked_together(times, self.index.times, name)
        if self.index.every is None:
            self._step = calendar_step(ranked, name)
        return ranked.lookup(RANK)

    def _row_position(self) -> Expr:
        source = self.columns.source
        index = self.index
        if not takes_polars_expressions(source):
            raise EconError("Lags and serial correlation need an order, and SQL tables have none. Pass time=.")
        warn_if_unordered(source, "Without time=, lags and serial correlation follow that order.")
        check_row_order(source, index.entity, index.groupings, has_entity=not set(index.entity) <= set(index.by))
        position = pl.int_range(pl.len())
        if index.entity:
            position = position.over(pl.nth(list(source.schema).index(name)) for name in index.entity)
        return native(position, "row", pl.Int64())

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
        period = self.period
        cells = self.rows.filter(self._has_index(keys, name)).group(*keys, period)
        size = as_float(count())
        steps, span = one_row(cells.group(*keys), sum_of(size - 1.0), sum_of(as_float(max_of(period) - min_of(period))))
        # Every other step is at least two periods, so a short span settles it without a lag.
        if not steps or span <= (2 - _STAGGERED) * steps:
            return False
        (adjacent,) = one_row(Lagged(cells.stage(size), keys, period), count_if(~is_null(node("lag", size, value=1))))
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
        cells = table.filter(self._has_index(self.entity, self.index.time)).group(*self.entity, self.period)
        repeated = collect(cells.filter(count() > 1.0), [*self.entity, min_of(col(self.index.time))], 1)
        if repeated.height:
            names = [*self.index.entity, self.index.time]
            place = ", ".join(f"{name} = {value}" for name, value in zip(names, repeated.row(0), strict=True))
            remedy = "Remove or combine the duplicates" + ("." if self.entity else ", or pass entity= for a panel.")
            raise EconError(f"More than one row has {place}, so a lag is not defined: the period is repeated. {remedy}")
        self.check_staggering(self.entity)
