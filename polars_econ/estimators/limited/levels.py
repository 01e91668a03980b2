"""An outcome that is one of several levels."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from polars_econ.absorb.design import design_on, sample_builder
from polars_econ.aggregate.families import dummies
from polars_econ.aggregate.totals import sums
from polars_econ.covariance.kinds import Vcov
from polars_econ.engines.session import collect
from polars_econ.errors import EconError, after_dropping, listing, warn
from polars_econ.estimators.estimate import Estimate
from polars_econ.estimators.likelihood.base import Likelihood
from polars_econ.estimators.likelihood.index_model import fit_design, require_plain_terms
from polars_econ.expr.tree import Array, Expr, dot
from polars_econ.formula.factors import Factor
from polars_econ.formula.language import Formula
from polars_econ.formula.levels import declared_labels, find_levels, level_labels
from polars_econ.plan.tables import Source
from polars_econ.sample.options import Options
from polars_econ.sample.sample import Sample

#: The Hessian has a block for each pair of levels.
MAX_OUTCOME_LEVELS = 50


class Levels(NamedTuple):
    """Those that the sample has, in their order."""

    outcome: Factor
    labels: list[Any]
    #: For each, 1 on its rows and 0 on the others.
    flags: list[Expr]
    #: Of the sample's weight.
    shares: Array


def fit_levels(
    source: Source, formula: Formula, options: Options, kind: Vcov, likelihood_of: Callable[[Levels], Likelihood]
) -> Estimate:
    """The formula's outcome is a category."""
    assert formula.outcome
    require_plain_terms("A model of levels", formula, kind)
    sample = sample_builder(source, formula, options).survey()
    levels = _find_levels(sample, formula.outcome)
    position = Factor(formula.outcome.name, value=dot(levels.flags, map(float, range(len(levels.flags)))))
    design = design_on(sample, replace(formula, outcome=position))
    return fit_design(design, kind, likelihood_of(levels), notes=_empty_level_notes(sample, levels))


def _find_levels(sample: Sample, outcome: Factor) -> Levels:
    assert outcome.key is not None
    number = collect(sample.table.group(outcome.key), [outcome.key], MAX_OUTCOME_LEVELS + 1).height
    if number > MAX_OUTCOME_LEVELS:
        raise EconError(
            f"The outcome {outcome.name!r} has more than {MAX_OUTCOME_LEVELS} levels, which is the limit. Merge them, "
            "as cut() does with numbers."
        )
    if number < 2:
        raise EconError(
            f"The outcome {outcome.name!r} has one level in the sample{after_dropping(sample.dropped)}, so there is "
            "nothing to explain. Check it."
        )
    values = find_levels([outcome], sample.columns, sample.table)[outcome.key]
    flags = dummies([outcome.key], values.to_frame())
    weights = sums(sample.table, [sample.weight * flag for flag in flags])
    labels = _tidied(outcome, level_labels(outcome, values))
    return Levels(outcome, labels, flags, shares=weights / weights.sum())


def _tidied(outcome: Factor, labels: list[Any]) -> list[Any]:
    """A computed outcome is a float only by accident, so its whole numbers are written as such."""
    is_computed = outcome.key is not None and outcome.key.op not in ("col", "native")
    return [int(x) if is_computed and isinstance(x, float) and x.is_integer() else x for x in labels]


def _empty_level_notes(sample: Sample, levels: Levels) -> list[str]:
    """Warn of levels that the outcome's type or bins declare, or that only dropped rows have."""
    outcome = levels.outcome
    key = outcome.key
    assert key is not None
    expected = declared_labels(outcome, sample.columns)
    if sample.dropped and not expected:
        in_source = sample.rows.filter(sample.columns.present(key)).group(key)
        values = collect(in_source, [key], 2 * MAX_OUTCOME_LEVELS).to_series().sort()
        expected = _tidied(outcome, level_labels(outcome, values))
    if not (empty := [label for label in expected if label not in levels.labels]):
        return []
    note = (
        f"No row of the sample has {outcome.name!r} at {listing(empty)}. The model leaves such a level out, and has "
        f"only {listing(levels.labels)}."
    )
    warn(note)
    return [note]
