"""Meats for a wide category beside absorbed effects, where demeaning would make every dummy a dense column.

Write a demeaned row as z − m_g, where z has the smaller effects taken off and m_g is its mean in level g of the
largest effect. Each meat is then a few Gram matrices of z, which stays sparse.
"""

from __future__ import annotations

from copy import copy
from dataclasses import replace

import numpy as np

from polars_econ.absorb.projection import Projection
from polars_econ.aggregate.families import Family, wide_sums
from polars_econ.aggregate.products import cluster_products, group_products
from polars_econ.aggregate.row_products import Products, RowProducts
from polars_econ.aggregate.totals import totals
from polars_econ.engines.session import collect, session
from polars_econ.expr.tree import ONE, Array, Expr, count, sqrt, sum_of, where
from polars_econ.sample.selection import Sample


def sparse_meat(sample: Sample, projection: Projection, used: Array, multiplier: Expr) -> SparseMeat | None:
    """None unless there are both effects and a wide category."""
    is_wide = projection.effects and wide_sums([sum_of(projection.columns[j]) for j in used])[1]
    return SparseMeat(sample, projection, used, multiplier) if is_wide else None


class SparseMeat:
    """For the scores `multiplier` × the demeaned columns `used` of a projection, which sum to zero in each level."""

    def __init__(self, sample: Sample, projection: Projection, used: Array, multiplier: Expr) -> None:
        assert projection.effects
        self._table, self._effects, self._weight = sample.table, projection.effects, projection.weight
        self._one, self._repeated = multiplier, sample.repeats * multiplier
        self._head = [*(projection.columns[j] for j in used), *projection.dummies]
        coefficients = np.vstack([np.zeros((0, len(used))), *(m.coefficients[:, used] for m in projection.minors)])
        self._from_head = np.vstack([np.eye(len(used)), -coefficients[: len(projection.dummies)]])
        self._from_tail = -coefficients[len(projection.dummies) :]
        shift = len(used) - len(projection.columns)
        self._tail = [replace(family, slots=family.slots + shift) for family in projection.tail]

    def __call__(self, keys: tuple[Expr, ...] | None) -> tuple[Array, Array] | None:
        """The meat and the number of clusters, for clusters on `keys` or none. None if only the dense way will do."""
        major = self._effects.major
        if keys is None:
            return self._of_rows()
        clusters = self._table.group(*keys)
        counted = totals(clusters, [count()])[0]
        if counted <= major.count and self._effects.is_nested(major, self._table, keys):
            return self._of_sums(keys, self._repeated), counted
        if set(keys) > set(major.exprs):
            own = clusters.stage().lookup(sum_of(self._repeated))
            return self._of_sums(keys, self._repeated) + self._mean_terms(own), counted
        with session(self._table.source) as engine:
            if self._tail or 40 * counted * len(self._head) > engine.workspace.working_bytes:
                return None
        sums = self._crossing_sums(keys) @ self._from_head
        return sums.T @ sums, counted

    def inflated(self, factor: Expr) -> Array:
        """The meat without clusters, when each row's square is multiplied by `factor`."""
        own = copy(self)
        own._one, own._repeated = self._one * sqrt(factor), self._repeated * sqrt(factor)
        return own._of_rows()[0]

    def _of_rows(self) -> tuple[Array, Array]:
        rows = RowProducts(self._table, self._head, self._one * self._repeated, self._tail)
        observations = rows.scan([count()])[0]
        return self._reduced(rows.assemble()) + self._mean_terms(self._one), observations

    def _reduced(self, products: Products) -> Array:
        """From the columns and the smaller effects' dummies to z."""
        head, tail = self._from_head, self._from_tail
        meat = head.T @ products.head @ head
        if self._tail:
            mixed = tail.T @ products.side @ head
            meat += mixed + mixed.T + tail.T @ (products.tail @ tail)
            for strip in products.strips:
                block = strip.load()
                for start in range(0, tail.shape[1], 16):
                    meat[:, start : start + 16] += tail.T @ (block.T @ (block @ tail[:, start : start + 16]))
        return meat

    def _of_sums(self, keys: tuple[Expr, ...], value: Expr, weight: Expr = ONE) -> Array:
        """Σ weight · s s′ over groups, where s = Σ value · z."""
        sums = [sum_of(value * column) for column in self._head]
        tail = [replace(family, value=value) for family in self._tail]
        products = group_products if set(keys) == set(self._effects.major.exprs) else cluster_products
        return self._reduced(products(self._table.group(*keys).stage(), sums, weight, tail))

    def _mean_terms(self, cluster_sum: Expr) -> Array:
        """−Σ_g (b m′ + m b′) for clusters within levels, as ((cm − b)(cm − b)′ − (cm + b)(cm + b)′)/2c.

        With v each row's multiplier times its cluster's sum of them, b = Σ v·z − m·Σ v/2. Any c > 0 would do; this
        one is of the size of b/m, and is a sum of squares, so that it never cancels to rounding error.
        """
        keys, value = self._effects.major.exprs, cluster_sum * self._repeated
        levels, scale = self._table.group(*keys).stage(), sum_of(self._one * self._repeated)
        weight = where(scale > 0.0, 0.5 / scale, 0.0)

        def square(sign: float) -> Array:
            share = levels.lookup((scale - sign * 0.5 * sum_of(value)) / sum_of(self._weight))
            return self._of_sums(keys, self._weight * share + sign * value, weight)

        return square(-1.0) - square(1.0)

    def _crossing_sums(self, keys: tuple[Expr, ...]) -> Array:
        """Each cluster's sum of scores, for clusters that cut across the levels."""
        levels = collect(self._table.group(*keys), keys)
        clusters = Family(keys, levels, ONE, len(self._head) + np.arange(levels.height, dtype=np.int32))
        rows = RowProducts(self._table, self._head, self._repeated, [clusters])
        rows.scan()
        groups = self._table.group(*self._effects.major.exprs).stage()
        sums = [sum_of(self._weight * column) for column in self._head]
        means = group_products(groups, sums, 1.0 / sum_of(self._weight), [replace(clusters, value=self._repeated)])
        return rows.assemble().side - means.side
