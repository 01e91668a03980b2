"""Charts of the causal designs: a discontinuity, and the overlap of propensity scores."""

from __future__ import annotations

import polars as pl

from polars_econ.errors import EconError
from polars_econ.estimators.causal.ate.estimator import EffectModel
from polars_econ.estimators.causal.rd.estimator import JumpModel
from polars_econ.estimators.causal.rd.picture import JumpPicture
from polars_econ.estimators.estimate import Estimate
from polars_econ.report.chart_style import BLUE, HEIGHT, ORANGE, WIDTH, Chart, altair, dashed_rule, tight_scale


def discontinuity(estimate: Estimate) -> Chart:
    """The outcome, and below it the treatment of a fuzzy design."""
    with estimate.open_model() as model:
        if not isinstance(model, JumpModel):
            raise EconError(f"The chart of a discontinuity is for rd(), and this fit is {estimate.method}.")
        panels = [_jump(picture) for picture in model.pictures()]
    return panels[0] if len(panels) == 1 else altair().vconcat(*panels)


def _jump(picture: JumpPicture) -> Chart:
    alt = altair()
    x = alt.X("x:Q", title=picture.running, scale=tight_scale(padding=10))
    y = alt.Y("y:Q", title=picture.variable, scale=alt.Scale(zero=False))
    cutoff = dashed_rule(alt.Chart(pl.DataFrame({"x": [picture.cutoff]}))).encode(x=x)
    means = alt.Chart(picture.means).mark_point(filled=True, size=40, color=BLUE)
    means = means.encode(x=x, y=y, tooltip=["x:Q", "y:Q", "n:Q"])
    fits = [alt.Chart(curve).mark_line(color=ORANGE, strokeWidth=2.5).encode(x=x, y=y) for curve in picture.curves]
    return alt.layer(cutoff, means, *fits).properties(width=WIDTH, height=HEIGHT)


def overlap(estimate: Estimate) -> Chart:
    """The treated above the axis, and the controls below it."""
    alt = altair()
    with estimate.open_model() as model:
        if not isinstance(model, EffectModel):
            raise EconError(f"The chart of overlap is for ate(), and this fit is {estimate.method}.")
        histogram = model.overlap()
    rows = histogram.unpivot(["treated", "control"], index=["low", "high"], variable_name="arm", value_name="share")
    rows = rows.with_columns(height=pl.when(pl.col("arm") == "treated").then("share").otherwise(-pl.col("share")))
    share_axis = alt.Axis(labelExpr="format(abs(datum.value), '.0%')")
    bars = alt.Chart().mark_rect(stroke="white", strokeWidth=0.5)
    bars = bars.encode(
        x=alt.X("low:Q", title="propensity score", scale=tight_scale()),
        x2="high:Q",
        y=alt.Y("height:Q", title="share of the arm", axis=share_axis),
        y2=alt.datum(0),
        color=alt.Color("arm:N", title=None, scale=alt.Scale(domain=["treated", "control"], range=[ORANGE, BLUE])),
        tooltip=["arm:N", "low:Q", "high:Q", "share:Q"],
    )
    return alt.layer(bars, data=rows).properties(width=WIDTH, height=HEIGHT)
