"""The wild cluster bootstrap with the null imposed, from sums by cluster.

A draw's t statistic is (n₀ + δ·n₁)/√(q₀ + 2δ·q₁ + δ²·q₂), where δ is the estimate's distance from the null. So five
numbers a draw give the p-value at every null, and with it the confidence interval.
"""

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
from polars_econ.covariance.compute import covariance
from polars_econ.covariance.kinds import Cluster
from polars_econ.diagnostics.cluster_weights import SUPPORTS, enumerated, keyed
from polars_econ.diagnostics.residuals import regression, with_residuals
from polars_econ.errors import EconError, choice, whole_number
from polars_econ.estimators.estimate import Estimate
from polars_econ.estimators.linear.least_squares import LinearModel
from polars_econ.expr.tree import Array, Expr, sum_of
from polars_econ.numerics.inference import Test, check_level
from polars_econ.numerics.matrices import square_root

_MAX_LEVELS = 500  # of effects that cross clusters
_HELD_SUMS = 1_000_000  # more are read in batches, again for each pass
_MAX_REPS = 10_000_000
_VALUES_AT_ONCE = 1_000_000
# A draw of equal weights gives back the sample's own |t|, but for rounding. Were it not counted, three clusters
# could give a p-value of zero.
_TIE = 1 - 1e-9
#: Distances from the estimate, in standard errors, at which a null is tried.
_GRID = np.concatenate([np.arange(1, 81) / 10, np.geomspace(8.5, 1e5, 60)])
#: Some clusters' weights in some draws, and their two kinds of sums.
_Weighted = tuple[Array, Array, Array]


def wild_bootstrap(estimate: Estimate, contrast: Array, distance: float, null: str, reps: int, weights: str,
                   seed: int | None, level: float) -> Test:  # fmt: skip
    """`distance` is `contrast`·β less its value under the null."""
    support = SUPPORTS[weights := choice("weights", weights, SUPPORTS)]
    if (reps := whole_number("reps", reps, 1)) > _MAX_REPS:
        raise EconError(f"reps can be at most {_MAX_REPS:,}; got {reps:,}.")
    rng = np.random.default_rng(None if seed is None else whole_number("seed", seed))
    check_level(level)
    model = with_residuals(estimate, "wild_bootstrap", hint="With instruments, use test.anderson_rubin().")
    kind, direction = estimate.errors.kind, contrast @ model.influence
    if len(kind.cluster_columns) != 1:
        raise EconError("wild_bootstrap() resamples one column's clusters. Fit with cluster='g', or use with_vcov().")
    length = float(np.linalg.norm(direction))
    if length <= 1e-12 * np.linalg.norm(np.abs(contrast) @ np.abs(model.influence)):
        raise EconError(f"{null!r} is already fixed by the fit's restrictions, so it cannot be tested.")
    errors = estimate.errors if kind.is_plain_sandwich else covariance(Cluster(*kind.cluster_columns), model.scores())
    clusters = int(errors.max_rank) + 1
    sums = _ClusterSums(model, model.sample.columns.key(kind.cluster_columns[0]).exprs, direction / length, clusters)
    error = length * sums.error
    is_complete = clusters * math.log2(len(support)) < 64 and len(support) ** clusters <= reps
    reps = len(support) ** clusters if is_complete else reps
    draws = _Draws(np.hstack(list(sums.responses(support, reps, is_complete, rng))))
    centre = float(contrast @ estimate.coef)
    interval = (centre - error * draws.reach(1, 1 - level), centre + error * draws.reach(-1, 1 - level))
    statistic = distance / float(np.linalg.norm(contrast @ errors.root))
    name = f"Wild cluster bootstrap ({'all ' * is_complete}{reps:,} {weights.title()} draws, {clusters:,} clusters)"
    details = {"level": level, "reps": reps, "weights": weights, "enumerated": is_complete, "clusters": clusters}
    return Test(name, statistic, None, draws.p_value(distance / error), null, "t", [interval], details)


class _Batch(NamedTuple):
    """Some clusters' keys and sums, one row each."""

    keys: DataFrame
    residual: Array
    tested: Array


