"""Covariance robust to serial correlation: in a time series, within groups, or of period sums (Driscoll–Kraay)."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from polars_econ.aggregate.products import wide_sums
from polars_econ.aggregate.totals import Groups, sums, totals
from polars_econ.covariance.cancellation import described
from polars_econ.covariance.kinds import HAC
from polars_econ.covariance.kinds.cluster import cluster_meat
from polars_econ.covariance.scores import Covariance, Scores, ratio, sandwich, scaled, shown
from polars_econ.engines.session import collect
from polars_econ.errors import EconError, listing, warn
from polars_econ.expr.tree import Array, Expr, as_float, call, count, max_of, min_of, sum_of, where
from polars_econ.numerics.matrices import transpose
from polars_econ.plan.tables import DISTANCE, History, Table, past
from polars_econ.sample.periods import Timeline, require_time_for_frequencies
from polars_econ.sample.selection import Sample

_MAX_PAIRS = 2e10  # of rows and earlier rows
_PRODUCTS_A_CUT = 700  # a sparse clustered meat costs as much as this many dense products


def _parzen(x: Expr) -> Expr:
    return where(x <= 0.5, 1.0 - 6.0 * x * x * (1.0 - x), where(x < 1.0, 2.0 * (1.0 - x) ** 3.0, 0.0))


def _quadratic_spectral(x: Expr) -> Expr:
    z = x * (6 * math.pi / 5)
    near_zero = 1.0 - z * z / 10.0 + z**4.0 / 280.0
    return where(z < 0.02, near_zero, 3.0 / (z * z) * (call("sin", z) / z - call("cos", z)))


KERNELS: dict[str, Callable[[Expr], Expr]] = {
    "bartlett": lambda x: where(x < 1.0, 1.0 - x, 0.0),
    "truncated": lambda x: where(x < 1.0, 1.0, 0.0),
    "parzen": _parzen,
    "qs": _quadratic_spectral,
}


class SerialMeat(NamedTuple):
    meat: Array
    lags: Array
    periods: Array
    #: Whether a series of several periods has no two within `lags`, and no warning has said so yet.
    lacks_pairs: bool


def serial_index(kind: HAC, sample: Sample, groups: Groups) -> tuple[Timeline, tuple[Expr, ...], bool]:
    """The periods, the keys of each series, and whether their dates are staggered, which gets a warning."""
    timeline = sample.timeline.with_time(kind.time)
    if timeline.index.time is None:
        require_time_for_frequencies(sample.is_frequency)
        if kind.group is None and (entity := [name for name in timeline.index.entity if name not in timeline.index.by]):
            warn(
                f"There is no time=, so these HAC errors take the first rows of all {listing(entity)} as one period, "
                "the second rows as the next, and so on. Pass time=, or for errors within each one, pe.HAC(group=)."
            )
        timeline = timeline.within(sample.columns.key(kind.group).columns if kind.group else ())
    within = tuple(dict.fromkeys([*groups.keys, *(sample.columns.key(kind.group).exprs if kind.group else ())]))
    return timeline, within, kind.lags != 0 and timeline.check_staggering(within)


def serial_meat(kind: HAC, scores: Scores) -> SerialMeat:
    sample, groups = scores.sample, scores.groups
    timeline, within, is_staggered = serial_index(kind, sample, groups)
    period = timeline.period
    spread = [count(), as_float(max_of(period) - min_of(period))]
    periods, span = totals(sample.table.group(*groups.keys, period), spread, groups).T
    lags = np.floor(4 * (periods / 100) ** (2 / 9)) if kind.lags is None else np.full(groups.shape, float(kind.lags))
    reach = int(span.max() if kind.kernel == "qs" else np.minimum(lags, span).max())
    pairs = min(reach, periods.max()) * (sample.row_count if kind.group else periods.sum())
    if pairs > _MAX_PAIRS:
        raise EconError(
            f"HAC with the {kind.kernel} kernel reaches {reach:,} periods back here, which is {pairs:.2g} products; "
            f"the limit is {_MAX_PAIRS:.0g}. Use the 'parzen' or 'bartlett' kernel with fewer lags."
        )
    (bandwidth,) = groups.constants((lags + 1)[..., None])
    cells = sample.table.group(*within, period)
    is_triangle = kind.kernel == "bartlett" and not groups.keys
    meat = _by_blocks(scores, within, period, int(lags), reach) if is_triangle else None
    summed = [] if meat is not None else [sum_of(sample.repeats * column) for column in scores.columns]
    table: Table = cells
    earlier, neighbours = [0.5 * column for column in summed], []
    if reach:
        table = History(cells, within, period, reach, KERNELS[kind.kernel](DISTANCE / bandwidth))
        earlier = [0.5 * column + past(column) for column in summed]
        if not is_staggered and (kind.group or (span >= periods).any()):
            neighbours = [abs(past(as_float(count())))]
    size, wanted = len(summed), [*(a * b for a in summed for b in earlier), *neighbours]
    found = sums(table, wanted, groups) if wanted else np.zeros((*groups.shape, 0))
    half = found[..., : size * size].reshape(*groups.shape, size, size)
    lacks_pairs = bool(neighbours and ((found[..., -1] == 0) & (periods > 1)).any())
    return SerialMeat(half + transpose(half) if meat is None else meat, lags, periods, lacks_pairs)


def _by_blocks(scores: Scores, within: tuple[Expr, ...], period: Expr, lags: int, reach: int) -> Array | None:
    """Bartlett's meat as a mean of clustered ones, which keep a wide category sparse. None if that is no cheaper.

    Time can be cut into blocks of L + 1 periods in L + 1 ways. Rows d apart share a block in L + 1 − d of them.
    """
    width = scores.bread.shape[-1]
    if (reach + 1) * _PRODUCTS_A_CUT > width**2 or not (scores.sparse_meat or wide_sums(scores.summed(()))[1]):
        return None
    since = period - collect(scores.sample.table.group(), [min_of(period)]).item()
    meat = np.zeros((width, width))
    for cut in range(reach + 1):
        keys = (*within, call("floordiv", since + (lags + 1 - cut), lags + 1))
        found = scores.sparse_meat(keys) if scores.sparse_meat else cluster_meat(scores, keys)
        if found is None:
            return None
        meat += found[0] * (1 if cut else lags + 1 - reach)  # cuts after the last period are all like the first
    return meat / (lags + 1)


def serial(kind: HAC, scores: Scores) -> Covariance:
    meat, lags, periods, lacks_pairs = serial_meat(kind, scores)
    pools_rows = (scores.nobs > periods) & (kind.group is None)
    if not scores.groups.keys and kind.group is None and periods < 2:
        raise EconError("The sample has only one period, and HAC errors need at least two. Use vcov='HC1'.")
    if lacks_pairs:
        series = f" of the same {kind.group!r}" if kind.group else ""
        warn(
            f"{'In some by= groups, no' if scores.groups.keys else 'No'} two rows{series} are within `lags` periods "
            "of each other, so these HAC errors allow for no serial correlation. Raise lags, or lengthen the period: "
            "with every= for dates, as in every='1mo', or with a coarser time column."
        )
    residual_df = scores.nobs - scores.rank
    factor = ratio(scores.nobs, residual_df) if kind.adjust else np.ones(())
    root = scaled(sandwich(scores.bread, meat, "the truncated kernel" * (kind.kernel == "truncated")), factor)
    df = scores.degrees(np.where(pools_rows, periods - 1, residual_df))
    errors = Covariance(kind, root, df, "", np.where(pools_rows, periods - 1, np.inf))
    return described(errors, partial(_description, kind), pools_rows, lags, periods, factor)


def _description(kind: HAC, pools_rows: bool, lags: int, periods: int, factor: float) -> str:
    form = f"HAC within {kind.group}" if kind.group else "Driscoll–Kraay" if pools_rows else "HAC (Newey–West)"
    detail = f"N/(N−K) = {shown(factor)}" if kind.adjust else "no factor"
    return f"{form}, {kind.kernel} kernel, lags: {shown(lags)}, periods: {shown(periods)}, {detail}"
