"""Altair charts. Each is drawn from a small frame, whatever the size of the data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from polars_econ.diagnostics.residual_bins import ResidualBins, bin_residuals
from polars_econ.errors import EconError
from polars_econ.estimators.estimate import Estimate
from polars_econ.formula.coding import INTERCEPT
from polars_econ.report.chart_style import (
    BLUE,
    HEIGHT,
    ORANGE,
    TOOLTIP,
    WIDTH,
    Chart,
    altair,
    dashed_rule,
    tight_scale,
)
from polars_econ.report.event_study import event_times
from polars_econ.report.terms import Terms, aligned_terms, chosen_terms, read_labels
from polars_econ.results.coefficients import tidy
from polars_econ.results.rows import fitted_and_residual

_LIGHT_TO_DARK = ["#a9c6e8", "#0b2c55"]
_PANEL_SIDE = 250
_PATH_COLUMNS = ("penalty", "cv_error", "cv_std_error", "n_nonzero")
_MAX_PATHS = 40
#: The quantile plot uses every bin of residuals. The cloud and the histogram merge this many into one.
_BINS_MERGED = 10
_KINDS_TAKING = {"term": ["event_study", "margins"], "window": ["event_study"], "at": ["margins"], "by": ["margins"]}


def natural_kind(estimate: Estimate) -> str:
    is_loaded = not estimate.queries
    if "cv_error" in estimate.stats and not is_loaded:
        return "path"
    if "bias_bandwidth" in estimate.stats and not is_loaded:
        return "discontinuity"
    if "max_propensity" in estimate.stats and not is_loaded:
        return "overlap"
    if estimate.cells:
        return "event_study"
    return "coefficients" if event_times(estimate.terms).is_empty() else "event_study"


def check_keywords(kind: str, **keywords: object) -> None:
    for name, value in keywords.items():
        if value is not None and kind not in _KINDS_TAKING[name]:
            kinds = " or ".join(f"plot({other!r})" for other in _KINDS_TAKING[name])
            raise EconError(f"{name}= is for {kinds}, and this chart is {kind!r}. Name the chart, or leave it out.")


def coefficients(
    estimates: Sequence[Estimate],
    names: Sequence[str],
    *,
    labels: Mapping[str, str] | None = None,
    keep: Terms = None,
    drop: Terms = None,
    level: float,
) -> Chart:
    """The chart of `pe.coefplot`, whose keywords these are."""
    alt = altair()
    shown = _plotted_terms(estimates, labels, keep, drop)
    frames = [
        tidy(estimate, level).with_columns(pl.col("term").replace(row_of), model=pl.lit(name))
        for estimate, name, row_of in zip(estimates, names, aligned_terms(estimates), strict=True)
    ]
    rows = pl.concat(frames).filter(pl.col("term").is_in(list(shown))).with_columns(pl.col("term").replace(shown))

    base = alt.Chart().encode(y=alt.Y("term:N", sort=list(shown.values()), title=None), color=alt.value(BLUE))
    if len(estimates) > 1:
        colour = alt.Color("model:N", sort=list(names), title=None)
        base = base.encode(color=colour, yOffset=alt.YOffset("model:N", sort=list(names)))
    title = f"estimate and {100 * level:g}% interval"
    zero = dashed_rule(alt.Chart()).encode(x=alt.datum(0))
    intervals = base.mark_rule(strokeWidth=2).encode(x=alt.X("conf_low:Q", title=title), x2="conf_high:Q")
    points = base.mark_point(filled=True, size=60, opacity=1)
    points = points.encode(x=alt.X("estimate:Q", title=title), tooltip=TOOLTIP)
    height = len(shown) * (16 + 12 * len(estimates))
    return alt.layer(zero, intervals, points, data=rows).properties(width=WIDTH, height=height)


def _plotted_terms(
    estimates: Sequence[Estimate], labels: Mapping[str, str] | None, keep: Terms, drop: Terms
) -> dict[str, str]:
    """Each term's label. The intercept is left out, unless it is asked for or alone."""
    terms = chosen_terms(estimates, keep, drop)
    if not terms:
        raise EconError("There is no term to plot.")
    if keep is None and terms != [INTERCEPT]:
        terms = [term for term in terms if term != INTERCEPT]
    labels = read_labels(labels, terms)
    return {term: labels.get(term, term) for term in terms}


def curve(frame: pl.DataFrame) -> Chart:
    """The second column against the first, with the band if there is one. Bins, which have counts, are points."""
    alt = altair()
    across, up = frame.columns[:2]
    limits = [name for name in ("conf_low", "conf_high") if name in frame.columns[2:]]
    # Altair reads dots, brackets and colons in a field's name as syntax.
    rows = frame.select(*limits, x=pl.nth(0), y=pl.nth(1))

    is_binned = "n" in frame.columns[2:]
    base = alt.Chart().encode(x=alt.X("x:Q", title=across, scale=tight_scale(padding=12 if is_binned else 0)))
    y_axis = {"title": up, "scale": alt.Scale(zero=up == "density")}
    fit = base.mark_point(filled=True, size=40, opacity=1, color=BLUE) if is_binned else base.mark_line(color=BLUE)
    band = base.mark_rule(color=BLUE) if is_binned else base.mark_area(color=BLUE, opacity=0.2)
    fit = fit.encode(y=alt.Y("y:Q", **y_axis))
    band = band.encode(y=alt.Y("conf_low:Q", **y_axis), y2="conf_high:Q")
    layers = [band, fit] if len(limits) == 2 else [fit]
    return alt.layer(*layers, data=rows).properties(width=WIDTH, height=HEIGHT)


