"""CR2 and CR3, for few or uneven clusters, from each cluster's own Gram matrix.

For orthonormal regressors U, A = U_g′U_g has the nonzero eigenvalues of the cluster's block of the hat matrix, and
U_g′·f(I − U_gU_g′)·e_g = f(I − A)·U_g′e_g. So nothing with a row for each observation is ever formed.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.linalg import block_diag

from polars_econ.absorb.effect_leverage import effect_directions, nested_effects
from polars_econ.aggregate.totals import pair_sums, symmetric
from polars_econ.covariance.base import Covariance, Vcov, shown
from polars_econ.covariance.cluster_sums import cluster_sums
from polars_econ.covariance.leverage import FITTED_EXACTLY, require_regression
from polars_econ.covariance.meats import require_clusters
from polars_econ.covariance.satterthwaite import matched_df
from polars_econ.covariance.scores import Regression, Scores
from polars_econ.errors import EconError, warn
from polars_econ.expr.tree import Array, Expr
from polars_econ.formula.columns import Key
from polars_econ.numerics.matrices import square_root, transpose, whitener
from polars_econ.sample.selection import Sample

#: Each cluster has a sum for every pair of columns.
MAX_COLUMNS = 150
_KEPT_VALUES = 2_000_000  # smaller stacks of matrices are kept, so that tests need no further scan
_MAX_JOINT = 4000  # columns times restrictions


class _Clusters:
    """Gram matrices by cluster, in an orthonormal basis: of the effects that cross clusters, and then the space.

    Effects nested in the clusters stay absorbed. They are orthogonal to everything else in each cluster.
    """

    def __init__(self, name: str, sample: Sample, regression: Regression, keys: tuple[Expr, ...]) -> None:
        space, remedy = regression.space, "Use kind='CR1', or cluster on a column that nests the effects."
        if len(space.working.columns) > MAX_COLUMNS:
            raise EconError(
                f"{name} takes at most {MAX_COLUMNS} columns, and this model has {len(space.working.columns):,}. "
                "Absorb the dummies that are nested in the clusters, or use kind='CR1'."
            )
        room, cause = MAX_COLUMNS - len(space.working.columns), f"With {name}, effects not nested in the clusters"
        crossing = effect_directions(sample, nested_effects(sample, keys), room, cause, remedy)
        extra, own = crossing.to_basis.shape[1], regression.directions()
        self._table, self._keys = sample.table, keys
        self._sums = pair_sums([*crossing.demeaned, *space.working.demeaned()], sample.weight)
        self._to_basis = block_diag(crossing.to_basis, space.to_working)
        self._kept: list[Array] | None = None
        self.residual = np.concatenate([np.zeros(extra), regression.residual])
        #: A basis for the fitted values, the coefficients that its directions stand for, and their regressors.
        self.fitted = block_diag(np.eye(extra), own)
        self.to_terms = np.hstack([np.zeros((len(regression.influence), extra)), regression.influence @ own])
        self.regressors = block_diag(np.eye(extra), regression.regressors @ regression.influence @ own)
        self.instruments = extra + regression.instruments

    def grams(self) -> Iterator[Array]:
        if self._kept is not None:
            yield from self._kept
            return
        kept: list[Array] = []
        values = 0
        for sums in cluster_sums(self._table, self._keys, self._sums):
            grams = self._to_basis.T @ symmetric(sums, len(self._to_basis)) @ self._to_basis
            values += grams.size
            kept = [*kept, grams] if values <= _KEPT_VALUES else []
            yield grams
        self._kept = kept or None

    def leverage(self, grams: Array) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors of each A. An eigenvalue that is one but for rounding becomes one."""
        values, vectors = np.linalg.eigh(self.fitted.T @ grams @ self.fitted)
        return np.where(values < 1 - FITTED_EXACTLY, np.maximum(values, 0), 1.0), vectors

    def left_out(self, grams: Array) -> Array:
        """2SLS without each cluster in turn, both stages, less the estimate."""
        rest, size = np.eye(grams.shape[-1]) - grams, self.instruments
        moments = rest[:, :size] @ self.regressors
        weighted = transpose(moments) @ _inverse(rest[:, :size, :size])
        return (_inverse(weighted @ moments) @ weighted @ (rest[:, :size] @ self.residual)[..., None])[..., 0]


