"""Which of a linear model's terms can be estimated, and what the user is told of the others."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from polars_econ.absorb.design import Design
from polars_econ.absorb.space import Space
from polars_econ.errors import EconError, after_dropping, listing, warn

_FLOAT32_ROUNDING = 2e-7  # a column's residual on those before it, as a share of its length


def size_fault(design: Design, *, nobs: int, terms: int, absorbed: int, dropped: Mapping[str, int]) -> str | None:
    """Why `terms` independent terms and effects of rank `absorbed` cannot be fitted to `nobs` observations, if so."""
    if nobs <= terms + absorbed:
        asked = len(design.coding.exogenous) + len(design.coding.endogenous)
        effects = f" and {absorbed:,} absorbed levels" if absorbed else ""
        return (
            f"Too few rows: {nobs:,} observations for {asked:,} terms{effects} leave no degrees of "
            f"freedom{after_dropping(dropped)}. Use fewer terms or more rows."
        )
    if not terms and not absorbed:
        return "The model has no term that can be estimated. Add a regressor or the intercept."
    return None


def require_rows(design: Design, space: Space, terms: int) -> None:
    sample = design.sample
    if fault := size_fault(design, nobs=sample.nobs, terms=terms, absorbed=space.first.rank, dropped=sample.dropped):
        raise EconError(fault)


def term_places(design: Design) -> tuple[int, ...]:
    """Where the terms stand in `design.columns`, which has the excluded instruments between their two kinds."""
    coding = design.coding
    first_endogenous = len(coding.exogenous) + len(coding.instruments)
    return (*range(len(coding.exogenous)), *range(first_endogenous, first_endogenous + len(coding.endogenous)))


def collinear_terms(design: Design, places: Sequence[int]) -> tuple[str, ...]:
    """The names of the terms that are not at these places."""
    columns = design.columns
    kept = set(places)
    return tuple(columns[j].name for j in term_places(design) if j not in kept)


def warn_of_collinear(design: Design, space: Space, places: Sequence[int]) -> None:
    if names := collinear_terms(design, places):
        others = "the absorbed effects and earlier terms" if design.sample.effects else "earlier terms"
        warn(f"Dropped as collinear with {others}: {listing(names)}.", is_in_result=True)
    if names := _collinear_in_float32(design, space, places):
        warn(
            f"{listing(names)} differs from earlier terms by no more than Float32's rounding. If it is collinear "
            "with them, as shares that sum to one are, its coefficient and theirs mean nothing: drop it."
        )


def _collinear_in_float32(design: Design, space: Space, places: Sequence[int]) -> tuple[str, ...]:
    columns = design.columns
    residual_lengths = np.zeros(len(space.independent))
    residual_lengths[space.independent] = np.abs(np.diag(space.coordinates[:, space.independent]))
    lengths = np.sqrt(np.diag(space.first.raw_gram))
    barely_independent = (columns[j] for j in places if 0 < residual_lengths[j] < _FLOAT32_ROUNDING * lengths[j])
    return tuple(column.name for column in barely_independent if design.sample.columns.reads_float32(column.expr))
