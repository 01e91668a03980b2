"""Models side by side: which cells a table has. `table_formats` draws them."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import polars as pl

from polars_econ.errors import EconError, choice, suggestion, warn, whole_number
from polars_econ.estimators.estimate import Estimate
from polars_econ.formula.coding import INTERCEPT
from polars_econ.formula.columns import as_list
from polars_econ.formula.term_names import TermIndex, term_meaning
from polars_econ.report.fit import Fit, estimate_of
from polars_econ.report.summary import LABELS
from polars_econ.report.table_formats import FORMATS, Cell, Grid, Row

_STARS = (0.1, 0.05, 0.01)
_DEFAULT_STATS = ("nobs", "r2", "r2_within", "pseudo_r2")
_LABELS = LABELS | {"nobs": "Observations", "df_resid": "Residual df"}
Terms = str | Sequence[str] | None


def named_fits(fits: Sequence[Any], names: Sequence[str] | None) -> list[tuple[str, Fit]]:
    """Fits given one by one, in a list, or by name in a mapping such as `Fits`."""
    found: list[tuple[str | None, Fit]] = []
    for item in fits:
        found += (
            [(str(k), fit) for k, fit in item.items()]
            if isinstance(item, Mapping)
            else [(None, f) for f in as_list(item)]
        )
    if not found:
        raise EconError("Give at least one fit.")
    for _, fit in found:
        estimate_of(fit)
    if names is not None and len(as_list(names)) != len(found):
        raise EconError(f"names= has {len(as_list(names))} names for {len(found)} fits.")
    titles = as_list(names) or [name or f"({i})" for i, (name, _) in enumerate(found, start=1)]
    return [(str(title), fit) for title, (_, fit) in zip(titles, found, strict=True)]


def _is_off(value: object) -> bool:
    """Whether a value is empty, zero or None. An array has no one truth value."""
    return not isinstance(value, np.ndarray | pl.Series | pl.Expr | pl.DataFrame) and not value


def read_labels(labels: Mapping[str, str] | None, terms: Sequence[str]) -> dict[str, str]:
    if _is_off(labels):
        return {}
    if not isinstance(labels, Mapping):
        raise EconError(f"labels= maps names to what to show, as in labels={{'x': 'Price'}}; got {labels!r}.")
    shown = {name: str(text) for name, text in labels.items()}
    return TermIndex(terms).rename(shown) | shown


def _texts(keyword: str, value: Terms) -> list[str]:
    if not all(isinstance(item, str | re.Pattern) for item in as_list(value)):
        raise EconError(f"{keyword}= takes a name or a list of names; got {value!r}.")
    return as_list(value)


def aligned_terms(fits: Sequence[Fit]) -> list[dict[str, str]]:
    """For each fit, the row that each of its terms goes in: `lag(x, 1)` shares that of an earlier fit's `lag(x)`."""
    first: dict[tuple[str, ...], str] = {}
    aligned = []
    for fit in fits:
        rows = {term: first.setdefault(term_meaning(term), term) for term in fit.terms}
        is_distinct = len(set(rows.values())) == len(rows)
        aligned.append(rows if is_distinct else {term: term for term in fit.terms})
    return aligned


def chosen_terms(fits: Sequence[Fit], keep: Terms, drop: Terms) -> list[str]:
    """The rows to show, in the order of `keep`."""
    every = TermIndex(row for rows in aligned_terms(fits) for row in rows.values())
    for pattern in _texts("keep", keep):
        if not _matching(pattern, every):
            raise EconError(f"No term matches {pattern!r}. {suggestion(str(pattern), every.names)}")
    # What a fit has absorbed or dropped is no mistake in a list of what not to show.
    absent = [name for fit in fits for name in (*fit.collinear, *estimate_of(fit).absorbed)]
    droppable = TermIndex([*every.names, *absent, INTERCEPT])
    for pattern in _texts("drop", drop):
        if not _matching(pattern, droppable):
            warn(f"No term matches {pattern!r} in drop=. {suggestion(str(pattern), every.names)}")
    kept = every.names if keep is None else [term for pattern in as_list(keep) for term in _matching(pattern, every)]
    dropped = {term for pattern in as_list(drop) for term in _matching(pattern, every)}
    return [term for term in dict.fromkeys(kept) if term not in dropped]


def _matching(pattern: str | re.Pattern[str], terms: TermIndex) -> list[str]:
    """A term in any spelling, or else what a regular expression finds, or else a category's dummies."""
    if term := terms.find(pattern):
        return [term]
    with suppress(re.error, TypeError):
        if found := [term for term in terms.names if re.search(pattern, term)]:
            return found
    return terms.family(pattern) if isinstance(pattern, str) else []


