"""Gram matrices: of rows, and of the sums of groups of rows."""

from __future__ import annotations

from collections.abc import Sequence

from polars_econ.aggregate.families import GROUPED_FROM, WIDE, Family, summed_families
from polars_econ.aggregate.joined import joined_products
from polars_econ.aggregate.row_products import Products, RowProducts, dense_products
from polars_econ.aggregate.totals import WHOLE, Groups, pair_sums, symmetric, totals
from polars_econ.engines.session import collect, session
from polars_econ.expr.tree import ONE, Array, Expr, call, count, node
from polars_econ.plan.tables import Group, Table, grouping_of

_LARGE_CLUSTER = 50  # rows on average. The sums by level of smaller clusters are little more than the rows themselves
_FETCHED_BYTES = 1_000_000  # a table of levels this small is fetched sooner than its products can be planned


def gram(table: Table, columns: Sequence[Expr], weight: Expr = ONE, groups: Groups = WHOLE) -> Array:
    """Σ weight · columns · columns′ over the table."""
    return gram_with(table, columns, [], weight, groups)[0]


def gram_with(
    table: Table, columns: Sequence[Expr], aggregates: Sequence[Expr], weight: Expr = ONE, groups: Groups = WHOLE
) -> tuple[Array, Array]:
    """The Gram matrix, and other aggregates from the same scan."""
    with session(table.source):
        if groups.keys:
            values = totals(table, [*aggregates, *pair_sums(columns, weight)], groups)
            return symmetric(values[:, len(aggregates) :], len(columns)), values[:, : len(aggregates)]
        if isinstance(table, Group) and summed_families(columns, GROUPED_FROM)[1]:
            clusters = table.stage()
            return cluster_products(clusters, columns, weight).head, totals(clusters, aggregates)
        rows = RowProducts(table, columns, weight)
        others = rows.scan(aggregates)
        return rows.assemble().head, others


def group_products(groups: Table, columns: Sequence[Expr], weight: Expr, tail: Sequence[Family] = ()) -> Products:
    """Σ weight · s s′ over an effect's levels, for s the columns and then the level's sums of the `tail` families."""
    if not tail and not summed_families(columns, WIDE + 1)[1]:
        return dense_products(groups, columns, weight)
    return _sparse_products(groups, columns, weight, tail, WIDE + 1)


def cluster_products(clusters: Table, columns: Sequence[Expr], weight: Expr, tail: Sequence[Family] = ()) -> Products:
    """The same over any other grouping. The sums of small clusters stay in the engine."""
    grouping = grouping_of(clusters)
    rows, distinct = totals(grouping.child, [count(), node("distinct", call("hash", *grouping.keys))])
    if rows >= _LARGE_CLUSTER * distinct:
        return _sparse_products(clusters, columns, weight, tail, GROUPED_FROM)
    if not tail and summed_families(columns, WIDE + 1)[1]:
        return joined_products(clusters, columns, weight, tail, WIDE + 1)
    return group_products(clusters, columns, weight, tail)


def _sparse_products(
    groups: Table, columns: Sequence[Expr], weight: Expr, tail: Sequence[Family], least: int
) -> Products:
    """Families of at least `least` dummies are summed by (group, level) cell."""
    with session(groups.source) as engine:
        if not engine.is_local:
            return joined_products(groups, columns, weight, tail, WIDE + 1)
        from polars_econ.aggregate.strips import strip_products  # which loads SciPy

        return strip_products(groups, columns, weight, tail, least)


def can_fetch(groups: Table, values: int) -> bool:
    """Whether a table of levels with this many values is small enough for `fetched_products`."""
    with session(groups.source) as engine:
        return engine.is_local and 8 * values < min(_FETCHED_BYTES, engine.workspace.working_bytes / 20)


def fetched_products(groups: Table, columns: Sequence[Expr], weight: Expr) -> Products:
    block = collect(groups, [weight, *columns]).to_numpy()
    return Products.dense(block[:, 1:].T @ (block[:, :1] * block[:, 1:]))
