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
from polars_econ.formula.coding import Column
from polars_econ.numerics.inference import Test


def reset(estimate: Estimate) -> Test:
    model = with_residuals(estimate, "reset")
    if model.restrictions:
        raise EconError("reset() does not take restrictions into account. Run it on the unrestricted fit.")
    design, sample, columns = model.design, model.sample, model.columns
    index = combination([column.expr for column in columns], model.coef)
    weight, linear, size = sample.sums(sample.weight, sample.weight * index, sample.weight * abs(index))
    if design.formula.intercept or sample.effects:
        index -= linear / weight  # the same span, with less cancellation
    index *= weight / size if size else 0.0
    powers = (Column("fitted²", index * index), Column("fitted³", index * index * index))
    wider = replace(design, coding=replace(design.coding, exogenous=(*columns, *powers)))
    space = wider.space()
    added = int(space.independent[len(columns) : -1].sum())
    if not added:
        raise EconError("Powers of the fitted values add nothing to these terms, as with dummies alone: no test.")
    regressors = space.coordinates[:, np.flatnonzero(space.independent[:-1])]
    auxiliary = regress(wider, space, space.coordinates[:, -1], regressors)
    errors = covariance(estimate.errors.kind, auxiliary.scores_of_last(added))
    return auxiliary.test_last(added, errors, "RESET", "powers of the fitted values explain nothing more")
