"""How far the arms' propensity scores overlap."""

from __future__ import annotations

import numpy as np

from polars_econ.aggregate.arrays import DataFrame, frame_of
from polars_econ.aggregate.totals import totals
from polars_econ.engines.session import collect
from polars_econ.errors import warn
from polars_econ.estimators.causal.ate.steps import Step, probability
from polars_econ.estimators.causal.ate.study import Study
from polars_econ.expr.tree import bin_of, count_if, max_of, min_of, sum_of

_LEAST_DENOMINATOR = 0.001
_BINS = 30
_NO_RANGE = 1e-9  # scores that differ by less are one score


def review_scores(study: Study, propensity: Step) -> tuple[dict[str, float], tuple[str, ...]]:
    """The scores' range, and a note and a warning if the estimator divides by nearly zero."""
    p = probability(study, propensity.index)
    is_extreme = p > 1 - _LEAST_DENOMINATOR
    limits = f"above {1 - _LEAST_DENOMINATOR}"
    if study.settings.estimand == "ate":
        is_extreme |= p < _LEAST_DENOMINATOR
        limits = f"below {_LEAST_DENOMINATOR} or {limits}"
    low, high, extreme = totals(study.sample.table, [min_of(p), max_of(p), count_if(is_extreme)]).tolist()
    stats = {"min_propensity": low, "max_propensity": high}
    if not extreme:
        return stats, ()
    note = (
        f"Overlap is poor: {extreme:,.0f} rows have a propensity score {limits}, so a few rows may decide the estimate "
        "and its error may be too small. See fit.plot('overlap'), and filter to where both arms have rows."
    )
    warn(note)
    return stats, (note,)


def histogram(study: Study, propensity: Step) -> DataFrame:
    """For each bin of the score, from `low` to `high`: the share of each arm's weight that lies in it."""
    sample = study.sample
    p = probability(study, propensity.index)
    low, high = totals(sample.table, [min_of(p), max_of(p)])
    edges = np.linspace(low, high, _BINS + 1) if high - low > _NO_RANGE else np.linspace(0, 1, _BINS + 1)
    place = bin_of(p, edges[1:-1])
    weights = [sum_of(sample.weight * arm.indicator) for arm in (study.control, study.treated)]
    places, control, treated = collect(sample.table.group(place), [place, *weights]).to_numpy().T
    places = places.astype(int)
    shares = {"control": control / control.sum(), "treated": treated / treated.sum()}
    return frame_of({"low": edges[places], "high": edges[places + 1], **shares}).sort("low")
