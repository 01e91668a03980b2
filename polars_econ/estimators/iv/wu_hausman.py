"""Wu and Hausman's test of exogeneity, in its control-function form."""

from __future__ import annotations

import numpy as np

from polars_econ.covariance.compute import covariance
from polars_econ.covariance.kinds import Vcov
from polars_econ.errors import EconError
from polars_econ.estimators.iv.reduced_form import ReducedForm
from polars_econ.estimators.linear.auxiliary import regress
from polars_econ.numerics.inference import Test


def wu_hausman(form: ReducedForm, kind: Vcov) -> Test:
    """Add the first stages' residuals to least squares, and test them."""
    space = form.space
    controls = space.coordinates[:, [j for j in form.endogenous if space.independent[j]]]
    controls[: form.moment_count] = 0
    count = controls.shape[1]
    if not count:
        raise EconError("The instruments explain the endogenous terms exactly, so 2SLS is OLS: nothing to test.")
    regressors = np.hstack([space.coordinates[:, [*form.exogenous, *form.endogenous]], controls])
    model = regress(form.design, space, form.outcome, regressors)
    errors = covariance(kind, model.scores_of_last(count))
    return model.test_last(count, errors, "Wu–Hausman test", f"{', '.join(form.names)} can be treated as exogenous")
