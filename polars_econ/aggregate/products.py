"""Gram matrices: of rows, and of group sums. A category's blocks come from sums by level."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import numpy as np

from polars_econ.aggregate.families import WIDE, Family, dummy_sums, find_families
from polars_econ.aggregate.totals import WHOLE, Groups, pair_sums, symmetric, totals
from polars_econ.engines.base import Request
from polars_econ.engines.session import collect, session
from polars_econ.expr.tree import ONE, Array, Expr, sum_of
from polars_econ.plan.tables import Group, Table

_GROUPED_FROM = 6  # with fewer dummies, their products cost less than a grouping
_FEW_LEVELS = 500


@dataclass
class Products:
    """A symmetric matrix [[head, side′], [side, tail]]. The tail is sparse: it belongs to effects with many levels.

    Where forming it would cost too much, Σ strip′·strip over `strips` is part of the tail too.
    """

    head: Array
    side: Array
    tail: Any = None
    strips: Sequence[Any] = ()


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
        if isinstance(table, Group) and wide_sums(columns)[1]:
            kept = table.stage()
            return group_products(kept, columns, weight).head, totals(kept, aggregates)
        rows = RowProducts(table, columns, weight)
        extra = rows.scan(aggregates)
        return rows.assemble().head, extra


def group_products(groups: Table, columns: Sequence[Expr], weight: Expr, tail: Sequence[Family] = ()) -> Products:
    """Σ weight · s s′ over a grouping, where s is its columns followed by the group sums of the `tail` families."""
    with session(groups.source) as engine:
        if engine.is_local:
            from polars_econ.aggregate.strips import strip_products

            return strip_products(groups, columns, weight, tail)
        from polars_econ.aggregate.joined import joined_products

        return joined_products(groups, columns, weight, tail)


def wide_sums(columns: Sequence[Expr]) -> tuple[list[int], list[Family]]:
    """Among the columns of a grouping, the families of summed dummies that are better kept sparse."""
    return find_families([column.args[0] if column.op == "sum" else None for column in columns], WIDE + 1)


class RowProducts:
    """Σ weight · z z′ over rows, for z the columns and then the `tail` families. Call `scan`, then `assemble`."""

    def __init__(self, table: Table, columns: Sequence[Expr], weight: Expr, tail: Sequence[Family] = ()) -> None:
        self._table, self._weight, self._size = table, weight, len(columns)
        self._tail_size = sum(len(family.slots) for family in tail)
        self._plain, families = find_families(columns, _GROUPED_FROM)
        self._columns = [columns[j] for j in self._plain]
        families += tail
        # By set of keys: each sum, the family of its rows, and the family or slot of its columns.
        self._wanted: defaultdict[frozenset[Expr], list[tuple[Expr, Family, Family | int]]] = defaultdict(list)
        for i, family in enumerate(families):
            weighted = weight * family.value
            for slot, column in zip(self._plain, self._columns, strict=True):
                self._wanted[frozenset(family.keys)].append((sum_of(weighted * column), family, slot))
            for earlier in families[: i + 1]:
                if (
                    len(earlier.slots) <= WIDE < len(family.slots) and earlier not in tail
                ):  # a few more sums cost less than a finer grouping
                    slots = earlier.slots.tolist()
                    counts = dummy_sums([columns[slot] for slot in slots], weighted, family.most_rows)
                    self._wanted[frozenset(family.keys)] += zip(counts, repeat(family), slots, strict=False)
                    continue
                keys = frozenset(family.keys + earlier.keys)
                self._wanted[keys].append((sum_of(weighted * earlier.value), family, earlier))
        self._requests = []
        for entries in self._wanted.values():
            _, family, partner = entries[0]
            group = table.group(*family.keys, *(partner.keys if isinstance(partner, Family) else ()))
            is_few = group.keys == family.keys and len(family.slots) <= _FEW_LEVELS
            self._requests.append(Request(group, [*group.keys, *(entry[0] for entry in entries)], is_few))

    def scan(self, aggregates: Sequence[Expr] = (), along_with: Sequence[Request] = ()) -> Array:
        pairs = pair_sums(self._columns, self._weight)
        values = totals(self._table, [*aggregates, *pairs], along_with=[*along_with, *self._requests])
        self._plain_block = symmetric(values[len(aggregates) :], len(self._columns))
        return values[: len(aggregates)]

    def assemble(self) -> Products:
        size = self._size
        full = np.zeros((size + self._tail_size, size))
        full[np.ix_(self._plain, self._plain)] = self._plain_block
        sparse: list[tuple[Array, Array, Array]] = []
        for (group, exprs, _), entries in zip(self._requests, self._wanted.values(), strict=True):
            frame = collect(group, exprs)
            families = {item for entry in entries for item in entry[1:] if isinstance(item, Family)}
            slots = {f: f.locate(frame[:, [group.keys.index(key) for key in f.keys]]) for f in families}
            for j, (_, family, partner) in enumerate(entries, start=len(group.keys)):
                rows = slots[family]
                columns = slots[partner] if isinstance(partner, Family) else np.full(len(rows), partner)
                found = (rows >= 0) & (columns >= 0)
                rows, columns, values = rows[found], columns[found], frame.to_series(j).to_numpy()[found]
                if columns.max(initial=0) >= size:
                    sparse.append((values, rows - size, columns - size))
                    sparse += [(values, columns - size, rows - size)] * (partner is not family)
                    continue
                full[rows, columns] = values
                if rows.max(initial=0) < size:
                    full[columns, rows] = values
        if not self._tail_size:
            return Products(full, full[size:])
        from scipy.sparse import csr_array

        values, rows, columns = map(np.concatenate, zip(*sparse, strict=True))
        return Products(full[:size], full[size:], csr_array((values, (rows, columns)), (self._tail_size,) * 2))
