"""Where one variable lies in a sample. Analytic weights play no part."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from polars_econ.aggregate.quantiles import order_statistics
from polars_econ.aggregate.totals import totals
from polars_econ.expr.tree import Array, Expr, max_of, min_of, sum_of
from polars_econ.sample.sample import Sample

#: The first histogram reaches this many standard deviations from the mean, so that an outlier cannot flatten it.
_HISTOGRAM_REACH = 4.0


class Spread(NamedTuple):
    sample: Sample
    value: Expr
    low: float
    high: float
    mean: float
    deviation: float

    @staticmethod
    def of(sample: Sample, value: Expr) -> Spread:
        wanted = [min_of(value), max_of(value), sum_of(sample.repeats * value)]
        low, high, summed = totals(sample.table, wanted).tolist()
        mean = summed / sample.nobs
        (squares,) = sample.sums(sample.repeats * (value - mean) ** 2)
        return Spread(sample, value, low, high, mean, deviation=math.sqrt(squares / max(sample.nobs - 1, 1)))

    def smallest(self, ranks: Sequence[int]) -> Array:
        """For each rank r, the r-th smallest observation."""
        reach = _HISTOGRAM_REACH * self.deviation
        near = (max(self.low, self.mean - reach), min(self.high, self.mean + reach))
        return order_statistics(self.sample.table, self.value, ranks, self.sample.repeats, near)
