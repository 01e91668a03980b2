"""What the charts share."""

from __future__ import annotations

from typing import Any, TypeAlias

from polars_econ.report.extras import require

Chart: TypeAlias = Any  # Altair is optional, and loads when a chart is drawn

BLUE = "#3366a3"
ORANGE = "#d9731a"
GREY = "#888888"
WIDTH = 460
HEIGHT = 280
TOOLTIP = ["term:N", "estimate:Q", "std_error:Q", "conf_low:Q", "conf_high:Q"]


def altair() -> Any:
    return require("altair", "plot")


def dashed_rule(chart: Chart) -> Chart:
    return chart.mark_rule(color=GREY, strokeDash=[4, 3])


def tight_scale(**options: object) -> Any:
    return altair().Scale(zero=False, nice=False, **options)
