"""Covariance robust to serial correlation: in a time series, within groups, or of period sums (Driscoll–Kraay)."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from polars_econ.aggregate.families import wide_sums
from polars_econ.aggregate.totals import Groups, sums, totals
from polars_econ.covariance.base import Covariance, Vcov, shown
from polars_econ.covariance.meats import cluster_meats
from polars_econ.covariance.sandwich import ratio, sandwich, scaled
from polars_econ.covariance.scores import Scores
from polars_econ.engines.session import collect
from polars_econ.errors import EconError, choice, listing, warn, whole_number
from polars_econ.expr.tree import Array, Expr, as_float, call, count, max_of, min_of, sum_of, where
from polars_econ.formula.columns import Columns
from polars_econ.numerics.matrices import transpose
from polars_econ.plan.tables import DISTANCE, History, Table, past
from polars_econ.sample.periods import require_time_for_frequencies
from polars_econ.sample.sample import Sample

Kernel: TypeAlias = Literal["bartlett", "truncated", "parzen", "qs"]

_MAX_PAIRS = 2e10  # of rows and earlier rows
_PRODUCTS_A_CUT = 700  # a sparse clustered meat costs as much as this many dense products
#: Below this argument the quadratic spectral kernel's closed form loses digits, and its series is exact to rounding.
_SERIES_BELOW = 0.02


def _parzen(x: Expr) -> Expr:
    return where(x <= 0.5, 1.0 - 6.0 * x * x * (1.0 - x), where(x < 1.0, 2.0 * (1.0 - x) ** 3.0, 0.0))


def _quadratic_spectral(x: Expr) -> Expr:
    z = x * (6 * math.pi / 5)
    series = 1.0 - z * z / 10.0 + z**4.0 / 280.0
    closed_form = 3.0 / (z * z) * (call("sin", z) / z - call("cos", z))
    return where(z < _SERIES_BELOW, series, closed_form)


KERNELS: dict[str, Callable[[Expr], Expr]] = {
    "bartlett": lambda x: where(x < 1.0, 1.0 - x, 0.0),
    "truncated": lambda x: where(x < 1.0, 1.0, 0.0),
    "parzen": _parzen,
    "qs": _quadratic_spectral,
}


@dataclass(frozen=True)
class HAC(Vcov):
    """Errors robust to serial correlation: V = c · B (Γ₀ + Σ_m k(m/(lags+1)) (Γ_m + Γ_m′)) B′.

    Scores are summed by (group, period), and Γ_m sums the products of those m periods apart in the same group.
    Without `group` this is Newey–West for a time series, and Driscoll–Kraay when a period has many rows.

    Parameters
    ----------
    lags
        The default is ⌊4 (T/100)^(2/9)⌋ for T periods.
    time
        The default is the fit's `time`.
    group
        A column whose groups are separate series, independent of each other.
    kernel
        ``"bartlett"``, ``"truncated"``, ``"parzen"`` or ``"qs"`` (quadratic spectral, which weighs every lag).
    adjust
        Whether c is N/(N−K) or 1.

    Raises
    ------
    EconError
        For an unknown kernel, `lags` that is not a whole number of at least 0, or `adjust` that is not a bool.

    Notes
    -----
    The sources are Newey and West (1987), Andrews (1991) for the kernels, and Driscoll and Kraay (1998).

    Examples
    --------
    >>> fit = grunfeld.econ.reg("inv ~ value + capital", vcov=pe.HAC(3, time="year", group="firm"))
    >>> round(fit.se["value"], 4)
    0.0107
    """

    lags: int | None = None
    time: str | None = None
    group: str | None = None
    kernel: Kernel = "bartlett"
    adjust: bool = True

    def __post_init__(self) -> None:
        if self.lags is not None:
            object.__setattr__(self, "lags", whole_number("lags", self.lags))
        object.__setattr__(self, "kernel", choice("kernel", self.kernel, KERNELS))
        if not isinstance(self.adjust, bool):
            raise EconError(f"HAC's adjust is True or False; got {self.adjust!r}.")

    def required_columns(self, columns: Columns) -> tuple[str, ...]:
        group = () if self.group is None else columns.key(self.group).columns
        time = () if self.time is None else columns.key([self.time]).columns
        return (*group, *time)

    @property
    def uses_periods(self) -> bool:
        return True

    @property
    def time_column(self) -> str | None:
        return self.time

    @property
    def waives_rank(self) -> bool:
        return not self.adjust

    @property
    def handles_groups(self) -> bool:
        return True

    def compare_groups(self, sample: Sample, groups: Groups) -> None:
        _find_series(self, sample, groups)  # it warns if the groups' dates are staggered

    def unadjusted(self) -> Vcov:
        return replace(self, adjust=False)

    def meat(self, scores: Scores) -> Array:
        return _serial_meat(self, scores).meat

    def covariance(self, scores: Scores) -> Covariance:
        meat, window, lacks_pairs = _serial_meat(self, scores)
        if not scores.groups.keys and self.group is None and window.periods < 2:
            raise EconError("The sample has only one period, and HAC errors need at least two. Use vcov='HC1'.")
        if lacks_pairs:
            self._warn_of_no_pairs(scores.groups)

        factor = ratio(scores.nobs, scores.residual_df) if self.adjust else np.ones(())
        root = sandwich(scores.bread, meat, indefinite_from="the truncated kernel" if self._may_clip else None)
        pools_rows = (scores.nobs > window.periods) & (self.group is None)  # Driscoll–Kraay: periods are like clusters
        errors = Covariance(
            kind=self,
            root=scaled(root, factor),
            df=scores.degrees(np.where(pools_rows, window.periods - 1, scores.residual_df)),
            max_rank=np.where(pools_rows, window.periods - 1, np.inf),
        )
        return errors.described(self._description, pools_rows, window.lags, window.periods, factor)

    @property
    def _may_clip(self) -> bool:
        return self.kernel == "truncated"

    def _warn_of_no_pairs(self, groups: Groups) -> None:
        opening = "In some by= groups, no" if groups.keys else "No"
        series = f" of the same {self.group!r}" if self.group else ""
        warn(
            f"{opening} two rows{series} are within `lags` periods of each other, so these HAC errors allow for no "
            "serial correlation. Raise lags, or lengthen the period: with every= for dates, as in every='1mo', or with "
            "a coarser time column."
        )

    def _description(self, pools_rows: bool, lags: int, periods: int, factor: float) -> str:
        if self.group:
            form = f"HAC within {self.group}"
        elif pools_rows:
            form = "Driscoll–Kraay"
        else:
            form = "HAC (Newey–West)"
        detail = f"N/(N−K) = {shown(factor)}" if self.adjust else "no factor"
        return f"{form}, {self.kernel} kernel, lags: {shown(lags)}, periods: {shown(periods)}, {detail}"

    def label(self, errors: Covariance, rename: Callable[[str], str] = str) -> str:
        pools_rows = np.isfinite(errors.max_rank)
        name = "Driscoll–Kraay" if pools_rows else "HAC"
        return name if self.lags is None else f"{name} ({self.lags})"

    def why_no_variance(self) -> str:
        unit = "group" if self.group else "period"
        cause = f"Scores cancel within each {unit} when the terms pick out single {unit}s"
        return f"{cause}, and a negative variance is clipped to zero" if self._may_clip else cause


class _Series(NamedTuple):
    """The time series into which the sample falls."""

    keys: tuple[Expr, ...]
    period: Expr
    #: Whether their dates are out of step with each other, of which the user has then been warned.
    is_staggered: bool


class _Window(NamedTuple):
    """How far back the kernel looks. The arrays have a value for each `by=` group."""

    lags: Array
    #: How many periods have rows, and the distance from the first to the last.
    periods: Array
    span: Array
    #: The longest distance that has both a weight and, perhaps, a pair of rows.
    reach: int


class _SerialMeat(NamedTuple):
    meat: Array
    window: _Window
    #: Whether a series of several periods has no two within `lags`, and no warning has said so yet.
    lacks_pairs: bool


def _serial_meat(kind: HAC, scores: Scores) -> _SerialMeat:
    sample = scores.sample
    series = _find_series(kind, sample, scores.groups)
    window = _find_window(kind, scores, series)
    block_meat = _meat_by_blocks(scores, series, window) if kind.kernel == "bartlett" else None

    # If the blocks gave the meat, the scan of lagged products has no columns, and only looks for pairs.
    columns = scores.columns if block_meat is None else []
    period_sums = [sum_of(sample.repeats * column) for column in columns]
    lagged_meat, lacks_pairs = _lagged_products(kind, scores, series, window, period_sums)
    return _SerialMeat(lagged_meat if block_meat is None else block_meat, window, lacks_pairs)


def _find_series(kind: HAC, sample: Sample, groups: Groups) -> _Series:
    group = sample.columns.key(kind.group) if kind.group else None
    timeline = sample.timeline.with_time(kind.time)
    if timeline.index.time is None:
        require_time_for_frequencies(sample.is_frequency)
        entity = [name for name in timeline.index.entity if name not in timeline.index.by]
        if entity and group is None:
            warn(
                f"There is no time=, so these HAC errors take the first rows of all {listing(entity)} as one period, "
                "the second rows as the next, and so on. Pass time=, or for errors within each one, pe.HAC(group=)."
            )
        timeline = timeline.within(group.columns if group else ())
    keys = tuple(dict.fromkeys([*groups.keys, *(group.exprs if group else ())]))
    is_staggered = kind.lags != 0 and timeline.check_staggering(keys)
    return _Series(keys, timeline.period, is_staggered)


def _find_window(kind: HAC, scores: Scores, series: _Series) -> _Window:
    groups = scores.groups
    by_period = scores.sample.table.group(*groups.keys, series.period)
    first_to_last = as_float(max_of(series.period) - min_of(series.period))
    periods, span = totals(by_period, [count(), first_to_last], groups).T
    lags = np.floor(4 * (periods / 100) ** (2 / 9)) if kind.lags is None else np.full(groups.shape, float(kind.lags))
    reach = int(span.max() if kind.kernel == "qs" else np.minimum(lags, span).max())

    most_cells = scores.sample.row_count if kind.group else periods.sum()
    pairs = min(reach, periods.max()) * most_cells
    if pairs > _MAX_PAIRS:
        raise EconError(
            f"HAC with the {kind.kernel} kernel reaches {reach:,} periods back here, which is {pairs:.2g} products; "
            f"the limit is {_MAX_PAIRS:.0g}. Use the 'parzen' or 'bartlett' kernel with fewer lags."
        )
    return _Window(lags=lags, periods=periods, span=span, reach=reach)


def _lagged_products(
    kind: HAC, scores: Scores, series: _Series, window: _Window, period_sums: list[Expr]
) -> tuple[Array, bool]:
    """Γ₀ + Σ k·(Γ_m + Γ_m′), as H + H′ for H = Σ s·(s/2 + Σ k·earlier s)′; and whether some series lacks pairs."""
    groups = scores.groups
    cells: Table = scores.sample.table.group(*series.keys, series.period)
    partners = [0.5 * column for column in period_sums]
    neighbours = []
    if window.reach:
        (bandwidth,) = groups.constants((window.lags + 1)[..., None])
        cells = History(cells, series.keys, series.period, window.reach, KERNELS[kind.kernel](DISTANCE / bandwidth))
        partners = [0.5 * column + past(column) for column in period_sums]
        may_have_gaps = kind.group or (window.span >= window.periods).any()
        if may_have_gaps and not series.is_staggered:
            neighbours = [abs(past(as_float(count())))]

    products = [column * partner for column in period_sums for partner in partners]
    wanted = [*products, *neighbours]
    summed = sums(cells, wanted, groups) if wanted else np.zeros((*groups.shape, 0))
    product_sums, neighbour_sums = np.split(summed, [len(products)], axis=-1)
    half = product_sums.reshape(*groups.shape, len(period_sums), len(period_sums))
    lacks_pairs = (neighbour_sums == 0).any(axis=-1) & (window.periods > 1)
    return half + transpose(half), bool(lacks_pairs.any())


def _meat_by_blocks(scores: Scores, series: _Series, window: _Window) -> Array | None:
    """Bartlett's meat as a mean of clustered ones, which keep a wide category sparse. None if that is no cheaper.

    Time can be cut into blocks of L + 1 periods in L + 1 ways. Rows d apart share a block in L + 1 − d of them.
    """
    width = scores.bread.shape[-1]
    cuts = window.reach + 1
    if scores.groups.keys or cuts * _PRODUCTS_A_CUT > width**2:
        return None
    if not (scores.wide_meat or wide_sums(scores.summed(()))[1]):
        return None

    length = int(window.lags) + 1
    elapsed = series.period - collect(scores.sample.table.group(), [min_of(series.period)]).item()
    meat = np.zeros((width, width))
    for cut in range(cuts):
        block = call("floordiv", elapsed + (length - cut), length)
        clustered = _block_meat(scores, keys=(*series.keys, block))
        if clustered is None:
            return None
        copies = 1 if cut else length - window.reach  # cuts after the last period are all like the first
        meat += copies * clustered
    return meat / length


def _block_meat(scores: Scores, keys: tuple[Expr, ...]) -> Array | None:
    if scores.wide_meat is None:
        return cluster_meats([scores], keys).by_model[0]
    sparse = scores.wide_meat.of_clusters(keys)
    return None if sparse is None else sparse.meat
