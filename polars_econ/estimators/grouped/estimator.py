"""`by=` for any estimator: the groups side by side where it can share their scans, and otherwise one at a time."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple, Protocol, TypeAlias

from polars_econ.absorb.design import Design, design_on, sample_builder
from polars_econ.aggregate.arrays import DataFrame
from polars_econ.aggregate.families import dummies
from polars_econ.aggregate.totals import Groups, totals
from polars_econ.covariance.base import Vcov
from polars_econ.engines.session import collect, session
from polars_econ.errors import DataError, EconError, EconWarning
from polars_econ.estimators.estimate import Estimate, Model, Predictor
from polars_econ.estimators.grouped.checks import grouped_index, warn_of_lost_lags, with_base_notes
from polars_econ.estimators.grouped.outcomes import Outcome, warn_of_groups
from polars_econ.expr.tree import Expr, all_of, col, walk
from polars_econ.formula.columns import Columns, Key
from polars_econ.formula.language import Formula
from polars_econ.plan.tables import Source, Table
from polars_econ.sample.options import Options
from polars_econ.sample.partition import GroupPartition
from polars_econ.sample.row_filter import Tally
from polars_econ.sample.sample import Sample

#: An estimator: from a source, a model such as a `Formula`, the options and a kind of covariance.
Fitter: TypeAlias = Callable[[Source, Any, Options, Vcov], Estimate]


class SharedFits(NamedTuple):
    #: Each group's outcome, or None if it must be fitted alone.
    outcomes: list[Outcome | None]
    #: Builds one predictor for the groups that have an estimate.
    predictor: Callable[[], Predictor]


class SharedPredictor(NamedTuple):
    """It serves the groups at `places`, and was fitted on the `sample` of them all."""

    build: Callable[[], Predictor]
    places: list[int]
    sample: Sample


class SideBySide(Protocol):
    """An estimator's way to fit every group in the same scans, by sums with a leading axis for the groups."""

    @property
    def extra(self) -> Mapping[str, Expr]:
        """What a row must have beyond the formula's columns, such as an offset."""
        return {}

    def can_fit(self, formula: Formula, kind: Vcov) -> bool: ...

    def fit(
        self, design: Design, partition: GroupPartition, kind: Vcov, model_of: Callable[[int], Callable[[], Model]]
    ) -> SharedFits | None:
        """None if every group must be fitted alone. `model_of(i)` is group i's `get_model`."""


@dataclass(frozen=True, eq=False)
class GroupEstimates:
    """An outcome for each row of `groups.levels`."""

    by: Key
    groups: Groups
    outcomes: Sequence[Outcome]
    shared: SharedPredictor | None = None

    @property
    def keys(self) -> DataFrame:
        """The groups, under the names of the `by` columns."""
        levels = self.groups.levels
        assert levels is not None
        return levels.rename(dict(zip(levels.columns, self.by.columns, strict=True)))


