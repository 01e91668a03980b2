"""Models side by side: which cells a table has. `table_formats` draws them."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from polars_econ.errors import EconError, suggestion
from polars_econ.estimators.estimate import Estimate
from polars_econ.formula.columns import as_list
from polars_econ.report.summary import STATISTIC_LABELS
from polars_econ.report.table_formats import Cell, Grid, Row
from polars_econ.report.terms import Terms, aligned_terms, chosen_terms, is_off, read_labels, read_names
from polars_econ.results.coefficients import tidy

_DEFAULT_STARS = (0.1, 0.05, 0.01)
_DEFAULT_STATS = ("nobs", "r2", "r2_within", "pseudo_r2")
_STATISTIC_LABELS = STATISTIC_LABELS | {"nobs": "Observations", "df_resid": "Residual df"}
#: The powers of ten of the numbers that are written without an exponent.
_PLAIN_POWERS = range(-4, 9)


@dataclass(frozen=True)
class _Style:
    labels: Mapping[str, str]
    digits: int
    #: A p-value gets a star for each of these that it is below.
    thresholds: Sequence[float]

    def label(self, name: str) -> str:
        return self.labels.get(name, name)

    def cell(self, value: object, pattern: str = "{}") -> Cell:
        if isinstance(value, str):
            return Cell(value)
        if not isinstance(value, int | float) or math.isnan(value):
            return Cell("")
        if isinstance(value, int) or math.isinf(value):
            return Cell(f"{value:,}", is_number=True)
        return Cell(pattern.format(_decimal(value, self.digits)), is_number=True)

    def starred(self, value: float | None, p_value: float | None) -> Cell:
        stars = 0 if p_value is None else sum(p_value < threshold for threshold in self.thresholds)
        return self.cell(value)._replace(stars=stars)


def lay_out(
    estimates: Sequence[Estimate],
    headings: Sequence[str],
    *,
    labels: Mapping[str, str] | None,
    keep: Terms,
    drop: Terms,
    stars: bool | Sequence[float],
    stats: Sequence[str] | None,
    digits: int,
    title: str | None,
) -> Grid:
    """The cells of `pe.table`, whose keywords these are."""
    terms = chosen_terms(estimates, keep, drop)
    style = _Style(read_labels(labels, terms), digits, _read_thresholds(stars))
    sections = [
        list(_term_rows(estimates, terms, style)),
        [row for row in _design_rows(estimates, style) if not row.is_empty],
        [row for row in _statistic_rows(estimates, stats, style) if not row.is_empty],
    ]
    return Grid(
        names=headings,
        outcomes=[style.label(estimate.outcome) for estimate in estimates],
        sections=[rows for rows in sections if rows],
        note=_note(estimates, style),
        title=title,
    )


def _read_thresholds(stars: bool | Sequence[float]) -> Sequence[float]:
    if stars is True:
        return _DEFAULT_STARS
    thresholds = [] if is_off(stars) else as_list(stars)
    if not all(isinstance(threshold, float) and 0 < threshold < 1 for threshold in thresholds):
        raise EconError(f"stars= is True, False, or p-values such as [0.05, 0.01]; got {stars!r}.")
    return sorted(thresholds, reverse=True)


def _term_rows(estimates: Sequence[Estimate], terms: Sequence[str], style: _Style) -> Iterator[Row]:
    columns = [
        {row_of[numbers["term"]]: numbers for numbers in tidy(estimate).iter_rows(named=True)}
        for estimate, row_of in zip(estimates, aligned_terms(estimates), strict=True)
    ]
    for term in terms:
        by_fit: list[Mapping[str, Any]] = [column.get(term, {}) for column in columns]
        yield Row(style.label(term), [style.starred(fit.get("estimate"), fit.get("p_value")) for fit in by_fit])
        if _has_errors(estimates):
            yield Row("", [style.cell(fit.get("std_error"), "({})") for fit in by_fit])


def _design_rows(estimates: Sequence[Estimate], style: _Style) -> Iterator[Row]:
    if len({estimate.method for estimate in estimates}) > 1:
        yield Row("Estimator", [Cell(estimate.method) for estimate in estimates])
    for effect in dict.fromkeys(name for estimate in estimates for name in estimate.absorbed):
        cells = [Cell("Yes" if effect in estimate.absorbed else "No") for estimate in estimates]
        yield Row(_effect_label(effect, style), cells)
    yield Row("Errors", [Cell(errors_label(estimate, style.label)) for estimate in estimates])
    yield Row("Clusters", [style.cell(cluster_count(estimate)) for estimate in estimates])


def _effect_label(effect: str, style: _Style) -> str:
    if slope := re.fullmatch(r"(.+?)\[\[(.+)\]\]", effect):
        return f"{style.label(slope[2])} slopes by {style.label(slope[1])}"
    return f"{style.label(effect)} effects"


def _statistic_rows(estimates: Sequence[Estimate], stats: Sequence[str] | None, style: _Style) -> Iterator[Row]:
    by_fit = [{"nobs": estimate.nobs, "df_resid": estimate.df_resid, **estimate.stats} for estimate in estimates]
    known = dict.fromkeys(key for values in by_fit for key in values)
    asked = read_names("stats", stats)
    for key in asked:
        if key not in known:
            raise EconError(f"No fit has the statistic {key!r}. {suggestion(str(key), known)}")
    labels = {**_STATISTIC_LABELS, **style.labels}
    for key in _DEFAULT_STATS if stats is None else dict.fromkeys(asked):
        yield Row(labels.get(key, key), [style.cell(values.get(key)) for values in by_fit])


def _note(estimates: Sequence[Estimate], style: _Style) -> str:
    sentences = []
    if _has_errors(estimates):
        sentences.append("Standard errors in parentheses.")
    if style.thresholds:
        sentences.append(", ".join(f"{'*' * count} p < {p:g}" for count, p in enumerate(style.thresholds, start=1)))
    return " ".join(sentences)


def _has_errors(estimates: Sequence[Estimate]) -> bool:
    return any(estimate.covariance for estimate in estimates)


def _decimal(value: float, digits: int) -> str:
    """With `digits` decimals, or as many more as show two significant digits."""
    power = math.floor(math.log10(abs(value))) if value else 0
    if power not in _PLAIN_POWERS:
        return f"{value:.2e}"
    decimals = max(digits, 1 - power) if power < 0 else digits
    return f"{value:,.{decimals}f}"


def errors_label(estimate: Estimate, label: Callable[[str], str] = str) -> str:
    if estimate.covariance is None:
        return ""
    return estimate.covariance.kind.label(estimate.covariance, label)


def cluster_count(estimate: Estimate) -> int | None:
    """The number of clusters; with several cluster columns, the smallest."""
    errors = estimate.covariance
    if errors is None or not errors.kind.cluster_columns or math.isinf(errors.max_rank):
        return None
    return int(errors.max_rank) + 1
