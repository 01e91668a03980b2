"""A dynamic panel as one equation a period, each made of columns of the entity table.

An entity's instrument matrix has a row for each equation and is mostly zero. Only the other entries exist, as
expressions, and only sums of their products leave the engine.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from polars_econ.aggregate.totals import sums, totals
from polars_econ.errors import EconError
from polars_econ.estimators.panel.instruments import Roles
from polars_econ.estimators.panel.wide import Wide
from polars_econ.expr.tree import (
    NULL,
    ONE,
    TRUE,
    Array,
    Expr,
    any_of,
    count,
    count_if,
    is_finite,
    sum_of,
    total,
    where,
)
from polars_econ.formula.coding import INTERCEPT
from polars_econ.formula.expressions import lag
from polars_econ.plan.tables import Table
from polars_econ.sample.selection import Sample

MAX_INSTRUMENTS = 1000
MAX_PRODUCTS = 60_000
FEWER_INSTRUMENTS = "Pass collapse=True, or give gmm= a last lag, as in (2, 4)."

#: A sparse row: its entries by position.
Row = Mapping[int, Expr]


@dataclass(frozen=True)
class Equation:
    """All entries are zero for an entity that lacks the equation. `columns` are the regressors and then the outcome."""

    period: int
    is_level: bool
    columns: Row
    instruments: Row

    @property
    def shocks(self) -> dict[int, float]:
        """The equation's error, as a combination of each period's."""
        return {self.period: 1.0} if self.is_level else {self.period: 1.0, self.period - 1: -1.0}

    def residual(self, coef: Array) -> Expr:
        return combine(self.columns, np.append(-coef, 1.0))


def combine(row: Row, vector: Array) -> Expr:
    return total(entry * float(vector[j]) for j, entry in row.items())


class CrossProducts(NamedTuple):
    """For Z the instruments, C the regressors and outcome, and H the errors' covariance if the shocks are iid."""

    zz: Array
    zhz: Array
    zc: Array
    cc: Array
    differenced_cc: Array


