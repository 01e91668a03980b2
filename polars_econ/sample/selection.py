"""Which rows a model uses."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polars_econ.aggregate.totals import totals
from polars_econ.engines.base import Request
from polars_econ.engines.session import session
from polars_econ.errors import EconError, listing
from polars_econ.expr.tree import (
    ONE,
    TRUE,
    Array,
    Expr,
    all_of,
    any_of,
    call,
    coalesce,
    col,
    count,
    count_if,
    is_finite,
    lit,
    log,
    sum_of,
    total,
    walk,
    where,
)
from polars_econ.formula.advice.text_columns import check_untidy_key, is_untidy
from polars_econ.formula.columns import Columns, Key, label
from polars_econ.formula.expressions import read_option
from polars_econ.plan.tables import Checked, Coded, Source, Stage, Table
from polars_econ.sample.checksum import Checksum
from polars_econ.sample.effects import Effects, count_effects
from polars_econ.sample.periods import PanelIndex, Timeline, require_time_for_frequencies
from polars_econ.sample.singletons import without_singletons


@dataclass(frozen=True)
class Options:
    """The keywords that shape the sample. `keys` are further columns that must have a value, such as clusters."""

    weights: str | pl.Expr | None = None
    frequency: bool = False
    index: PanelIndex = PanelIndex()  # noqa: RUF009
    keys: tuple[str, ...] = ()
    keep_singletons: bool = False
    #: Whether many scans will follow, so that the sample should be staged even if it has no keys.
    many_passes: bool = True
    #: The rows of one `by=` group.
    subset: Expr = TRUE

    @property
    def named_columns(self) -> list[str]:
        weights = self.weights.meta.root_names() if isinstance(self.weights, pl.Expr) else [self.weights]
        return [name for name in (*weights, *self.keys, *self.index.entity, self.index.time) if name is not None]


class Tally(NamedTuple):
    """Counts of rows at each stage of the filter, and sums over the rows kept."""

    rows: int
    complete: int
    finite: int
    valid: int
    kept: int
    negative_weights: int
    fractional_weights: int
    untidy_keys: int
    nobs: int
    weight_sum: float
    outcome_sum: float
    log_precision: float
    checksum: Array

    @staticmethod
    def of(values: Array) -> Tally:
        fields: list[Any] = [*map(round, values[:9]), *values[9:12], values[12:]]
        return Tally(*fields)

    @property
    def dropped(self) -> dict[str, int]:
        stages = [self.rows, self.complete, self.finite, self.valid, self.kept]
        reasons = zip(["missing", "infinite", "zero_weight", "singleton"], pairwise(stages), strict=True)
        return {reason: before - after for reason, (before, after) in reasons if before > after}


@dataclass(frozen=True, eq=False)
class Sample:
    """`table` is the rows used: those of `rows`, the whole source, where `keep` holds."""

    rows: Table
    keep: Expr
    table: Table
    row_count: int
    nobs: int
    weight: Expr
    is_frequency: bool
    dropped: Mapping[str, int]
    timeline: Timeline
    effects: Effects | None
    #: Σ log of the analytic weights, for a Gaussian likelihood.
    log_precision: float = 0.0
    #: Sums over `table` that were taken while counting it.
    known_sums: Mapping[tuple[Table, Expr], float] = field(default_factory=dict)

    @property
    def source(self) -> Source:
        return self.rows.source

    @property
    def columns(self) -> Columns:
        return self.timeline.columns

    @property
    def repeats(self) -> Expr:
        """How many observations a row stands for."""
        return self.weight if self.is_frequency else ONE

    @property
    def precision(self) -> Expr:
        """The analytic weight of one observation."""
        return ONE if self.is_frequency else self.weight

    def staged(self, *exprs: Expr) -> Sample:
        """The sample with these columns kept for the session, for work that scans them many times."""
        return replace(self, table=self.table.stage(*exprs))

    def narrowed(self, stays: Expr, reason: str) -> Sample:
        """The sample less the rows where `stays` is false, which are counted under `reason`. It has no effects yet."""
        rows, checksums = self.table.filter(stays), self.table.checks[1:]
        known = [column for table, column in self.known_sums if table is self.table]
        columns = [ONE, self.repeats, log(self.precision), *known]
        with session(self.source) as engine:
            found = totals(rows, [*map(sum_of, columns), *(check.aggregate for check in checksums)]).tolist()
            (row_count, nobs, log_precision, *known_values), expected = found[: len(columns)], found[len(columns) :]
            checks = tuple(check._replace(expected=value) for check, value in zip(checksums, expected, strict=True))
            table = Checked(rows, round(row_count), checks)
            engine.verified.add(table)
        return replace(
            self,
            keep=self.keep & stays,
            table=table,
            row_count=table.rows,
            nobs=round(nobs),
            dropped={**self.dropped, reason: self.dropped.get(reason, 0) + self.row_count - table.rows},
            effects=None,
            log_precision=log_precision,
            known_sums={(table, column): value for column, value in zip(known, known_values, strict=True)},
        )

    def sums(self, *columns: Expr) -> Array:
        """Sums over the sample, without a scan if they are known."""
        known = [self.known_sums.get((self.table, column)) for column in columns]
        return totals(self.table, list(map(sum_of, columns))) if None in known else np.array(known)

    def verify(self) -> None:
        """Raise if the source no longer gives these rows."""
        totals(self.table, [])

    def require(self, values: Mapping[str, Expr], keys: Sequence[Expr] = ()) -> None:
        """Raise unless columns that were not part of the fit have a value on every row of its sample."""
        present = {name: is_finite(value) for name, value in values.items()}
        present |= {label(key): self.columns.present(key) for key in keys}
        counts = totals(self.table, [count_if(~condition) for condition in present.values()])
        for name, missing in zip(present, counts, strict=True):
            if missing:
                raise EconError(
                    f"{name!r} is missing on {missing:,.0f} rows of the fit's sample, which cannot change now. "
                    "Fill or filter those rows, or name the column in the call that fits the model."
                )


class Screen:
    """The one filter over every column a model uses, and the aggregates that count what it drops.

    `values` are float expressions by name, the outcome first. `categories` are keys that the estimates depend on.
    Text keys are checked for padding and for missing values spelled as text, unless they are meant `as_they_stand`.
    """

    def __init__(self, columns: Columns, options: Options, values: Mapping[str, Expr],
                 categories: Sequence[Expr] = (), effects: Sequence[Key] = (),
                 as_they_stand: Collection[Expr] = ()) -> None:  # fmt: skip
        self.options, self.effects = options, tuple(effects)
        self.weight = ONE if options.weights is None else read_option("weights", options.weights, columns)
        self._values = {**values, **({} if self.weight is ONE else {self._weight_name: self.weight})}
        index = options.index
        estimated = list(dict.fromkeys([*categories, *(key for effect in effects for key in effect.exprs)]))
        named = [*options.keys, *index.entity, *filter(None, [index.time])]
        keys = list(dict.fromkeys([*estimated, *(columns.level(col(name)) for name in named)]))
        self._present = {label(key): columns.present(key) for key in keys}
        checked = (key for key in keys if key.op == "col" and key not in as_they_stand)
        self._text_keys = [key for key in checked if columns.dtype_of(key) == pl.String]
        nodes = list(walk([*self._values.values(), *keys]))
        has_lags = any(e.op == "lag" for e in nodes)
        if has_lags and index.time is None:
            require_time_for_frequencies(options.frequency)
        self.is_staged = options.many_passes or has_lags or bool(estimated or self._text_keys or index.time)
        # Periods, lags and by= groups come from all the source's rows, so those are kept too.
        needs_every_row = has_lags or bool(index.time or index.by)
        stored = [e for e in nodes if e.op in ("col", "native")]
        self.timeline = Timeline(columns, columns.source.stage(*stored) if needs_every_row else columns.source, index)
        self.rows = (self.timeline.lagged if has_lags else self.timeline.rows).filter(options.subset)
        self._weighted_outcome = self.weight * next(iter(values.values()), ONE)

        sizes = [abs(value) for value in dict.fromkeys(self._values.values()) if value.op != "lit"]
        size = total([*sizes, *(value for value in self._values.values() if value.op == "lit")])
        has_keys = all_of(columns.present(key) for key in keys)
        self._complete = has_keys & ~coalesce(call("is_nan", size), TRUE)
        self._finite = has_keys & is_finite(size)
        has_weight = TRUE if self.weight is ONE else coalesce(self.weight > 0.0, lit(False))
        self.valid = self._finite & has_weight
        self._sample: Coded | None = None
        if self.is_staged:
            narrow = (*_worth_storing(self._values.values()), *keys)
            self.rows = Stage(self.rows, (*narrow, self.valid), is_transient=True)
            groupings = _groupings(effects, categories, [col(name) for name in named if name != index.time])
            self._sample = Coded(self.rows.filter(self.valid), narrow, groupings=groupings)
        hashed = [key for key in keys if key.op == "col"]
        hashes = [call("hash", *hashed)] if hashed else []
        self._checksum = Checksum([*self._values.values(), *hashes], self.weight)

    @property
    def _weight_name(self) -> str:
        weights = self.options.weights
        return f"weights {weights if isinstance(weights, str) else ''}".strip()

    def tally(self) -> list[Expr]:
        """Aggregates over `rows` for `survey`. They can share a scan with an estimator's first sums."""
        return [*self.counts(self.valid), *self._checksum.aggregates(self.valid)]

    def scan(self, aggregates: Sequence[Expr] = ()) -> Array:
        """The aggregates over `rows` and then the `tally`, from the scan that stages the sample."""
        staging = [Request(self._sample, ())] if self._sample else []
        return totals(self.rows, [*aggregates, *self.tally()], along_with=staging)

    def counts(self, keep: Expr) -> list[Expr]:
        """`tally` without its checksum, for the rows where `keep` holds."""
        weight, valid = self.weight, self.valid
        # A valid row settles most of these, which an engine can use to skip them.
        stages = [valid | self._complete, valid | self._finite, valid, keep]
        fractional = ~weight.eq(call("floor", weight)) & lit(self.options.frequency)
        faults = [
            ~valid & is_finite(weight) & (weight < 0.0),
            valid & fractional,
            valid & any_of(map(is_untidy, self._text_keys)),
        ]
        repeats, precision = (weight, ONE) if self.options.frequency else (ONE, weight)
        sums = [where(keep, value, 0.0) for value in (repeats, weight, self._weighted_outcome)]
        sums.append(where(keep, log(precision), 0.0))
        return [count(), *map(count_if, stages + faults), *map(sum_of, sums)]

    def _valid_sample(self, values: Array) -> Sample:
        tally, name = Tally.of(values), self._weight_name
        if tally.negative_weights:
            raise EconError(
                f"The {name} are negative on {tally.negative_weights:,} rows. Correct or filter those rows."
            )
        if tally.fractional_weights:
            raise EconError(
                f"The {name} are not whole numbers on {tally.fractional_weights:,} rows, so they are not frequencies. "
                "Round them, or use weights_type='analytic'."
            )
        if not tally.kept:
            raise self._no_rows(tally.rows, tally.dropped)
        keep = TRUE if tally.kept == tally.rows else self.valid
        checks = self._checksum.checks(tally.checksum, tally.weight_sum)
        table = Checked(self._sample or self.rows.filter(keep), tally.kept, checks)
        with session(table.source) as engine:
            engine.verified.add(table)
        for key in self._text_keys if tally.untidy_keys else ():
            check_untidy_key(table, key)
        return Sample(
            rows=self.rows,
            keep=keep,
            table=table,
            row_count=tally.kept,
            nobs=tally.nobs,
            weight=self.weight,
            is_frequency=self.options.frequency,
            dropped=tally.dropped,
            timeline=self.timeline,
            effects=None,
            log_precision=tally.log_precision,
            known_sums={(table, self.weight): tally.weight_sum, (table, self._weighted_outcome): tally.outcome_sum},
        )

    def survey(self, tally: Array | None = None) -> Sample:
        """Count the rows, unless their `tally` is given, and drop singletons."""
        with session(self.rows.source):
            sample = self._valid_sample(self.scan() if tally is None else tally)
            if not self.effects:
                return sample
            effects = count_effects(sample.table, self.effects, sample.repeats)
            if self.options.keep_singletons or not effects.has_singletons:
                return replace(sample, effects=effects)
            stays, effects = without_singletons(sample.table, effects, sample.repeats)
            sample = replace(sample.narrowed(stays, "singleton"), effects=effects)
            if not sample.row_count:
                raise self._no_rows(sum(sample.dropped.values()), sample.dropped)
            return sample

    def _no_rows(self, rows: int, dropped: Mapping[str, int]) -> EconError:
        if not rows:
            return EconError("The source has no rows. Check its filters.")
        conditions = {name: is_finite(value) for name, value in self._values.items()} | self._present
        usable = totals(self.rows, [count_if(condition) for condition in conditions.values()])
        counts = ", ".join(f"{n:,} {reason.replace('_', ' ')}" for reason, n in dropped.items())
        if empty := [name for name, n in zip(conditions, usable, strict=True) if not n]:
            remedy = f"{listing(empty)} has no usable value on any row."
        elif "singleton" in dropped:
            remedy = "Each row is alone in a level of an absorbed effect: absorb a coarser one."
        else:
            remedy = "Check the columns used for nulls, NaN, infinities and zero weights."
        return EconError(f"No rows are left: all {rows:,} were dropped ({counts}). {remedy}")


def _worth_storing(values: Collection[Expr]) -> list[Expr]:
    """The columns to stage: numbers as they are stored, and any value that is more than arithmetic on those."""
    plain = [value.args[0] for value in values if value.op == "float" and value.args[0].op in ("col", "native")]
    cheap = ("float", "lit", "add", "sub", "mul", "neg")
    return [*plain, *(value for value in values if not all(e in plain or e.op in cheap for e in walk([value])))]


def _groupings(
    effects: Sequence[Key], categories: Sequence[Expr], others: Sequence[Expr]
) -> tuple[tuple[Expr, ...], ...]:
    singles = ((key,) for key in (*categories, *others) if key.op != "lit")
    return tuple(dict.fromkeys([*(effect.exprs for effect in effects), *singles]))
