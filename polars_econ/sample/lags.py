"""Lags among the rows of a sample, as against those of the whole source that formulas take."""

from __future__ import annotations

from collections.abc import Sequence

from polars_econ.errors import EconError
from polars_econ.expr.tree import Expr, coalesce, is_constant, is_null, node, where
from polars_econ.formula.expressions import lag
from polars_econ.plan.tables import Lagged
from polars_econ.sample.sample import Sample


class SampleLags:
    """`table` is the sample's rows, and supplies lags of `values`. It has `carried` too, but no other expression."""

    def __init__(self, sample: Sample, purpose: str, values: Sequence[Expr], carried: Sequence[Expr] = ()) -> None:
        if sample.is_frequency:
            raise EconError(
                f"{purpose} does not take frequency weights: a row that is repeated has no one place in time. "
                "Use weights_type='analytic'."
            )
        timeline = sample.timeline
        # The wrapper keeps a term that is itself a lag from being taken again among these rows.
        self.values = [node("float", value) for value in values]
        self.carried = [value if is_constant(value) else node("float", value) for value in carried]
        keys = [key for effect in (sample.effects.all if sample.effects else ()) for key in effect.inputs]
        staged = sample.table.stage(*self.values, *self.carried, *keys, *timeline.entity, timeline.period)
        timeline.require_unique(sample.table)
        sample.verify()
        self.table = Lagged(staged, timeline.entity, timeline.period)

    def has(self, periods: int) -> Expr:
        """1 where the sample has the entity's row that many periods earlier, else 0."""
        return where(is_null(lag(self.values[0], periods)), 0.0, 1.0)


def lag_or_zero(value: Expr, periods: int) -> Expr:
    return coalesce(lag(value, periods), 0.0)
