"""Which rows a model uses."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polars_econ.algebra.expr import (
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
    is_null,
    lit,
    log,
    sum_of,
    total,
    walk,
    where,
)
from polars_econ.design.checksum import Checksum
from polars_econ.design.columns import Columns, Key, label
from polars_econ.design.effects import Effects, count_effects, without_singletons
from polars_econ.design.expressions import read_option
from polars_econ.design.periods import PanelIndex, Timeline, require_time_for_frequencies
from polars_econ.design.text import check_untidy_key, is_untidy
from polars_econ.engines.plan import Checked, Source, Table
from polars_econ.engines.session import session
from polars_econ.engines.totals import totals
from polars_econ.errors import EconError, listing


@dataclass(frozen=True)
class Options:
    """The keywords that shape the sample. `keys` are further columns that must have a value, such as clusters."""

    weights: str | pl.Expr | None = None
    frequency: bool = False
    index: PanelIndex = PanelIndex()  # noqa: RUF009
    keys: tuple[str, ...] = ()
    keep_singletons: bool = False
    #: Whether many scans will follow, so that a costly source should be staged.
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

    @property
    def keeps_every_row(self) -> bool:
        """A NaN or an infinity shows in the checksum, even where nothing counted it."""
        return 0 < self.kept == self.rows and bool(np.isfinite(self.checksum).all())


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
        many_passes = options.many_passes or has_lags or bool(estimated)
        self.stored = [e for e in nodes if e.op in ("col", "native")]
        self._staged = columns.source.stage(*self.stored, when="costly" if many_passes else "split")
        self.timeline = Timeline(columns, self._staged, index)
        rows = self.timeline.lagged.stage(*self._values.values(), *keys) if has_lags else self._staged
        self.rows = rows.filter(options.subset)
        self._weighted_outcome = self.weight * next(iter(values.values()), ONE)

        sizes = [abs(value) for value in dict.fromkeys(self._values.values()) if value.op != "lit"]
        size = total([*sizes, *(value for value in self._values.values() if value.op == "lit")])
        self._has_keys = has_keys = all_of(columns.present(key) for key in keys)
        self._complete = has_keys & ~coalesce(call("is_nan", size), TRUE)
        self._finite = has_keys & is_finite(size)
        self._has_weight = TRUE if self.weight is ONE else coalesce(self.weight > 0.0, lit(False))
        self.valid = self._finite & self._has_weight
        hashed = [key for key in estimated if key.op == "col"]
        hashes = [call("hash", *hashed)] if hashed else []
        self._checksum = Checksum([*self._values.values(), *hashes], self.weight)

    @property
    def _weight_name(self) -> str:
        weights = self.options.weights
        return f"weights {weights if isinstance(weights, str) else ''}".strip()

    def tally(self, keep: Expr | None = None) -> list[Expr]:
        """Aggregates over `rows` for `sample`. They can share a scan with an estimator's first sums."""
        keep = self.valid if keep is None else keep
        return [*self.counts(keep), *self._checksum.aggregates(keep)]

    def counts(self, keep: Expr) -> list[Expr]:
        """`tally` without its checksum."""
        return self._counts([self._complete, self._finite, self.valid, keep], keep)

    def hopeful_tally(self) -> list[Expr]:
        """Cheaper aggregates that equal `tally` if they show that it `keeps_every_row`, and mean nothing otherwise."""
        values = (is_finite(value) if value.op == "lit" else ~is_null(value) for value in self._values.values())
        present = self._has_keys & all_of(values) & self._has_weight
        return [*self._counts([present] * 4, TRUE), *self._checksum.aggregates()]

    def _counts(self, stages: list[Expr], summed: Expr) -> list[Expr]:
        weight, valid = self.weight, stages[2]
        fractional = ~weight.eq(call("floor", weight)) & lit(self.options.frequency)
        faults = [
            is_finite(weight) & (weight < 0.0),
            valid & fractional,
            valid & any_of(map(is_untidy, self._text_keys)),
        ]
        repeats, precision = (weight, ONE) if self.options.frequency else (ONE, weight)
        sums = [where(summed, value, 0.0) for value in (repeats, weight, self._weighted_outcome)]
        sums.append(where(stages[3], log(precision), 0.0))
        return [count(), *map(count_if, stages + faults), *map(sum_of, sums)]

    def sample(self, values: Array, effects: Effects | None = None, keep: Expr | None = None) -> Sample:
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
        while tally.untidy_keys and self._text_keys:
            check_untidy_key(self.rows.filter(self.valid), self._text_keys[0])
            self._text_keys.pop(0)
        keep = TRUE if tally.kept == tally.rows else self.valid if keep is None else keep
        checks = self._checksum.checks(tally.checksum, tally.weight_sum)
        table: Table = Checked(self.rows.filter(keep), tally.kept, checks)
        self._check_repeatable()
        known = {(table, self.weight): tally.weight_sum, (table, self._weighted_outcome): tally.outcome_sum}
        return Sample(
            self.rows, keep, table, tally.kept, tally.nobs, self.weight, self.options.frequency, tally.dropped,
            self.timeline, effects, tally.log_precision, known,
        )  # fmt: skip

    def survey(self, tally: Array | None = None) -> Sample:
        """Count the rows and drop singletons, in scans of their own."""
        with session(self.rows.source):
            tally = totals(self.rows, self.tally()) if tally is None else tally
            sample = self.sample(tally)
            if not self.effects:
                return sample
            effects = count_effects(sample.table, self.effects, sample.repeats)
            if self.options.keep_singletons or not effects.has_singletons:
                return replace(sample, effects=effects)
            not_single, effects = without_singletons(sample.table, effects, sample.repeats)
            keep = self.valid & not_single
            return self.sample(totals(self.rows, self.tally(keep)), effects, keep)

    def _check_repeatable(self) -> None:
        """A staged source is scanned once, which would hide that it draws new rows each time."""
        source = self.rows.source
        with session(source) as engine:
            if self._staged.when != "costly" or not engine.describe_source()[1]:
                return
            dtype_of = Columns(source).dtype_of
            numbers = [call("float" if dtype_of(e).is_numeric() else "hash", e) for e in self._staged.exprs]
            checksum = Checksum([where(is_finite(number), number, 0.0) for number in numbers])
            found = totals(self._staged, [count(), *checksum.aggregates()])
            totals(Checked(source, round(found[0]), checksum.checks(found[1:], found[0])), [])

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
