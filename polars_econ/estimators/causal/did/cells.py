"""The effects of a staggered design by cohort and time, and what averaging them needs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from polars_econ.expr.tree import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Effects:
    """What a method estimates. The arrays have a row for each cell."""

    #: The numbers of each cell's cohort and time.
    cohorts: Array
    periods: Array
    coef: Array
    #: The total weight of each cell's treated members.
    sizes: Array
    #: A root of the covariance of `coef` and then, if their errors count, of `sizes`.
    root: Array
    #: How many cells the method would have estimated, had none been empty.
    n_wanted: int
    collinear: tuple[str, ...] = ()
    #: For a regression: how many parameters it has beside the entity effects.
    rank: int = 0


@dataclass(frozen=True, eq=False, kw_only=True)
class Cells:
    """What a fit keeps, and a file too, so that its terms can be averaged. The arrays have a row for each term."""

    #: Places in `cohort_names` and `time_names`, which are in order.
    cohorts: Array
    periods: Array
    cohort_names: Array
    time_names: Array
    event_times: Array
    #: The event times at which effects are zero by construction.
    base_event_times: Array
    anticipation: int
    sizes: Array
    #: Further rows of the covariance's root, which has zeros in the columns that it lacks. No columns: fixed sizes.
    size_root: Array

    def saved(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def from_saved(cls, stored: Mapping[str, Any]) -> Cells:
        arrays = {name: np.array(value) for name, value in stored.items() if name != "anticipation"}
        return cls(**arrays, anticipation=stored["anticipation"])