def fit_groups(
    source: Source,
    model: Any,
    options: Options,
    kind: Vcov,
    by: Key,
    fit: Fitter,
    side_by_side: SideBySide | None = None,
) -> GroupEstimates:
    """The same as `fit` on each group's rows. It needs nothing of `fit` but that its sample honours the options."""
    index = options.index
    options = replace(options, keys=options.keys + by.columns, index=grouped_index(index, by), many_passes=True)
    rows = options.staged_source or _staged_source(source, model, options)
    options = replace(options, staged_source=rows)

    def fit_subset(subset: Expr) -> Estimate:
        with session(source):
            return fit(source, model, replace(options, subset=subset), kind)

    if not isinstance(model, Formula):
        groups = _find_groups(_with_keys(rows, by), by)
        return GroupEstimates(by, groups, _OneAtATime(fit_subset, groups).complete([None] * groups.shape[0], kind))

    # The sample of all the groups, with effects of their own
    effects = tuple(replace(key, columns=tuple(dict.fromkeys(by.columns + key.columns))) for key in model.effects)
    formula = replace(model, effects=effects)
    builder = sample_builder(source, formula, options, side_by_side.extra if side_by_side else None)
    rows = _with_keys(builder.rows, by)
    groups = _find_groups(rows, by)
    design = design_on(builder.survey(), formula)
    sample = design.sample
    warn_of_lost_lags(design, index, by)

    # The groups that can share scans, and then the rest
    alone = _OneAtATime(fit_subset, groups)
    shared: Sequence[Outcome | None] = [None] * groups.shape[0]
    predictor = None
    if side_by_side and side_by_side.can_fit(model, kind) and not model.has_bases:  # each group learns its own
        tallies = [Tally.of(row) for row in totals(rows, builder.counts(sample.keep & builder.valid), groups)]
        partition = GroupPartition(sample, groups, tallies, design.outcome.expr)
        if together := side_by_side.fit(design, partition, kind, lambda i: alone.deferred_model(i, sample)):
            shared = together.outcomes
            places = [i for i, outcome in enumerate(shared) if isinstance(outcome, Estimate)]
            predictor = SharedPredictor(together.predictor, places, sample)
    else:
        kind.compare_groups(sample, groups)
    return GroupEstimates(by, groups, with_base_notes(alone.complete(shared, kind), design, groups), predictor)


def _staged_source(source: Source, model: Any, options: Options) -> Table:
    """One copy of the columns that the groups read. Any other that the first group asks for is added to it."""
    names = options.named_columns
    exprs = []
    if isinstance(model, Formula):
        names += [name for effect in model.effects for name in effect.columns]
        exprs = [expr for factor in model.factors for expr in factor.exprs]
    stored = [expr for expr in walk(exprs) if expr.op in ("col", "native")]
    return source.stage(*stored, *(col(name) for name in names if name in source.schema))


def _with_keys(rows: Table, by: Key) -> Table:
    return rows.filter(all_of(map(Columns(rows.source).present, by.exprs)))


def _find_groups(rows: Table, by: Key) -> Groups:
    levels = collect(rows.group(*by.exprs), by.exprs)
    if levels.is_empty():
        raise EconError(f"No rows are left: none has a value of {by.name!r}. Check the source and by=.")
    return Groups(by.exprs, levels.sort(levels.columns))


class _OneAtATime:
    """Fits single groups, and holds back their warnings so that many groups give one."""

    def __init__(self, fit_subset: Callable[[Expr], Estimate], groups: Groups) -> None:
        self._fit_subset = fit_subset
        self._groups = groups
        self._warnings: dict[int, list[EconWarning]] = {}

    def complete(self, shared: Sequence[Outcome | None], kind: Vcov) -> list[Outcome]:
        """Fit the groups that have no outcome yet, and warn of what any group needs the user to know."""
        fitted = (self._outcome(i) if outcome is None else outcome for i, outcome in enumerate(shared))
        outcomes = [outcome if isinstance(outcome, str) else outcome.reviewed(quietly=True) for outcome in fitted]
        warn_of_groups(outcomes, kind, held_back=self._warnings.values())
        return outcomes

    def deferred_model(self, i: int, sample: Sample) -> Callable[[], Model]:
        """A group is fitted again when its rows are needed, which must be the rows that gave its estimates."""

        @cache
        def get_model() -> Model:
            sample.verify()
            return self._estimate(i).model

        return get_model

    def _outcome(self, i: int) -> Outcome:
        try:
            return self._estimate(i)
        except DataError:
            raise
        except EconError as error:
            return str(error)

    def _estimate(self, i: int) -> Estimate:
        assert self._groups.levels is not None
        (dummy,) = dummies(self._groups.keys, self._groups.levels[i : i + 1])
        with warnings.catch_warnings(record=True, action="always", category=EconWarning) as caught:
            estimate = self._fit_subset(dummy > 0.5)
        self._warnings[i] = [record.message for record in caught if isinstance(record.message, EconWarning)]
        return estimate
