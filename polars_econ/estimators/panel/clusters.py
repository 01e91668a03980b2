"""The independent units of a dynamic panel: its entities, or clusters that nest them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from polars_econ.aggregate.products import gram, group_products
from polars_econ.aggregate.totals import cross, totals
from polars_econ.covariance.meats import require_clusters
from polars_econ.estimators.panel.equations import Equations
from polars_econ.estimators.panel.specification import not_nested
from polars_econ.expr.tree import ONE, Array, Expr, any_of, count, count_if, max_of, min_of, sum_of
from polars_econ.formula.columns import Key
from polars_econ.plan.tables import Table

_IN_ENGINE = 24  # past this many sums a cluster, multiplying batches of them beats one expression for each pair


@dataclass(frozen=True, eq=False)
class Clusters:
    """`table` has one row a cluster. Without `keys` it is the table of entities itself, which needs no grouping."""

    name: str
    count: int
    table: Table
    keys: tuple[Expr, ...] = ()

    @staticmethod
    def of(key: Key, entity: Key, equations: Equations) -> Clusters:
        if set(key.columns) == set(entity.columns):
            clusters = Clusters(key.name, equations.counts.entities, equations.table)
        else:
            changes_within_entity = any_of(~min_of(expr).eq(max_of(expr)) for expr in key.exprs)
            (split_entities,) = totals(equations.table, [count_if(changes_within_entity)])
            if split_entities:
                raise not_nested(key.name, entity)
            keys = tuple(map(max_of, key.exprs))
            table = equations.table.filter(equations.is_used).group(*keys)
            (cluster_count,) = totals(table, [count()])
            clusters = Clusters(key.name, int(cluster_count), table, keys)
        require_clusters(key.name, np.asarray(clusters.count))
        return clusters

    def summed(self, value: Expr) -> Expr:
        """An entity's value summed over its cluster, as a column of `table`."""
        return sum_of(value) if self.keys else value

    def shared(self, value: Expr) -> Expr:
        """The same sum, as a column of the entities."""
        return self.table.stage().lookup(sum_of(value)) if self.keys else value

    def gram(self, values: Sequence[Expr]) -> Array:
        """Σ s s′ over the clusters, for s their sums of the entities' values."""
        columns = list(map(self.summed, values))
        if len(columns) <= _IN_ENGINE:
            return gram(self.table, columns)
        return group_products(self.table, columns, ONE).head

    def cross(self, left: Sequence[Expr], right: Sequence[Expr]) -> Array:
        """The block of `gram` between two lists of values."""
        if len(left) * len(right) > _IN_ENGINE**2 / 2:
            return self.gram([*left, *right])[: len(left), len(left) :]
        return cross(self.table, list(map(self.summed, left)), list(map(self.summed, right)))
