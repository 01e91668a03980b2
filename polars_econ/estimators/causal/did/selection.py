"""From a source to a `Study`: who counts as never treated, and which rows cannot be compared with any."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polars_econ.aggregate.arrays import tabulated
from polars_econ.aggregate.totals import totals
from polars_econ.engines.session import collect
from polars_econ.errors import EconError, after_dropping, listing, warn
from polars_econ.estimators.causal.did.checks import check_entities, count_groups, refuse_treatment_indicator
from polars_econ.estimators.causal.did.clock import Clock
from polars_econ.estimators.causal.did.slots import Slots
from polars_econ.estimators.causal.did.specification import Specification
from polars_econ.estimators.causal.did.study import Study
from polars_econ.expr.tree import Array, Expr, count, count_if, min_of, sum_of
from polars_econ.formula.coding import INTERCEPT, code, outcome_column
from polars_econ.formula.columns import Columns
from polars_econ.formula.limits import MAX_TERMS
from polars_econ.plan.tables import Source
from polars_econ.sample.options import Options
from polars_econ.sample.sample import Sample
from polars_econ.sample.selection import SampleBuilder

#: Before the cohorts that count as never treated are merged, and others dropped.
_MOST_PAIRS = 10 * MAX_TERMS
#: Differences of fractional times are rounded to this, so that equal event times are equal.
_EVENT_DECIMALS = 9


def prepare_study(source: Source, spec: Specification, options: Options) -> Study:
    columns = Columns(source)
    clock = Clock.of(columns, spec.time, spec.cohort)
    sample = _complete_rows(columns, spec, options, clock)
    census = _Census.of(sample, spec, clock)
    refuse_treatment_indicator(spec, census.cohorts, census.times)
    n_entities = check_entities(spec, spec.entity, sample, clock, census.cohorts) if spec.entity else 0

    calendar = _Calendar.of(census, spec, clock)
    selection = _Selection(spec, clock, calendar, sample, census)
    selection.make_comparison_group()
    selection.drop_cohorts_without_base()
    selection.drop_uninformative_entities()
    selection.drop_cohorts_without_base()  # those entities may have been all that a time had
    if spec.entity and selection.sample is not sample:
        n_entities = count_groups(selection.sample, spec.entity.exprs)
    return selection.study(n_entities)


def _complete_rows(columns: Columns, spec: Specification, options: Options, clock: Clock) -> Sample:
    factors = spec.formula.factors
    values = {factor.name: factor.value for factor in factors if factor.value is not None}
    categories = [factor.key for factor in factors if factor.key is not None]
    declared = [factor.key for factor in factors if factor.key is not None and factor.declared]
    return SampleBuilder(
        columns, options, values, [*categories, clock.time, clock.cohort], as_they_stand=declared
    ).survey()


class _Census(NamedTuple):
    """Each pair of a cohort and a time that occurs, with its number of rows."""

    cohorts: Array
    times: Array
    rows: Array

    @classmethod
    def of(cls, sample: Sample, spec: Specification, clock: Clock) -> _Census:
        pairs = sample.table.group(clock.cohort, clock.time)
        counts = collect(pairs, [clock.cohort, clock.time, count()], _MOST_PAIRS + 1).to_numpy()
        if len(counts) > _MOST_PAIRS:
            raise _too_many_cells(spec)
        return cls(*counts.T)

    def where(self, stays: Array) -> _Census:
        return _Census(self.cohorts[stays], self.times[stays], self.rows[stays])


def _too_many_cells(spec: Specification) -> EconError:
    return EconError(
        f"The cohorts of {spec.cohort!r} and the times of {spec.time!r} make more than {MAX_TERMS:,} cells, which is "
        "the limit. Round both to longer periods, or filter to fewer."
    )


@dataclass(frozen=True, eq=False)
class _Calendar:
    """Where the sample's cohorts and times lie on one scale."""

    clock: Clock
    all_times: Array
    anticipation: int
    #: Cohorts that start at this position or later count as never treated.
    never_from: float

    @classmethod
    def of(cls, census: _Census, spec: Specification, clock: Clock) -> _Calendar:
        times = np.unique(census.times)
        if len(times) < 2:
            raise EconError(f"{spec.time!r} has one value in the sample, and did() compares at least two times.")
        last = clock.positions(times, times)[-1]
        return cls(clock, times, spec.anticipation, never_from=np.nextafter(last, np.inf))

    def positions(self, values: Array) -> Array:
        return self.clock.positions(values, self.all_times)

    def starts(self, cohorts: Array) -> Array:
        """g − anticipation, or ∞ for those that count as never treated."""
        starts = self.positions(cohorts) - self.anticipation
        return np.where(starts < self.never_from, starts, np.inf)


