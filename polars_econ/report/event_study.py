"""The chart of an event study: the terms of an `i()` over numbers, against those numbers."""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Real
from typing import Any

import polars as pl

from polars_econ.errors import EconError, listing
from polars_econ.estimators.estimate import Estimate
from polars_econ.report.chart_style import BLUE, HEIGHT, TOOLTIP, WIDTH, Chart, altair, dashed_rule, tight_scale
from polars_econ.results.aggregation import aggregate
from polars_econ.results.bands import bands
from polars_econ.results.coefficients import tidy

#: A base level is a code, such as −1000 for the never treated, if it lies further from the estimated periods than
#: both their whole span and this many of their smallest steps.
_FAR_STEPS = 10
_SHARE_OF_STEP = 0.4  # between periods, over which several series are spread


def event_times(terms: Iterable[str]) -> pl.DataFrame:
    """The terms of an `i()` over numbers, such as `t::-2` or `t::-2:x`, each with its series and its number."""
    rows = []
    for term in terms:
        name, separator, rest = term.partition("::")
        value, _, slope = rest.partition(":")
        if separator and value.lstrip("-").replace(".", "", 1).isdecimal():
            series = f"{name} × {slope}" if slope else name
            rows.append((term, name, slope, series, float(value)))
    schema = {**dict.fromkeys(["term", "key", "slope", "series"], pl.String), "period": pl.Float64}
    return pl.DataFrame(rows, schema, orient="row")


def event_study(estimate: Estimate, level: float, term: str | None, window: Any) -> Chart:
    alt = altair()
    if estimate.cells:
        estimate = aggregate(estimate, "event")
    rows = _points(estimate, level, term)
    scale = tight_scale(padding=12)
    if window is not None:
        rows = _within(rows, window)
        scale = tight_scale(padding=12, domain=list(map(float, window)))

    series = rows["series"].unique(maintain_order=True).to_list()
    rows = _side_by_side(rows, series)
    axis = alt.Axis(tickMinStep=1, format="d") if (rows["period"] % 1 == 0).all() else alt.Axis()
    across = "time since treatment" if estimate.is_event_study else ", ".join(rows["key"].unique(maintain_order=True))
    x = alt.X("position:Q", title=across, axis=axis, scale=scale)
    base = alt.Chart().encode(x=x, color=alt.value(BLUE))
    if len(series) > 1:
        base = base.encode(color=alt.Color("series:N", sort=series, title=None))
    title = f"effect on {estimate.outcome}, with {100 * level:g}% interval"
    zero = dashed_rule(alt.Chart()).encode(y=alt.datum(0))
    intervals = base.mark_rule(strokeWidth=1.5).encode(y=alt.Y("conf_low:Q", title=title), y2="conf_high:Q")
    points = base.mark_point(filled=True, size=50, opacity=1)
    points = points.encode(y=alt.Y("estimate:Q", title=title), tooltip=TOOLTIP)
    if not estimate.is_event_study:
        return alt.layer(zero, intervals, points, data=rows).properties(width=WIDTH, height=HEIGHT)

    limits = bands(estimate, level, seed=0).select("term", band_low="conf_low", band_high="conf_high")
    rows = rows.join(limits, on="term", how="left", maintain_order="left")
    band = base.mark_rule(strokeWidth=8, opacity=0.25).encode(y=alt.Y("band_low:Q", title=title), y2="band_high:Q")
    key = alt.Title("Pale bars: the simultaneous band", orient="bottom", anchor="end", fontWeight="normal", fontSize=11)
    return alt.layer(zero, band, intervals, points, data=rows).properties(width=WIDTH, height=HEIGHT, title=key)


def _side_by_side(rows: pl.DataFrame, series: list[str]) -> pl.DataFrame:
    """With each point's `position` near its period, so that the series' intervals do not hide each other."""
    step = rows["period"].unique().sort().diff().min() or 1.0
    shifts = {name: (j - (len(series) - 1) / 2) * _SHARE_OF_STEP / len(series) for j, name in enumerate(series)}
    return rows.with_columns(position=pl.col("period") + pl.col("series").replace_strict(shifts) * step)


def _points(estimate: Estimate, level: float, term: str | None) -> pl.DataFrame:
    """The estimates, and the base levels that lie among them, at zero."""
    estimated = tidy(estimate, level).join(event_times(estimate.terms), on="term", maintain_order="left")
    if estimated.is_empty():
        raise EconError("An event study needs i() over a numeric column, such as i(years_since, ref=-1).")
    if term is not None:
        estimated = _of_series(estimated, term)

    period = pl.col("period")
    span = period.max() - period.min()
    reach = pl.max_horizontal(span, _FAR_STEPS * period.sort().diff().min().fill_null(1.0))
    limits = estimated.group_by("series").agg(low=period.min() - reach, high=period.max() + reach)
    bases = event_times(dict.fromkeys(estimate.base_terms)).join(limits, on="series", maintain_order="left")
    near_bases = bases.filter(period.is_between("low", "high")).drop("low", "high").with_columns(estimate=0.0)
    return pl.concat([estimated, near_bases], how="diagonal")


def _of_series(rows: pl.DataFrame, term: str) -> pl.DataFrame:
    """`term` is a series, such as `t` or `t:x`; failing that, the key or the slope of some. `i(t, x)` is `t:x`."""
    typed = str(term).replace(" ", "")
    if typed.startswith("i(") and typed.endswith(")"):
        typed = ":".join(argument for argument in typed[2:-1].split(",")[:2] if "=" not in argument)
    key, slope, series = (pl.col(name).str.replace_all(" ", "") for name in ("key", "slope", "series"))
    for is_meant in (series == typed, key + ":" + slope == typed, key == typed, slope == typed):
        if (chosen := rows.filter(is_meant)).height:
            return chosen
    names = rows["series"].unique(maintain_order=True).str.replace(" × ", ":")
    raise EconError(f"term={term!r} names no i() over numbers in this fit. Choose from {listing(names)}.")


def _within(rows: pl.DataFrame, window: Any) -> pl.DataFrame:
    is_pair = isinstance(window, tuple | list) and len(window) == 2 and all(isinstance(end, Real) for end in window)
    if not is_pair or not window[0] <= window[1]:
        raise EconError(f"window= takes the first and last period to show, as in window=(-5, 5); got {window!r}.")
    shown = rows.filter(pl.col("period").is_between(*window))
    if shown.is_empty():
        first, last = rows["period"].sort()[[0, -1]]
        raise EconError(f"window={window!r} holds none of the periods, which run from {first:g} to {last:g}.")
    return shown