class _ClusterSums:
    """By cluster: Σ w·e·u and Σ w·a·u, for u the orthonormal regressors and a the direction that is tested.

    Effects that cross clusters count among u, as each draw has its own. Nested ones drop out of every such sum.
    """

    def __init__(self, model: LinearModel, keys: tuple[Expr, ...], direction: Array, clusters: int) -> None:
        sample, space = model.sample, model.space
        flags, to_basis = _crossing_effects(model, keys)
        own = space.to_working @ regression(model).directions()
        used = np.flatnonzero(own.any(axis=1))
        demeaned = space.working.demeaned()
        columns = [*(demeaned[j] for j in used), *flags]
        sides = (sample.weight * model.error, sample.weight * space.expr(direction))
        self._table, self._keys = sample.table, keys
        self._aggregates = [sum_of(side * column) for side in sides for column in columns]
        self._to_basis = block_diag(own[used], to_basis)
        along = regression(model).directions().T @ direction
        self._along = np.pad(along, (0, self._to_basis.shape[1] - len(along)))
        self._held = self._whole() if clusters * len(self._aggregates) <= _HELD_SUMS else None
        batches = [self._held] if self._held else self._batches()
        #: The clustered standard error of a′y, with no factor.
        self.error = math.sqrt(sum(np.square(batch.residual @ self._along).sum() for batch in batches))
        if self.error < 1e-10 * math.sqrt(model.variance):
            raise EconError("This contrast has no clustered variance: it rests on single clusters. Test another.")

    def _batch(self, keys: DataFrame, values: Array) -> _Batch:
        residual, tested = (side @ self._to_basis for side in np.hsplit(values, 2))
        return _Batch(keys, residual, tested)

    def _batches(self) -> Iterator[_Batch]:
        return starmap(self._batch, keyed_cluster_sums(self._table, self._keys, self._aggregates))

    def _whole(self) -> _Batch:
        """In the order of the keys, so that a seed gives the same draws on every engine."""
        return self._batch(*in_key_order(keyed_cluster_sums(self._table, self._keys, self._aggregates)))

    def responses(self, support: Array, reps: int, is_complete: bool, rng: np.random.Generator) -> Iterator[Array]:
        """`_respond` for a bounded number of draws at a time."""
        if self._held is None:
            seed = int(rng.integers(2**63))
            for draws in _ranges(reps, len(self._along)):
                yield self._respond(partial(self._weighted_batches, support, draws, seed))
            return
        clusters = self._held.keys.height
        for draws in _ranges(reps, clusters):
            if is_complete:
                weights = enumerated(support, draws, clusters)
            else:
                weights = support[rng.integers(0, len(support), (len(draws), clusters))]
            yield self._respond([(weights, self._held.residual, self._held.tested)].copy)

    def _weighted_batches(self, support: Array, draws: range, seed: int) -> Iterator[_Weighted]:
        for keys, residual, tested in self._batches():
            seeds = key_hashes(keys, seed)
            for part in _ranges(keys.height, len(draws)):
                yield keyed(support, draws, seeds[part]), residual[part], tested[part]

    def _respond(self, scan: Callable[[], Iterable[_Weighted]]) -> Array:
        """n₀, n₁, q₀, q₁ and q₂ for each draw, with δ in standard errors. One pass refits, and one sums the scores."""
        refitted = sum(weights @ np.hstack([residual / self.error, tested]) for weights, residual, tested in scan())
        fixed_fit, moving_fit = np.hsplit(np.asarray(refitted), 2)
        squares = np.zeros((3, len(fixed_fit)))
        for weights, residual, tested in scan():
            fixed = weights * (residual @ self._along / self.error) - fixed_fit @ tested.T
            moving = weights * (tested @ self._along) - moving_fit @ tested.T
            squares += [np.einsum("ij,ij->i", a, b) for a, b in ((fixed, fixed), (fixed, moving), (moving, moving))]
        return np.array([fixed_fit @ self._along, moving_fit @ self._along, *squares])


def _crossing_effects(model: LinearModel, keys: tuple[Expr, ...]) -> tuple[Sequence[Expr], Array]:
    """Dummies for the effects that cross clusters, and what makes them orthonormal once the nested ones are removed."""
    sample, fitted = model.sample, model.space.working
    nested = nested_effects(sample, keys)
    is_solved = sample.effects and nested == [sample.effects.major] and 0 < len(fitted.dummies) <= _MAX_LEVELS
    if is_solved and fitted.inverse is not None:
        return fitted.dummies, square_root(fitted.inverse)
    cause, remedy = "In wild_bootstrap(), effects not nested in the clusters", "Cluster on a coarser column."
    found = effect_directions(sample, nested, _MAX_LEVELS, cause, remedy)
    return found.dummies, found.to_basis


def _ranges(count: int, values_each: int) -> Iterator[range]:
    step = max(_VALUES_AT_ONCE // values_each, 1)
    return (range(start, min(start + step, count)) for start in range(0, count, step))


class _Draws:
    def __init__(self, terms: Array) -> None:
        self._terms = terms

    def p_value(self, t: float) -> float:
        """The share of draws with at least as large a |t|, under the null at which the sample's statistic is t."""
        n0, n1, q0, q1, q2 = self._terms
        return float(np.mean((n0 + t * n1) ** 2 >= (_TIE * t) ** 2 * (q0 + t * (2 * q1 + t * q2))))

    def reach(self, sign: int, size: float) -> float:
        """The largest |t| on one side that is not rejected."""
        size += 1e-12  # 1 − level is not exact
        accepted = [i for i, t in enumerate(_GRID) if self.p_value(sign * t) > size]
        if accepted and accepted[-1] == len(_GRID) - 1:
            return math.inf
        low, high = _GRID[accepted[-1] : accepted[-1] + 2] if accepted else (0.0, _GRID[0])
        for _ in range(40):
            middle = (low + high) / 2
            low, high = (middle, high) if self.p_value(sign * middle) > size else (low, middle)
        return float(low)
