"""CR2 and CR3, for few or uneven clusters, from each cluster's own Gram matrix.

For orthonormal regressors U, A = U_g′U_g has the nonzero eigenvalues of the cluster's block of the hat matrix, and
U_g′·f(I − U_gU_g′)·e_g = f(I − A)·U_g′e_g. So nothing with a row for each observation is ever formed.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from polars_econ.absorb.effect_leverage import Directions, effect_directions, nested_effects
from polars_econ.aggregate.totals import pair_sums, symmetric
from polars_econ.covariance.base import Covariance, Vcov, shown
from polars_econ.covariance.cluster_sums import cluster_sums
from polars_econ.covariance.leverage import FITTED_EXACTLY, require_regression
from polars_econ.covariance.meats import require_clusters
from polars_econ.covariance.sandwich import scaled
from polars_econ.covariance.satterthwaite import Spectra, matched_df
from polars_econ.covariance.scores import Regression, Scores
from polars_econ.errors import EconError, warn
from polars_econ.expr.tree import Array, Expr
from polars_econ.formula.columns import Key
from polars_econ.numerics.matrices import square_root, transpose, whitener
from polars_econ.sample.sample import Sample

#: Each cluster has a sum for every pair of columns.
MAX_COLUMNS = 150
_KEPT_VALUES = 2_000_000  # smaller stacks of matrices are kept, so that tests need no further scan
_MAX_JOINT = 4000  # columns times restrictions
#: A term rests on one cluster if more than this share of its iid variance lies where a cluster is fitted exactly.
_RESTING_SHARE = 1e-6


def bias_reduced(kind: Vcov, name: str, key: Key, scores: Scores) -> Covariance:
    """`name` is "CR2" or "CR3"."""
    regression = require_regression(name, scores)
    if name == "CR3" and regression.is_instrumented and not regression.instruments:
        raise EconError("CR3 is for least squares and 2SLS. Use kind='CR1' here.")
    clusters = _Clusters(name, scores.sample, regression, key.exprs)
    meat, exactly_fitted, count = _sum_over_clusters(name, clusters, regression.is_instrumented)
    require_clusters(key.name, np.asarray(count))
    _warn_of_resting_terms(name, key, clusters.to_terms, exactly_fitted)

    errors = Covariance(kind, clusters.to_terms @ square_root(meat), df=scores.degrees(count - 1), max_rank=count - 1)
    heading = f"clustered ({name}) by {key.name} ({count:,})"
    if name == "CR3":
        factor = (count - 1) / count
        return replace(errors, root=scaled(errors.root, factor), description=f"{heading}, (G−1)/G = {shown(factor)}")
    errors = replace(errors, description=f"{heading}, Bell–McCaffrey")
    if not scores.uses_t:
        return errors
    return _Satterthwaite(clusters, expected_meat=np.eye(len(meat)) - exactly_fitted).added_to(errors)


class _Clusters:
    """Gram matrices by cluster, in an orthonormal basis: of the effects that cross clusters, and then the space.

    Effects nested in the clusters stay absorbed. They are orthogonal to everything else in each cluster.
    """

    def __init__(self, name: str, sample: Sample, regression: Regression, keys: tuple[Expr, ...]) -> None:
        space = regression.space
        crossing = _crossing_effects(name, sample, keys, columns=len(space.working.columns))
        self._table = sample.table
        self._keys = keys
        self._sums = pair_sums([*crossing.demeaned, *space.working.demeaned()], sample.weight)
        self._to_basis = block_diag(crossing.to_basis, space.to_working)
        self._kept: list[Array] | None = None

        crossing_rank = crossing.to_basis.shape[1]
        directions = regression.directions()
        coefficients = regression.influence @ directions
        self._residual = np.concatenate([np.zeros(crossing_rank), regression.residual])
        self._instruments = crossing_rank + regression.instruments
        # A basis for the fitted values, and the regressors and the coefficients that its directions stand for.
        self._fitted = block_diag(np.eye(crossing_rank), directions)
        self._regressors = block_diag(np.eye(crossing_rank), regression.regressors @ coefficients)
        self.to_terms = np.hstack([np.zeros((len(coefficients), crossing_rank)), coefficients])

    def grams(self) -> Iterator[Array]:
        """Stacks of the clusters' Gram matrices."""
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

    def leverage(self, grams: Array) -> Spectra:
        """Of each A. An eigenvalue that is one but for rounding becomes one."""
        values, vectors = np.linalg.eigh(self._fitted.T @ grams @ self._fitted)
        return Spectra(np.where(values < 1 - FITTED_EXACTLY, np.maximum(values, 0), 1.0), vectors)

    def adjusted_scores(self, grams: Array, leverage: Spectra, power: float) -> Array:
        """(I − A)^power · U_g′e_g, with nothing along a direction that is fitted exactly."""
        scores = grams @ self._residual @ self._fitted
        rotated = (scores[:, None] @ leverage.vectors)[:, 0]
        scale = np.where(leverage.values < 1, 1 - leverage.values, np.inf) ** power
        return (leverage.vectors @ (rotated * scale)[..., None])[..., 0]

    def left_out(self, grams: Array) -> Array:
        """2SLS without each cluster in turn, both stages, less the estimate."""
        of_the_rest = np.eye(grams.shape[-1]) - grams
        z_all = of_the_rest[:, : self._instruments]
        z_z = z_all[:, :, : self._instruments]
        z_x = z_all @ self._regressors
        z_e = (z_all @ self._residual)[..., None]
        weighted = transpose(z_x) @ _inverse(z_z)
        return (_inverse(weighted @ z_x) @ weighted @ z_e)[..., 0]


