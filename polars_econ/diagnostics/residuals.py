"""The fits whose residuals can be tested, and the forms in which tests take those residuals."""

from __future__ import annotations

from typing import NamedTuple

from polars_econ.absorb.effect_leverage import effect_leverage
from polars_econ.aggregate.families import combination
from polars_econ.covariance.leverage import FITTED_EXACTLY
from polars_econ.covariance.scores import Regression
from polars_econ.errors import EconError
from polars_econ.estimators.estimate import Estimate
from polars_econ.estimators.linear.least_squares import LinearModel
from polars_econ.expr.tree import Array, Expr, sqrt, where


def linear_model(estimate: Estimate, test: str, *, instruments: bool = False, hint: str = "") -> LinearModel:
    """The fit's model, if it is least squares or, for a test that allows `instruments`, instrumental variables."""
    model = estimate.model
    if not isinstance(model, LinearModel) or (model.is_instrumented and not instruments):
        scope = "least squares and instrumental variables" if instruments else "least squares without instruments"
        raise EconError(f"{test}() is for {scope}, and this fit is {estimate.method}. {hint}".strip())
    return model


def with_residuals(estimate: Estimate, test: str, *, instruments: bool = False, hint: str = "") -> LinearModel:
    """`linear_model`, which must not fit exactly."""
    model = linear_model(estimate, test, instruments=instruments, hint=hint)
    if not model.ssr:
        raise EconError(f"The fit is exact, so {test}() has no residuals to work on.")
    return model


def fitted_directions(model: LinearModel) -> Array:
    """An orthonormal basis for the fitted values, as coordinates in the model's space."""
    regression = Regression(model.space, model.residual, model.regressors, model.influence, model.is_instrumented)
    return regression.directions()


def fitted_basis(model: LinearModel) -> list[Expr]:
    """The same basis, as columns."""
    columns = model.space.working.demeaned()
    return [combination(columns, vector) for vector in (model.space.to_working @ fitted_directions(model)).T]


def pearson(model: LinearModel) -> Expr:
    """√w·e, which has the same variance on every row if the weights are right. Its mean square is one."""
    return sqrt(model.sample.precision) * model.error * (model.sample.nobs / model.ssr) ** 0.5


class Standardised(NamedTuple):
    residual: Expr
    #: How many observations a row counts for: none where the effects fit it exactly.
    repeats: Expr


def standardised(model: LinearModel, test: str) -> Standardised:
    """Residuals whose variance under the null does not depend on the size of their absorbed levels."""
    sample = model.sample
    if sample.effects is None:
        return Standardised(pearson(model), sample.repeats)
    leverage = sample.precision * effect_leverage(model.space.working, f"{test}()", "Absorb fewer effects.")
    variance = 1.0 - leverage
    is_free = variance > FITTED_EXACTLY
    return Standardised(
        residual=pearson(model) / sqrt(where(is_free, variance, 1.0)),
        repeats=where(is_free, sample.repeats, 0.0),
    )
