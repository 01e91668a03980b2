"""A fit's summary, as text for an 80-column terminal and as HTML."""

from __future__ import annotations

import math
import textwrap
from html import escape
from typing import Any

import polars as pl

from polars_econ.estimators.estimate import Estimate

WIDTH = 80
LABELS = {
    "r2": "R²", "adj_r2": "adj. R²", "r2_within": "within R²", "r2_between": "between R²", "r2_overall": "overall R²",
    "pseudo_r2": "pseudo R²", "loglik": "log-likelihood", "aic": "AIC", "bic": "BIC",
    "cragg_donald": "Cragg–Donald F", "kleibergen_paap": "Kleibergen–Paap F", "hansen_j": "Hansen J",
    "n_moments": "moments",
    "instrument_rank": "of rank", "n_entities": "entities", "n_instruments": "instruments",
}  # fmt: skip
_HIDDEN = ("ssr", "first_stage_f")
_NO_BREAK = "\u00a0"


class Text(str):
    """A string that a console shows without quotes, and a notebook as its `html` if it has one."""

    _html: str | None

    def __new__(cls, text: str, html: str | None = None) -> Text:
        self = super().__new__(cls, text)
        self._html = html
        return self

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str | None:
        return self._html


def number(value: float | None, digits: int = 5) -> str:
    """About `digits` significant digits, in at most five more characters."""
    if value is None or math.isnan(value):
        return ""
    if value == 0 or math.isinf(value):
        return f"{value:g}"
    power = math.floor(math.log10(abs(value)))
    if -3 <= power < digits + 3:
        return f"{value:.{max(digits - 1 - power, 0)}f}"
    return f"{value:.{digits - 2}e}"


def _p_value(value: float | None) -> str:
    return "" if value is None else "<0.001" if value < 0.001 else f"{value:.3f}"


def _statistic(value: float | None) -> str:
    return "" if value is None else f"{value:.2f}" if abs(value) < 1e4 else f"{value:.0e}"


def _facts(estimate: Estimate) -> list[str]:
    dropped = ", ".join(f"{count:,} {reason.replace('_', ' ')}" for reason, count in estimate.dropped.items())
    facts = [f"Observations: {estimate.nobs:,}" + f" (dropped: {dropped})" * bool(dropped)]
    if estimate.absorbed:
        facts.append("Absorbed: " + ", ".join(f"{name} ({count:,})" for name, count in estimate.absorbed.items()))
    if errors := estimate.covariance:
        df = "" if math.isinf(errors.df) or errors.term_df is not None else f"; t with {float(errors.df):,.0f} df"
        facts.append(f"Covariance: {errors.description}{df}")
    return facts


def _footnotes(estimate: Estimate) -> list[str]:
    def shown(value: Any) -> str:
        return number(value) if isinstance(value, float) else f"{value:,}" if type(value) is int else str(value)

    scalars = {name: value for name, value in estimate.stats.items() if isinstance(value, int | float | str)}
    stats = [
        f"{LABELS.get(name, name)} {shown(value)}"
        for name, value in scalars.items()
        if shown(value) and name not in _HIDDEN
    ]
    lines = [", ".join(item.replace(" ", _NO_BREAK) for item in stats)]
    if estimate.collinear:
        lines.append(f"Dropped as collinear: {', '.join(estimate.collinear)}.")
    return [line for line in (*lines, *estimate.all_notes) if line]


def _cells(estimate: Estimate, tidy: pl.DataFrame, level: float) -> list[list[str]]:
    if estimate.covariance is None:
        return [["", "estimate"], *([term, number(value)] for term, value, *_ in tidy.iter_rows())]
    symbol = "z" if math.isinf(estimate.covariance.df) else "t"
    tail = 50 * (1 - level)
    header = ["", "estimate", "std. err.", symbol, "p", f"{tail:.4g}%", f"{100 - tail:.4g}%"]
    return [header] + [
        [term, number(value), number(error), _statistic(statistic), _p_value(p), number(low, 4), number(high, 4)]
        for term, value, error, statistic, p, low, high in tidy.iter_rows()
    ]


def _wrapped(lines: list[str]) -> list[str]:
    wrapped = (
        piece
        for line in lines
        for piece in textwrap.wrap(
            line.replace(" = ", f"{_NO_BREAK}={_NO_BREAK}"), WIDTH, subsequent_indent="  ", break_on_hyphens=False
        )
    )
    return [piece.replace(_NO_BREAK, " ") for piece in wrapped]


def _text_table(cells: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    numbers = ["".join(cell.rjust(width + 2) for cell, width in zip(row[1:], widths[1:], strict=True)) for row in cells]
    room = min(widths[0], WIDTH - len(numbers[0]))
    lines = []
    for (term, *_), values in zip(cells, numbers, strict=True):
        # A long name is never cut: it gets lines of its own.
        lines += [*_wrapped([term]), " " * room + values] if len(term) > room else [term.ljust(room) + values]
    rule = "-" * len(lines[0])
    return [rule, lines[0], rule, *(line.rstrip() for line in lines[1:]), rule]


def _html_table(cells: list[list[str]]) -> str:
    def row(items: list[str], tag: str) -> str:
        aligned = zip(items, ["left", *["right"] * (len(items) - 1)], strict=True)
        return (
            "<tr>"
            + "".join(
                f'<{tag} style="text-align:{side};padding:2px 10px;white-space:nowrap">{escape(item)}</{tag}>'
                for item, side in aligned
            )
            + "</tr>"
        )

    body = "".join(row(items, "td") for items in cells[1:])
    style = "border-collapse:collapse;border-top:1px solid;border-bottom:1px solid;margin:6px 0"
    head = f'<thead style="border-bottom:1px solid">{row(cells[0], "th")}</thead>'
    return f'<table style="{style}">{head}<tbody>{body}</tbody></table>'


def summarise(estimate: Estimate, tidy: pl.DataFrame, level: float) -> Text:
    title, facts, notes = f"{estimate.method}: {estimate.formula}", _facts(estimate), _footnotes(estimate)
    cells = _cells(estimate, tidy, level)
    table = _text_table(cells) if estimate.terms else ["(no terms)"]
    text = "\n".join([*_wrapped([title, *facts]), *table, *_wrapped(notes)])
    above, below = ("".join(f"<div>{escape(line)}</div>" for line in lines) for lines in (facts, notes))
    # These classes stop a notebook from reading $...$ in a name as mathematics.
    html = (
        f'<div class="tex2jax_ignore mathjax_ignore"><div><strong>{escape(title)}</strong></div>'
        f"{above}{_html_table(cells)}<small>{below}</small></div>"
    )
    return Text(text, html)
