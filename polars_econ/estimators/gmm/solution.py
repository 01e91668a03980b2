"""The estimate from nonlinear moment conditions, and its tests of over-identification."""

from __future__ import annotations

from dataclasses import dataclass

from polars_econ.aggregate.totals import sums
from polars_econ.covariance.kinds import HC0, Vcov
from polars_econ.errors import EconError, choice
from polars_econ.estimators.gmm.moments import Moments
from polars_econ.estimators.gmm.nonlinear import NonlinearConditions, NonlinearStep
from polars_econ.estimators.gmm.steps import require_overidentified
from polars_econ.estimators.gmm.tilting import Carrier, carrier
from polars_econ.expr.tree import Array, Expr, dot, where
from polars_econ.numerics.inference import Test, chi2_test

#: Each value of `method=`, and its title.
METHODS = {
    "twostep": "Two-step GMM",
    "onestep": "One-step GMM",
    "iterated": "Iterated GMM",
    "cue": "Continuously updated GMM",
    "el": "Empirical likelihood",
    "et": "Exponential tilting",
    "gel": "Generalised empirical likelihood",
}
TILTED = ("el", "et", "gel")
#: The members of the Cressie–Read family that have names of their own.
POWERS = {"el": -1.0, "et": 0.0}
_NULL = "every moment condition holds"


def weight_kind(method: str, kind: Vcov) -> Vcov:
    """The covariance that a method's weight is efficient under. Tilting takes the rows as independent."""
    return HC0 if method in TILTED else kind


@dataclass(frozen=True, eq=False)
class MomentSolution:
    method: str
    #: The covariance that the fit was asked for.
    kind: Vcov
    step: NonlinearStep
    #: For the tilted methods: λ.
    multipliers: Array | None = None
    #: For the tilted methods: Cressie and Read's γ.
    power: float | None = None
    #: For iterated GMM: the efficient steps taken.
    iterations: int = 0
    notes: tuple[str, ...] = ()

    @property
    def moments(self) -> Moments:
        return self.step.conditions.moments

    @property
    def stats(self) -> dict[str, float]:
        has_j = self.step.surplus and self._is_efficient(self.kind)
        return {
            **({"hansen_j": self.step.objective} if has_j else {}),
            **({"power": self.power} if self.method == "gel" and self.power is not None else {}),
            "n_moments": self.moments.count,
            "iterations": self.iterations or self.step.optimum.evaluations,
        }

    def _is_efficient(self, kind: Vcov) -> bool:
        return self.method != "onestep" and kind.unadjusted() == weight_kind(self.method, self.kind).unadjusted()

    def hansen_j(self, kind: Vcov) -> Test:
        require_overidentified(self.step.surplus, "moments than parameters")
        if self._is_efficient(kind):
            return self.step.hansen_j(_NULL)
        root = NonlinearConditions(self.moments, kind).efficient_root(self.step.coef)
        return self.step.hansen_j(_NULL, efficient_root=root)

    def overidentification(self, form: str, kind: Vcov) -> Test:
        """After tilting, for v = λ′g: LR = 2·Σρ(v), LM = Σv², or J."""
        form = choice("kind", form, ["lr", "lm", "j"])
        if self.method not in TILTED:
            raise EconError("overidentification() is for method='el', 'et' and 'gel'. Use hansen_j() here.")
        if not kind.assumes_independence:
            raise EconError("These tests assume independent rows. hansen_j() allows for clusters and HAC.")
        require_overidentified(self.step.surplus, "moments than parameters")
        name = f"{METHODS[self.method]} {form.upper()} test"
        if form == "j":
            return self.step.hansen_j(_NULL, name=name)
        sample = self.moments.sample
        index = self._index()
        of_row = 2.0 * self._carrier().value if form == "lr" else index * index
        (statistic,) = sums(sample.table, [sample.repeats * of_row])
        return chi2_test(name, statistic, self.step.surplus, _NULL)

    def probability(self) -> Expr:
        """After tilting: each row's implied probability; null outside the sample."""
        sample = self.moments.sample
        mass = sample.repeats * self._carrier().mass
        (total_mass,) = sums(sample.table, [mass])
        return where(sample.keep, mass / total_mass)

    def _carrier(self) -> Carrier:
        assert self.power is not None
        return carrier(self.power, self._index(), self.moments.sample.nobs)

    def _index(self) -> Expr:
        assert self.multipliers is not None
        return dot(self.moments.expand(self.step.coef).values, self.multipliers)
