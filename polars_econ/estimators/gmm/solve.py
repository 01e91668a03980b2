"""From nonlinear moment conditions to an estimate, by each method."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from polars_econ.covariance.kinds import Vcov
from polars_econ.errors import DataError, EconError
from polars_econ.estimators.gmm.moments import Moments
from polars_econ.estimators.gmm.nonlinear import NonlinearConditions, NonlinearStep
from polars_econ.estimators.gmm.objectives import continuously_updated
from polars_econ.estimators.gmm.solution import METHODS, POWERS, TILTED, MomentSolution, weight_kind
from polars_econ.estimators.gmm.tilting import Tilting
from polars_econ.estimators.likelihood.objective import Objective
from polars_econ.expr.tree import Array
from polars_econ.numerics.optimise import Bounds, NotFinite

_SOLVED = 1e-4  # of a moment's standard error
_ROUNDING = 1e-12  # of what the parameters contribute to a moment
_REBALANCED = "The moments are in very different units, so the first step scaled each by its size at the start."


def solve(
    moments: Moments,
    method: str,
    kind: Vcov,
    start: Array,
    *,
    bounds: Bounds | None = None,
    first_root: Array | None = None,
    power: float | None = None,
) -> MomentSolution:
    """A first step, then efficient ones, and for some methods a saddle point from there. `power` is for "gel"."""
    power = POWERS.get(method, power)
    _require_feasible(moments, method, kind, len(start))
    conditions = NonlinearConditions(moments, weight_kind(method, kind), bounds)
    step, notes = _first_step(conditions, method, start, first_root)
    if not step.surplus:  # every method has this estimate
        _require_solved(step)
        return MomentSolution(method, kind, step, multipliers=np.zeros(moments.count), power=power)

    iterations = 0
    if method == "iterated":
        step, iterations = conditions.iterate(step.coef)
    elif method != "onestep":
        step = conditions.efficient_step(step.coef)

    multipliers = None
    if method == "cue":
        step = _saddle_point(partial(continuously_updated, moments, kind), step, method)
    elif power is not None:
        tilting = Tilting(moments, power)
        step = _saddle_point(tilting, step, method)
        inner = tilting.inner_maximum(step.coef)
        multipliers = inner.parameters if inner else None

    conditions.require_rank(step.root @ step.jacobian, step.optimum.free)
    return MomentSolution(method, kind, step, multipliers=multipliers, power=power, iterations=iterations, notes=notes)


def require_sandwich(kind: Vcov) -> None:
    if not (kind.is_plain_sandwich or kind.is_iid):
        raise EconError("Moment estimators take vcov='HC0', 'HC1', 'iid', cluster= with kind='CR1', or pe.HAC(...).")


def _require_feasible(moments: Moments, method: str, kind: Vcov, parameters: int) -> None:
    if moments.count < parameters:
        raise EconError(
            f"{moments.count} moments cannot identify {parameters} parameters. Add moments or instruments=."
        )
    if method == "cue" and kind.is_iid and len(moments.instruments) > 1:
        raise EconError(
            "method='cue' needs a robust weight: use vcov='HC0', cluster= or pe.HAC(...), or iv()'s 'liml'."
        )


def _first_step(
    conditions: NonlinearConditions, method: str, start: Array, root: Array | None
) -> tuple[NonlinearStep, tuple[str, ...]]:
    """The step, and a note if its weight is not the identity that one-step and two-step GMM imply."""
    moments = conditions.moments
    if root is not None:
        return conditions.minimise(root, start), ()
    if method not in ("onestep", "twostep") or moments.count == len(start):  # the weight cannot matter in the end
        return _balanced_step(conditions, start), ()
    identity = np.eye(moments.count)
    if moments.outputs == 1:
        return conditions.minimise(identity, start), ()
    if step := _if_converges(conditions, identity, start):
        return step, ()

    # In very different units, one output hides the others from the search.
    balanced = _balanced_step(conditions, start)
    if method == "twostep":
        return balanced, (_REBALANCED,)
    if step := _if_converges(conditions, identity, balanced.coef):
        return step, ()
    raise EconError(
        "One-step GMM did not converge with equal weights, since the moments are in very different units. "
        "Rescale them, give weight=, or use method='twostep'."
    )


def _if_converges(conditions: NonlinearConditions, root: Array, start: Array) -> NonlinearStep | None:
    try:
        return conditions.minimise(root, start)
    except DataError:
        raise
    except EconError:
        return None


def _balanced_step(conditions: NonlinearConditions, start: Array) -> NonlinearStep:
    """With a weight that puts the outputs on one scale at the start."""
    moments = conditions.moments
    squares = conditions.sums(start).squares.reshape(moments.outputs, -1).mean(axis=1)
    scales = np.sqrt(np.where(squares > 0, squares, 1.0))
    return conditions.minimise(np.diag(np.repeat(1 / scales, len(moments.instruments))), start)


def _saddle_point(objective: Objective, two_step: NonlinearStep, method: str) -> NonlinearStep:
    """The search begins at the two-step estimate. The result has the weight that is efficient where it ends."""
    conditions = two_step.conditions
    try:
        step = conditions.search(objective, two_step.root, two_step.coef)
    except NotFinite:
        cause = "no probabilities on the rows make every moment zero" if method in TILTED else "the weight is singular"
        raise EconError(
            f"{METHODS[method]} has no solution near the two-step estimate: {cause}. The moments may be far from "
            "holding, or too many for the sample. Use fewer, or two-step GMM."
        ) from None
    return replace(step, root=conditions.efficient_root(step.coef))


def _require_solved(step: NonlinearStep) -> None:
    """With no surplus, a minimum at which the moments are not zero is no estimate."""
    rounding = _ROUNDING * np.abs(step.jacobian @ step.optimum.to_terms.T) @ np.abs(step.coef)
    if (np.abs(step.moments) > _SOLVED * np.sqrt(step.sums.squares) + rounding).any():
        raise EconError(
            "The fit did not converge: there are as many moments as parameters, and the search ended where they are "
            "not zero. They may have no solution. Try other starting values, and check the moments."
        )
