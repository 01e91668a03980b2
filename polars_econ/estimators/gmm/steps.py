"""The generalised method of moments (Hansen, 1982), for any moment conditions.

A step minimises g′Wg, for g the moments summed over the sample. The efficient weight W is the inverse of their
covariance S at an earlier step. A weight is always held as a root R, with W = R′R, which keeps twice the digits.

`iv()`, `gmm()` and `dynamic_panel()` each subclass `Conditions`, to say how a step is solved and how S is summed.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Generic, TypeVar

import numpy as np

from polars_econ.errors import EconError
from polars_econ.expr.tree import Array
from polars_econ.numerics.inference import Test, chi2_test
from polars_econ.numerics.matrices import left_inverse, residual_of, whitener

_SINGULAR = 1e-12  # of the largest eigenvalue, once the covariance has a unit diagonal


@dataclass(frozen=True, eq=False)
class Step(ABC):
    """The estimate that minimises |`root` · g|²."""

    root: Array

    @property
    @abstractmethod
    def coef(self) -> Array:
        """The estimate."""

    @property
    @abstractmethod
    def directions(self) -> Array:
        """A column for each way in which the estimate is free to move. A parameter held fixed has a zero row."""

    @property
    @abstractmethod
    def moments(self) -> Array:
        """g, at the estimate."""

    @property
    @abstractmethod
    def jacobian(self) -> Array:
        """G, the derivative of g along the directions."""

    @abstractmethod
    def distance_from(self, coef: Array) -> float:
        """How far another estimate is, in standard errors if the weight is efficient."""

    @cached_property
    def bread(self) -> Array:
        """−(G′WG)⁻¹G′W: the estimate's error is about this times the summed moments."""
        return -self.directions @ left_inverse(self.root @ self.jacobian) @ self.root

    @property
    def objective(self) -> float:
        """g′Wg."""
        return float(np.square(self.root @ self.moments).sum())

    @property
    def multipliers(self) -> Array:
        """Wg, the Lagrange multipliers of the moment conditions."""
        return self.root.T @ (self.root @ self.moments)

    @property
    def surplus(self) -> int:
        """The number of over-identifying restrictions: independent moments less free parameters."""
        return len(self.root) - self.directions.shape[1]

    def hansen_j(self, null: str, *, efficient_root: Array | None = None, name: str = "Hansen's J test") -> Test:
        """J = g′S⁻¹g, which is χ² only at an efficient estimate.

        For a step with another weight, give the `efficient_root`. J is then the part of g that no parameter can move.
        """
        if efficient_root is None:
            statistic = self.objective
        else:
            unexplained = residual_of(efficient_root @ self.moments, efficient_root @ self.jacobian)
            statistic = float(np.square(unexplained).sum())
        return chi2_test(name, statistic, self.surplus, null)


@dataclass(frozen=True, eq=False)
class LinearStep(Step):
    """The closed form for g = Z′y − Z′X·β. Only the `kept` columns of X are used; the others' coefficients are zero."""

    zx: Array
    zy: Array
    kept: tuple[int, ...]

    @cached_property
    def coef(self) -> Array:
        return self.bread @ self.zy

    @property
    def directions(self) -> Array:
        return np.eye(self.zx.shape[1])[:, self.kept]

    @property
    def moments(self) -> Array:
        return self.zy - self.zx @ self.coef

    @property
    def jacobian(self) -> Array:
        return -self.zx[:, self.kept]

    def distance_from(self, coef: Array) -> float:
        return float(np.linalg.norm(self.root @ self.zx @ (self.coef - coef)))


StepT = TypeVar("StepT", bound=Step)


class Conditions(ABC, Generic[StepT]):
    """Moment conditions on a sample, with the kind of covariance that their weight is to be efficient under."""

    #: Iteration ends when a step moves the estimate by no more than this many standard errors.
    settled: ClassVar[float] = 1e-9
    max_steps: ClassVar[int] = 500
    #: What users pass as `method=` to stop at two steps.
    two_step_method: ClassVar[str] = "twostep"

    @abstractmethod
    def minimise(self, root: Array, start: Array) -> StepT:
        """The step for this weight. A closed form has no use for the `start`."""

    @abstractmethod
    def covariance(self, coef: Array) -> Array:
        """S, the covariance of the summed moments at these parameters."""

    @abstractmethod
    def singular_weight(self, rank: int) -> EconError:
        """What to tell the user when S has only this rank."""

    def efficient_root(self, coef: Array) -> Array:
        """R with R′R = S⁻¹."""
        covariance = self.covariance(coef)
        root = inverse_root(covariance)
        if len(root) < len(covariance):
            raise self.singular_weight(len(root))
        return root

    def efficient_step(self, coef: Array) -> StepT:
        """The step whose weight is efficient at an earlier estimate."""
        return self.minimise(self.efficient_root(coef), coef)

    def iterate(self, coef: Array) -> tuple[StepT, int]:
        """Take efficient steps until the estimate settles. Gives the last, and how many there were."""
        for count in range(1, self.max_steps + 1):
            step = self.efficient_step(coef)
            if step.distance_from(coef) <= self.settled:
                return step, count
            coef = step.coef
        raise EconError(
            f"Iterated GMM did not settle in {self.max_steps} steps, a sign of weak or invalid instruments or moments. "
            f"Use method={self.two_step_method!r}, which stops at two."
        )


def inverse_root(covariance: Array) -> Array:
    """R with R′R the inverse of a covariance. It has a row for each unit of rank, and none after an overflow."""
    if not np.isfinite(covariance).all():
        return np.zeros((0, len(covariance)))
    return whitener(covariance, _SINGULAR)


def require_overidentified(surplus: int, needs: str) -> None:
    if not surplus:
        raise EconError(
            "The model is exactly identified, so there is no over-identifying restriction to test. "
            f"That needs more {needs}."
        )
