"""What the library that holds the data can do for the layers above, which need not know which library it is."""

from __future__ import annotations

import re

import polars as pl

from polars_econ.expr.tree import Expr, node
from polars_econ.plan.tables import ROW_ORDER, Native, Source

_BLOCKING_STEP = re.compile(r"\b(join|sort|order by|group by|aggregate|unique|distinct)\b", re.IGNORECASE)


def takes_polars_expressions(source: Source) -> bool:
    """Whether a Polars expression can be computed as it stands, on whichever engine then does the sums."""
    return source.kind == "polars"


def native(expr: pl.Expr, name: str, dtype: pl.DataType) -> Expr:
    """A Polars expression as a column of a source that takes those."""
    return node("native", value=Native(expr, name, dtype))


def row_order(source: Source) -> Expr:
    """A whole number that rises along the source's rows, perhaps with gaps."""
    if takes_polars_expressions(source):
        return native(pl.int_range(pl.len()), "row", pl.Int64())
    return ROW_ORDER


def with_float64(source: Source) -> Source:
    """A source that takes Polars expressions, with its 32-bit floats widened."""
    if pl.Float32 not in source.schema.values():
        return source
    wide = source.native.cast({pl.Float32: pl.Float64})
    return Source(wide, wide.collect_schema(), source.kind, source.engine)


def is_cheap_to_peek(source: Source) -> bool:
    """Whether the first rows come without waiting for a join, a sort or a cluster."""
    if isinstance(source.native, pl.DataFrame):
        return True
    if source.kind == "spark":
        return False
    try:
        plan = source.native.explain() if source.kind == "polars" else source.native.sql_query()
    except pl.exceptions.PolarsError:
        return False
    return not _BLOCKING_STEP.search(plan)
