"""GMM steps that have no closed form, and are found by Newton's method."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import compress

from polars_econ.covariance.kinds import Vcov
from polars_econ.errors import EconError
from polars_econ.estimators.gmm.moments import Moments, MomentSums
from polars_econ.estimators.gmm.objectives import fixed_weight
from polars_econ.estimators.gmm.steps import Conditions, Step
from polars_econ.estimators.likelihood.maximum import bad_start
from polars_econ.estimators.likelihood.objective import Objective, Optimum, climb, require_rank
from polars_econ.expr.tree import Array
from polars_econ.numerics.optimise import Bounds, NotFinite


@dataclass(frozen=True, eq=False)
class NonlinearStep(Step):
    conditions: NonlinearConditions
    optimum: Optimum

    @cached_property
    def sums(self) -> MomentSums:
        """A scan, which only the last step needs."""
        return self.conditions.sums(self.coef, self.directions)

    @property
    def coef(self) -> Array:
        return self.optimum.coef

    @property
    def directions(self) -> Array:
        return self.optimum.directions

    @property
    def moments(self) -> Array:
        return self.sums.moments

    @property
    def jacobian(self) -> Array:
        return self.sums.jacobian

    @property
    def surplus(self) -> int:
        """Counted from the moments, since the root of a user's weight may have any number of rows."""
        return self.conditions.moments.count - self.directions.shape[1]

    def distance_from(self, coef: Array) -> float:
        change = (self.coef - coef) @ self.optimum.to_terms
        return math.sqrt(abs(change @ self.optimum.point.hessian @ change))


@dataclass(frozen=True, eq=False)
class NonlinearConditions(Conditions[NonlinearStep]):
    moments: Moments
    kind: Vcov
    bounds: Bounds | None = None

    # A search ends less exactly than a closed form, and takes many scans.
    settled = 1e-8
    max_steps = 200

    def minimise(self, root: Array, start: Array) -> NonlinearStep:
        try:
            return self.search(partial(fixed_weight, self.moments, root), root, start)
        except NotFinite:
            raise self._bad_start(start) from None

    def covariance(self, coef: Array) -> Array:
        return self.moments.covariance(self.kind, coef)

    def singular_weight(self, rank: int) -> EconError:
        return EconError(
            f"The covariance of the {self.moments.count} moments is singular or indefinite, so there is no efficient "
            "weight. Some moments repeat others or hold exactly, or there are too few rows, clusters or periods "
            "for so many. Use fewer moments, another vcov=, or a one-step estimator."
        )

    def search(self, objective: Objective, root: Array, start: Array) -> NonlinearStep:
        """Maximise any objective of the moments. The weight's `root` serves to judge what they identify."""

        def information_root(theta: Array, free: Array) -> Array:
            return self.require_rank(root @ self.sums(theta).jacobian[:, free], free)

        optimum = climb(objective, list(self.moments.function.names), start, self.bounds, information_root)
        return NonlinearStep(root, self, optimum)

    def sums(self, theta: Array, directions: Array | None = None) -> MomentSums:
        """At parameters where the moments must be finite."""
        sums = self.moments.sums(theta, directions)
        if sums is None:
            raise self._bad_start(theta)
        return sums

    def require_rank(self, jacobian: Array, free: Array) -> Array:
        """The triangular factor of a weighted Jacobian, which must identify the `free` parameters."""
        function = self.moments.function
        return require_rank(jacobian, list(compress(function.names, free)), function.resolution)

    def _bad_start(self, theta: Array) -> EconError:
        return bad_start(self.moments.sample, self.moments.function, theta, "moment function")
