"""Whether two fits that a test compares have the same rows, outcome and weights, and whether one nests the other.

A fit that was loaded, or has lost its source, is out of reach: it is compared by its counts alone.
"""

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
from polars_econ.sample.sample import Sample

_SAME = 1e-6  # of a sum's size: a Float32 copy of the data passes
#: Rows that an estimator leaves out because they tell it nothing. They are part of its data all the same.
_UNINFORMATIVE = ("singleton", "separated", "no_previous_period")


def sample_difference(first: Estimate, second: Estimate) -> str | None:
    """How the fits' data differ, if they are seen to."""
    is_differenced = "difference" in (first.observation, second.observation)
    # A row without a difference is counted as missing, so only the whole sources can then be compared.
    first_count = _row_count(first, whole_source=is_differenced)
    second_count = _row_count(second, whole_source=is_differenced)
    if first_count is None or second_count is None:
        return None
    if first_count != second_count:
        return f"The fits use different samples, of {first_count:,} and {second_count:,} rows."
    if not is_differenced and _if_in_reach(_values_differ, first, second):
        return "The fits use different samples: they have as many rows, but not the same values."
    return None


def weights_differ(first: Estimate, second: Estimate, *, up_to_scale: bool) -> bool:
    """For fits on the same rows: whether the moments of the weight, or of the weighted outcome, differ."""

    def moments(sample: Sample, outcome: Expr) -> _Moments:
        weight = sample.weight
        if up_to_scale:
            weight = weight * (sample.row_count / sample.sums(sample.weight)[0])
        return _moments(sample, [weight, weight * outcome], ONE)

    def check(one: _Data, other: _Data) -> bool:
        is_same_weight = one.sample.weight is other.sample.weight
        if is_same_weight and (one.sample.weight is ONE or _share_source(one.sample, other.sample)):
            return False
        if one.design is None or other.design is None:
            return moments(one.sample, ONE).differ_from(moments(other.sample, ONE))
        return moments(one.sample, one.design.outcome.expr).differ_from(
            moments(other.sample, other.design.outcome.expr)
        )

    return _if_in_reach(check, first, second)


def is_not_nested(full: Estimate, restricted: Estimate) -> bool:
    """Whether the restricted fit is seen to have a term outside the span of the full one's terms and effects."""
    return _if_in_reach(_adds_terms, full, restricted)


class _Data(NamedTuple):
    """What a model was fitted to, before any transformation. One without a formula has no design."""

    sample: Sample
    design: Design | None

    @property
    def columns(self) -> dict[str, Expr]:
        """The terms and the outcome, by name."""
        return {} if self.design is None else dict(self.design.columns)


def _data_of(estimate: Estimate) -> _Data:
    model = estimate.model
    design = model.original_design
    return _Data(model.sample if design is None else design.sample, design)


def _if_in_reach(check: Callable[[_Data, _Data], bool], first: Estimate, second: Estimate) -> bool:
    try:
        return check(_data_of(first), _data_of(second))
    except EconError:
        return False


def _row_count(estimate: Estimate, *, whole_source: bool) -> int | None:
    """The observations, with the uninformative rows or with all that were dropped. None if that is out of reach."""
    nobs = estimate.nobs
    if estimate.observation == "entity":
        try:
            nobs = estimate.model.sample.nobs
        except EconError:
            return None
    return nobs + sum(rows for reason, rows in estimate.dropped.items() if whole_source or reason in _UNINFORMATIVE)


class _Moments(NamedTuple):
    """Of each of some columns."""

    means: Array
    mean_squares: Array

    def differ_from(self, other: _Moments) -> bool:
        in_mean = np.abs(self.means - other.means) > _SAME * np.sqrt(self.mean_squares)
        in_square = np.abs(self.mean_squares - other.mean_squares) > _SAME * self.mean_squares
        return bool((in_mean | in_square).any())


def _moments(sample: Sample, columns: list[Expr], weight: Expr) -> _Moments:
    powers = [*columns, *(column * column for column in columns)]
    total_weight, *summed = sums(sample.table, [weight, *(weight * power for power in powers)])
    return _Moments(*np.reshape(summed, (2, -1)) / total_weight)


def _share_source(first: Sample, second: Sample) -> bool:
    return first.source.native is second.source.native


def _are_same_rows(first: Sample, second: Sample) -> bool:
    """Whether that is plain without a scan."""
    is_one_group = isinstance(first.rows, Filter) or isinstance(second.rows, Filter)
    return _share_source(first, second) and first.keep is second.keep and not is_one_group


def _values_differ(first: _Data, second: _Data) -> bool:
    shared = [name for name, expr in first.columns.items() if name in second.columns and expr.op != "dummy"]
    if not shared or first.sample.nobs != second.sample.nobs or _are_same_rows(first.sample, second.sample):
        return False

    def moments(data: _Data) -> _Moments:
        columns = data.columns
        return _moments(data.sample, [columns[name] for name in shared], data.sample.repeats)

    return moments(first).differ_from(moments(second))


def _adds_terms(full: _Data, restricted: _Data) -> bool:
    if full.design is None or restricted.design is None or not _share_source(full.sample, restricted.sample):
        return False
    sample = full.sample
    terms = full.design.coding.exogenous
    known = set(full.columns.values())
    extra = [column for column in restricted.design.coding.exogenous if column.expr not in known]
    lags = [node for node in walk(column.expr for column in extra) if node.op == "lag"]
    if not extra or not all(map(sample.table.provides, lags)):
        return False
    space = build_space(sample.table, [*terms, *extra], sample.weight, sample.effects)
    return bool(space.independent[len(terms) :].any())
