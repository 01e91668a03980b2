"""The products of a table's columns, summed over its rows. A category's blocks come from sums by level."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from polars_econ.aggregate.families import GROUPED_FROM, WIDE, Family, dummy_sums, find_families, stored_count
from polars_econ.aggregate.totals import pair_sums, symmetric, totals
from polars_econ.engines.base import Request
from polars_econ.engines.session import collect, session
from polars_econ.expr.tree import ONE, Array, Expr, sum_of
from polars_econ.plan.tables import Table

_FEW_LEVELS = 500
_SUMS_A_GROUPING = 6  # this many more sums by level cost as much as a grouping by two keys


@dataclass
class Products:
    """A symmetric matrix [[head, side′], [side, tail]]. The tail is sparse: it belongs to effects with many levels.

    Where forming it would cost too much, Σ strip′·strip over `strips` is part of the tail too.
    """

    head: Array
    side: Array
    tail: Any = None
    strips: Sequence[Any] = ()

    @staticmethod
    def dense(head: Array) -> Products:
        return Products(head, np.zeros((0, len(head))))

    def __add__(self, other: Products) -> Products:
        tail = None if self.tail is None else self.tail + other.tail
        return Products(self.head + other.head, self.side + other.side, tail, [*self.strips, *other.strips])


class _Entry(NamedTuple):
    """A sum by level, and where it goes: in the rows of `family`, and the columns of `partner` or that one column."""

    total: Expr
    family: Family
    partner: Family | int


def dense_products(table: Table, columns: Sequence[Expr], weight: Expr = ONE) -> Products:
    with session(table.source):
        rows = RowProducts(table, columns, weight)
        rows.scan()
        return rows.assemble()


class RowProducts:
    """Σ weight · z z′ over rows, for z the columns and then the `tail` families. Call `scan`, then `assemble`."""

    def __init__(self, table: Table, columns: Sequence[Expr], weight: Expr, tail: Sequence[Family] = ()) -> None:
        self._table, self._columns, self._weight, self._tail = table, columns, weight, tail
        self._plain, families = find_families(columns, GROUPED_FROM)
        #: The sums that each set of keys must give.
        self._entries: defaultdict[frozenset[Expr], list[_Entry]] = defaultdict(list)
        families += tail
        for i, family in enumerate(families):
            self._plan(family, families[: i + 1])
        self._requests = [self._request(entries) for entries in self._entries.values()]

    def _plan(self, family: Family, partners: Sequence[Family]) -> None:
        weighted, by_level = self._weight * family.value, self._entries[frozenset(family.keys)]
        by_level += [_Entry(sum_of(weighted * self._columns[slot]), family, slot) for slot in self._plain]
        for partner in partners:
            slots = partner.slots.tolist() if len(partner.slots) <= WIDE < len(family.slots) else []
            flags = [] if partner in self._tail else [self._columns[slot] for slot in slots]
            sums = dummy_sums(flags, weighted, family.most_rows)
            if sums and stored_count(sums) <= _SUMS_A_GROUPING:
                by_level += [_Entry(total, family, slot) for total, slot in zip(sums, slots, strict=True)]
            else:
                cells = self._entries[frozenset(family.keys + partner.keys)]
                cells.append(_Entry(sum_of(weighted * partner.value), family, partner))

    def _request(self, entries: Sequence[_Entry]) -> Request:
        _, family, partner = entries[0]
        groups = self._table.group(*family.keys, *(partner.keys if isinstance(partner, Family) else ()))
        is_few = groups.keys == family.keys and len(family.slots) <= _FEW_LEVELS
        slots = [own.slot for own in _families(entries)]
        return Request(groups, [*slots, *(entry.total for entry in entries)], is_few)

    def scan(self, aggregates: Sequence[Expr] = (), along_with: Sequence[Request] = ()) -> Array:
        """Take the sums, and give the `aggregates` from the same scan."""
        pairs = pair_sums([self._columns[slot] for slot in self._plain], self._weight)
        values = totals(self._table, [*aggregates, *pairs], along_with=[*along_with, *self._requests])
        self._plain_block = symmetric(values[len(aggregates) :], len(self._plain))
        return values[: len(aggregates)]

    def assemble(self) -> Products:
        size, tail_size = len(self._columns), sum(len(family.slots) for family in self._tail)
        full = np.zeros((size + tail_size, size))
        full[np.ix_(self._plain, self._plain)] = self._plain_block
        tail_blocks = []
        for values, rows, columns in self._placed_sums():
            if columns.max(initial=0) >= size:
                tail_blocks.append((values, rows - size, columns - size))
                continue
            full[rows, columns] = values
            if rows.max(initial=0) < size:
                full[columns, rows] = values
        return Products(full[:size], full[size:], _symmetric_sparse(tail_blocks, tail_size) if tail_size else None)

    def _placed_sums(self) -> Iterator[tuple[Array, Array, Array]]:
        """Each entry's values, with their rows and columns."""
        for request, entries in zip(self._requests, self._entries.values(), strict=True):
            sums = iter(collect(request.table, request.exprs))
            slots = {family: family.places(next(sums)) for family in _families(entries)}
            for (_, family, partner), total in zip(entries, sums, strict=True):
                rows, values = slots[family], total.to_numpy()
                columns = slots[partner] if isinstance(partner, Family) else np.full(len(rows), partner)
                has_place = (rows >= 0) & (columns >= 0)
                yield (
                    (values, rows, columns)
                    if has_place.all()
                    else (values[has_place], rows[has_place], columns[has_place])
                )


def _families(entries: Sequence[_Entry]) -> list[Family]:
    named = (family for entry in entries for family in (entry.family, entry.partner))
    return list(dict.fromkeys(family for family in named if isinstance(family, Family)))


def _symmetric_sparse(blocks: Sequence[tuple[Array, Array, Array]], size: int) -> Any:
    """From the diagonal, and one side of each block off it."""
    from scipy.sparse import coo_array

    mirrored = [(values, columns, rows) for values, rows, columns in blocks if not np.array_equal(rows, columns)]
    values, rows, columns = map(np.concatenate, zip(*blocks, *mirrored, strict=True))
    entries = coo_array((values, (rows, columns)), (size, size))
    entries.has_canonical_format = True  # the engine has summed the duplicates
    return entries.tocsr()
