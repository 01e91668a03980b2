"""Meats for a category's dummies beside absorbed effects, where demeaning would make every dummy a dense column.

Write a demeaned row as z − m_g, where z has the smaller effects taken off and m_g is its mean in level g of the
largest effect. Each meat is then a few Gram matrices of z, which stays sparse.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polars_econ.absorb.projection import Projection
from polars_econ.aggregate.families import GROUPED_FROM, WIDE, Family, find_families
from polars_econ.aggregate.products import cluster_products, group_products
from polars_econ.aggregate.row_products import Products, RowProducts
from polars_econ.aggregate.totals import totals
from polars_econ.engines.base import provided
from polars_econ.engines.session import collect, session
from polars_econ.expr.tree import ONE, Array, Expr, count, sqrt, sum_of, where
from polars_econ.plan.tables import Table
from polars_econ.sample.effects import Effects
from polars_econ.sample.sample import Sample

_BYTES_A_CLUSTER_SUM = 40  # with the copies that assembling them takes
_COLUMNS_AT_ONCE = 16  # of a dense product with a strip, which has a row for each of its groups


class CountedMeat(NamedTuple):
    meat: Array
    #: How many rows or clusters were summed.
    units: Array


def sparse_meat(sample: Sample, projection: Projection, used: Array, multiplier: Expr) -> SparseMeat | None:
    """For the scores `multiplier` × the demeaned columns `used`. It needs a category, and effects without slopes."""
    columns = [projection.columns[j] for j in used]
    _, categories = find_families(columns, GROUPED_FROM)
    if projection.effects is None or projection.effects.has_slopes or not categories:
        return None
    coefficients = np.vstack([np.zeros((0, len(used))), *(minor.coefficients[:, used] for minor in projection.minors)])
    on_dummies, on_tail = np.split(coefficients, [len(projection.dummies)])
    unused = len(projection.columns) - len(used)
    return SparseMeat(
        table=sample.table,
        effects=projection.effects,
        weight=projection.weight,
        repeats=sample.repeats,
        multiplier=multiplier,
        head=[*columns, *projection.dummies],
        tail=[replace(family, slots=family.slots - unused) for family in projection.tail],
        from_head=np.vstack([np.eye(len(used)), -on_dummies]),
        from_tail=-on_tail,
        is_wide=any(len(category.slots) > WIDE for category in categories),
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class SparseMeat:
    """One observation's scores are `multiplier` · (z − m_g), and the multipliers sum to zero in each level."""

    table: Table
    effects: Effects
    weight: Expr
    repeats: Expr
    multiplier: Expr
    #: z = `head` · `from_head` + `tail` · `from_tail`. The head is the columns and the dummies of the small effects;
    #: the tail is the effects that are too large for dummies.
    head: Sequence[Expr]
    tail: Sequence[Family]
    from_head: Array
    from_tail: Array
    #: Whether dense scores are too wide for every meat. If not, only clusters that need no means gain from this.
    is_wide: bool

    def of_rows(self) -> CountedMeat:
        rows = RowProducts(self.table, self.head, self.multiplier * self._row_multiplier, self.tail)
        (row_count,) = rows.scan([count()])
        return CountedMeat(self._in_z(rows.assemble()) + self._mean_terms(self.multiplier), row_count)

    def of_clusters(self, keys: tuple[Expr, ...]) -> CountedMeat | None:
        """None where the dense scores are the better way, or the only one that fits in memory."""
        major = self.effects.major
        nests_levels = self.effects.is_nested(major, self.table, keys)
        if not self.is_wide and (not nests_levels or set(keys) == set(major.exprs)):
            return None

        clusters = self.table.group(*keys)
        (cluster_count,) = totals(clusters, [count()])
        if nests_levels:  # the means drop out of each cluster's sum
            return CountedMeat(self._of_sums(keys, self._row_multiplier), cluster_count)
        if set(keys) > set(major.exprs):
            cluster_sum = clusters.stage().lookup(sum_of(self._row_multiplier))
            return CountedMeat(self._of_sums(keys, self._row_multiplier) + self._mean_terms(cluster_sum), cluster_count)
        with session(self.table.source) as engine:
            fits = _BYTES_A_CLUSTER_SUM * cluster_count * len(self.head) <= engine.workspace.working_bytes
        if self.tail or not fits:
            return None
        sums = self._crossing_sums(keys) @ self.from_head
        return CountedMeat(sums.T @ sums, cluster_count)

    def inflated(self, factor: Expr, *, beside: Expr) -> SparseMeat:
        """The same with each row's square multiplied by `factor`, which is costly: it is computed once, and staged.

        `of_rows` reads it in every one of its scans. `table` also keeps the column `beside`, from the same scan.
        """
        multiplier = self.multiplier * sqrt(factor)
        keys = [key for effect in self.effects.all for key in effect.exprs]
        inputs = provided(self.table, [*self.head, *keys, self.weight, self.repeats])
        return replace(self, table=self.table.stage(*inputs, multiplier, beside), multiplier=multiplier)

    @property
    def _row_multiplier(self) -> Expr:
        """That of all the observations that a row stands for."""
        return self.repeats * self.multiplier

    def _in_z(self, products: Products) -> Array:
        """From the products of the head and the tail to those of z."""
        meat = self.from_head.T @ products.head @ self.from_head
        if not self.tail:
            return meat
        mixed = self.from_tail.T @ products.side @ self.from_head
        meat += mixed + mixed.T + self.from_tail.T @ (products.tail @ self.from_tail)
        for strip in products.strips:
            block = strip.load()
            for start in range(0, len(meat), _COLUMNS_AT_ONCE):
                columns = slice(start, start + _COLUMNS_AT_ONCE)
                meat[:, columns] += self.from_tail.T @ (block.T @ (block @ self.from_tail[:, columns]))
        return meat

    def _of_sums(self, keys: tuple[Expr, ...], value: Expr, weight: Expr = ONE) -> Array:
        """Σ weight · s s′ over the groups on `keys`, where s = Σ value · z."""
        sums = [sum_of(value * column) for column in self.head]
        tail = [replace(family, value=value) for family in self.tail]
        products = group_products if set(keys) == set(self.effects.major.exprs) else cluster_products
        return self._in_z(products(self.table.group(*keys).stage(), sums, weight, tail))

    def _mean_terms(self, cluster_sum: Expr) -> Array:
        """−Σ_g (b m′ + m b′) for clusters within levels, as ((cm − b)(cm − b)′ − (cm + b)(cm + b)′)/2c.

        With v each row's multiplier times its cluster's sum of them, b = Σ v·z − m·Σ v/2. Any c > 0 would do; this
        one is of the size of b/m, and is a sum of squares, so that it never cancels to rounding error.
        """
        keys = self.effects.major.exprs
        levels = self.table.group(*keys).stage()
        v = cluster_sum * self._row_multiplier
        c = sum_of(self.multiplier * self._row_multiplier)
        over_twice_c = where(c > 0.0, 0.5 / c, 0.0)

        def square(sign: float) -> Array:
            """Σ_g (cm ± b)(cm ± b)′/2c."""
            on_mean = levels.lookup((c - sign * 0.5 * sum_of(v)) / sum_of(self.weight))
            return self._of_sums(keys, self.weight * on_mean + sign * v, over_twice_c)

        return square(-1.0) - square(1.0)

    def _crossing_sums(self, keys: tuple[Expr, ...]) -> Array:
        """Each cluster's sums of the multiplier times the demeaned head, for clusters that cut across the levels."""
        cluster_keys = collect(self.table.group(*keys), keys)
        slots = len(self.head) + np.arange(cluster_keys.height, dtype=np.int32)
        clusters = Family(keys, cluster_keys, ONE, slots)
        rows = RowProducts(self.table, self.head, self._row_multiplier, [clusters])
        rows.scan()

        levels = self.table.group(*self.effects.major.exprs).stage()
        level_sums = [sum_of(self.weight * column) for column in self.head]
        multipliers = replace(clusters, value=self._row_multiplier)
        of_means = group_products(levels, level_sums, 1.0 / sum_of(self.weight), [multipliers])
        return rows.assemble().side - of_means.side