def _inverse(matrices: Array) -> Array:
    """Pseudo-inverses of matrices that would be I with no cluster left out."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors / np.where(values > FITTED_EXACTLY, values, np.inf)[..., None, :]) @ transpose(vectors)


def _projector_sum(vectors: Array, weights: Array) -> Array:
    """Σ vectors · diag(weights) · vectors′ over the clusters."""
    return np.tensordot(vectors * weights[:, None, :], vectors, ([0, 2], [0, 2]))


def bias_reduced(kind: Vcov, name: str, key: Key, scores: Scores) -> Covariance:
    regression = require_regression(name, scores)
    refits = name == "CR3" and regression.is_instrumented
    if refits and not regression.instruments:
        raise EconError("CR3 is for least squares and 2SLS. Use kind='CR1' here.")
    clusters = _Clusters(name, scores.sample, regression, key.exprs)
    size, count = clusters.fitted.shape[1], 0
    meat, lost = np.zeros((size, size)), np.zeros((size, size))
    for grams in clusters.grams():
        values, vectors = clusters.leverage(grams)
        if refits:
            adjusted = clusters.left_out(grams)
        else:
            rotated = ((grams @ clusters.residual @ clusters.fitted)[:, None] @ vectors)[:, 0]
            scale = np.where(values < 1, 1 - values, np.inf) ** (-0.5 if name == "CR2" else -1.0)
            adjusted = (vectors @ (rotated * scale)[..., None])[..., 0]
        meat += adjusted.T @ adjusted
        lost += _projector_sum(vectors, values == 1)
        count += len(grams)
    require_clusters(key.name, np.asarray(count))
    to_terms = clusters.to_terms
    if resting := int((np.sum(to_terms @ lost * to_terms, axis=1) > 1e-6 * np.square(to_terms).sum(axis=1)).sum()):
        warn(
            f"{resting} of the terms cannot be estimated without some one cluster of {key.name!r}, as when a dummy "
            f"picks out a cluster or only one is treated. Their {name} errors are too small; the others' stand."
        )
    root, df = to_terms @ square_root(meat), scores.degrees(count - 1)
    description = f"clustered ({name}) by {key.name} ({count:,})"
    if name == "CR3":
        factor = (count - 1) / count
        return Covariance(kind, root * factor**0.5, df, f"{description}, (G−1)/G = {shown(factor)}", count - 1)
    description += ", Bell–McCaffrey"
    if not scores.uses_t:
        return Covariance(kind, root, df, description, count - 1)
    degrees = _Degrees(clusters, np.eye(size) - lost)
    term_df = degrees.each(np.eye(len(to_terms)))
    description += "; t with Satterthwaite df"
    if np.isfinite(term_df).any():
        description += " of " + " to ".join(dict.fromkeys(f"{f(term_df):,.1f}" for f in (np.nanmin, np.nanmax)))
    return Covariance(kind, root, df, description, count - 1, degrees.each, degrees.joint, term_df)


class _Degrees:
    """CR2's degrees of freedom. `expected` is the mean of its meat when the errors are independent."""

    def __init__(self, clusters: _Clusters, expected: Array) -> None:
        self._clusters, self._expected = clusters, expected

    def _matched(self, contrasts: Array) -> Array:
        return matched_df(contrasts, map(self._clusters.leverage, self._clusters.grams()))

    def each(self, matrix: Array) -> Array:
        contrasts = matrix @ self._clusters.to_terms
        if not contrasts.size:
            return np.full(len(matrix), np.nan)
        means = np.sum(contrasts @ self._expected * contrasts, axis=1)
        usable = means > FITTED_EXACTLY * np.square(contrasts).sum(axis=1)
        return self._matched((contrasts / np.sqrt(np.where(usable, means, np.inf))[:, None])[..., None])

    def joint(self, matrix: Array, statistic: float) -> tuple[float, float]:
        """F = (η − q + 1)/(η·q) · W, with q and η − q + 1 degrees of freedom."""
        contrasts, count = matrix @ self._clusters.to_terms, len(matrix)
        if contrasts.size > _MAX_JOINT:
            raise EconError(f"{count} restrictions on so many columns are too many to test under CR2. Test fewer.")
        scale = whitener(contrasts @ self._expected @ contrasts.T)
        eta = float(self._matched((scale @ contrasts).T[None])[0]) if len(scale) == count else np.nan
        if not eta > count - 1:
            raise EconError(
                f"{count} restrictions cannot be tested jointly under CR2: the clusters that inform them are too few "
                "to leave any degrees of freedom. Test fewer."
            )
        return statistic * (eta - count + 1) / (eta * count), eta - count + 1
