"""From a source to a sample: one scan filters the rows, counts them and stages the model's columns."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import polars as pl

from polars_econ.aggregate.totals import totals
from polars_econ.engines.base import Request
from polars_econ.engines.session import purpose, session
from polars_econ.errors import EconError, listing
from polars_econ.expr.tree import (
    ONE,
    TRUE,
    Array,
    Expr,
    all_of,
    any_of,
    call,
    col,
    count_if,
    is_finite,
    walk,
)
from polars_econ.formula.advice.text_columns import check_untidy_key, is_untidy
from polars_econ.formula.columns import Columns, Key, label
from polars_econ.formula.expressions import read_option
from polars_econ.plan.tables import Checked, Coded, Stage, Table
from polars_econ.sample.checksum import Checksum
from polars_econ.sample.effects import count_effects
from polars_econ.sample.options import Options
from polars_econ.sample.periods import Timeline, require_time_for_frequencies
from polars_econ.sample.row_filter import RowFilter, Tally
from polars_econ.sample.sample import Sample
from polars_econ.sample.singletons import without_singletons


class SampleBuilder:
    """The one filter over every column a model uses, and the aggregates that count what it drops.

    `values` are float expressions by name, the outcome first. `categories` are keys that the estimates depend on.
    Text keys are checked for padding and for missing values spelled as text, unless they are meant `as_they_stand`.
    """

    def __init__(
        self,
        columns: Columns,
        options: Options,
        values: Mapping[str, Expr],
        categories: Sequence[Expr] = (),
        effects: Sequence[Key] = (),
        as_they_stand: Collection[Expr] = (),
    ) -> None:
        self.options = options
        self.effects = tuple(effects)
        self.weight = ONE if options.weights is None else read_option("weights", options.weights, columns)
        slopes = {slope.name: slope.expr for effect in effects for slope in effect.slopes}
        self._values = {**values, **slopes, **({} if self.weight is ONE else {self._weight_name: self.weight})}
        self._outcome = next(iter(values.values()), ONE)
        groupings = _groupings(columns, options, categories, effects)
        times = [] if options.index.time is None else [columns.level(col(options.index.time))]
        keys = list(dict.fromkeys([*(key for grouping in groupings for key in grouping), *times]))
        self._present = {label(key): columns.present(key) for key in keys}
        stored_keys = [key for key in keys if key.op == "col"]
        self._text_keys = [
            key for key in stored_keys if key not in as_they_stand and columns.dtype_of(key) == pl.String
        ]
        self._filter = RowFilter(self._values.values(), all_of(map(columns.present, keys)), self.weight)
        self.valid = self._filter.valid
        hashes = [call("hash", *stored_keys)] if stored_keys else []
        self._checksum = Checksum([*self._values.values(), *hashes], self.weight)

        self.timeline, self.rows = _source_rows(columns, options, [*self._values.values(), *keys])
        narrow = (*_worth_storing(self._values.values()), *keys)
        is_scanned_often = options.many_passes or bool(categories or effects or self._text_keys)
        self.is_staged = bool(narrow) and (is_scanned_often or self.timeline.rows is not columns.source)
        self._staged: Coded | None = None
        if self.is_staged:
            self.rows = Stage(self.rows, (*narrow, self.valid), is_transient=True)
            self._staged = Coded(self.rows.filter(self.valid), narrow, groupings=groupings)

    @property
    def _weight_name(self) -> str:
        weights = self.options.weights
        return f"weights {weights if isinstance(weights, str) else ''}".strip()

    def tally(self) -> list[Expr]:
        """Aggregates over `rows` for `survey`. They can share a scan with an estimator's first sums."""
        return [*self.counts(self.valid), *self._checksum.aggregates(self.valid)]

    @purpose("Read the source, and select the sample")
    def scan(self, aggregates: Sequence[Expr] = ()) -> Array:
        """The aggregates over `rows` and then the `tally`, from the scan that stages the sample."""
        staging = [Request(self._staged, ())] if self._staged else []
        return totals(self.rows, [*aggregates, *self.tally()], along_with=staging)

    def counts(self, keep: Expr) -> list[Expr]:
        """`tally` without its checksum, for the rows where `keep` holds."""
        return self._filter.counts(
            keep,
            outcome=self._outcome,
            is_untidy=any_of(map(is_untidy, self._text_keys)),
            is_frequency=self.options.frequency,
        )

    def _check_weights(self, tally: Tally) -> None:
        name = self._weight_name
        if tally.negative_weights:
            raise EconError(
                f"The {name} are negative on {tally.negative_weights:,} rows. Correct or filter those rows."
            )
        if tally.fractional_weights:
            raise EconError(
                f"The {name} are not whole numbers on {tally.fractional_weights:,} rows, so they are not frequencies. "
                "Round them, or use weights_type='analytic'."
            )

    def _valid_sample(self, tally: Tally) -> Sample:
        self._check_weights(tally)
        if not tally.kept:
            raise self._no_rows(tally.rows, tally.dropped)
        keep = TRUE if tally.kept == tally.rows else self.valid
        checks = self._checksum.checks(tally.checksum, tally.weight_sum)
        table = Checked(self._staged or self.rows.filter(keep), tally.kept, checks)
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
            known_sums={
                (table, self.weight): tally.weight_sum,
                (table, self.weight * self._outcome): tally.outcome_sum,
            },
        )

    def survey(self, tally: Array | None = None) -> Sample:
        """Count the rows, unless their `tally` is given, and drop singletons."""
        with session(self.rows.source):
            sample = self._valid_sample(Tally.of(self.scan() if tally is None else tally))
            if not self.effects:
                return sample
            effects = count_effects(sample.table, self.effects, sample.repeats)
            if self.options.keep_singletons or not effects.has_singletons:
                return replace(sample, effects=effects)
            stays, effects = without_singletons(sample.table, effects, sample.repeats)
            sample = sample.narrowed(stays, "singleton")
            if not sample.row_count:
                raise self._no_rows(sum(sample.dropped.values()), sample.dropped)
            return replace(sample, effects=effects.with_slopes_on(sample.table))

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


