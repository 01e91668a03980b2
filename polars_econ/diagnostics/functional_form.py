"""Ramsey's RESET."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from polars_econ.aggregate.families import combination
from polars_econ.covariance.compute import covariance
from polars_econ.diagnostics.residuals import with_residuals
from polars_econ.errors import EconError
from polars_econ.estimators.estimate import Estimate
from polars_econ.estimators.linear.auxiliary import regress
from polars_econ.estimators.linear.least_squares import LinearModel
from polars_econ.expr.tree import Expr
from polars_econ.formula.coding import Column
from polars_econ.numerics.inference import Test


def reset(estimate: Estimate) -> Test:
    """Add the square and the cube of x′β to the terms, and test them under the fit's covariance."""
    model = with_residuals(estimate, "reset")
    if model.restrictions:
        raise EconError("reset() does not take restrictions into account. Run it on the unrestricted fit.")
    index = _scaled_index(model)
    columns = (*model.columns, Column("fitted²", index * index), Column("fitted³", index * index * index))
    design = replace(model.design, coding=replace(model.design.coding, exogenous=columns))
    space = design.space()
    added = int(space.independent[len(model.columns) : -1].sum())
    if not added:
        raise EconError("Powers of the fitted values add nothing to these terms, as with dummies alone: no test.")
    regressors = space.coordinates[:, np.flatnonzero(space.independent[:-1])]
    auxiliary = regress(design, space, space.coordinates[:, -1], regressors)
    errors = covariance(estimate.errors.kind, auxiliary.scores_of_last(added))
    return auxiliary.test_last(added, errors, "RESET", "powers of the fitted values explain nothing more")


def _scaled_index(model: LinearModel) -> Expr:
    """x′β over its mean absolute value, so that its powers cannot overflow."""
    sample = model.sample
    index = combination([column.expr for column in model.columns], model.coef)
    weight, summed, absolute = sample.sums(sample.weight, sample.weight * index, sample.weight * abs(index))
    if model.design.formula.intercept or model.design.formula.absorbs_constant:
        index -= summed / weight  # the same span, with less cancellation
    return index * (weight / absolute if absolute else 0.0)
