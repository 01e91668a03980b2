"""Altair charts. Each is drawn from a small frame, whatever the size of the data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from polars_econ.diagnostics.residual_bins import bin_residuals
from polars_econ.errors import EconError, choice
from polars_econ.report.extras import require
from polars_econ.report.fit import Fit, estimate_of
from polars_econ.report.table import Terms, aligned_terms, chosen_terms, named_fits, read_labels
from polars_econ.results.rows import fitted_and_residual

_BLUE, _ORANGE, _GREY = "#3366a3", "#d9731a", "#888888"
_WIDTH, _HEIGHT, _PANEL = 460, 280, 250
_PATH_COLUMNS = ("penalty", "cv_error", "cv_std_error", "n_nonzero")
_MAX_PATHS = 40
_TOOLTIP = ["term:N", "estimate:Q", "std_error:Q", "conf_low:Q", "conf_high:Q"]


def plot(fit: Fit, kind: str | None, level: float) -> Any:
    charts = {
        "coefficients": lambda: coefplot(fit, level=level),
        "event_study": lambda: _event_study(fit, level),
        "residuals": lambda: _residuals(fit),
        "path": lambda: _path(fit),
        "curve": lambda: curveplot(fit.curve()),
    }
    require("altair", "plot")
    return charts[_natural_kind(fit) if kind is None else choice("kind", kind, charts)]()


def _natural_kind(fit: Fit) -> str:
    estimate = estimate_of(fit)
    if "cv_error" in estimate.stats and estimate.queries:
        return "path"
    return "event_study" if _event_levels(fit.terms) else "coefficients"


def _zero_line(alt: Any, axis: str) -> Any:
    return alt.Chart().mark_rule(color=_GREY, strokeDash=[4, 3]).encode(**{axis: alt.datum(0)})


def coefplot(
    *fits: Fit | Sequence[Fit] | Mapping[Any, Fit],
    names: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    keep: Terms = None,
    drop: Terms = None,
    level: float = 0.95,
) -> Any:
    """An Altair chart of estimates and their intervals, one colour a model. The options are those of `table`.

    The intercept is left out, unless `keep` names it or it is the only term.

    >>> pooled, within = (grunfeld.econ.reg(f"inv ~ value + capital {effects}") for effects in ("", "| firm"))
    >>> pe.coefplot({"pooled": pooled, "within": within}).data.height
    4
    """
    alt, models = require("altair", "plot"), named_fits(fits, names)
    terms = chosen_terms([fit for _, fit in models], keep, drop)
    terms = terms if keep is not None else [term for term in terms if term != "Intercept"] or terms
    if not terms:
        raise EconError("There is no term to plot.")
    labels = read_labels(labels, terms)
    shown = {term: labels.get(term, term) for term in terms}
    frames = (
        fit.tidy(level).with_columns(pl.col("term").replace(places), model=pl.lit(name))
        for (name, fit), places in zip(models, aligned_terms([fit for _, fit in models]), strict=True)
    )
    rows = pl.concat(frames).filter(pl.col("term").is_in(terms)).with_columns(pl.col("term").replace(shown))
    order = [name for name, _ in models]
    base = alt.Chart().encode(y=alt.Y("term:N", sort=list(shown.values()), title=None), color=alt.value(_BLUE))
    if len(models) > 1:
        base = base.encode(
            color=alt.Color("model:N", sort=order, title=None), yOffset=alt.YOffset("model:N", sort=order)
        )
    title = f"estimate and {100 * level:g}% interval"
    intervals = base.mark_rule(strokeWidth=2).encode(x=alt.X("conf_low:Q", title=title), x2="conf_high:Q")
    points = base.mark_point(filled=True, size=60, opacity=1).encode(
        x=alt.X("estimate:Q", title=title), tooltip=_TOOLTIP
    )
    height = len(terms) * (16 + 12 * len(models))
    return alt.layer(_zero_line(alt, "x"), intervals, points, data=rows).properties(width=_WIDTH, height=height)


def _event_levels(terms: Sequence[str]) -> dict[str, tuple[str, float]]:
    """For each term of an `i()` over numbers, the series it belongs to and its number."""
    found = {}
    for term in terms:
        name, separator, rest = term.partition("::")
        value, _, slope = rest.partition(":")
        if separator and value.lstrip("-").replace(".", "", 1).isdecimal():
            found[term] = (f"{name} × {slope}" if slope else name, float(value))
    return found


def _event_study(fit: Fit, level: float) -> Any:
    alt, estimate = require("altair", "plot"), estimate_of(fit)
    if not _event_levels(fit.terms):
        raise EconError("An event study needs i() over a numeric column, such as i(years_since, ref=-1).")
    bases = pl.DataFrame({"term": estimate.base_terms}, {"term": pl.String}).with_columns(estimate=0.0)
    rows = pl.concat([fit.tidy(level), bases], how="diagonal")
    places = [(term, *place) for term, place in _event_levels(rows["term"].to_list()).items()]
    rows = rows.join(pl.DataFrame(places, ["term", "series", "period"], orient="row"), on="term")
    series = rows["series"].unique().sort().to_list()
    axis = alt.Axis(tickMinStep=1, format="d") if (rows["period"] % 1 == 0).all() else alt.Axis()
    x = alt.X("period:Q", title=", ".join(series), axis=axis, scale=alt.Scale(zero=False, nice=False, padding=12))
    colour = alt.Color("series:N", title=None) if len(series) > 1 else alt.value(_BLUE)
    base, title = alt.Chart().encode(x=x, color=colour), f"effect on {estimate.outcome}, with {100 * level:g}% interval"
    intervals = base.mark_rule(strokeWidth=1.5).encode(y=alt.Y("conf_low:Q", title=title), y2="conf_high:Q")
    points = base.mark_point(filled=True, size=50, opacity=1).encode(
        y=alt.Y("estimate:Q", title=title), tooltip=_TOOLTIP
    )
    return alt.layer(_zero_line(alt, "y"), intervals, points, data=rows).properties(width=_WIDTH, height=_HEIGHT)


def curveplot(curve: pl.DataFrame) -> Any:
    """An Altair chart of a frame from `kde`, `kernreg` or `Fit.curve`: the curve, with its band.

    >>> pe.curveplot(grunfeld.econ.kernreg("inv ~ value", points=20)).data.height
    20
    """
    alt = require("altair", "plot")
    if not isinstance(curve, pl.DataFrame) or curve.width < 2:
        raise EconError("curveplot() takes the frame that kde(), kernreg() or fit.curve() returns.")
    across, up = curve.columns[:2]
    band = [name for name in ("conf_low", "conf_high") if name in curve.columns[2:]]
    # Altair reads dots, brackets and colons in a field's name as syntax.
    rows = curve.select(*band, x=pl.nth(0), y=pl.nth(1))
    base = alt.Chart().encode(x=alt.X("x:Q", title=across, scale=alt.Scale(zero=False, nice=False)))
    scale = alt.Scale(zero=up == "density")
    layers = [base.mark_line(color=_BLUE).encode(y=alt.Y("y:Q", title=up, scale=scale))]
    if len(band) == 2:
        layers.insert(
            0,
            base.mark_area(color=_BLUE, opacity=0.2).encode(
                y=alt.Y("conf_low:Q", title=up, scale=scale), y2="conf_high:Q"
            ),
        )
    return alt.layer(*layers, data=rows).properties(width=_WIDTH, height=_HEIGHT)


def _path(fit: Fit) -> Any:
    alt, path = require("altair", "plot"), fit.path()
    terms = [name for name in path.columns if name not in (*_PATH_COLUMNS, "Intercept")]
    terms = sorted(terms, key=lambda term: -(path[term] != 0).sum())[:_MAX_PATHS]  # the first to enter
    rows = pl.concat(
        pl.DataFrame({"penalty": path["penalty"], "term": term, "coefficient": path[term]}) for term in terms
    )
    x = alt.X("penalty:Q", scale=alt.Scale(type="log", nice=False), axis=alt.Axis(grid=False))
    chosen = (
        alt.Chart(pl.DataFrame({"penalty": [fit.stats["penalty"]]}))
        .mark_rule(color=_GREY, strokeDash=[4, 3])
        .encode(x=x)
    )
    lines = (
        alt.Chart(rows).mark_line().encode(x=x, y="coefficient:Q", color=alt.Color("term:N", sort=terms, title=None))
    )
    error, spread = pl.col("cv_error"), pl.col("cv_std_error")
    errors = alt.Chart(path.select("penalty", error, low=error - spread, high=error + spread)).encode(x=x)
    y = {"title": "cross-validated error", "scale": alt.Scale(zero=False)}
    band = errors.mark_area(color=_BLUE, opacity=0.2).encode(y=alt.Y("low:Q", **y), y2="high:Q")
    curve = errors.mark_line(color=_BLUE).encode(y=alt.Y("cv_error:Q", **y))
    return alt.vconcat(
        (lines + chosen).properties(width=_WIDTH, height=_HEIGHT),
        (band + curve + chosen).properties(width=_WIDTH, height=120),
    )


def _residuals(fit: Fit) -> Any:
    from scipy.special import ndtri

    alt, estimate = require("altair", "plot"), estimate_of(fit)
    bins = bin_residuals(estimate.model.sample, *fitted_and_residual(estimate))
    coarse = bins.counts.reshape(len(bins.counts), -1, 10).sum(axis=2)
    across, up, (i, j) = bins.fitted_edges, bins.residual_edges[::10], np.nonzero(coarse)
    cells = pl.DataFrame(
        {"fitted": across[i], "to": across[i + 1], "residual": up[j], "top": up[j + 1], "rows": coarse[i, j]}
    )
    tight = alt.Scale(zero=False, nice=False)
    x, y = alt.X("fitted:Q", scale=tight, title="fitted"), alt.Y("residual:Q", scale=tight, title="residual")
    shade = alt.Color(
        "rows:Q", scale=alt.Scale(type="log", range=["#a9c6e8", "#0b2c55"]), legend=alt.Legend(orient="left")
    )
    cloud = alt.Chart(cells).mark_rect().encode(x=x, x2="to:Q", y=y, y2="top:Q", color=shade)
    means = pl.DataFrame({"fitted": (across[:-1] + across[1:]) / 2, "residual": bins.means}).drop_nans()
    trend = alt.Chart(means).mark_line(color=_ORANGE).encode(x=x, y=y)
    bars = pl.DataFrame({"residual": up[:-1], "to": up[1:], "rows": coarse.sum(axis=0)})
    histogram = (
        alt.Chart(bars)
        .mark_rect(color=_BLUE)
        .encode(x=alt.X("residual:Q", scale=tight, title="residual"), x2="to:Q", y="rows:Q", y2=alt.datum(0))
    )
    counts = bins.counts.sum(axis=0)
    normal = ndtri((np.cumsum(counts) - counts / 2)[counts > 0] / counts.sum())
    middles = ((bins.residual_edges[:-1] + bins.residual_edges[1:]) / 2)[counts > 0]
    quantiles = alt.Chart(
        pl.DataFrame({"normal": normal, "residual": middles, "line": bins.mean + bins.deviation * normal})
    )
    quantiles = quantiles.encode(x=alt.X("normal:Q", title="normal quantile"))
    against = quantiles.mark_line(color=_ORANGE).encode(y=alt.Y("line:Q", title="residual"))
    against += quantiles.mark_point(filled=True, size=14, color=_BLUE).encode(y=alt.Y("residual:Q", title="residual"))
    panels = {"Residuals and their mean": cloud + trend, "Distribution": histogram, "Against the normal": against}
    return alt.hconcat(*(chart.properties(title=title, width=_PANEL, height=_PANEL) for title, chart in panels.items()))
