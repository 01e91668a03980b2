"""Sums by cell, for a wild bootstrap whose weights and covariance may each have clusters of their own.

A cell is the rows that share all of those clusters.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from polars_econ.absorb.effect_leverage import effect_directions, nested_effects
from polars_econ.aggregate.arrays import in_key_order
from polars_econ.aggregate.totals import totals
from polars_econ.covariance.cluster_sums import keyed_cluster_sums
from polars_econ.errors import EconError
from polars_econ.estimators.linear.least_squares import LinearModel
from polars_econ.expr.tree import Array, Expr, count, sum_of
from polars_econ.formula.columns import Key

if TYPE_CHECKING:
    from polars_econ.sample.sample import Sample

_MAX_LEVELS = 500  # of effects that cross the bootstrap's clusters
_MAX_SUMS = 5_000_000


def count_clusters(sample: Sample, keys: Sequence[Expr]) -> int:
    return round(totals(sample.table.group(*keys), [count()])[0])


class CellSums:
    """Σ w·b·u in each cell, for b the `sides` and u the `fitted` directions, then those of the crossing effects.

    Both are orthonormal columns of coordinates in the model's space. Effects nested in `by` need no refitting: a
    weight is constant in their levels, where the residuals sum to zero.
    """

    def __init__(
        self, model: LinearModel, ways: Sequence[Key], by: Key, *, sides: Array, fitted: Array, adjusts_each: bool
    ) -> None:
        sample = model.sample
        cause = "In wild_bootstrap(), effects not nested in the bootstrap's clusters"
        nested = nested_effects(sample, by.exprs)
        crossing = effect_directions(sample, nested, _MAX_LEVELS, cause, "Give another bootstrap_by=.")
        left = [sample.weight * model.space.expr(side) for side in sides.T]
        right = [*map(model.space.expr, fitted.T), *crossing.demeaned]
        keys = list(dict.fromkeys(key for way in (by, *ways) for key in way.exprs))
        cells = count_clusters(sample, keys)
        if cells * len(left) * len(right) > _MAX_SUMS:
            raise EconError(
                f"This bootstrap needs {len(left) * len(right):,} sums in each of {cells:,} cells of clusters, and the "
                f"limit is {_MAX_SUMS:,} in all. Use coarser clusters, or fewer terms and effects."
            )
        aggregates = [sum_of(side * column) for side in left for column in right]
        levels, values = in_key_order(keyed_cluster_sums(sample.table, keys, aggregates))
        of_terms, of_dummies = np.split(values.reshape(cells, len(left), len(right)), [fitted.shape[1]], axis=2)
        #: By cell, side and direction.
        self.sums = np.concatenate([of_terms, of_dummies @ crossing.to_basis], axis=2)
        ranks = {key: column.rank("dense").to_numpy() for key, column in zip(keys, levels, strict=True)}

        def numbered(subset: Sequence[Key]) -> Array:
            combined = np.column_stack([ranks[key] for way in subset for key in way.exprs])
            return np.unique(combined, axis=0, return_inverse=True)[1].ravel()

        #: Each cell's cluster for the weights, numbered in the order of the keys.
        self.cluster = numbered([by])
        self.clusters = int(self.cluster.max()) + 1
        self._terms = []
        for size in range(1, len(ways) + 1):
            for subset in combinations(ways, size):
                members = sparse.csr_array((np.ones(cells), (numbered(subset), np.arange(cells))))
                groups = members.shape[0]
                factor = groups / (groups - 1) if adjusts_each else 1.0
                self._terms.append((factor if size % 2 else -factor, members))

    def meat(self, scores: Array) -> Array:
        """For each draw, by inclusion and exclusion. `scores` is by cell, draw and restriction."""
        cells, draws, size = scores.shape
        meat = np.zeros((draws, size, size))
        for factor, members in self._terms:
            is_cells = members.shape[0] == cells
            summed = scores if is_cells else (members @ scores.reshape(cells, -1)).reshape(-1, draws, size)
            meat += factor * np.einsum("gbi,gbj->bij", summed, summed)
        return meat
