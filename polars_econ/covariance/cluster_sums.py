"""Each cluster's sums as arrays, a bounded number of clusters at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from polars_econ.aggregate.arrays import DataFrame
from polars_econ.aggregate.totals import source_changed
from polars_econ.engines.base import Request
from polars_econ.engines.session import session
from polars_econ.expr.tree import Array, Expr
from polars_econ.plan.tables import Check, Table

_VALUES_AT_ONCE = 1_000_000


def cluster_sums(table: Table, keys: Sequence[Expr], aggregates: Sequence[Expr]) -> Iterator[Array]:
    """Batches with one row a cluster, in no fixed order. The table's checks are verified after the last."""
    return (values for _, values in _batches(table, keys, aggregates, shown=()))


def keyed_cluster_sums(
    table: Table, keys: Sequence[Expr], aggregates: Sequence[Expr]
) -> Iterator[tuple[DataFrame, Array]]:
    """`cluster_sums`, with each batch's keys."""
    return _batches(table, keys, aggregates, shown=keys)


def _batches(
    table: Table, keys: Sequence[Expr], aggregates: Sequence[Expr], shown: Sequence[Expr]
) -> Iterator[tuple[DataFrame, Array]]:
    checks = table.checks
    wanted = [*shown, *aggregates, *(check.aggregate for check in checks)]
    seen, step = np.zeros(len(checks)), max(_VALUES_AT_ONCE // len(wanted), 1)
    with session(table.source) as engine:
        for (frame,) in engine.batches([Request(table.group(*keys), wanted)]):
            for start in range(0, frame.height, step):
                batch = frame[start : start + step]
                values = batch[:, len(shown) :].to_numpy().astype(float, copy=False)
                seen += values[:, len(aggregates) :].sum(axis=0)
                yield batch[:, : len(shown)], values[:, : len(aggregates)]
    verify_checks(checks, seen)


def verify_checks(checks: Sequence[Check], seen: Array) -> None:
    if not all(abs(found - check.expected) <= check.tolerance for found, check in zip(seen, checks, strict=True)):
        raise source_changed()
