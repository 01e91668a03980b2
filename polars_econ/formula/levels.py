"""What a formula's categories learn from the sample: their levels, in order."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import polars as pl

from polars_econ.engines.base import Request
from polars_econ.engines.session import purpose, session
from polars_econ.errors import EconError, listing
from polars_econ.expr.tree import Expr, col, is_null
from polars_econ.formula.advice.text_columns import check_category
from polars_econ.formula.columns import Columns, label
from polars_econ.formula.factors import Factor
from polars_econ.formula.limits import MAX_LEVELS
from polars_econ.plan.tables import Table, Values


@purpose("Find the categories' levels")
def find_levels(factors: Sequence[Factor], columns: Columns, table: Table) -> dict[Expr, pl.Series]:
    """The levels that `table` has of each category among the factors, by its key. The first is the default base."""
    categories = [(factor, factor.key) for factor in factors if factor.key is not None]
    if not categories:
        return {}
    distinct = _distinct_values([key for _, key in categories], table)
    for factor, key in categories:
        if columns.dtype_of(key) == pl.String:
            check_category(label(key), distinct[key].to_list(), declared=factor.declared)
        if len(distinct[key]) > MAX_LEVELS:
            raise EconError(
                f"{factor.name!r} has more than {MAX_LEVELS:,} levels, which is the limit for dummies. "
                f"Absorb it instead: 'y ~ x | {label(key)}'."
            )
    return {key: _in_declared_order(key, values, columns) for key, values in distinct.items()}


def _distinct_values(keys: Sequence[Expr], table: Table) -> dict[Expr, pl.Series]:
    """Sorted, from one shared scan, and at most one more than the limit."""
    requests = {key: Request(table.group(key), [key]) for key in keys}
    with session(table.source) as engine:
        engine.together(list(requests.values()))
        return {
            key: engine.collect(request.table, request.exprs, MAX_LEVELS + 1).to_series().sort()
            for key, request in requests.items()
        }


def _in_declared_order(key: Expr, levels: pl.Series, columns: Columns) -> pl.Series:
    """The order that the column's type gives its levels, if it gives one."""
    dtype = columns.dtype_of(key)
    if isinstance(dtype, pl.Enum):
        return levels.cast(dtype).sort().cast(pl.String)
    declared = columns.declared_levels(key)
    if declared is None:
        return levels
    return declared.filter(declared.is_in(levels.implode())).alias(levels.name)


def declared_labels(factor: Factor, columns: Columns) -> list[Any]:
    """The levels that a category's bins or type give it, whether or not a row has them. Most have none."""
    assert factor.key is not None
    dtype = columns.dtype_of(factor.key)
    declared = dtype.categories if isinstance(dtype, pl.Enum) else columns.declared_levels(factor.key)
    return list(factor.bins) if declared is None else declared.to_list()


def is_among(key: Expr, levels: pl.Series) -> Expr:
    """Whether a row's key is one of the levels."""
    seen = col("level seen")
    table = Values(levels.to_frame().with_columns(seen=True), (key, seen), (key,))
    return ~is_null(table.lookup(seen))


def level_labels(factor: Factor, levels: pl.Series) -> list[Any]:
    """The levels as they stand in the names of columns."""
    labels = levels.to_list()
    if factor.bins:
        return [factor.bins[int(number)] for number in labels]
    if len(set(labels)) < len(labels):  # Python has no nanoseconds
        return levels.cast(pl.String).to_list()
    return labels


def reference_positions(factor: Factor, labels: Sequence[Any]) -> list[int]:
    """Where the levels that `ref=` names are among the labels."""
    positions = []
    for reference in factor.references:
        position = next((i for i, level in enumerate(labels) if _is_spelled(level, reference)), None)
        if position is None:
            raise EconError(
                f"In {factor.name}, the level {reference!r} is not in the sample. It has {listing(labels)}."
            )
        positions.append(position)
    return positions


def _is_spelled(level: Any, reference: Any) -> bool:
    if level == reference or str(level) == str(reference):
        return True
    # A 32-bit 0.1 arrives as 0.10000000149.
    return isinstance(level, float) and f"{level:.7g}" == str(reference)