@dataclass(eq=False)
class _Selection:
    """The sample while the rows that cannot be compared are dropped from it."""

    spec: Specification
    clock: Clock
    calendar: _Calendar
    sample: Sample
    census: _Census
    n_dropped_cohorts: int = 0

    @property
    def _starts(self) -> Array:
        return self.calendar.starts(self.census.cohorts)

    @property
    def _positions(self) -> Array:
        return self.calendar.positions(self.census.times)

    def _drop(self, stays: Expr, reason: str) -> str:
        """Gives the number of rows that went, for a warning."""
        before = self.sample.row_count
        self.sample = self.sample.narrowed(stays, reason)
        return f"{before - self.sample.row_count:,} rows"

    def make_comparison_group(self) -> None:
        """If nobody is never treated, the last cohort stands in until its own treatment."""
        starts = self._starts
        name = self.spec.cohort
        if np.isinf(starts).all():
            raise EconError(
                f"Nobody is treated: every value of the cohort {name!r} is null, 0 or after the last "
                f"{self.spec.time!r}. It must be the first treated time, in the same units."
            )
        if np.isinf(starts).any():
            return
        is_before = self._positions < starts.max()
        if starts.min() == starts.max() or not is_before.any():
            raise EconError(
                f"There is no comparison group: nobody is never treated, and no cohort of {name!r} is untreated while "
                "another is treated. Add untreated entities, with a cohort of null or 0."
            )
        last = self.clock.name(self.census.cohorts.max())
        warning = f"Nobody is never treated, so the last cohort, {last}, is the comparison group"
        if not is_before.all():
            first_dropped = float(self.census.times[~is_before].min())
            rows = self._drop(self.clock.time < first_dropped, "no_comparison")
            warning += f", and times from {self.clock.name(first_dropped)} on were dropped ({rows})"
        self.calendar = replace(self.calendar, never_from=starts.max())
        self.census = self.census.where(is_before)
        warn(f"{warning}.")

    def drop_cohorts_without_base(self) -> None:
        while not (has_base := self._starts > self._positions.min()).all():
            if not np.isfinite(self._starts[has_base]).any():
                raise EconError(
                    f"No treated cohort of {self.spec.cohort!r} has a time before its treatment and anticipation, so "
                    f"no change can be measured. The cohort must be the first treated {self.spec.time!r}, in the same "
                    "units. Add earlier times, or lower anticipation=."
                )
            cohorts = np.unique(self.census.cohorts[~has_base])
            rows = self._drop(self.clock.cohort > float(cohorts.max()), "always_treated")
            warn(
                f"Dropped {len(cohorts):,} of the cohorts ({rows}), which have no time before their treatment and its "
                f"anticipation: {listing(map(self.clock.name, cohorts))}."
            )
            self.census = self.census.where(has_base)
            self.n_dropped_cohorts += len(cohorts)

    def drop_uninformative_entities(self) -> None:
        """Sun–Abraham drops singletons, as `reg` does. Imputation needs an untreated row for each entity's effect."""
        if self.spec.entity is None or self.spec.method == "callaway-santanna":
            return
        is_imputed = self.spec.method == "imputation"
        stays = self._has_untreated_row() if is_imputed else sum_of(self.sample.repeats) > 1.0
        entities = self.sample.table.group(*self.spec.entity.exprs).stage(stays)
        n_dropped, n_entities = totals(entities, [count_if(~stays), count()])
        if not n_dropped:
            return
        if n_dropped == n_entities:
            raise EconError(
                f"No entity of {self.spec.entity.name!r} is seen both untreated and again later. "
                "For repeated cross-sections, leave out entity=."
            )
        rows = self._drop(entities.lookup(stays), "always_treated" if is_imputed else "singleton")
        if is_imputed:
            warn(f"Dropped {n_dropped:,.0f} of the entities ({rows}), which have no untreated row to impute from.")
        n_cohorts = len(self._treated_cohorts)
        self.census = _Census.of(self.sample, self.spec, self.clock)
        self.n_dropped_cohorts += n_cohorts - len(self._treated_cohorts)

    def _has_untreated_row(self) -> Expr:
        """A column of the table of entities."""
        cohorts = np.unique(self.census.cohorts)
        times = np.unique(self.census.times)
        untreated_times = np.searchsorted(self.calendar.positions(times), self.calendar.starts(cohorts))
        (last_untreated,) = tabulated([min_of(self.clock.cohort)], [cohorts], [times[untreated_times - 1]])
        return min_of(self.clock.time) <= last_untreated

    @property
    def _treated_cohorts(self) -> Array:
        return np.unique(self.census.cohorts[np.isfinite(self._starts)])

    def study(self, n_entities: int) -> Study:
        spec, sample, census = self.spec, self.sample, self.census
        treated = self._treated_cohorts
        times = np.unique(census.times)
        if not len(treated) or np.isfinite(self._starts).all():
            missing = "comparison group" if len(treated) else "treated cohort"
            raise EconError(f"There is no {missing}{after_dropping(sample.dropped)}. Check {spec.cohort!r}.")
        if len(treated) * len(times) > MAX_TERMS:
            raise _too_many_cells(spec)

        shape = (len(treated) + 1, len(times))
        cohorts = np.unique(census.cohorts)
        (cohort,) = tabulated([self.clock.cohort], [cohorts], [np.searchsorted(treated, cohorts)])
        (period,) = tabulated([self.clock.time], [times], [np.arange(len(times))])
        row_counts = np.zeros(shape)
        np.add.at(row_counts, (treated.searchsorted(census.cohorts), times.searchsorted(census.times)), census.rows)
        first_treated = np.append(self.calendar.positions(treated), np.inf)

        coded = code(spec.formula, sample.columns, sample.table, sample.repeats).exogenous
        return Study(
            spec=spec,
            sample=sample,
            outcome=outcome_column(spec.formula),
            covariates=tuple(column for column in coded if column.name != INTERCEPT),
            slots=Slots(cohort, period, shape),
            cohort_names=tuple(map(self.clock.name, treated)),
            time_names=tuple(map(self.clock.name, times)),
            event_times=np.round(self.calendar.positions(times) - first_treated[:, None], _EVENT_DECIMALS),
            row_counts=row_counts,
            n_entities=n_entities,
            n_clusters=self._count_clusters(n_entities),
            n_dropped_cohorts=self.n_dropped_cohorts,
        )

    def _count_clusters(self, n_entities: int) -> int:
        cluster = self.spec.cluster
        if cluster is None:
            return self.sample.nobs
        n_clusters = n_entities if cluster == self.spec.entity else count_groups(self.sample, cluster.exprs)
        if n_clusters < 2:
            raise EconError(f"{cluster.name!r} has only one cluster in the sample. Cluster on a finer column.")
        return n_clusters
