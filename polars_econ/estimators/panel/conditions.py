"""A dynamic panel's moment conditions, Σ Z′e = 0, and Windmeijer's correction of their two-step estimate."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from polars_econ.errors import EconError
from polars_econ.estimators.gmm.steps import Conditions, LinearStep
from polars_econ.estimators.panel.clusters import Clusters
from polars_econ.estimators.panel.equations import CrossProducts, Equations
from polars_econ.estimators.panel.sparse_rows import combine
from polars_econ.expr.tree import Array, dot
from polars_econ.numerics.matrices import independent_columns, whitener

_IDENTIFIED = 1e-9  # of a term's length, among the weighted moments
_SINGULAR = 1e-11  # of the largest eigenvalue of the moments' covariance, after the first step's whitening


class Unsupported(EconError):
    """A weight or a test that these data cannot support. The summary leaves such a test out."""


@dataclass(frozen=True, eq=False)
class PanelConditions(Conditions[LinearStep]):
    """Of the equations' terms only the `kept` are estimated. The others have a zero in every coefficient vector."""

    equations: Equations
    products: CrossProducts
    kept: tuple[int, ...]
    clusters: Clusters
    #: A root of the first step's weight.
    first_root: Array
    _covariances: dict[bytes, Array] = field(default_factory=dict)

    def minimise(self, root: Array, start: Array | None = None) -> LinearStep:
        step = LinearStep(root, zx=self.products.zx, zy=self.products.zy, kept=self.kept)
        identified = independent_columns(root @ step.jacobian, _IDENTIFIED)
        if unidentified := [self.equations.terms[j] for i, j in enumerate(self.kept) if i not in identified]:
            raise EconError(
                f"The model is not identified: {len(root):,} independent moments do not determine its "
                f"{len(self.kept):,} terms, such as {unidentified[0]!r}. Add lags in gmm=, or use more periods or "
                "entities."
            )
        return step

    def covariance(self, coef: Array) -> Array:
        """Summed once, since the weight, the standard errors and the tests all take it at the first step."""
        key = coef.tobytes()
        if key not in self._covariances:
            self._covariances[key] = self.clusters.gram(self.equations.moments(coef))
        return self._covariances[key]

    def efficient_root(self, coef: Array) -> Array:
        """A generalised inverse will do, since many instruments and few entities are common here."""
        covariance = self.covariance(coef)
        # The rank is judged after the first step's whitening, where only the residuals can lower it.
        values, vectors = np.linalg.eigh(self.first_root @ covariance @ self.first_root.T)
        rank = int((values > _SINGULAR * values.max()).sum())
        if rank == len(values):
            return (vectors / np.sqrt(values)).T @ self.first_root
        root = _pseudo_inverse_root(covariance, rank)
        if len(root) < len(self.kept):
            raise self.singular_weight(len(root))
        return root

    def singular_weight(self, rank: int) -> EconError:
        return Unsupported(f"Too few entities or clusters to weigh the moments of {len(self.kept)} terms. Use steps=1.")

    def efficient_step(self, coef: Array) -> LinearStep:
        root = self.efficient_root(coef)
        try:
            return self.minimise(root)
        except EconError as error:
            raise Unsupported(f"The two-step weight is too singular to use. {error}") from None

    def windmeijer_bread(self, first: LinearStep, second: LinearStep) -> Array:
        """A₂ + D·A₁, for the steps' breads A and the derivative D of the second estimate in the first.

        Its sandwich with the first step's moment covariance is Windmeijer's V₂ + D·V₂ + V₂·D′ + D·V₁·D′.
        """
        equations = self.equations
        multipliers = second.multipliers
        moments = equations.moments(first.coef)
        # S = Σ g·g′, so −∂(Sλ)/∂β has a term for each of its two factors.
        from_left = equations.weighted_products(self.clusters.shared(dot(moments, multipliers)))
        index_slopes = equations.weighted_regressors(
            (equation, combine(equation.instruments, multipliers)) for equation in equations.all
        )
        from_right = self.clusters.cross(moments, index_slopes)
        return second.bread + second.bread @ (from_left + from_right) @ first.bread


def generalised_root(products: Array) -> Array:
    """The root of a generalised inverse, with zeros for the instruments that are zero."""
    used = np.flatnonzero(np.diag(products))
    of_used = whitener(products[np.ix_(used, used)])
    root = np.zeros((len(of_used), len(products)))
    root[:, used] = of_used
    return root


def _pseudo_inverse_root(covariance: Array, rank: int) -> Array:
    """Moore and Penrose's inverse is what other packages use, though it depends on the units."""
    values, vectors = np.linalg.eigh(covariance)
    used = (np.arange(len(values)) >= len(values) - rank) & (values > 0)
    return (vectors[:, used] / np.sqrt(values[used])).T
