"""Whether row order can stand for time, as it does in a Polars frame when there is no `time=`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from polars_econ.engines.session import collect
from polars_econ.errors import listing, warn
from polars_econ.expr.tree import col
from polars_econ.formula.columns import is_text
from polars_econ.plan.tables import Source

_PEEK_ROWS = 100_000
_PEEK_COLUMNS = 12
#: Names of columns that only grow within one series, and words in the names of any part of a date.
_CLOCK = re.compile(r"(?i)f?year|yr|date|time|t|period|wave")
_CALENDAR = re.compile(
    r"(?i)(?<![a-z])(?:f?year|yr|date|time|t|period|wave|quarter|qtr|q|month|mon|m|week|(?:week)?day|do[wy]|hour"
    r"|minute|season|holiday)(?![a-z])"
)
_USES = "lags, HAC errors and serial correlation follow the order of the rows"


def check_row_order(source: Source, within: Sequence[str], groupings: Sequence[str], *, has_entity: bool) -> None:
    """Warn if the first rows are plainly not one series in time order for each level of `within`.

    `groupings` are the columns that the model absorbs or clusters on.
    """
    calendar, clocks, keys = _roles(source, within)
    units = [name for name in groupings if name in source.schema and name not in (*within, *calendar)]
    time = clocks[0] if clocks else None
    if calendar:
        rows = _FirstRows(source, within, [*calendar, *keys])
        rising = [name for name in clocks if not rows.goes_back(name)]
        if any(rows.is_unique([name]) for name in rising):
            return
        is_out_of_order = bool(clocks) and not rising
        is_one_series = rows.is_unique(calendar)
        if is_out_of_order and (has_entity or is_one_series):
            warn(f"There is no time=, so {_USES}, which is not that of {time!r}. Pass time={time!r}.")
            return
        if is_one_series:
            return
        if clocks and not units:
            units = [key for key in keys if rows.is_unique([key, *calendar]) and not rows.is_unique([key])]
        if is_out_of_order and not units:
            _warn_of_panel(f"{time!r} repeats and starts again", entity=None, time=time)
    if units and not has_entity:
        _warn_of_panel(f"{listing(units)} seems to mark several", entity=units[0], time=time)


class _Roles(NamedTuple):
    """What some columns seem to be, by their names and types."""

    #: Dates and parts of dates.
    calendar: list[str]
    #: Those of them that only grow within one series.
    clocks: list[str]
    #: Other columns that could name an entity.
    keys: list[str]


def _roles(source: Source, within: Sequence[str]) -> _Roles:
    schema = {name: dtype for name, dtype in source.schema.items() if name not in within}
    calendar = [name for name, dtype in schema.items() if _is_calendar(name, dtype)][:_PEEK_COLUMNS]
    clocks = [name for name in calendar if _is_clock(name, schema[name])]
    keys = [name for name, dtype in schema.items() if _is_key(dtype) and name not in calendar][:_PEEK_COLUMNS]
    return _Roles(calendar, clocks, keys)


def _is_calendar(name: str, dtype: pl.DataType) -> bool:
    return _is_date(dtype) or (_is_key(dtype) and _CALENDAR.search(name) is not None)


def _is_clock(name: str, dtype: pl.DataType) -> bool:
    return _is_date(dtype) or (dtype.is_integer() and _CLOCK.fullmatch(name) is not None)


def _warn_of_panel(evidence: str, entity: str | None, time: str | None) -> None:
    index = f"entity={repr(entity) if entity else '...'} and time={repr(time) if time else '...'}"
    warn(
        f"There is no entity= or time=, so {_USES}, from one unit into the next, though {evidence}. For a panel, pass "
        f"{index}, and group= to pe.HAC for errors within units. For a single series, pass time=."
    )


def _is_date(dtype: pl.DataType) -> bool:
    return isinstance(dtype, pl.Date | pl.Datetime)


def _is_key(dtype: pl.DataType) -> bool:
    return dtype.is_integer() or is_text(dtype)


class _FirstRows:
    """A bounded look at some columns, so that the check costs no scan of a large source."""

    def __init__(self, source: Source, within: Sequence[str], names: Sequence[str]) -> None:
        columns = [*within, *names]
        frame = collect(source, list(map(col, columns)), _PEEK_ROWS)
        self._frame = frame
        self._column = dict(zip(columns, map(pl.col, frame.columns), strict=True))
        self._within = [self._column[name] for name in within]

    def goes_back(self, name: str) -> bool:
        time = self._column[name]
        earlier = time.shift().over(self._within) if self._within else time.shift()
        return self._frame.select((time < earlier).any()).item()

    def is_unique(self, names: Sequence[str]) -> bool:
        keys = self._frame.select(*self._within, *(self._column[name] for name in names))
        return not keys.drop_nulls().is_duplicated().any()
