"""The fits whose residuals can be tested."""

from __future__ import annotations

from polars_econ.covariance.scores import Regression
from polars_econ.errors import EconError
from polars_econ.estimators.estimate import Estimate
from polars_econ.estimators.linear.least_squares import LinearModel
from polars_econ.expr.tree import Expr, sqrt


def linear_model(estimate: Estimate, test: str, *, instruments: bool = False, hint: str = "") -> LinearModel:
    model = estimate.model
    if not isinstance(model, LinearModel) or (model.is_instrumented and not instruments):
        scope = "least squares and instrumental variables" if instruments else "least squares without instruments"
        raise EconError(f"{test}() is for {scope}, and this fit is {estimate.method}. {hint}".strip())
    return model


def with_residuals(estimate: Estimate, test: str, *, instruments: bool = False, hint: str = "") -> LinearModel:
    model = linear_model(estimate, test, instruments=instruments, hint=hint)
    if not model.ssr:
        raise EconError(f"The fit is exact, so {test}() has no residuals to work on.")
    return model


def regression(model: LinearModel) -> Regression:
    return Regression(model.space, model.residual, model.regressors, model.influence, model.is_instrumented)


def pearson(model: LinearModel) -> Expr:
    """√w·e, which has the same variance on every row if the weights are right. Its mean square is one."""
    return sqrt(model.sample.precision) * model.error * (model.sample.nobs / model.ssr) ** 0.5
