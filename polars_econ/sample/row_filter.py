"""Which rows have every value that a model needs, and the counts of those that do not."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, NamedTuple

from polars_econ.expr.tree import (
    ONE,
    TRUE,
    Array,
    Expr,
    call,
    coalesce,
    count,
    count_if,
    is_finite,
    lit,
    log,
    sum_of,
    total,
    where,
)


class Tally(NamedTuple):
    """Counts of rows at each stage of the filter, and sums over the rows kept."""

    rows: int
    complete: int
    finite: int
    valid: int
    kept: int
    negative_weights: int
    fractional_weights: int
    untidy_keys: int
    nobs: int
    weight_sum: float
    outcome_sum: float
    log_precision: float
    checksum: Array

    @staticmethod
    def of(values: Array) -> Tally:
        """From the values of `RowFilter.counts`, and then those of a checksum."""
        named: dict[str, Any] = dict(zip(_COUNTED, values, strict=False))
        counts = {name: round(value) for name, value in named.items() if name not in _FRACTIONAL}
        return Tally(**(named | counts), checksum=values[len(_COUNTED) :])

    @property
    def dropped(self) -> dict[str, int]:
        lost = {
            "missing": self.rows - self.complete,
            "infinite": self.complete - self.finite,
            "zero_weight": self.finite - self.valid,
            "singleton": self.valid - self.kept,
        }
        return {reason: rows for reason, rows in lost.items() if rows > 0}


_COUNTED = [name for name in Tally._fields if name != "checksum"]
_FRACTIONAL = ("weight_sum", "outcome_sum", "log_precision")


class RowFilter:
    """A row is `valid` if its `values` are finite, its keys are present and its weight is positive."""

    def __init__(self, values: Collection[Expr], has_keys: Expr, weight: Expr) -> None:
        # One sum of sizes is null, NaN or infinite if any value is.
        sizes = [value if value.op == "lit" else abs(value) for value in dict.fromkeys(values)]
        size = total(sorted(sizes, key=lambda value: value.op == "lit"))
        self._weight = weight
        self.complete = has_keys & ~coalesce(call("is_nan", size), TRUE)
        self._finite = has_keys & is_finite(size)
        self.valid = self._finite if weight is ONE else self._finite & coalesce(weight > 0.0, lit(False))

    def counts(self, keep: Expr, *, outcome: Expr, is_untidy: Expr, is_frequency: bool) -> list[Expr]:
        """The aggregates of a `Tally` but its checksum. `keep` holds on the valid rows that are not singletons."""
        weight, valid = self._weight, self.valid
        repeats, precision = (weight, ONE) if is_frequency else (ONE, weight)
        # Each condition is written so that `valid` settles it where it can, and an engine can then skip it.
        aggregates = {
            "rows": count(),
            "complete": count_if(valid | self.complete),
            "finite": count_if(valid | self._finite),
            "valid": count_if(valid),
            "kept": count_if(keep),
            "negative_weights": count_if(~valid & is_finite(weight) & (weight < 0.0)),
            "fractional_weights": count_if(valid & ~repeats.eq(call("floor", repeats))),
            "untidy_keys": count_if(valid & is_untidy),
            "nobs": sum_of(where(keep, repeats, 0.0)),
            "weight_sum": sum_of(where(keep, weight, 0.0)),
            "outcome_sum": sum_of(where(keep, weight * outcome, 0.0)),
            "log_precision": sum_of(where(keep, log(precision), 0.0)),
        }
        return [aggregates[name] for name in _COUNTED]