def penalty_path(path: pl.DataFrame, chosen_penalty: float) -> Chart:
    """The coefficients above the cross-validated error, with a rule at the penalty that was chosen."""
    alt = altair()
    x = alt.X("penalty:Q", scale=alt.Scale(type="log", nice=False), axis=alt.Axis(grid=False))
    chosen = dashed_rule(alt.Chart(pl.DataFrame({"penalty": [chosen_penalty]}))).encode(x=x)
    return alt.vconcat(
        (_coefficient_paths(path, x) + chosen).properties(width=WIDTH, height=HEIGHT),
        (_validation_error(path, x) + chosen).properties(width=WIDTH, height=120),
    )


def _coefficient_paths(path: pl.DataFrame, x: Any) -> Chart:
    alt = altair()
    slopes = [name for name in path.columns if name not in (*_PATH_COLUMNS, INTERCEPT)]
    first_to_enter = sorted(slopes, key=lambda term: -(path[term] != 0).sum())[:_MAX_PATHS]
    rows = pl.concat(
        pl.DataFrame({"penalty": path["penalty"], "term": term, "coefficient": path[term]}) for term in first_to_enter
    )
    colour = alt.Color("term:N", sort=first_to_enter, title=None)
    return alt.Chart(rows).mark_line().encode(x=x, y="coefficient:Q", color=colour)


def _validation_error(path: pl.DataFrame, x: Any) -> Chart:
    alt = altair()
    error = pl.col("cv_error")
    spread = pl.col("cv_std_error")
    base = alt.Chart(path.select("penalty", error, low=error - spread, high=error + spread)).encode(x=x)
    y_axis = {"title": "cross-validated error", "scale": alt.Scale(zero=False)}
    band = base.mark_area(color=BLUE, opacity=0.2).encode(y=alt.Y("low:Q", **y_axis), y2="high:Q")
    return band + base.mark_line(color=BLUE).encode(y=alt.Y("cv_error:Q", **y_axis))


def residuals(estimate: Estimate) -> Chart:
    bins = bin_residuals(estimate.model.sample, *fitted_and_residual(estimate))
    panels = {
        "Residuals and their mean": _residual_cloud(bins),
        "Distribution": _residual_histogram(bins),
        "Against the normal": _normal_quantiles(bins),
    }
    titled = (chart.properties(title=title, width=_PANEL_SIDE, height=_PANEL_SIDE) for title, chart in panels.items())
    return altair().hconcat(*titled)


def _merged(bins: ResidualBins) -> tuple[np.ndarray, np.ndarray]:
    """Counts by bin of the fit and by wider bin of the residual, and the edges of those wider bins."""
    counts = bins.counts.reshape(len(bins.counts), -1, _BINS_MERGED).sum(axis=2)
    return counts, bins.residual_edges[::_BINS_MERGED]


def _middles(edges: np.ndarray) -> np.ndarray:
    return (edges[:-1] + edges[1:]) / 2


def _residual_cloud(bins: ResidualBins) -> Chart:
    alt = altair()
    counts, residual_edges = _merged(bins)
    across, up = np.nonzero(counts)
    cells = {
        "fitted": bins.fitted_edges[across],
        "to": bins.fitted_edges[across + 1],
        "residual": residual_edges[up],
        "top": residual_edges[up + 1],
        "rows": counts[across, up],
    }
    means = pl.DataFrame({"fitted": _middles(bins.fitted_edges), "residual": bins.means}).drop_nans()

    x = alt.X("fitted:Q", scale=tight_scale(), title="fitted")
    y = alt.Y("residual:Q", scale=tight_scale(), title="residual")
    shade = alt.Color("rows:Q", scale=alt.Scale(type="log", range=_LIGHT_TO_DARK), legend=alt.Legend(orient="left"))
    cloud = alt.Chart(pl.DataFrame(cells)).mark_rect().encode(x=x, x2="to:Q", y=y, y2="top:Q", color=shade)
    return cloud + alt.Chart(means).mark_line(color=ORANGE).encode(x=x, y=y)


def _residual_histogram(bins: ResidualBins) -> Chart:
    alt = altair()
    counts, edges = _merged(bins)
    bars = pl.DataFrame({"residual": edges[:-1], "to": edges[1:], "rows": counts.sum(axis=0)})
    x = alt.X("residual:Q", scale=tight_scale(), title="residual")
    return alt.Chart(bars).mark_rect(color=BLUE).encode(x=x, x2="to:Q", y="rows:Q", y2=alt.datum(0))


def _normal_quantiles(bins: ResidualBins) -> Chart:
    from scipy.special import ndtri

    alt = altair()
    counts = bins.counts.sum(axis=0)
    is_occupied = counts > 0
    share_below = (np.cumsum(counts) - counts / 2) / counts.sum()
    normal = ndtri(share_below[is_occupied])
    quantiles = {
        "normal": normal,
        "residual": _middles(bins.residual_edges)[is_occupied],
        "line": bins.mean + bins.deviation * normal,
    }
    base = alt.Chart(pl.DataFrame(quantiles)).encode(x=alt.X("normal:Q", title="normal quantile"))
    line = base.mark_line(color=ORANGE).encode(y=alt.Y("line:Q", title="residual"))
    return line + base.mark_point(filled=True, size=14, color=BLUE).encode(y=alt.Y("residual:Q", title="residual"))
