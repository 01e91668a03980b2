"""Linear GMM on a dynamic panel's moments, which are independent across entities or clusters of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polars_econ.aggregate.products import gram, group_products
from polars_econ.aggregate.totals import sums, totals
from polars_econ.covariance.meats import require_clusters
from polars_econ.errors import EconError
from polars_econ.estimators.panel.equations import Equations, combine
from polars_econ.estimators.panel.specification import not_nested
from polars_econ.expr.tree import ONE, Array, Expr, any_of, count, count_if, dot, max_of, min_of, sum_of
from polars_econ.formula.columns import Key
from polars_econ.numerics.matrices import independent_columns, left_inverse
from polars_econ.plan.tables import Table

_IN_ENGINE = 24  # past this many sums a cluster, multiplying batches of them beats one expression for each pair
_IDENTIFIED = 1e-9


@dataclass(frozen=True, eq=False)
class Clusters:
    """`table` has one row a cluster. Without `keys` it is the table of entities itself."""

    name: str
    count: int
    table: Table
    keys: tuple[Expr, ...] = ()

    @staticmethod
    def of(key: Key, entity: Key, equations: Equations) -> Clusters:
        if set(key.columns) == set(entity.columns):
            found = Clusters(key.name, equations.entities, equations.table)
        else:
            keys = tuple(map(max_of, key.exprs))
            if totals(equations.table, [count_if(any_of(~min_of(k).eq(max_of(k)) for k in key.exprs))])[0]:
                raise not_nested(key.name, entity)
            table = equations.table.filter(equations.is_used).group(*keys)
            found = Clusters(key.name, int(totals(table, [count()])[0]), table, keys)
        require_clusters(key.name, np.asarray(found.count))
        return found

    def summed(self, value: Expr) -> Expr:
        """An entity's value summed over its cluster, as a column of `table`."""
        return sum_of(value) if self.keys else value

    def shared(self, value: Expr) -> Expr:
        """The same sum, as a column of the entities."""
        return self.table.stage().lookup(sum_of(value)) if self.keys else value

    def gram(self, values: Sequence[Expr]) -> Array:
        columns = list(map(self.summed, values))
        if len(columns) <= _IN_ENGINE:
            return gram(self.table, columns)
        return group_products(self.table, columns, ONE).head

    def cross(self, left: Sequence[Expr], right: Sequence[Expr]) -> Array:
        if len(left) * len(right) > _IN_ENGINE**2 / 2:
            return self.gram([*left, *right])[: len(left), len(left) :]
        products = [self.summed(a) * self.summed(b) for a in left for b in right]
        return sums(self.table, products).reshape(len(left), len(right))


class Step(NamedTuple):
    """The estimate for the weight `root`′·`root`. A dropped term has a zero in `coef` and in `influence`."""

    coef: Array
    #: The estimate's error is `influence` · Σ Z′e.
    influence: Array
    root: Array
    #: `root` · Z′e at the estimate.
    distance: Array

    @property
    def criterion(self) -> float:
        return float(self.distance @ self.distance)


def minimise(products: Array, root: Array, kept: Sequence[int], terms: Sequence[str]) -> Step:
    """`products` is Z′[X y], and `kept` the columns of X to use."""
    regressors = root @ products[:, list(kept)]
    identified = independent_columns(regressors, _IDENTIFIED)
    if len(identified) < len(kept):
        name = next(terms[j] for i, j in enumerate(kept) if i not in identified)
        raise EconError(
            f"The model is not identified: {len(root):,} independent moments do not determine its {len(kept):,} terms, "
            f"such as {name!r}. Add lags in gmm=, or use more periods or entities."
        )
    influence = np.zeros((len(terms), len(products)))
    influence[list(kept)] = left_inverse(regressors) @ root
    coef = influence @ products[:, -1]
    return Step(coef, influence, root, root @ (products @ np.append(-coef, 1.0)))


def windmeijer(equations: Equations, clusters: Clusters, first: Step, second: Step) -> Array:
    """The two-step influence A₂ + D·A₁, where D is the derivative of the estimate in the first step's.

    Its sandwich with the first step's moment covariance is Windmeijer's V₂ + D·V₂ + V₂·D′ + D·V₁·D′.
    """
    multipliers, moments = second.root.T @ second.distance, equations.moments(first.coef)
    slopes = equations.weighted_regressors((e, combine(e.instruments, multipliers)) for e in equations.all)
    change = equations.weighted_products(clusters.shared(dot(moments, multipliers))) + clusters.cross(moments, slopes)
    return second.influence + second.influence @ change @ first.influence
