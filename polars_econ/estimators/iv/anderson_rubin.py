"""Anderson and Rubin's test of the endogenous terms' coefficients, which holds however weak the instruments are."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from polars_econ.covariance.base import Covariance
from polars_econ.covariance.compute import covariances
from polars_econ.errors import EconError, listing, warn
from polars_econ.estimators.estimate import Estimate
from polars_econ.estimators.iv.reduced_form import ReducedForm
from polars_econ.estimators.linear.auxiliary import Auxiliary
from polars_econ.expr.tree import Array
from polars_econ.formula.term_names import TermIndex
from polars_econ.numerics.inference import Test, check_level
from polars_econ.numerics.matrices import whitener
from polars_econ.numerics.quadratic_sets import accepted_set


def anderson_rubin(form: ReducedForm, estimate: Estimate, value: Any, level: float) -> Test:
    """The F test of the excluded instruments for the outcome y − D·value. For one term, with its confidence set."""
    check_level(level)
    values = _read_values(value, form.names)
    excluded = len(form.instruments)
    under_null = form.on_instruments(form.outcome - form.treatments @ values)
    grid = _grid_around(estimate, form) if len(values) == 1 else None
    models = [under_null, *(grid.models if grid else [])]
    errors, *grid_errors = covariances(estimate.errors.kind, [model.scores_of_last(excluded) for model in models])
    null = ", ".join(f"{name} = {value:g}" for name, value in zip(form.names, values, strict=True))
    test = under_null.test_last(excluded, errors, "Anderson–Rubin test", null)
    if grid is None:
        return test

    tested = under_null.last(excluded)
    variances = np.array([tested @ at_point.matrix @ tested.T for at_point in grid_errors])
    if any(len(whitener(variance)) < excluded for variance in variances):
        warn("The covariance is singular, or was clipped, at some values, so there is no Anderson–Rubin set.")
        return test
    coefs = np.array([tested @ model.coef for model in grid.models])
    in_units = accepted_set(coefs, variances, _critical_wald(test, errors, tested, level))
    intervals = [(grid.centre + grid.unit * low, grid.centre + grid.unit * high) for low, high in in_units]
    return replace(test, confidence_set=intervals, details={"level": level})


class _Grid(NamedTuple):
    """The test's regressions at centre − unit, centre and centre + unit.

    Their covariance is a quadratic in the value, so three points give it everywhere.
    """

    centre: float
    unit: float
    models: list[Auxiliary]


def _grid_around(estimate: Estimate, form: ReducedForm) -> _Grid:
    centre = float(estimate.coef[estimate.terms.index(form.names[0])])
    treatment = form.treatments[:, 0]
    at_centre = form.outcome - centre * treatment
    unexplained = np.linalg.norm(at_centre[form.moment_count :])
    unit = float(unexplained / np.linalg.norm(treatment[len(form.exogenous) :])) or 1.0
    return _Grid(centre, unit, [form.on_instruments(at_centre - step * unit * treatment) for step in (-1, 0, 1)])


def _critical_wald(test: Test, errors: Covariance, tested: Array, level: float) -> float:
    """The Wald statistic at which the F test just rejects."""
    from scipy.special import fdtri

    assert isinstance(test.df, tuple)
    f_per_wald = errors.joint_test(tested, 1.0)[0] if errors.joint_test else 1 / len(tested)
    return float(fdtri(*test.df, level)) / f_per_wald


def _read_values(value: Any, names: Sequence[str]) -> Array:
    """One number for all the terms, a number for each in order, or a number for each by name."""
    if isinstance(value, Mapping):
        by_name = TermIndex(names).rename(value)
        value = [by_name[name] for name in names] if set(by_name) == set(names) else None
    try:
        values = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        values = np.full(1, np.nan)
    if values.shape not in ((), (len(names),)) or not np.isfinite(values).all():
        raise EconError(f"anderson_rubin() needs a finite value for each endogenous term: {listing(names)}.")
    return np.broadcast_to(values, len(names))
