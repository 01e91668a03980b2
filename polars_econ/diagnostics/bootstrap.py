"""The wild cluster bootstrap with the null imposed, from one scan for sums by cluster.

A draw's t statistic is (n₀ + δ·n₁)/√(q₀ + 2δ·q₁ + δ²·q₂), where δ is the estimate's distance from the null. So five
numbers a draw give the p-value at every null, and with it the confidence interval.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from polars_econ.algebra.expr import Array, Expr, sum_of
from polars_econ.algebra.inference import Test, check_level
from polars_econ.algebra.matrices import square_root
from polars_econ.covariance.cluster_sums import verify_checks
from polars_econ.covariance.compute import covariance
from polars_econ.covariance.kinds import Cluster
from polars_econ.design.effect_leverage import effect_directions, nested_effects
from polars_econ.diagnostics.residuals import regression, with_residuals
from polars_econ.engines.session import collect
from polars_econ.errors import EconError, choice, whole_number
from polars_econ.estimators.estimate import Estimate
from polars_econ.estimators.linear import LinearModel

_WEIGHTS = {"rademacher": np.array([-1.0, 1.0]), "webb": np.outer([-1, 1], np.sqrt([0.5, 1, 1.5])).ravel()}
_MAX_LEVELS = 500  # of effects that cross clusters
_MAX_SUMS = 20_000_000
_MAX_REPS = 10_000_000
_VALUES_AT_ONCE = 1_000_000
# A draw of equal weights gives back the sample's own |t|, but for rounding. Were it not counted, three clusters
# could give a p-value of zero.
_TIE = 1 - 1e-9
#: Distances from the estimate, in standard errors, at which a null is tried.
_GRID = np.concatenate([np.arange(1, 81) / 10, np.geomspace(8.5, 1e5, 60)])


def wild_bootstrap(estimate: Estimate, contrast: Array, distance: float, null: str, reps: int, weights: str,
                   seed: int | None, level: float) -> Test:  # fmt: skip
    """`distance` is `contrast`·β less its value under the null."""
    support = _WEIGHTS[weights := choice("weights", weights, _WEIGHTS)]
    if (reps := whole_number("reps", reps, 1)) > _MAX_REPS:
        raise EconError(f"reps can be at most {_MAX_REPS:,}; got {reps:,}.")
    rng = np.random.default_rng(None if seed is None else whole_number("seed", seed))
    check_level(level)
    model = with_residuals(estimate, "wild_bootstrap", hint="With instruments, use test.anderson_rubin().")
    kind, direction = estimate.errors.kind, contrast @ model.influence
    if not isinstance(kind, Cluster) or len(kind.columns) > 1:
        raise EconError("wild_bootstrap() resamples one column's clusters. Fit with cluster='g', or use with_vcov().")
    length = float(np.linalg.norm(direction))
    if length <= 1e-12 * np.linalg.norm(np.abs(contrast) @ np.abs(model.influence)):
        raise EconError(f"{null!r} is already fixed by the fit's restrictions, so it cannot be tested.")
    sums = _ClusterSums(model, model.sample.columns.key(kind.columns[0]).exprs, direction / length)
    clusters, error = len(sums.score), length * sums.error
    is_complete = clusters * math.log2(len(support)) < 64 and len(support) ** clusters <= reps
    reps = len(support) ** clusters if is_complete else reps
    draws = _Draws(np.hstack([sums.respond(v) for v in _weights(support, clusters, reps, is_complete, rng)]))
    centre = float(contrast @ estimate.coef)
    interval = (centre - error * draws.reach(1, 1 - level), centre + error * draws.reach(-1, 1 - level))
    errors = estimate.errors if kind.kind == "CR1" else covariance(Cluster(*kind.columns), model.scores())
    statistic = distance / float(np.linalg.norm(contrast @ errors.root))
    name = f"Wild cluster bootstrap ({'all ' * is_complete}{reps:,} {weights.title()} draws, {clusters:,} clusters)"
    details = {"level": level, "reps": reps, "weights": weights, "enumerated": is_complete, "clusters": clusters}
    return Test(name, statistic, None, draws.p_value(distance / error), null, "t", [interval], details)


class _ClusterSums:
    """By cluster: Σ w·e·u and Σ w·a·u, for u the orthonormal regressors and a the direction that is tested.

    Effects that cross clusters count among u, as each draw has its own. Nested ones drop out of every such sum.
    """

    def __init__(self, model: LinearModel, keys: tuple[Expr, ...], direction: Array) -> None:
        sample, space = model.sample, model.space
        flags, to_basis = _crossing_effects(model, keys)
        own = space.to_working @ regression(model).directions()
        used = np.flatnonzero(own.any(axis=1))
        demeaned = space.working.demeaned()
        columns = [*(demeaned[j] for j in used), *flags]
        sides = (sample.weight * model.error, sample.weight * space.expr(direction))
        checks = sample.table.checks
        wanted = [*(sum_of(side * column) for side in sides for column in columns), *(c.aggregate for c in checks)]
        most = _MAX_SUMS // len(wanted)
        frame = collect(sample.table.group(*keys), [*keys, *wanted], most + 1)
        if frame.height > most:
            raise EconError(
                f"wild_bootstrap() takes at most {most:,} clusters for a model this wide. With so many, the usual "
                "clustered errors are accurate: use wald()."
            )
        # In the order of the keys, so that a seed gives the same draws on every engine.
        values = frame.sort(frame.columns[: len(keys)])[:, len(keys) :].to_numpy().astype(float)
        verify_checks(checks, values[:, 2 * len(columns) :].sum(axis=0))
        raw = values[:, : 2 * len(columns)].reshape(len(values), 2, len(columns))
        both = np.concatenate([raw[..., : len(used)] @ own[used], raw[..., len(used) :] @ to_basis], axis=2)
        self._residual, self._tested = both[:, 0], both[:, 1]
        along = regression(model).directions().T @ direction
        self.score, self._share = self._residual[:, : len(along)] @ along, self._tested[:, : len(along)] @ along
        #: The clustered standard error of a′y, with no factor.
        self.error = float(np.linalg.norm(self.score))
        if self.error < 1e-10 * math.sqrt(model.variance):
            raise EconError("This contrast has no clustered variance: it rests on single clusters. Test another.")

    def respond(self, weights: Array) -> Array:
        """n₀, n₁, q₀, q₁ and q₂ for each row of weights, with δ in standard errors."""
        score, share = self.score / self.error, self._share
        fixed = weights * score - (weights @ self._residual) @ (self._tested.T / self.error)
        moving = weights * share - (weights @ self._tested) @ self._tested.T
        squares = [np.einsum("ij,ij->i", a, b) for a, b in ((fixed, fixed), (fixed, moving), (moving, moving))]
        return np.array([weights @ score, weights @ share, *squares])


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


def _weights(support: Array, clusters: int, reps: int, is_complete: bool, rng: np.random.Generator) -> Iterator[Array]:
    step = max(_VALUES_AT_ONCE // clusters, 1)
    for start in range(0, reps, step):
        draws = np.arange(start, min(start + step, reps))
        if is_complete:
            yield support[draws[:, None] // len(support) ** np.arange(clusters) % len(support)]
        else:
            yield support[rng.integers(0, len(support), (len(draws), clusters))]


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
