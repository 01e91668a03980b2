"""Tables and charts of several fits."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, overload

import polars as pl

from polars_econ.errors import EconError, choice, whole_number
from polars_econ.estimators.estimate import Estimate
from polars_econ.fitted.fit import Fit, estimate_of
from polars_econ.fitted.fits import Fits
from polars_econ.formula.columns import as_list
from polars_econ.report import charts
from polars_econ.report.table import lay_out
from polars_econ.report.table_formats import FORMATS
from polars_econ.report.terms import Terms

if TYPE_CHECKING:
    import altair as alt
    from great_tables import GT

SomeFits: TypeAlias = Fit[Any] | Sequence[Fit[Any]] | Mapping[Any, Fit[Any]]
TextFormat: TypeAlias = Literal["text", "markdown", "md", "latex", "tex", "html"]
_SHORT_FORMATS = {"md": "markdown", "tex": "latex"}


@overload
def table(
    *fits: SomeFits,
    format: TextFormat = "text",
    names: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    keep: Terms = None,
    drop: Terms = None,
    stars: bool | Sequence[float] = False,
    stats: Sequence[str] | None = None,
    digits: int = 3,
    title: str | None = None,
) -> str: ...


@overload
def table(
    *fits: SomeFits,
    format: Literal["gt"],
    names: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    keep: Terms = None,
    drop: Terms = None,
    stars: bool | Sequence[float] = False,
    stats: Sequence[str] | None = None,
    digits: int = 3,
    title: str | None = None,
) -> GT: ...


def table(
    *fits: SomeFits,
    format: TextFormat | Literal["gt"] = "text",
    names: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    keep: Terms = None,
    drop: Terms = None,
    stars: bool | Sequence[float] = False,
    stats: Sequence[str] | None = None,
    digits: int = 3,
    title: str | None = None,
) -> str | GT:
    """Models side by side: estimates over standard errors, then effects, covariance, clusters and statistics.

    Parameters
    ----------
    *fits
        Fits one by one, in a list, or by name in a mapping such as `Fits`.
    format
        ``"text"``, ``"markdown"``, ``"latex"`` (booktabs), ``"html"`` or ``"gt"``. The last two need the extra
        `tables`.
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
    title
        A line above the table, or its caption in LaTeX.

    Returns
    -------
    str or great_tables.GT
        For ``"gt"``, the object behind the HTML, to style further.

    Raises
    ------
    EconError
        If `keep` or `stats` names what no fit has, or a needed extra is not installed.

    Examples
    --------
    >>> fits = [grunfeld.econ.reg(f"inv ~ value {effects}") for effects in ("", "| firm")]
    >>> print(pe.table(fits, keep="value", format="markdown").splitlines()[3])
    | value | 0.141 | 0.190 |
    """
    draw = FORMATS[choice("format", _SHORT_FORMATS.get(str(format), format), FORMATS)]
    if title is not None and not isinstance(title, str):
        raise EconError(f"title= takes text; got {title!r}.")
    estimates, headings = _with_headings(fits, names)
    grid = lay_out(
        estimates,
        headings,
        labels=labels,
        keep=keep,
        drop=drop,
        stars=stars,
        stats=stats,
        digits=whole_number("digits", digits),
        title=title,
    )
    return draw(grid)


def coefplot(
    *fits: SomeFits,
    names: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    keep: Terms = None,
    drop: Terms = None,
    level: float = 0.95,
) -> alt.LayerChart:
    """A chart of estimates and their intervals, one colour a model.

    Parameters
    ----------
    *fits, names, labels, keep, drop
        As in `table`. The intercept is left out, unless `keep` names it or it is the only term.
    level
        The intervals' coverage.

    Returns
    -------
    altair.LayerChart

    Raises
    ------
    EconError
        If no term is left to plot, or the extra `plot` is not installed.

    Examples
    --------
    >>> pooled, within = (grunfeld.econ.reg(f"inv ~ value + capital {effects}") for effects in ("", "| firm"))
    >>> pe.coefplot({"pooled": pooled, "within": within}).data.height
    4
    """
    estimates, headings = _with_headings(fits, names)
    return charts.coefficients(estimates, headings, labels=labels, keep=keep, drop=drop, level=level)


def curveplot(curve: pl.DataFrame) -> alt.LayerChart:
    """A chart of a smooth curve, with its band.

    Parameters
    ----------
    curve
        A frame from `Econ.kde`, `Econ.kernreg` or `Fit.curve`; or from `Econ.binscatter`, drawn as points.

    Returns
    -------
    altair.LayerChart

    Raises
    ------
    EconError
        If `curve` is no such frame, or the extra `plot` is not installed.

    Examples
    --------
    >>> pe.curveplot(grunfeld.econ.kernreg("inv ~ value", points=20)).data.height
    20
    """
    if not isinstance(curve, pl.DataFrame) or curve.width < 2:
        raise EconError("curveplot() takes the frame that kde(), kernreg(), binscatter() or fit.curve() returns.")
    if {f"bandwidth_{name}" for name in curve.columns[:2]} <= set(curve.columns):
        raise EconError("curveplot() draws one variable. Fix the others at one value, and drop their columns.")
    return charts.curve(curve)


def _with_headings(fits: Sequence[SomeFits], names: Sequence[str] | None) -> tuple[list[Estimate], list[str]]:
    keyed = list(_keyed_fits(fits))
    if not keyed:
        raise EconError("Give at least one fit.")
    estimates = [estimate_of(fit) for _, fit in keyed]
    if names is None:
        return estimates, [key or f"({i})" for i, (key, _) in enumerate(keyed, start=1)]
    headings = [str(name) for name in as_list(names)]
    if len(headings) != len(estimates):
        raise EconError(f"names= has {len(headings)} names for {len(estimates)} fits.")
    return estimates, headings


def _keyed_fits(fits: Sequence[SomeFits]) -> Iterator[tuple[str | None, object]]:
    """Each fit, with its key if it came in a mapping. The formulas of several models are too long to head columns."""
    for item in fits:
        if isinstance(item, Fits) and all(key == estimate_of(fit).formula for key, fit in item.items()):
            yield from ((None, fit) for fit in item.values())
        elif isinstance(item, Mapping):
            yield from ((str(key), fit) for key, fit in item.items())
        else:
            yield from ((None, fit) for fit in as_list(item))
