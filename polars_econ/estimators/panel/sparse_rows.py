"""Rows of expressions that are mostly zero, and sums of their products."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from polars_econ.aggregate.totals import sums
from polars_econ.errors import EconError
from polars_econ.expr.tree import ONE, Array, Expr, total
from polars_econ.plan.tables import Table

MAX_PRODUCTS = 60_000
_PAIR_BASE = 2**32  # a pair of expressions is coded as two digits in this base

#: The entries that are not zero, by position.
Row = Mapping[int, Expr]


class Outer(NamedTuple):
    """`factor` · `left`′ · `right`."""

    left: Row
    right: Row
    factor: float = 1.0


def combine(row: Row, vector: Array) -> Expr:
    """The inner product."""
    return total(entry * float(vector[j]) for j, entry in row.items())


def weighted_sum(rows: Iterable[tuple[Row, Expr]], size: int) -> list[Expr]:
    """The first `size` entries of Σ row · multiplier."""
    parts = defaultdict(list)
    for row, multiplier in rows:
        for j, entry in row.items():
            parts[j].append(entry * multiplier)
    return [total(parts[j]) for j in range(size)]


def outer_sums(table: Table, matrices: Sequence[Sequence[Outer]], shape: tuple[int, int]) -> Array:
    """For each list, the sum of its outer products over the table. A product that recurs is summed once."""
    numbers: dict[Expr, int] = {ONE: 0}
    coded = [[_pair_codes(outer, numbers) for outer in outers] for outers in matrices]
    distinct = np.unique(np.concatenate([codes.ravel() for of_matrix in coded for codes in of_matrix]))
    if len(distinct) > MAX_PRODUCTS:
        raise EconError(
            f"The instruments of this model need {len(distinct):,} sums of products, and the limit is "
            f"{MAX_PRODUCTS:,}. Give gmm= a last lag, as in (2, 4), or use fewer periods."
        )
    exprs = list(numbers)
    products = sums(table, [exprs[code // _PAIR_BASE] * exprs[code % _PAIR_BASE] for code in distinct.tolist()])

    summed = np.zeros((len(matrices), *shape))
    for matrix, outers, of_matrix in zip(summed, matrices, coded, strict=True):
        for (left, right, factor), codes in zip(outers, of_matrix, strict=True):
            matrix[np.ix_(list(left), list(right))] += factor * products[np.searchsorted(distinct, codes)]
    return summed


def _pair_codes(outer: Outer, numbers: dict[Expr, int]) -> Array:
    """A code for each product of two entries, the same in either order. New expressions are added to `numbers`."""

    def numbered(row: Row) -> Array:
        return np.array([numbers.setdefault(entry, len(numbers)) for entry in row.values()], dtype=np.int64)

    left = numbered(outer.left)
    right = numbered(outer.right)
    return np.minimum.outer(left, right) * _PAIR_BASE + np.maximum.outer(left, right)
