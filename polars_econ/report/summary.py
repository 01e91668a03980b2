"""A fit's summary, as text for an 80-column terminal and as HTML."""

from __future__ import annotations

import math
import textwrap
from html import escape

from polars_econ.estimators.estimate import Estimate
from polars_econ.report.text import Text
from polars_econ.results.coefficients import scalar_stats, tidy

STATISTIC_LABELS = {
    "r2": "R²",
    "adj_r2": "adj. R²",
    "r2_within": "within R²",
    "r2_between": "between R²",
    "r2_overall": "overall R²",
    "pseudo_r2": "pseudo R²",
    "loglik": "log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "cragg_donald": "Cragg–Donald F",
    "kleibergen_paap": "Kleibergen–Paap F",
    "hansen_j": "Hansen J",
    "n_moments": "moments",
    "instrument_rank": "of rank",
    "n_entities": "entities",
    "n_left_censored": "left-censored",
    "n_right_censored": "right-censored",
    "n_selected": "selected",
    "n_groups": "groups",
    "n_instruments": "instruments",
    "n_cohorts": "cohorts",
    "n_dropped_cohorts": "dropped cohorts",
    "n_empty_cells": "empty cells",
    "n_treated": "treated",
    "n_control": "controls",
    "min_propensity": "least propensity",
    "max_propensity": "greatest propensity",
    "bias_bandwidth": "bias bandwidth",
    "n_left": "N left",
    "n_right": "N right",
    "first_stage": "treatment's jump",
    "first_stage_se": "its std. err.",
}
_HIDDEN_STATISTICS = ("ssr", "first_stage_f")
_WIDTH = 80
_COLUMN_GAP = 2
_LEAST_P_SHOWN = 0.001
_LARGEST_PLAIN_T = 1e4
_NO_BREAK = "\u00a0"


def summarise(estimate: Estimate, level: float) -> Text:
    title = f"{estimate.method}: {estimate.formula}"
    facts = _facts(estimate)
    cells = _cells(estimate, level)
    footnotes = _footnotes(estimate)

    table = _text_table(cells) if estimate.terms else ["(no terms)"]
    text = "\n".join([*_wrapped([title, *facts]), *table, *_wrapped(footnotes)])
    # These classes stop a notebook from reading $...$ in a name as mathematics.
    html = (
        f'<div class="tex2jax_ignore mathjax_ignore"><div><strong>{escape(title)}</strong></div>'
        f"{_html_lines(facts)}{_html_table(cells)}<small>{_html_lines(footnotes)}</small></div>"
    )
    return Text(text, html)


def _facts(estimate: Estimate) -> list[str]:
    """The lines above the table."""
    observations = f"Observations: {estimate.nobs:,}"
    if estimate.dropped:
        counts = ", ".join(f"{count:,} {reason.replace('_', ' ')}" for reason, count in estimate.dropped.items())
        observations += f" (dropped: {counts})"
    facts = [observations]
    if estimate.absorbed:
        facts.append("Absorbed: " + ", ".join(f"{name} ({count:,})" for name, count in estimate.absorbed.items()))
    if covariance := estimate.covariance:
        has_one_df = not math.isinf(covariance.df) and covariance.term_df is None
        df = f"; t with {float(covariance.df):,.0f} df" if has_one_df else ""
        facts.append(f"Covariance: {covariance.description}{df}")
    return facts


def _cells(estimate: Estimate, level: float) -> list[list[str]]:
    """The header, and a row for each term."""
    rows = tidy(estimate, level).iter_rows(named=True)
    if estimate.covariance is None:
        return [["", "estimate"], *([row["term"], _number(row["estimate"])] for row in rows)]
    symbol = "z" if math.isinf(estimate.covariance.df) else "t"
    tail = 50 * (1 - level)
    header = ["", "estimate", "std. err.", symbol, "p", f"{tail:.4g}%", f"{100 - tail:.4g}%"]
    body = [
        [
            row["term"],
            _number(row["estimate"]),
            _number(row["std_error"]),
            _t_statistic(row["statistic"]),
            _p_value(row["p_value"]),
            _number(row["conf_low"], digits=4),
            _number(row["conf_high"], digits=4),
        ]
        for row in rows
    ]
    return [header, *body]


def _footnotes(estimate: Estimate) -> list[str]:
    """The lines below the table."""
    statistics = [
        f"{STATISTIC_LABELS.get(name, name)} {text}".replace(" ", _NO_BREAK)
        for name, value in scalar_stats(estimate).items()
        if name not in _HIDDEN_STATISTICS and (text := _scalar(value))
    ]
    lines = [", ".join(statistics)]
    if estimate.collinear:
        lines.append(f"Dropped as collinear: {', '.join(estimate.collinear)}.")
    return [line for line in (*lines, *estimate.all_notes) if line]


def _number(value: float | None, digits: int = 5) -> str:
    """About `digits` significant digits, in at most five more characters."""
    if value is None or math.isnan(value):
        return ""
    if value == 0 or math.isinf(value):
        return f"{value:g}"
    power = math.floor(math.log10(abs(value)))
    if -3 <= power < digits + 3:
        return f"{value:.{max(digits - 1 - power, 0)}f}"
    return f"{value:.{digits - 2}e}"


def _scalar(value: int | float | str) -> str:
    if isinstance(value, float):
        return _number(value)
    return f"{value:,}" if type(value) is int else str(value)


def _t_statistic(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:.2f}" if abs(value) < _LARGEST_PLAIN_T else f"{value:.0e}"


def _p_value(value: float | None) -> str:
    if value is None:
        return ""
    return f"<{_LEAST_P_SHOWN}" if value < _LEAST_P_SHOWN else f"{value:.3f}"


def _wrapped(lines: list[str]) -> list[str]:
    pieces = []
    for line in lines:
        whole_equations = line.replace(" = ", f"{_NO_BREAK}={_NO_BREAK}")
        pieces += textwrap.wrap(whole_equations, _WIDTH, subsequent_indent="  ", break_on_hyphens=False)
    return [piece.replace(_NO_BREAK, " ") for piece in pieces]


def _text_table(cells: list[list[str]]) -> list[str]:
    term_width, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    widths = [width + _COLUMN_GAP for width in widths]
    room = min(term_width, _WIDTH - sum(widths))
    lines = []
    for term, *numbers in cells:
        values = "".join(number.rjust(width) for number, width in zip(numbers, widths, strict=True))
        if len(term) > room:  # a long name is never cut: it gets lines of its own
            lines += [*_wrapped([term]), " " * room + values]
        else:
            lines.append(term.ljust(room) + values)
    header, *body = lines
    rule = "-" * len(header)
    return [rule, header, rule, *(line.rstrip() for line in body), rule]


def _html_lines(lines: list[str]) -> str:
    return "".join(f"<div>{escape(line)}</div>" for line in lines)


def _html_table(cells: list[list[str]]) -> str:
    header, *rows = cells
    style = "border-collapse:collapse;border-top:1px solid;border-bottom:1px solid;margin:6px 0"
    head = f'<thead style="border-bottom:1px solid">{_html_row(header, "th")}</thead>'
    body = "".join(_html_row(row, "td") for row in rows)
    return f'<table style="{style}">{head}<tbody>{body}</tbody></table>'


def _html_row(cells: list[str], tag: str) -> str:
    def cell(text: str, side: str) -> str:
        return f'<{tag} style="text-align:{side};padding:2px 10px;white-space:nowrap">{escape(text)}</{tag}>'

    term, *numbers = cells
    return f"<tr>{cell(term, 'left')}{''.join(cell(number, 'right') for number in numbers)}</tr>"
