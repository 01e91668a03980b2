"""Times and cohorts as numbers: as the engine computes them, as they are compared, and as terms name them."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from polars_econ.errors import EconError
from polars_econ.expr.tree import Array, Expr, as_float, call, coalesce, col, is_finite, where
from polars_econ.formula.columns import Columns

#: The cohort of the never treated. It is finite, since rows with infinite keys are dropped.
NEVER = 1e300
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


@dataclass(frozen=True)
class Clock:
    """`time` and `cohort` are each row's, as numbers: for dates, microseconds since 1970."""

    time: Expr
    cohort: Expr
    has_dates: bool
    time_zone: str | None

    @classmethod
    def of(cls, columns: Columns, time: str, cohort: str) -> Clock:
        has_dates = _holds_dates(columns, time)
        if has_dates != _holds_dates(columns, cohort):
            raise EconError(
                f"The time {time!r} has type {columns.dtype(time)}, and the cohort {cohort!r} has type "
                f"{columns.dtype(cohort)}. A cohort is the first treated time, so both must be numbers or both dates. "
                f"{how_to_derive_cohorts(time)}"
            )
        if has_dates:
            now, first = (as_float(call("microseconds", col(name))) for name in (time, cohort))
            return cls(now, coalesce(first, NEVER), has_dates, getattr(columns.dtype(time), "time_zone", None))
        first = columns.number(col(cohort))
        never_or_always = where(first < -NEVER, -NEVER, NEVER)
        first = where(is_finite(first) & ~first.eq(0.0), first, never_or_always)
        return cls(columns.number(col(time)), first, has_dates, time_zone=None)

    def positions(self, values: Array, times: Array) -> Array:
        """On the scale of event times and of anticipation. Each distinct date among `times` is one period.

        A date between two times goes with the later one, and past the last time the usual gap continues.
        """
        if not self.has_dates:
            return values
        periods_beyond = np.maximum(np.round((values - times[-1]) / np.median(np.diff(times))), 1)
        return np.where(values > times[-1], len(times) - 1 + periods_beyond, np.searchsorted(times, values))

    def name(self, value: float) -> str:
        if abs(value) == NEVER:
            return "never" if value > 0 else "-inf"
        if not self.has_dates:
            return f"{value:.15g}"
        moment = _EPOCH + timedelta(microseconds=value)
        if self.time_zone:
            moment = moment.astimezone(ZoneInfo(self.time_zone))
        return moment.replace(tzinfo=None).isoformat().removesuffix("T00:00:00")


def _holds_dates(columns: Columns, name: str) -> bool:
    return columns.dtype(name).base_type().__name__ in ("Date", "Datetime")


def how_to_derive_cohorts(time: str, treatment: str = "treated", entity: tuple[str, ...] = ()) -> str:
    groups = ", ".join(map(repr, entity or ("group",)))
    return (
        f"From a 0/1 column, derive it with .with_columns(first_treated=pl.col({time!r})"
        f".filter(pl.col({treatment!r}) == 1).min().over({groups}))."
    )
