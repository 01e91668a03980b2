"""The sample of a likelihood model, whose outcome is checked in the scan that counts the rows."""

from __future__ import annotations

from typing import NamedTuple

from polars_econ.absorb.design import sample_builder
from polars_econ.errors import EconError
from polars_econ.estimators.likelihood.base import Likelihood
from polars_econ.expr.tree import Expr, call, count_if, max_of, min_of, where
from polars_econ.formula.coding import Column, outcome_column
from polars_econ.formula.language import Formula
from polars_econ.plan.tables import Source
from polars_econ.sample.options import Options
from polars_econ.sample.sample import Sample


class CheckedSample(NamedTuple):
    sample: Sample
    outcome: Column
    has_fractions: bool


def checked_sample(
    source: Source, formula: Formula, options: Options, likelihood: Likelihood, offset: Expr | None
) -> CheckedSample:
    """Raises unless the outcome varies, within the likelihood's support."""
    if formula.endogenous:
        raise EconError(
            f"{likelihood.name.lower()}() takes no instruments. Write the model's moment conditions for gmm()."
        )
    outcome = outcome_column(formula)
    builder = sample_builder(source, formula, options, {} if offset is None else {"offset": offset})
    y = where(builder.valid, outcome.expr)
    checks = [count_if(~likelihood.is_allowed(y)), min_of(y), max_of(y), count_if(~y.eq(call("floor", y)))]
    scanned = builder.scan(checks)
    sample = builder.survey(scanned[len(checks) :])
    outside, low, high, fractions = scanned[: len(checks)]
    if outside:
        raise EconError(
            f"{likelihood.name} needs an outcome that is {likelihood.support}, and {outcome.name!r} is not on "
            f"{outside:,.0f} rows: it runs from {low:g} to {high:g}. {likelihood.remedy(outcome.name)}."
        )
    if low == high:
        raise EconError(
            f"The outcome {outcome.name!r} is constant in the sample, so there is nothing to explain. Check it."
        )
    return CheckedSample(sample, outcome, has_fractions=bool(fractions))
