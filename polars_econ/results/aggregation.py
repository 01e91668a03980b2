"""Averages of a staggered design's cells, and the test of those before treatment. Neither needs the rows."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np

from polars_econ.covariance.wald import wald_test
from polars_econ.errors import EconError
from polars_econ.estimators.causal.did.cells import Cells
from polars_econ.estimators.estimate import Estimate
from polars_econ.expr.tree import Array
from polars_econ.numerics.inference import Test

Aggregation: TypeAlias = Literal["overall", "event", "cohort", "time"]


def aggregate(estimate: Estimate, by: Aggregation) -> Estimate:
    cells = _cells_of(estimate, "aggregate")
    members = _members(cells, by)
    is_member = np.array(list(members.values()))
    if not is_member.any():
        raise EconError("No cell is at or after its cohort's treatment, so only aggregate('event') has terms.")
    per_size = is_member / (is_member @ cells.sizes)[:, None]
    shares = per_size * cells.sizes
    coef = shares @ estimate.coef

    through_cells = shares @ estimate.errors.root
    through_sizes = (per_size * (estimate.coef - coef[:, None])) @ cells.size_root
    width = max(through_cells.shape[1], through_sizes.shape[1])
    root = sum(np.pad(part, [(0, 0), (0, width - part.shape[1])]) for part in (through_cells, through_sizes))
    bases = map(_event_name, cells.base_event_times) if by == "event" else ()
    return replace(
        estimate,
        terms=tuple(members),
        coef=coef,
        covariance=replace(estimate.errors, root=np.linalg.qr(np.transpose(root)).R.T),
        base_terms=tuple(name for name in bases if name not in members),
        cells=None,
        is_event_study=by == "event",
    )


def _members(cells: Cells, by: Aggregation) -> dict[str, Array]:
    """For each term, which cells it averages."""
    is_treated = cells.event_times >= 0
    if by == "overall":
        return {"ATT": is_treated}
    if by == "event":
        return {_event_name(event): cells.event_times == event for event in np.unique(cells.event_times)}
    numbers, names = (cells.cohorts, cells.cohort_names) if by == "cohort" else (cells.periods, cells.time_names)
    return {f"{by}::{names[number]}": is_treated & (numbers == number) for number in np.unique(numbers[is_treated])}


def _event_name(event_time: float) -> str:
    return f"event::{event_time + 0.0:.15g}"  # adding zero turns −0 into 0


def pretrends(estimate: Estimate) -> Test:
    cells = _cells_of(estimate, "pretrends")
    is_early = cells.event_times < -cells.anticipation
    if not is_early.any():
        raise EconError(
            "This fit has no cell before treatment to test. That takes two untreated times for some cohort, and "
            "method='callaway-santanna' or 'sun-abraham'."
        )
    contrasts = np.eye(len(is_early))[is_early]
    null = "every cell before treatment is zero"
    try:
        return wald_test("Pre-trends test", estimate.errors, contrasts, estimate.coef[is_early], null)
    except EconError as error:
        raise EconError(
            f"The {len(contrasts):,} cells before treatment cannot be tested jointly: their covariance is singular, as "
            "it is when cohorts have few entities or clusters. Test their averages instead, as in "
            "fit.aggregate('event').wald('event::-3', 'event::-2')."
        ) from error


def _cells_of(estimate: Estimate, method: str) -> Cells:
    if estimate.cells is None:
        raise EconError(f"{method}() is for the fit that did() returns, whose terms are cells of a cohort and a time.")
    return estimate.cells