def _source_rows(columns: Columns, options: Options, exprs: Sequence[Expr]) -> tuple[Timeline, Table]:
    """The source's periods, and its rows before any are dropped, able to supply the expressions."""
    index, nodes = options.index, list(walk(exprs))
    has_lags = any(expr.op == "lag" for expr in nodes)
    if has_lags and index.time is None:
        require_time_for_frequencies(options.frequency)
    rows: Table = options.staged_source or columns.source
    if rows is columns.source and (has_lags or index.time or index.by):  # which need all the source's rows
        rows = rows.stage(*(expr for expr in nodes if expr.op in ("col", "native")))
    timeline = Timeline(columns, rows, index)
    return timeline, (timeline.lagged if has_lags else rows).filter(options.subset)


def _worth_storing(values: Collection[Expr]) -> list[Expr]:
    """The columns to stage: numbers as they are stored, and any value that is more than arithmetic on those."""
    plain = [value.args[0] for value in values if value.op == "float" and value.args[0].op in ("col", "native")]
    cheap = ("float", "lit", "add", "sub", "mul", "neg")
    return [*plain, *(value for value in values if not all(e in plain or e.op in cheap for e in walk([value])))]


def _groupings(
    columns: Columns, options: Options, categories: Sequence[Expr], effects: Sequence[Key]
) -> tuple[tuple[Expr, ...], ...]:
    """The keys that the rows will be grouped by. Time is left out: it is computed with, and may be unique."""
    named = [columns.level(col(name)) for name in (*options.keys, *options.index.entity) if name != options.index.time]
    singles = [(key,) for key in (*categories, *named) if key.op != "lit"]
    return tuple(dict.fromkeys([*(effect.exprs for effect in effects), *singles]))