def _crossing_effects(name: str, sample: Sample, keys: tuple[Expr, ...], columns: int) -> Directions:
    """The effects that are not nested in the clusters, which join the model's `columns`."""
    if columns > MAX_COLUMNS:
        raise EconError(
            f"{name} takes at most {MAX_COLUMNS} columns, and this model has {columns:,}. "
            "Absorb the dummies that are nested in the clusters, or use kind='CR1'."
        )
    return effect_directions(
        sample,
        staying=nested_effects(sample, keys),
        limit=MAX_COLUMNS - columns,
        cause=f"With {name}, effects not nested in the clusters",
        remedy="Use kind='CR1', or cluster on a column that nests the effects.",
    )


def _inverse(matrices: Array) -> Array:
    """Pseudo-inverses of matrices that would be I with no cluster left out."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors / np.where(values > FITTED_EXACTLY, values, np.inf)[..., None, :]) @ transpose(vectors)


class _Sums(NamedTuple):
    meat: Array
    #: The projection on the directions that some one cluster fits exactly.
    exactly_fitted: Array
    clusters: int


def _sum_over_clusters(name: str, clusters: _Clusters, is_instrumented: bool) -> _Sums:
    size = clusters.to_terms.shape[1]
    meat = np.zeros((size, size))
    exactly_fitted = np.zeros((size, size))
    count = 0
    for grams in clusters.grams():
        leverage = clusters.leverage(grams)
        if name == "CR2":
            adjusted = clusters.adjusted_scores(grams, leverage, power=-0.5)
        elif is_instrumented:
            adjusted = clusters.left_out(grams)
        else:
            adjusted = clusters.adjusted_scores(grams, leverage, power=-1.0)
        meat += adjusted.T @ adjusted
        exact = leverage.vectors * (leverage.values == 1)[:, None, :]
        exactly_fitted += np.tensordot(exact, leverage.vectors, axes=([0, 2], [0, 2]))
        count += len(grams)
    return _Sums(meat, exactly_fitted, count)


def _warn_of_resting_terms(name: str, key: Key, to_terms: Array, exactly_fitted: Array) -> None:
    unseen_variance = np.sum(to_terms @ exactly_fitted * to_terms, axis=1)
    variance = np.square(to_terms).sum(axis=1)
    if resting := np.count_nonzero(unseen_variance > _RESTING_SHARE * variance):
        warn(
            f"{resting} of the terms cannot be estimated without some one cluster of {key.name!r}, as when a dummy "
            f"picks out a cluster or only one is treated. Their {name} errors are too small; the others' stand."
        )


class _Satterthwaite:
    """CR2's degrees of freedom. `expected_meat` is the mean of its meat when the errors are independent."""

    def __init__(self, clusters: _Clusters, expected_meat: Array) -> None:
        self._clusters = clusters
        self._expected_meat = expected_meat

    def added_to(self, errors: Covariance) -> Covariance:
        term_df = self.of_each(np.eye(len(errors.root)))
        description = f"{errors.description}; t with Satterthwaite df"
        if np.isfinite(term_df).any():
            least = f"{np.nanmin(term_df):,.1f}"
            most = f"{np.nanmax(term_df):,.1f}"
            description += f" of {least}" if least == most else f" of {least} to {most}"
        return replace(
            errors, description=description, term_df=term_df, contrast_df=self.of_each, joint_test=self.joint_test
        )

    def of_each(self, matrix: Array) -> Array:
        """For each row of the matrix as a contrast of the terms."""
        contrasts = matrix @ self._clusters.to_terms
        if not contrasts.size:
            return np.full(len(matrix), np.nan)
        means = np.sum(contrasts @ self._expected_meat * contrasts, axis=1)
        has_variance = means > FITTED_EXACTLY * np.square(contrasts).sum(axis=1)
        standardised = contrasts / np.sqrt(np.where(has_variance, means, np.inf))[:, None]
        return self._matched(standardised[..., None])

    def joint_test(self, matrix: Array, statistic: float) -> tuple[float, float]:
        """F = (η − q + 1)/(η·q) · W for q restrictions, and its denominator's η − q + 1 degrees of freedom."""
        contrasts = matrix @ self._clusters.to_terms
        q = len(matrix)
        if contrasts.size > _MAX_JOINT:
            raise EconError(f"{q} restrictions on so many columns are too many to test under CR2. Test fewer.")
        scale = whitener(contrasts @ self._expected_meat @ contrasts.T)
        eta = float(self._matched((scale @ contrasts).T[None])[0]) if len(scale) == q else np.nan
        df = eta - q + 1
        if not df > 0:
            raise EconError(
                f"{q} restrictions cannot be tested jointly under CR2: the clusters that inform them are too few "
                "to leave any degrees of freedom. Test fewer."
            )
        return statistic * df / (eta * q), df

    def _matched(self, contrasts: Array) -> Array:
        return matched_df(contrasts, map(self._clusters.leverage, self._clusters.grams()))
