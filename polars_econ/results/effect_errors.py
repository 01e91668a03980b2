"""`fixef(se=True)`."""

from __future__ import annotations

import polars as pl

from polars_econ.covariance.compute import covariance
from polars_econ.covariance.effect_errors import effect_errors
from polars_econ.engines.session import collect
from polars_econ.errors import EconError, listing, warn
from polars_econ.estimators.estimate import Estimate
from polars_econ.results.effects import fixef


def fixef_with_errors(estimate: Estimate) -> dict[str, pl.DataFrame]:
    if not estimate.absorbed:
        return {}
    if len(estimate.absorbed) > 1:
        raise EconError(
            f"fixef(se=True) is for one absorbed effect, and this fit has {listing(estimate.absorbed)}. Absorb one, "
            "and write the others as terms, with C() or i()."
        )
    with estimate.open_model() as model:
        assert model.sample.effects
        effect = model.sample.effects.major
        if effect.slopes:
            raise EconError("fixef(se=True) is not for varying slopes. Fit them as terms, with i(g, x).")
        if "std_error" in effect.key.columns:
            raise EconError("An absorbed column is named 'std_error', as a result is. Rename it and fit again.")
        equations = model.effect_equations()
        scores = model.scores()
        levels, error = effect_errors(effect, equations, scores, covariance(estimate.errors.kind, scores))
        frame = collect(levels, [*effect.exprs, error])
        ((name, effects),) = fixef(estimate).items()
    errors = frame.sort(frame.columns[:-1]).to_series(-1).alias("std_error")
    if errors.has_nulls():
        warn(
            f"{errors.null_count():,} levels of {name!r} have a single row or cluster, whose residuals sum to zero, so "
            "their standard errors are null."
        )
    return {name: effects.with_columns(errors)}
