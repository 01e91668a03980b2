"""Gram matrices of group sums that are mostly zero, formed in the engine: the counterpart of `strips`.

The (group, level) cells are joined to themselves in the engine. Only the sums by pair of levels come here.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from polars_econ.aggregate.families import Family, summed_families
from polars_econ.aggregate.row_products import Products, dense_products
from polars_econ.aggregate.totals import totals
from polars_econ.engines.session import collect, session
from polars_econ.errors import EconError
from polars_econ.expr.tree import Array, Expr, count, is_constant, is_null, sqrt, sum_of
from polars_econ.plan.tables import Join, Table, grouping_of, other

_BYTES_A_PAIR = 100  # as fetched, mirrored, and in the copies that the solver makes


class Cells(NamedTuple):
    """A family's sum in each group and level, times the root of the group's weight. `slot` is the level's place."""

    table: Table
    slot: Expr
    value: Expr


def joined_products(
    groups: Table, columns: Sequence[Expr], weight: Expr, tail: Sequence[Family], least: int
) -> Products:
    """Σ weight · s s′ over the groups, with each family of at least `least` dummies summed by cell."""
    size, root = len(columns), sqrt(weight)
    plain, families = summed_families(columns, least)
    if not families and not tail:
        return dense_products(groups, columns, weight)
    width = size + sum(len(family.slots) for family in tail)
    scaled = [root * columns[j] for j in plain]
    # Staged together, since a stage that is asked for a further column is computed again.
    levels = grouping_of(groups).stage(root, *scaled)
    full = np.zeros((width, size))
    with session(groups.source) as engine:
        cells = [_cells(levels, root, family) for family in [*families, *tail]]
        if plain:
            full[np.ix_(plain, plain)] = dense_products(levels, scaled).head
            for table, slot, value in cells:
                sums = collect(table.group(slot), [slot, *(sum_of(value * levels.lookup(column)) for column in scaled)])
                full[sums[:, :1].to_numpy(), plain] = sums[:, 1:].to_numpy()
            full[plain] = full[:size, plain].T
        found = _pair_sums(cells, levels.keys, engine.workspace.working_bytes if tail else math.inf)
        rows, places, values = map(np.concatenate, zip(*found, strict=True))
    if not tail:
        full[rows, places] = full[places, rows] = values
        return Products.dense(full)
    from scipy import sparse

    half = sparse.csr_array((np.where(rows == places, values / 2, values), (rows, places)), (width, width))
    pairs = sparse.csr_array(half + half.T)
    full += pairs[:, :size].toarray()
    return Products(full[:size], full[size:], pairs[size:, size:])


def _cells(levels: Table, root: Expr, family: Family) -> Cells:
    slot = family.slot
    value = sum_of(family.value) * (root if is_constant(root) else levels.lookup(root))
    table = grouping_of(levels).child.group(*levels.keys, *family.keys).filter(~is_null(slot))
    return Cells(table.stage(slot, value), slot, value)


def _pair_sums(cells: Sequence[Cells], keys: Sequence[Expr], room: float) -> Iterator[tuple[Array, Array, Array]]:
    """Σ over groups of the products of two cells: each pair of slots once, with the diagonal."""
    fetched = 0
    for i, left in enumerate(cells):
        for right in cells[: i + 1]:
            joined: Table = Join(left.table, right.table, tuple(keys), tuple(keys))
            if right is left:
                joined = joined.filter(left.slot <= other(right.slot))
            product = sum_of(left.value * other(right.value))
            sums = joined.group(left.slot, other(right.slot)).stage(product)
            fetched += int(totals(sums, [count()])[0])
            if fetched * _BYTES_A_PAIR > max(room, 10**7):
                raise EconError(
                    f"At least {fetched:,} pairs of levels of the smaller effects share a level of the largest, and on "
                    "Spark their system must fit in the driver's memory. Raise pe.Config(memory_limit=...), absorb "
                    "coarser effects, or fit in Polars or DuckDB, which never form that system."
                )
            found = collect(sums, [*sums.keys, product])
            yield found[:, 0].to_numpy(), found[:, 1].to_numpy(), found[:, 2].to_numpy()
