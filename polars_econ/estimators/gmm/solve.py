"""From moment conditions to estimates, by each method."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from polars_econ.aggregate.totals import sums
from polars_econ.covariance.kinds import HC0, Vcov
from polars_econ.errors import DataError, EconError, choice
from polars_econ.estimators.gmm.moments import Moments, Summary
from polars_econ.estimators.gmm.objectives import Tilting, carrier, continuously_updated, fixed_weight
from polars_econ.estimators.likelihood.objective import Objective, Optimum, bad_start, climb, require_rank
from polars_econ.expr.tree import Array, Expr, dot, where
from polars_econ.numerics.inference import Test, chi2_test
from polars_econ.numerics.matrices import left_inverse, residual_of
from polars_econ.numerics.optimise import Bounds, NotFinite

METHODS = {
    "twostep": "Two-step GMM",
    "onestep": "One-step GMM",
    "iterated": "Iterated GMM",
    "cue": "Continuously updated GMM",
    "el": "Empirical likelihood",
    "et": "Exponential tilting",
}
TILTED = ("el", "et")
_MAX_ROUNDS = 200
_SETTLED = 1e-8  # of a standard error
_SOLVED = 1e-4  # of a moment's standard error
_NULL = "every moment condition holds"
_REBALANCED = "The moments are in very different units, so the first step scaled each by its size at the start."


@dataclass(frozen=True, eq=False)
class Solved:
    """`root`′`root` is the weight of the last step, and `kind` the covariance it was made from."""

    moments: Moments
    method: str
    kind: Vcov
    optimum: Optimum
    root: Array
    at: Summary
    multipliers: Array | None = None
    rounds: int = 0
    notes: tuple[str, ...] = ()

    @property
    def influence(self) -> Array:
        """The estimate's error is about this times the summed moments."""
        return -self.optimum.directions @ left_inverse(self.root @ self.at.slopes) @ self.root

    @property
    def surplus(self) -> int:
        return self.moments.count - int(self.optimum.free.sum())

    @property
    def objective(self) -> float:
        return float(np.square(self.root @ self.at.moments).sum())

    @property
    def stats(self) -> dict[str, float]:
        is_efficient = self.method != "onestep" and (
            self.method not in TILTED or (self.kind.is_plain_sandwich and self.kind.assumes_independence)
        )
        found = {"hansen_j": self.objective} if self.surplus and is_efficient else {}
        return {**found, "n_moments": self.moments.count, "iterations": self.rounds or self.optimum.evaluations}

    def _df(self) -> int:
        if not self.surplus:
            raise EconError(
                "The model is exactly identified, so there is no over-identifying restriction to test. That needs more "
                "moments than parameters."
            )
        return self.surplus

    def hansen_j(self, kind: Vcov) -> Test:
        """Where the weight is not efficient under `kind`, the part of the moments that no parameter can move."""
        df, statistic = self._df(), self.objective
        if self.method == "onestep" or kind.unadjusted() != (HC0 if self.method in TILTED else self.kind.unadjusted()):
            root = self.moments.efficient_root(kind, self.optimum.coef)
            statistic = np.square(residual_of(root @ self.at.moments, root @ self.at.slopes)).sum()
        return chi2_test("Hansen's J test", statistic, df, _NULL)

    def _index(self) -> Expr:
        assert self.multipliers is not None
        return dot(self.moments.expand(self.optimum.coef).values, self.multipliers)

    def overidentification(self, form: str, kind: Vcov) -> Test:
        form, sample = choice("kind", form, ["lr", "lm", "j"]), self.moments.sample
        if self.method not in TILTED:
            raise EconError("overidentification() is for method='el' and method='et'. Use hansen_j() here.")
        if not kind.assumes_independence:
            raise EconError("These tests assume independent rows. hansen_j() allows for clusters and HAC.")
        df, index = self._df(), self._index()
        row = {"lr": 2.0 * carrier(self.method, index, sample.nobs).value, "lm": index * index}.get(form)
        statistic = self.objective if row is None else sums(sample.table, [sample.repeats * row])[0]
        return chi2_test(f"{METHODS[self.method]} {form.upper()} test", statistic, df, _NULL)

    def probability(self) -> Expr:
        """Each row's implied probability; null outside the sample."""
        sample = self.moments.sample
        mass = sample.repeats * carrier(self.method, self._index(), sample.nobs).mass
        return where(sample.keep, mass / sums(sample.table, [mass])[0])


def require_sandwich(kind: Vcov) -> None:
    if kind.is_outer_product or kind.corrects_leverage:
        raise EconError("Moment estimators take vcov='HC0', 'HC1', 'iid', cluster= with kind='CR1', or pe.HAC(...).")


def _summary(moments: Moments, theta: Array, directions: Array | None) -> Summary:
    if (found := moments.summary(theta, directions)) is None:
        raise bad_start(moments.sample, moments.function, theta, "moment function")
    return found


def _step(moments: Moments, objective: Objective, root: Array, start: Array, bounds: Bounds | None) -> Optimum:
    names = np.array(moments.function.names)

    def sensitivities(theta: Array, free: Array) -> Array:
        slopes = _summary(moments, theta, None).slopes[:, free]
        return require_rank(root @ slopes, names[free].tolist(), moments.function.resolution)

    return climb(objective, names.tolist(), start, bounds, sensitivities)


