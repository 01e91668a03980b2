"""The sums by cluster from which the wild bootstrap refits a regression, without going back to its rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import starmap
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from polars_econ.absorb.effect_leverage import effect_directions, nested_effects
from polars_econ.aggregate.arrays import DataFrame, in_key_order, key_hashes
from polars_econ.covariance.cluster_sums import keyed_cluster_sums
from polars_econ.diagnostics.bootstrap_draws import Draws
from polars_econ.diagnostics.cluster_weights import enumerated, keyed
from polars_econ.diagnostics.residuals import fitted_directions
from polars_econ.errors import EconError
from polars_econ.estimators.linear.least_squares import LinearModel
from polars_econ.expr.tree import Array, Expr, sum_of
from polars_econ.numerics.matrices import square_root

_MAX_LEVELS = 500  # of effects that cross clusters
_HELD_SUMS = 1_000_000  # more are read in batches, again for each pass
_VALUES_AT_ONCE = 1_000_000
_NO_VARIANCE = 1e-10  # of the iid standard error


class _Batch(NamedTuple):
    """Some clusters, one row each."""

    keys: DataFrame
    #: Σ w·e·u.
    residual: Array
    #: Σ w·a·u.
    tested: Array


class _Weighted(NamedTuple):
    """Some clusters' sums, and their weights in some draws."""

    weights: Array
    residual: Array
    tested: Array


class ClusterSums:
    """By cluster: Σ w·e·u and Σ w·a·u, for u the orthonormal regressors and a the unit `direction` that is tested.

    Effects that cross clusters count among u, as each draw has its own. Nested ones drop out of every such sum.
    """

    def __init__(self, model: LinearModel, keys: tuple[Expr, ...], direction: Array, clusters: int) -> None:
        sample = model.sample
        space = model.space
        dummies, dummies_to_basis = _crossing_effects(model, keys)
        basis = fitted_directions(model)
        terms_to_basis = space.to_working @ basis
        used = np.flatnonzero(terms_to_basis.any(axis=1))
        demeaned = space.working.demeaned()
        columns = [*(demeaned[j] for j in used), *dummies]
        sides = (sample.weight * model.error, sample.weight * space.expr(direction))

        self._table = sample.table
        self._keys = keys
        self._aggregates = [sum_of(side * column) for side in sides for column in columns]
        self._to_basis = block_diag(terms_to_basis[used], dummies_to_basis)
        #: a, as a combination of u.
        self._direction = np.pad(basis.T @ direction, (0, dummies_to_basis.shape[1]))
        self._held = self._read_whole() if clusters * len(self._aggregates) <= _HELD_SUMS else None

        batches = [self._held] if self._held else self._read_batches()
        #: The clustered standard error of a′y, with no factor.
        self.error = math.sqrt(sum(np.square(batch.residual @ self._direction).sum() for batch in batches))
        if self.error < _NO_VARIANCE * math.sqrt(model.variance):
            raise EconError("This contrast has no clustered variance: it rests on single clusters. Test another.")

    def draw(self, support: Array, reps: int, rng: np.random.Generator, *, is_enumerated: bool) -> Draws:
        """A bounded number of draws at a time."""
        parts = []
        if self._held is None:
            seed = int(rng.integers(2**63))
            for draws in _ranges(reps, len(self._direction)):
                parts.append(self._refit(partial(self._weighted_batches, support, draws, seed)))
        else:
            clusters = self._held.keys.height
            for draws in _ranges(reps, clusters):
                if is_enumerated:
                    weights = enumerated(support, draws, clusters)
                else:
                    weights = support[rng.integers(0, len(support), (len(draws), clusters))]
                weighted = [_Weighted(weights, self._held.residual, self._held.tested)]
                parts.append(self._refit(partial(iter, weighted)))
        return Draws(*np.hstack(parts))

    def _refit(self, read: Callable[[], Iterable[_Weighted]]) -> Draws:
        """One pass over the clusters refits each draw, and another sums its squared scores.

        The residuals under a null t standard errors away are e + t·a. So each fit and score has a part that is fixed
        and a part that moves with t.
        """
        fits = sum(weights @ np.hstack([residual / self.error, tested]) for weights, residual, tested in read())
        fixed_fit, moving_fit = np.hsplit(np.asarray(fits), 2)
        q0, q1, q2 = np.zeros((3, len(fixed_fit)))
        for weights, residual, tested in read():
            fixed_scores = weights * (residual @ self._direction / self.error) - fixed_fit @ tested.T
            moving_scores = weights * (tested @ self._direction) - moving_fit @ tested.T
            q0 += _row_products(fixed_scores, fixed_scores)
            q1 += _row_products(fixed_scores, moving_scores)
            q2 += _row_products(moving_scores, moving_scores)
        return Draws(n0=fixed_fit @ self._direction, n1=moving_fit @ self._direction, q0=q0, q1=q1, q2=q2)

    def _weighted_batches(self, support: Array, draws: range, seed: int) -> Iterator[_Weighted]:
        for keys, residual, tested in self._read_batches():
            seeds = key_hashes(keys, seed)
            for part in _ranges(keys.height, len(draws)):
                yield _Weighted(keyed(support, draws, seeds[part]), residual[part], tested[part])

    def _read_batches(self) -> Iterator[_Batch]:
        return starmap(self._in_basis, keyed_cluster_sums(self._table, self._keys, self._aggregates))

    def _read_whole(self) -> _Batch:
        """In the order of the keys, so that a seed gives the same draws on every engine."""
        return self._in_basis(*in_key_order(keyed_cluster_sums(self._table, self._keys, self._aggregates)))

    def _in_basis(self, keys: DataFrame, values: Array) -> _Batch:
        residual, tested = np.hsplit(values, 2)
        return _Batch(keys, residual @ self._to_basis, tested @ self._to_basis)


def _crossing_effects(model: LinearModel, keys: tuple[Expr, ...]) -> tuple[Sequence[Expr], Array]:
    """Dummies for the effects that cross clusters, and what makes them orthonormal once the nested ones are removed."""
    sample = model.sample
    projection = model.space.working
    nested = nested_effects(sample, keys)
    # If the largest effect alone is nested, the fit has already inverted the others' system.
    is_solved = sample.effects and nested == [sample.effects.major] and 0 < len(projection.dummies) <= _MAX_LEVELS
    if is_solved and projection.inverse is not None:
        return projection.dummies, square_root(projection.inverse)
    cause = "In wild_bootstrap(), effects not nested in the clusters"
    crossing = effect_directions(sample, nested, _MAX_LEVELS, cause, "Cluster on a coarser column.")
    return crossing.dummies, crossing.to_basis


def _ranges(count: int, values_each: int) -> Iterator[range]:
    step = max(_VALUES_AT_ONCE // values_each, 1)
    return (range(start, min(start + step, count)) for start in range(0, count, step))


def _row_products(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->i", left, right)
