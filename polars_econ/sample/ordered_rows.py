"""A sample's rows in memory, in the source's order. Only `gls` needs this: its covariance is N×N in any case."""

from __future__ import annotations

from collections.abc import Sequence

import polars as pl

from polars_econ.engines.native import row_order
from polars_econ.engines.row_order import warn_if_unordered
from polars_econ.engines.session import collect
from polars_econ.expr.tree import Array, Expr
from polars_econ.plan.tables import Source
from polars_econ.sample.sample import Sample


def ordered_rows(sample: Sample, columns: Sequence[Expr]) -> tuple[Array, Array]:
    """Each row's position in the source, from 0, and the columns."""
    warn_if_unordered(sample.source, "The rows of sigma are matched to them by position.")
    sample.verify()
    # The dropped rows come too, as an engine's row numbers need only be in order.
    frame = collect(sample.rows, [row_order(sample.source), sample.keep, *columns])
    order, keep, *values = frame.columns
    kept = frame.sort(order).with_row_index("position").filter(pl.col(keep))
    return kept["position"].to_numpy().astype(int), kept.select(values).to_numpy().astype(float)


def rows_in(source: Source, subset: Expr) -> Array:
    """For each row of the source, in order, whether it is in the subset."""
    frame = collect(source, [row_order(source), subset])
    return frame.sort(frame.columns[0]).to_series(1).fill_null(False).to_numpy()