def _minimise(moments: Moments, root: Array, start: Array, bounds: Bounds | None) -> Optimum:
    try:
        return _step(moments, partial(fixed_weight, moments, root), root, start, bounds)
    except NotFinite:
        raise bad_start(moments.sample, moments.function, start, "moment function") from None


def _balanced_root(moments: Moments, start: Array) -> Array:
    """A weight that puts the outputs on one scale."""
    squares = _summary(moments, start, None).squares.reshape(moments.outputs, -1).mean(axis=1)
    return np.diag(np.repeat(1 / np.sqrt(np.where(squares > 0, squares, 1.0)), len(moments.instruments)))


def _first_step(moments: Moments, method: str, start: Array, bounds: Bounds | None) -> tuple[Array, Optimum, str]:
    """Its weight's root, its estimate, and a note if the weight is not the one that the method implies."""
    if method not in ("onestep", "twostep") or moments.count == len(start):  # the weight cannot matter in the end
        root = _balanced_root(moments, start)
        return root, _minimise(moments, root, start, bounds), ""
    identity = np.eye(moments.count)
    try:
        return identity, _minimise(moments, identity, start, bounds), ""
    except EconError as error:
        if isinstance(error, DataError) or moments.outputs == 1:
            raise
    # In very different units, one moment hides the others from the search.
    root = _balanced_root(moments, start)
    balanced = _minimise(moments, root, start, bounds)
    if method == "twostep":
        return root, balanced, _REBALANCED
    try:
        return identity, _minimise(moments, identity, balanced.coef, bounds), ""
    except EconError as error:
        if isinstance(error, DataError):
            raise
        raise EconError(
            "One-step GMM did not converge with equal weights, since the moments are in very different units. "
            "Rescale them, give weight=, or use method='twostep'."
        ) from None


def solve(moments: Moments, method: str, kind: Vcov, start: Array, bounds: Bounds | None = None,
          first: Array | None = None) -> Solved:  # fmt: skip
    """`first` is a root of the first step's weight."""
    if moments.count < len(start):
        raise EconError(
            f"{moments.count} moments cannot identify {len(start)} parameters. Add moments or instruments=."
        )
    if method == "cue" and kind.is_iid and len(moments.instruments) > 1:
        raise EconError(
            "method='cue' needs a robust weight: use vcov='HC0', cluster= or pe.HAC(...), or iv()'s 'liml'."
        )
    if first is None:
        root, optimum, note = _first_step(moments, method, start, bounds)
    else:
        root, optimum, note = first, _minimise(moments, first, start, bounds), ""
    multipliers, rounds = None, 0
    if moments.count == optimum.free.sum():
        at = _summary(moments, optimum.coef, optimum.directions)
        _require_solved(moments, at, optimum)
        return Solved(moments, method, kind, optimum, root, at, np.zeros(moments.count))
    weight_kind = HC0 if method in TILTED else kind
    while method != "onestep":
        before, root = optimum.coef, moments.efficient_root(weight_kind, optimum.coef)
        optimum, rounds = _minimise(moments, root, before, bounds), rounds + 1
        change = (optimum.coef - before) @ optimum.to_terms
        if method != "iterated" or abs(change @ optimum.point.hessian @ change) <= _SETTLED**2:
            break
        if rounds == _MAX_ROUNDS:
            raise EconError(
                f"Iterated GMM did not settle in {_MAX_ROUNDS} rounds, a sign of weak or invalid moments. "
                "Use method='twostep'."
            )
    if method in ("cue", *TILTED):
        optimum, multipliers = _saddle_point(moments, method, kind, root, optimum.coef, bounds)
        root = moments.efficient_root(weight_kind, optimum.coef)
    at = _summary(moments, optimum.coef, optimum.directions)
    require_rank(root @ at.slopes, np.array(optimum.names)[optimum.free].tolist(), moments.function.resolution)
    return Solved(
        moments, method, kind, optimum, root, at, multipliers, rounds * (method == "iterated"), (note,) if note else ()
    )


def _saddle_point(moments: Moments, method: str, kind: Vcov, root: Array, start: Array,
                  bounds: Bounds | None) -> tuple[Optimum, Array | None]:  # fmt: skip
    tilting = Tilting(moments, method)
    objective: Objective = tilting if method in TILTED else partial(continuously_updated, moments, kind)
    try:
        optimum = _step(moments, objective, root, start, bounds)
        found = tilting.multipliers(optimum.coef) if method in TILTED else None
    except NotFinite:
        cause = "no probabilities on the rows make every moment zero" if method in TILTED else "the weight is singular"
        raise EconError(
            f"{METHODS[method]} has no solution near the two-step estimate: {cause}. The moments may be far from "
            "holding, or too many for the sample. Use fewer, or two-step GMM."
        ) from None
    return optimum, found[0] if found else None


def _require_solved(moments: Moments, at: Summary, optimum: Optimum) -> None:
    rounding = 1e-12 * np.abs(at.slopes @ optimum.to_terms.T) @ np.abs(optimum.coef)
    if (np.abs(at.moments) > _SOLVED * np.sqrt(at.squares) + rounding).any():
        raise EconError(
            "The fit did not converge: there are as many moments as parameters, and the search ended where they are "
            "not zero. They may have no solution. Try other starting values, and check the moments."
        )
