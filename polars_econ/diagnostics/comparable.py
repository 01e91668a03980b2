"""Whether two fits that a test compares have the same rows, outcome and weights, and whether one nests the other."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from polars_econ.absorb.design import Design
from polars_econ.absorb.space import build_space
from polars_econ.aggregate.totals import sums
from polars_econ.errors import EconError
from polars_econ.estimators.estimate import Estimate
from polars_econ.expr.tree import ONE, Array, Expr, walk
from polars_econ.plan.tables import Filter
from polars_econ.sample.selection import Sample

_SAME = 1e-6  # of a sum's size: a Float32 copy of the data passes
#: Rows that an estimator leaves out because they tell it nothing. They are part of its data all the same.
_UNINFORMATIVE = ("singleton", "separated", "no_previous_period")
_DIFFERENCED = ("First differences", "Difference GMM", "System GMM", "Anderson–Hsiao")


class _Rows(NamedTuple):
    sample: Sample
    #: The outcome and the terms by name, before any transformation; none for a model without a formula.
    columns: dict[str, Expr]
    design: Design | None


def _rows_of(estimate: Estimate) -> _Rows:
    model = estimate.model
    design: Design | None = getattr(model, "original", None) or getattr(model, "design", None)
    if design is None:
        return _Rows(model.sample, {}, None)
    return _Rows(design.sample, dict(design.columns), design)


def _if_in_reach(check: Callable[[_Rows, _Rows], bool], first: Estimate, second: Estimate) -> bool:
    """False for fits that were loaded or have lost their source, which can be compared by their counts alone."""
    try:
        return check(_rows_of(first), _rows_of(second))
    except EconError:
        return False


def _are_same_rows(first: Sample, second: Sample) -> bool:
    """Whether that is plain without a scan."""
    is_one_group = isinstance(first.rows, Filter) or isinstance(second.rows, Filter)
    return first.source.native is second.source.native and first.keep is second.keep and not is_one_group


def _moments(sample: Sample, columns: list[Expr], weight: Expr) -> Array:
    """Means of the columns and of their squares, one row each."""
    powers = [*columns, *(column * column for column in columns)]
    total, *found = sums(sample.table, [weight, *(weight * power for power in powers)])
    return np.reshape(found, (2, -1)) / total


def _differ(first: Array, second: Array) -> bool:
    sizes = np.array([np.sqrt(first[1]), first[1]])
    return bool((np.abs(first - second) > _SAME * sizes).any())


def _values_differ(first: _Rows, second: _Rows) -> bool:
    shared = [name for name, expr in first.columns.items() if name in second.columns and expr.op != "dummy"]
    if not shared or first.sample.nobs != second.sample.nobs or _are_same_rows(first.sample, second.sample):
        return False
    one, other = (
        _moments(sample, [columns[name] for name in shared], sample.repeats) for sample, columns, _ in (first, second)
    )
    return _differ(one, other)


def _observations(estimate: Estimate) -> int | None:
    if estimate.method != "Between":
        return estimate.nobs
    try:
        return estimate.model.sample.nobs
    except EconError:
        return None


def sample_difference(first: Estimate, second: Estimate) -> str | None:
    """How the fits' data differ, if they are seen to."""
    fits = (first, second)
    is_differenced = any(fit.method.startswith(_DIFFERENCED) for fit in fits)
    counts = []
    for fit in fits:
        if (nobs := _observations(fit)) is None:
            return None
        # A row without a difference is counted as missing, so only the whole sources can then be compared.
        counts.append(nobs + sum(n for reason, n in fit.dropped.items() if is_differenced or reason in _UNINFORMATIVE))
    if counts[0] != counts[1]:
        return f"The fits use different samples, of {counts[0]:,} and {counts[1]:,} rows."
    if not is_differenced and _if_in_reach(_values_differ, first, second):
        return "The fits use different samples: they have as many rows, but not the same values."
    return None


def weights_differ(first: Estimate, second: Estimate, *, up_to_scale: bool) -> bool:
    """For fits on the same rows."""

    def profile(rows: _Rows) -> Array:
        sample = rows.sample
        weight, outcome = sample.weight, ONE if rows.design is None else rows.design.outcome.expr
        if up_to_scale:
            weight = weight * (sample.row_count / sample.sums(sample.weight)[0])
        return _moments(sample, [weight, weight * outcome], ONE)

    def check(one: _Rows, other: _Rows) -> bool:
        is_same_source = one.sample.source.native is other.sample.source.native
        if one.sample.weight is other.sample.weight and (is_same_source or one.sample.weight is ONE):
            return False
        if one.design is None or other.design is None:
            one, other = one._replace(design=None), other._replace(design=None)
        return _differ(profile(one), profile(other))

    return _if_in_reach(check, first, second)


def is_not_nested(full: Estimate, restricted: Estimate) -> bool:
    """Whether the restricted fit is seen to have a term outside the span of the full one's terms and effects."""

    def check(wide: _Rows, narrow: _Rows) -> bool:
        if wide.design is None or narrow.design is None or wide.sample.source.native is not narrow.sample.source.native:
            return False
        own, sample = wide.design.coding.exogenous, wide.sample
        extra = [column for column in narrow.design.coding.exogenous if column.expr not in wide.columns.values()]
        lags = [node for node in walk(column.expr for column in extra) if node.op == "lag"]
        if not extra or not all(map(sample.table.provides, lags)):
            return False
        space = build_space(sample.table, [*own, *extra], sample.weight, sample.effects)
        return bool(space.independent[len(own) :].any())

    return _if_in_reach(check, full, restricted)
