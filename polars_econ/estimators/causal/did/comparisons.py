"""Callaway and Sant'Anna's comparisons: for each cell, a base time and the cohorts that serve as controls."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polars_econ.estimators.causal.did.study import Study
from polars_econ.expr.tree import Array


class Comparisons(NamedTuple):
    """A row for each cell."""

    cohorts: Array
    periods: Array
    bases: Array
    #: Cells × cohorts.
    is_control: Array

    @classmethod
    def of(cls, study: Study) -> Comparisons:
        n_cohorts, n_periods = study.slots.shape
        cohorts, periods = np.indices((n_cohorts - 1, n_periods)).reshape(2, -1)
        bases = study.bases[cohorts]
        if study.spec.base == "varying":
            bases = np.where(study.event_times[cohorts, periods] < 0, np.maximum(periods - 1, 0), bases)

        every_cohort = np.arange(n_cohorts)
        is_control = study.is_untreated[:, np.maximum(periods, bases)].T & (every_cohort != cohorts[:, None])
        if study.spec.control == "never":
            is_control &= every_cohort == n_cohorts - 1
        return cls(cohorts, periods, bases, is_control).where(periods != bases)

    @property
    def n_cells(self) -> int:
        return len(self.cohorts)

    @property
    def is_treated(self) -> Array:
        """Cells × cohorts."""
        return np.arange(self.is_control.shape[1]) == self.cohorts[:, None]

    def where(self, stays: Array) -> Comparisons:
        return Comparisons(*(array[stays] for array in self))
