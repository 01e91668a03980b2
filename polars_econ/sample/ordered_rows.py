"""A sample's rows in memory, in the source's order. Only `gls` needs this: its covariance is N×N in any case."""

from __future__ import annotations

from collections.abc import Sequence

import polars as pl

from polars_econ.engines.row_order import warn_if_unordered
from polars_econ.engines.session import collect
from polars_econ.expr.tree import Array, Expr, node
from polars_econ.plan.tables import ROW_ORDER, Native
from polars_econ.sample.selection import Sample


def ordered_rows(sample: Sample, columns: Sequence[Expr]) -> tuple[Array, Array]:
    """Each row's position in the source, from 0, and the columns."""
    warn_if_unordered(sample.source, "The rows of sigma are matched to them by position.")
    position = ROW_ORDER
    if sample.source.kind == "polars":
        position = node("native", value=Native(pl.int_range(pl.len()), "row", pl.Int64()))
    sample.verify()
    # The dropped rows come too, as an engine's row numbers need only be in order.
    frame = collect(sample.rows, [position, sample.keep, *columns]).sort("0").with_row_index()
    kept = frame.filter(pl.col("1"))
    return kept["index"].to_numpy().astype(int), kept[:, 3:].to_numpy().astype(float)
