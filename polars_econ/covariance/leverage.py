"""HC2 and HC3: each squared score is divided by 1 − h, or its square, for the row's leverage h."""

from __future__ import annotations

import numpy as np

from polars_econ.absorb.effect_leverage import effect_leverage
from polars_econ.absorb.projection import Projection
from polars_econ.absorb.quadratic_form import quadratic_form, wide_categories
from polars_econ.aggregate.families import combination
from polars_econ.aggregate.products import gram_with
from polars_econ.aggregate.totals import totals
from polars_econ.covariance.scores import Covariance, Regression, Scores, sandwich
from polars_econ.errors import EconError, warn
from polars_econ.expr.tree import Array, Expr, sum_of, total, where

#: Leverage this near to one is one: the row, or a direction of the cluster, is fitted exactly.
FITTED_EXACTLY = 1e-9


def regression_of(kind: str, scores: Scores) -> Regression:
    if scores.regression is None:
        raise EconError(
            f"{kind} corrects for leverage, which only least squares and 2SLS have. Use vcov='HC1' or cluster= here."
        )
    return scores.regression


def _leverage(kind: str, regression: Regression) -> tuple[Expr, Expr]:
    space = regression.space
    of_effects = effect_leverage(space.working, kind, "Use vcov='HC1' or cluster=.")
    return _of_terms(space.working, space.to_working @ regression.directions()), of_effects


def _of_terms(projection: Projection, directions: Array) -> Expr:
    """The sum of squares of the demeaned columns along each direction."""
    if not wide_categories(projection.columns)[1]:
        columns = projection.demeaned()
        return total(combination(columns, vector) ** 2.0 for vector in directions.T)
    root = np.vstack([directions, *(-minor.coefficients @ directions for minor in projection.minors)])
    return quadratic_form(projection, [*projection.columns, *projection.dummies], root @ root.T)


def leverage_corrected(kind: str, scores: Scores) -> Covariance:
    sample = scores.sample
    of_terms, of_effects = scores.leverage() if scores.leverage else _leverage(kind, regression_of(kind, scores))
    left = 1.0 - sample.precision * (of_terms + of_effects)
    is_free = left > FITTED_EXACTLY
    inflation = where(is_free, 1.0 / (left if kind == "HC2" else left * left), 0.0)
    unseen = [sum_of(where(is_free, 0.0, sample.weight * of_terms))]
    if scores.sparse_meat:
        meat, lost = scores.sparse_meat.inflated(inflation), totals(sample.table, unseen)
    else:
        meat, lost = gram_with(sample.table, scores.columns, unseen, sample.repeats * inflation, scores.groups)
    if ((lost[..., 0] > 1e-6) & (scores.nobs > scores.rank)).any():  # a group with too few rows has no fit
        warn(
            f"Some rows have leverage 1, as when a dummy picks out one row. They add nothing to {kind}, so the errors "
            "of terms that rest on them are too small."
        )
    description = f"heteroskedasticity-robust ({kind}), no factor beyond leverage"
    return Covariance(kind, sandwich(scores.bread, meat), scores.degrees(scores.nobs - scores.rank), description)