def table(
    *fits: Fit | Sequence[Fit] | Mapping[Any, Fit],
    format: str = "text",
    names: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    keep: Terms = None,
    drop: Terms = None,
    stars: bool | Sequence[float] = False,
    stats: Sequence[str] | None = None,
    digits: int = 3,
    title: str | None = None,
) -> Any:
    """Models side by side: estimates over standard errors, then effects, covariance, clusters and statistics.

    Parameters
    ----------
    format
        ``"text"``, ``"markdown"``, ``"latex"`` (booktabs) and ``"html"`` give a string. ``"gt"`` gives the Great
        Tables object behind the HTML, to style further. The last two need the extra `tables`.
    names
        Column headings. The default is the keys of a mapping, or (1), (2), ...
    labels
        What to show in place of the names of terms, outcomes, effects and statistics.
    keep, drop
        Terms, by name or else by regular expression. `keep` also sets their order.
    stars
        True marks p below 0.1, 0.05 and 0.01. A list gives other thresholds.
    stats
        ``"nobs"``, ``"df_resid"`` or keys of `Fit.stats`. The default is N and each R² that applies.
    digits
        Decimals. A number that they would leave with fewer than two significant digits gets more.

    Examples
    --------
    >>> fits = [grunfeld.econ.reg(f"inv ~ value {effects}") for effects in ("", "| firm")]
    >>> print(pe.table(fits, keep="value", format="markdown").splitlines()[3])
    | value | 0.141 | 0.190 |
    """
    draw = FORMATS[choice("format", {"md": "markdown", "tex": "latex"}.get(str(format), format), FORMATS)]
    if title is not None and not isinstance(title, str):
        raise EconError(f"title= takes text; got {title!r}.")
    columns, digits = named_fits(fits, names), whole_number("digits", digits)
    models, estimates = [fit for _, fit in columns], [estimate_of(fit) for _, fit in columns]
    thresholds, chosen = _thresholds(stars), chosen_terms(models, keep, drop)
    shown = read_labels(labels, chosen)

    def label(name: str, default: str | None = None) -> str:
        return shown.get(name, default or name)

    tidy = [
        {places[row["term"]]: row for row in fit.tidy().iter_rows(named=True)}
        for fit, places in zip(models, aligned_terms(models), strict=True)
    ]
    has_errors = any(estimate.covariance for estimate in estimates)
    terms = []
    for term in chosen:
        found = [rows.get(term, {}) for rows in tidy]
        terms.append(Row(label(term), [_estimate(row, thresholds, digits) for row in found]))
        terms += [Row("", [_number(row.get("std_error"), digits, "({})") for row in found])] * has_errors
    effects = dict.fromkeys(name for estimate in estimates for name in estimate.absorbed)
    design = [
        Row(f"{label(name)} effects", [Cell("Yes" if name in e.absorbed else "No") for e in estimates])
        for name in effects
    ]
    if len({estimate.method for estimate in estimates}) > 1:
        design.insert(0, Row("Estimator", [Cell(estimate.method) for estimate in estimates]))
    design.append(Row("Errors", [Cell(errors_label(estimate, label)) for estimate in estimates]))
    design.append(Row("Clusters", [_number(cluster_count(estimate), digits) for estimate in estimates]))
    measures = [
        Row(label(key, _LABELS.get(key)), cells) for key, cells in _statistics(estimates, stats, digits).items()
    ]
    sections = [[row for row in rows if any(cell.text for cell in row.cells)] for rows in (design, measures)]
    notes = ["Standard errors in parentheses."] * has_errors
    notes += [", ".join(f"{'*' * (i + 1)} p < {p:g}" for i, p in enumerate(thresholds))] * bool(thresholds)
    outcomes = [label(estimate.outcome) for estimate in estimates]
    return draw(
        Grid([name for name, _ in columns], outcomes, [s for s in (terms, *sections) if s], " ".join(notes), title)
    )


def _thresholds(stars: bool | Sequence[float]) -> list[float]:
    levels = list(_STARS) if stars is True else [] if _is_off(stars) else as_list(stars)
    if not all(isinstance(level, float) and 0 < level < 1 for level in levels):
        raise EconError(f"stars= is True, False, or p-values such as [0.05, 0.01]; got {stars!r}.")
    return sorted(levels, reverse=True)


def _number(value: Any, digits: int, pattern: str = "{}") -> Cell:
    if isinstance(value, str):
        return Cell(value)
    if not isinstance(value, int | float) or math.isnan(value):
        return Cell("")
    if isinstance(value, int) or math.isinf(value):
        return Cell(f"{value:,}", is_number=True)
    power = math.floor(math.log10(abs(value))) if value else 0
    text = f"{value:,.{max(digits, 1 - power if power < 0 else 0)}f}" if -5 < power < 9 else f"{value:.2e}"
    return Cell(pattern.format(text), is_number=True)


def _estimate(row: Mapping[str, Any], thresholds: Sequence[float], digits: int) -> Cell:
    p_value = row.get("p_value")
    return _number(row.get("estimate"), digits)._replace(
        stars=sum(p_value is not None and p_value < p for p in thresholds)
    )


def errors_label(estimate: Estimate, label: Any = str) -> str:
    if estimate.covariance is None:
        return ""
    return estimate.covariance.kind.label(estimate.covariance, label)


def cluster_count(estimate: Estimate) -> int | None:
    """The number of clusters; with several cluster columns, the smallest."""
    errors = estimate.covariance
    if errors is None or not errors.kind.cluster_columns or math.isinf(errors.max_rank):
        return None
    return int(errors.max_rank) + 1


def _statistics(estimates: Sequence[Estimate], keys: Sequence[str] | None, digits: int) -> dict[str, list[Cell]]:
    values = [{"nobs": e.nobs, "df_resid": e.df_resid, **e.stats} for e in estimates]
    known = dict.fromkeys(key for own in values for key in own)
    for key in _texts("stats", keys):
        if key not in known:
            raise EconError(f"No fit has the statistic {key!r}. {suggestion(str(key), known)}")
    return {
        key: [_number(own.get(key), digits) for own in values]
        for key in (_DEFAULT_STATS if keys is None else as_list(keys))
    }