class Equations:
    """`terms` are the intercept, the formula's regressors and then the dummies of `dummy_periods`.

    A row where `has_cluster` is null gives no equation, though it can be another's lag or instrument.
    """

    def __init__(
        self,
        sample: Sample,
        wide: Wide,
        roles: Roles,
        has_cluster: Expr,
        *,
        system: bool,
        intercept: bool,
        collapse: bool,
        time_effects: bool,
    ) -> None:
        self.table, self._wide, self._roles = wide.table, wide, roles
        self._collapse, self.has_intercept = collapse, system and intercept
        usable = self._find_usable(sample, has_cluster, system)
        periods = [period for period, is_level in usable if is_level == system]
        self.dummy_periods = periods[self.has_intercept :] * time_effects
        self.terms = [
            *[INTERCEPT] * self.has_intercept,
            *(column.name for column in roles.regressors),
            *(f"C({sample.timeline.index.time})[T.{wide.times[period]}]" for period in self.dummy_periods),
        ]
        #: Each instrument's position. One that is also a regressor has the term's name as its key.
        self.slots: dict[Hashable, int] = {}
        self.all = [self._equation(*key, mask) for key, mask in usable.items()]
        if len(self.slots) > MAX_INSTRUMENTS:
            raise EconError(
                f"The model has {len(self.slots):,} instruments, and the limit is {MAX_INSTRUMENTS:,}. "
                f"{FEWER_INSTRUMENTS}"
            )

    def _value(self, expr: Expr, period: int, is_level: bool) -> Expr:
        return self._wide.at(expr if is_level else expr - lag(expr, 1), period)

    def _find_usable(self, sample: Sample, has_cluster: Expr, system: bool) -> dict[tuple[int, bool], Expr]:
        """The equations that some entity has, by period and kind, and the condition for having each."""
        roles, masks = self._roles, {}
        needed = dict.fromkeys(column.expr for column in (roles.outcome, *roles.regressors, *roles.standard))
        for is_level in (False, True)[: 1 + system]:
            for period in self._wide.times:
                values = [self._value(expr, period, is_level) for expr in needed]
                if has_cluster is not ONE:
                    values.append(self._wide.at(has_cluster, period))
                if NULL not in values:
                    masks[period, is_level] = is_finite(total(map(abs, values)))
        #: Whether an entity has any equation.
        self.is_used = any_of(masks.values())
        aggregates = [count(), sum_of(self._wide.surplus), count_if(self.is_used), *map(count_if, masks.values())]
        rows, surplus, self.entities, *found = map(int, totals(self.table, aggregates))
        if surplus:
            sample.timeline.require_unique(sample.table)
        counts = dict(zip(masks, found, strict=True))
        self.differences = sum(n for (_, is_level), n in counts.items() if not is_level)
        self.nobs = sum(found) - self.differences if system else self.differences
        if not self.differences:
            raise EconError(
                f"Too few periods: no entity has {roles.outcome.name!r} and every regressor in two consecutive ones. "
                "One lag of the outcome needs three consecutive periods, and each further lag one more."
            )
        # Without a mask, equations share their instruments' expressions, and so most of their products.
        return {key: TRUE if n == rows else masks[key] for key, n in counts.items() if n}

    def _equation(self, period: int, is_level: bool, mask: Expr) -> Equation:
        def entry(expr: Expr) -> Expr:
            return where(mask, self._value(expr, period, is_level), 0.0)

        roles, flag = self._roles, where(mask, 1.0, 0.0)
        first_dummy = len(self.terms) - len(self.dummy_periods)
        constants = {0: flag} if self.has_intercept and is_level else {}
        for j, own in enumerate(self.dummy_periods, start=first_dummy):
            if own == period or (own == period - 1 and not is_level):
                constants[j] = flag if own == period else -flag
        columns = {j: entry(column.expr) for j, column in enumerate(roles.regressors, start=self.has_intercept)}
        instruments: dict[Hashable, Expr] = {
            key: where(mask & is_finite(value), value, 0.0)
            for key, value in self._lagged_instruments(period, is_level)
            if value is not NULL
        }
        instruments |= {name: entry(expr) for name, expr in roles.standard}
        instruments |= {self.terms[j]: value for j, value in constants.items()}
        return Equation(
            period,
            is_level,
            {**columns, **constants, len(self.terms): entry(roles.outcome.expr)},
            {self.slots.setdefault(key, len(self.slots)): value for key, value in instruments.items()},
        )

    def _lagged_instruments(self, period: int, is_level: bool) -> Iterator[tuple[Hashable, Expr]]:
        block = None if self._collapse else period
        for i, (_, expr, first, last) in enumerate(self._roles.lagged):
            if is_level:
                yield (i, block, "level"), self._value(expr, period - max(first - 1, 0), False)
                continue
            for earlier in self._wide.times:
                if first <= period - earlier and (last is None or period - earlier <= last):
                    yield (i, block, period - earlier), self._wide.at(expr, earlier)

    def cross_products(self) -> CrossProducts:
        size, width = len(self.slots), len(self.terms) + 1
        whole = [{**e.instruments, **{size + j: entry for j, entry in e.columns.items()}} for e in self.all]
        differenced, levels = (
            [(row, row, 1.0) for row, e in zip(whole, self.all, strict=True) if e.is_level == is_level]
            for is_level in (False, True)
        )
        neighbours = [
            (a.instruments, b.instruments, overlap)
            for a, b in combinations(self.all, 2)
            if (overlap := sum(sign * b.shocks.get(period, 0.0) for period, sign in a.shocks.items()))
        ]
        first, second, across = _outer_sums(self.table, [differenced, levels, neighbours], (size + width,) * 2)
        both, z, c = first + second, slice(size), slice(size, None)
        return CrossProducts(both[z, z], (both + first + across + across.T)[z, z], both[z, c], both[c, c], first[c, c])

    def moments(self, coef: Array) -> list[Expr]:
        """An entity's Z′e."""
        return _summed([(e.instruments, e.residual(coef)) for e in self.all], len(self.slots))

    def weighted_regressors(self, weights: Iterable[tuple[Equation, Expr]]) -> list[Expr]:
        """An entity's X′v, where v has these entries."""
        return _summed([(e.columns, weight) for e, weight in weights], len(self.terms))

    def weighted_products(self, weight: Expr) -> Array:
        """Σ weight · Z′X over entities."""
        pairs = [(e.instruments, {j: weight * x for j, x in e.columns.items()}, 1.0) for e in self.all]
        return _outer_sums(self.table, [pairs], (len(self.slots), len(self.terms) + 1))[0][:, :-1]


def _summed(rows: Iterable[tuple[Row, Expr]], size: int) -> list[Expr]:
    """The first `size` entries of Σ row · multiplier."""
    parts = defaultdict(list)
    for row, multiplier in rows:
        for j, entry in row.items():
            parts[j].append(entry * multiplier)
    return [total(parts[j]) for j in range(size)]


def _outer_sums(table: Table, matrices: Sequence[Sequence[tuple[Row, Row, float]]], shape: tuple[int, ...]) -> Array:
    """For each list, Σ factor · left′·right over it and the table. A product that recurs is summed once."""
    numbers: dict[Expr, int] = {ONE: 0}
    blocks = []
    for m, pairs in enumerate(matrices):
        for left, right, factor in pairs:
            a, b = (
                np.array([numbers.setdefault(e, len(numbers)) for e in row.values()], dtype=np.int64)
                for row in (left, right)
            )
            codes = np.minimum.outer(a, b) << 32 | np.maximum.outer(a, b)
            blocks.append((m, np.ix_(list(left), list(right)), factor, codes))
    distinct = np.unique(np.concatenate([codes.ravel() for *_, codes in blocks]))
    if len(distinct) > MAX_PRODUCTS:
        raise EconError(
            f"The instruments of this model need {len(distinct):,} sums of products, and the limit is "
            f"{MAX_PRODUCTS:,}. Give gmm= a last lag, as in (2, 4), or use fewer periods."
        )
    exprs = list(numbers)
    values = sums(table, [exprs[code >> 32] * exprs[code & 0xFFFFFFFF] for code in distinct.tolist()])
    found = np.zeros((len(matrices), *shape))
    for m, places, factor, codes in blocks:
        found[m][places] += factor * values[np.searchsorted(distinct, codes)]
    return found
