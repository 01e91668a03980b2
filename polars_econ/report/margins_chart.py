"""The chart of `margins`: a line for each variable, or with `at=` and `by=` a panel."""

from __future__ import annotations

import polars as pl

from polars_econ.errors import EconError, suggestion
from polars_econ.report.chart_style import BLUE, TOOLTIP, WIDTH, Chart, altair, dashed_rule, tight_scale

_PANEL_SIDE = 220
_PANELS_ACROSS = 3
_BAND_FROM = 5  # values of a number: with fewer, each has its own interval


def margins_chart(margins: pl.DataFrame, level: float, term: str | None) -> Chart:
    """The first leading column that varies runs along each panel, and the others choose the colour."""
    if term is not None:
        margins = _of_variable(margins, term)
    leading = margins.columns[: margins.columns.index("term")]
    varying = [name for name in leading if margins[name].n_unique() > 1]
    title = f"marginal effect, with {100 * level:g}% interval"
    # Altair reads dots, brackets and colons in a field's name as syntax.
    rows = margins.drop(leading)
    if not varying:
        return _by_variable(rows, title)
    across, *others = (margins[name] for name in varying)
    rows = rows.with_columns(x=across if across.dtype.is_numeric() else across.cast(pl.String))
    if others:
        rows = rows.with_columns(
            series=pl.concat_str([pl.lit(each.cast(pl.String)) for each in others], separator=", ")
        )
    return _panels(rows, title, across=across.name, series=", ".join(varying[1:]))


def _of_variable(margins: pl.DataFrame, term: str) -> pl.DataFrame:
    """A category stands for all its levels."""
    name = pl.col("term")
    chosen = margins.filter(
        (name == str(term)) | name.str.starts_with(f"{term}[") | name.str.starts_with(f"C({term})[")
    )
    if chosen.is_empty():
        names = margins["term"].unique(maintain_order=True)
        raise EconError(f"term={term!r} has no marginal effect. {suggestion(str(term), names)}")
    return chosen


def _by_variable(rows: pl.DataFrame, title: str) -> Chart:
    alt = altair()
    base = alt.Chart().encode(y=alt.Y("term:N", sort=rows["term"].to_list(), title=None), color=alt.value(BLUE))
    zero = dashed_rule(alt.Chart()).encode(x=alt.datum(0))
    intervals = base.mark_rule(strokeWidth=2).encode(x=alt.X("conf_low:Q", title=title), x2="conf_high:Q")
    points = base.mark_point(filled=True, size=60, opacity=1).encode(
        x=alt.X("estimate:Q", title=title), tooltip=TOOLTIP
    )
    return alt.layer(zero, intervals, points, data=rows).properties(width=WIDTH, height=28 * rows.height)


def _panels(rows: pl.DataFrame, title: str, *, across: str, series: str) -> Chart:
    alt = altair()
    is_curve = rows["x"].dtype.is_numeric() and rows["x"].n_unique() >= _BAND_FROM
    if is_curve:
        x = alt.X("x:Q", title=across, scale=tight_scale())
    else:
        x = alt.X(
            "x:O", title=across, sort=rows["x"].unique(maintain_order=True).to_list(), axis=alt.Axis(labelAngle=0)
        )
    colour = alt.Color("series:N", title=series, legend=alt.Legend(symbolOpacity=1))
    base = alt.Chart().encode(x=x, color=colour if series else alt.value(BLUE))
    if series and not is_curve:
        base = base.encode(xOffset="series:N")

    interval = base.mark_area(opacity=0.2) if is_curve else base.mark_rule(strokeWidth=2)
    centre = base.mark_line() if is_curve else base.mark_point(filled=True, size=60, opacity=1)
    panel = alt.layer(
        dashed_rule(alt.Chart()).encode(y=alt.datum(0)),
        interval.encode(y=alt.Y("conf_low:Q", title=title), y2="conf_high:Q"),
        centre.encode(y=alt.Y("estimate:Q", title=title), tooltip=TOOLTIP),
        data=rows,
    ).properties(width=_PANEL_SIDE, height=_PANEL_SIDE)
    by_term = alt.Facet("term:N", sort=rows["term"].unique(maintain_order=True).to_list(), title=None)
    return panel.facet(by_term, columns=_PANELS_ACROSS).resolve_scale(y="independent")
