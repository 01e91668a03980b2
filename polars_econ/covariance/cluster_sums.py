"""Each cluster's sums as arrays, a bounded number of clusters at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from polars_econ.aggregate.arrays import DataFrame
from polars_econ.aggregate.totals import source_changed
from polars_econ.engines.base import Request
from polars_econ.engines.session import session
from polars_econ.expr.tree import Array, Expr
from polars_econ.plan.tables import Table

_VALUES_AT_ONCE = 1_000_000


def cluster_sums(table: Table, keys: Sequence[Expr], aggregates: Sequence[Expr]) -> Iterator[Array]:
    """Batches with one row a cluster, in no fixed order. The table's checks are verified after the last."""
    return (values for _, values in _batches(table, keys, aggregates, key_columns=()))


def keyed_cluster_sums(
    table: Table, keys: Sequence[Expr], aggregates: Sequence[Expr]
) -> Iterator[tuple[DataFrame, Array]]:
    """`cluster_sums`, with each batch's keys."""
    return _batches(table, keys, aggregates, key_columns=keys)


def _batches(
    table: Table, keys: Sequence[Expr], aggregates: Sequence[Expr], key_columns: Sequence[Expr]
) -> Iterator[tuple[DataFrame, Array]]:
    checks = table.checks
    wanted = [*key_columns, *aggregates, *(check.aggregate for check in checks)]
    batch_rows = max(_VALUES_AT_ONCE // len(wanted), 1)
    checksums = np.zeros(len(checks))
    with session(table.source) as engine:
        for (frame,) in engine.batches([Request(table.group(*keys), wanted)]):
            for batch in frame.iter_slices(batch_rows):
                values = batch[:, len(key_columns) :].to_numpy().astype(float, copy=False)
                sums, checksum_parts = np.hsplit(values, [len(aggregates)])
                checksums += checksum_parts.sum(axis=0)
                yield batch[:, : len(key_columns)], sums
    for check, checksum in zip(checks, checksums, strict=True):
        if not abs(checksum - check.expected) <= check.tolerance:
            raise source_changed()
