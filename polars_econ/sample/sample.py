"""The rows that a model uses, and what is known about them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from polars_econ.aggregate.totals import totals
from polars_econ.engines.session import session
from polars_econ.errors import EconError
from polars_econ.expr.tree import (
    ONE,
    Array,
    Expr,
    count,
    count_if,
    is_finite,
    log,
    sum_of,
)
from polars_econ.formula.columns import Columns, label
from polars_econ.plan.tables import Checked, Source, Table
from polars_econ.sample.effects import Effects
from polars_econ.sample.periods import Timeline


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
        observations, log_precision = sum_of(self.repeats), sum_of(log(self.precision))
        wanted = [count(), observations, log_precision, *map(sum_of, known), *(check.aggregate for check in checksums)]
        with session(self.source) as engine:
            value = dict(zip(wanted, totals(rows, wanted).tolist(), strict=True))
            checks = tuple(check._replace(expected=value[check.aggregate]) for check in checksums)
            table = Checked(rows, round(value[count()]), checks)
            engine.verified.add(table)
        return replace(
            self,
            keep=self.keep & stays,
            table=table,
            row_count=table.rows,
            nobs=round(value[observations]),
            dropped={**self.dropped, reason: self.dropped.get(reason, 0) + self.row_count - table.rows},
            effects=None,
            log_precision=value[log_precision],
            known_sums={(table, column): value[sum_of(column)] for column in known},
        )

    def sums(self, *columns: Expr) -> Array:
        """Sums over the sample, without a scan if they are known."""
        known = [self.known_sums.get((self.table, column)) for column in columns]
        return totals(self.table, list(map(sum_of, columns))) if None in known else np.array(known)

    def knowing(self, *columns: Expr) -> Sample:
        """The sample with these sums among the known ones, from at most one scan."""
        unknown = [column for column in dict.fromkeys(columns) if (self.table, column) not in self.known_sums]
        sums = zip(unknown, self.sums(*unknown).tolist(), strict=True)
        return replace(self, known_sums={**self.known_sums, **{(self.table, column): total for column, total in sums}})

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
