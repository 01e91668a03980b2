"""The meat of HC2 and HC3: each squared score is divided by 1 − h, or its square, for the row's leverage h."""

from __future__ import annotations

import numpy as np

from polars_econ.absorb.effect_leverage import effect_leverage
from polars_econ.absorb.projection import Projection
from polars_econ.absorb.quadratic_form import quadratic_form, wide_categories
from polars_econ.aggregate.families import combination
from polars_econ.aggregate.products import gram_with
from polars_econ.aggregate.totals import totals
from polars_econ.covariance.scores import Regression, Scores
from polars_econ.errors import EconError, warn
from polars_econ.expr.tree import Array, Expr, sum_of, total, where

#: Leverage this near to one is one: the row, or a direction of the cluster, is fitted exactly.
FITTED_EXACTLY = 1e-9
#: The terms' leverages sum to their number. So little of that sum on exactly fitted rows is rounding.
_NEGLIGIBLE_LEVERAGE = 1e-6


def leverage_meat(name: str, scores: Scores, *, squared: bool) -> Array:
    """Σ s s′/(1 − h), or with (1 − h)². `name` is the covariance's, for messages."""
    sample = scores.sample
    from_terms, from_effects = _leverages(name, scores)
    remainder = 1.0 - sample.precision * (from_terms + from_effects)
    inflation = _inflation(remainder, squared=squared)
    on_exact_rows = where(remainder > FITTED_EXACTLY, 0.0, sample.weight * from_terms)

    if scores.wide_meat:
        inflated = scores.wide_meat.inflated(inflation, beside=on_exact_rows)
        meat = inflated.of_rows().meat
        lost = totals(inflated.table, [sum_of(on_exact_rows)])
    else:
        weight = sample.repeats * inflation
        meat, lost = gram_with(sample.table, scores.columns, [sum_of(on_exact_rows)], weight, scores.groups)

    has_fit = scores.residual_df > 0  # a by= group may have too few rows
    if (has_fit & (lost[..., 0] > _NEGLIGIBLE_LEVERAGE)).any():
        warn(
            f"Some rows have leverage 1, as when a dummy picks out one row. They add nothing to {name}, so the errors "
            "of terms that rest on them are too small."
        )
    return meat


def row_inflation(name: str, scores: Scores, *, squared: bool) -> Expr:
    """What `leverage_meat` multiplies each row's s s′ by."""
    return _inflation(1.0 - scores.sample.precision * total(_leverages(name, scores)), squared=squared)


def _inflation(remainder: Expr, *, squared: bool) -> Expr:
    return where(remainder > FITTED_EXACTLY, 1.0 / (remainder * remainder if squared else remainder), 0.0)


def require_regression(name: str, scores: Scores) -> Regression:
    if scores.regression is None:
        raise EconError(
            f"{name} corrects for leverage, which only least squares and 2SLS have. Use vcov='HC1' or cluster= here."
        )
    return scores.regression


def _leverages(name: str, scores: Scores) -> tuple[Expr, Expr]:
    """Each row's leverage from the terms and from the effects, for a unit of weight."""
    if scores.least_squares and scores.least_squares.leverage:
        return scores.least_squares.leverage()
    regression = require_regression(name, scores)
    space = regression.space
    from_effects = effect_leverage(space.working, purpose=name, remedy="Use vcov='HC1' or cluster=.")
    return _squared_length(space.working, space.to_working @ regression.directions()), from_effects


def _squared_length(projection: Projection, directions: Array) -> Expr:
    """The sum of squares of a row's demeaned columns along each direction."""
    _, categories = wide_categories(projection, projection.columns)
    if not categories:
        columns = projection.demeaned()
        return total(combination(columns, direction) ** 2.0 for direction in directions.T)
    root = np.vstack([directions, *(-minor.coefficients @ directions for minor in projection.minors)])
    return quadratic_form(projection, [*projection.columns, *projection.dummies], root @ root.T)
