"""A dynamic panel as one equation a period, each made of columns of the entity table.

An entity's instrument matrix has a row for each equation and is mostly zero. Only the other entries exist, as
expressions, and only sums of their products leave the engine.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from polars_econ.aggregate.totals import totals
from polars_econ.errors import EconError
from polars_econ.estimators.panel.instruments import Roles
from polars_econ.estimators.panel.sparse_rows import Outer, Row, combine, outer_sums, weighted_sum
from polars_econ.estimators.panel.wide import Wide
from polars_econ.expr.tree import NULL, ONE, TRUE, Array, Expr, any_of, count, count_if, is_finite, sum_of, total, where
from polars_econ.formula.coding import INTERCEPT
from polars_econ.formula.expressions import lag
from polars_econ.sample.sample import Sample

MAX_INSTRUMENTS = 1000
FEWER_INSTRUMENTS = "Pass collapse=True, or give gmm= a last lag, as in (2, 4)."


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

    def error_covariance(self, other: Equation) -> float:
        """An entry of H: the covariance of two equations' errors, for iid shocks of variance one."""
        return sum(sign * other.shocks.get(period, 0.0) for period, sign in self.shocks.items())

    def residual(self, coef: Array) -> Expr:
        return combine(self.columns, np.append(-coef, 1.0))


class CrossProducts(NamedTuple):
    """For Z the instruments, C = [X y], and H the errors' covariance if the shocks are iid."""

    zz: Array
    zhz: Array
    zx: Array
    zy: Array
    cc: Array
    #: C′C over the differenced equations alone.
    differenced_cc: Array

    def differenced_ssr(self, coef: Array) -> float:
        """Σ Δe²."""
        vector = np.append(-coef, 1.0)
        return float(vector @ self.differenced_cc @ vector)


class Counts(NamedTuple):
    #: The entities that have any equation.
    entities: int
    #: The differenced equations of all entities.
    differences: int
    #: The same, or for a system the equations in levels.
    nobs: int


class _EquationKey(NamedTuple):
    period: int
    is_level: bool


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
        self.table = wide.table
        self.has_intercept = system and intercept
        self._wide = wide
        self._roles = roles
        self._collapse = collapse

        masks = self._masks(has_cluster, system)
        #: Whether an entity has any equation.
        self.is_used = any_of(masks.values())
        masks, self.counts = self._count(sample, masks, system)

        periods = [key.period for key in masks if key.is_level == system] if time_effects else []
        self.dummy_periods = periods[1:] if self.has_intercept else periods
        constant = [INTERCEPT] if self.has_intercept else []
        dummies = [f"C({sample.timeline.index.time})[T.{wide.times[period]}]" for period in self.dummy_periods]
        self.terms = [*constant, *(column.name for column in roles.regressors), *dummies]
        #: Where the formula's regressors stand among the terms.
        self.regressor_places = range(len(constant), len(constant) + len(roles.regressors))

        #: Each instrument's position. One that is also a regressor has the term's name as its key.
        self.instrument_places: dict[Hashable, int] = {}
        self.all = [self._equation(key, mask) for key, mask in masks.items()]
        if len(self.instrument_places) > MAX_INSTRUMENTS:
            raise EconError(
                f"The model has {len(self.instrument_places):,} instruments, and the limit is {MAX_INSTRUMENTS:,}. "
                f"{FEWER_INSTRUMENTS}"
            )

    @property
    def differenced(self) -> list[Equation]:
        return [equation for equation in self.all if not equation.is_level]

    def cross_products(self) -> CrossProducts:
        """One scan, of each equation's row of [Z C] with itself, and of its Z with that of correlated equations."""
        instruments = len(self.instrument_places)
        size = instruments + len(self.terms) + 1

        def with_itself(equation: Equation) -> Outer:
            row = {**equation.instruments, **{instruments + j: entry for j, entry in equation.columns.items()}}
            return Outer(row, row)

        differenced = [with_itself(equation) for equation in self.differenced]
        levels = [with_itself(equation) for equation in self.all if equation.is_level]
        correlated = [
            Outer(one.instruments, other.instruments, covariance)
            for one, other in combinations(self.all, 2)
            if (covariance := one.error_covariance(other))
        ]
        of_differences, of_levels, across = outer_sums(self.table, [differenced, levels, correlated], (size, size))
        of_all = of_differences + of_levels
        # H has 2 on the diagonal for a difference, and 1 for a level.
        with_h = of_all + of_differences + across + across.T
        z = slice(instruments)
        c = slice(instruments, None)
        return CrossProducts(
            zz=of_all[z, z],
            zhz=with_h[z, z],
            zx=of_all[z, instruments:-1],
            zy=of_all[z, -1],
            cc=of_all[c, c],
            differenced_cc=of_differences[c, c],
        )

    def moments(self, coef: Array) -> list[Expr]:
        """An entity's Z′e."""
        rows = [(equation.instruments, equation.residual(coef)) for equation in self.all]
        return weighted_sum(rows, len(self.instrument_places))

    def weighted_regressors(self, weights: Iterable[tuple[Equation, Expr]]) -> list[Expr]:
        """An entity's X′v, where v has these entries."""
        return weighted_sum([(equation.columns, weight) for equation, weight in weights], len(self.terms))

    def weighted_products(self, weight: Expr) -> Array:
        """Σ weight · Z′X over entities."""
        outers = [
            Outer(equation.instruments, {j: weight * entry for j, entry in equation.columns.items()})
            for equation in self.all
        ]
        (zc,) = outer_sums(self.table, [outers], (len(self.instrument_places), len(self.terms) + 1))
        return zc[:, :-1]

    def _value(self, expr: Expr, key: _EquationKey) -> Expr:
        return self._wide.at(expr if key.is_level else expr - lag(expr, 1), key.period)

    def _masks(self, has_cluster: Expr, system: bool) -> dict[_EquationKey, Expr]:
        """For each equation that the periods allow, whether an entity has it."""
        roles = self._roles
        needed = dict.fromkeys(column.expr for column in (roles.outcome, *roles.regressors, *roles.standard))
        keys = [_EquationKey(period, is_level=False) for period in self._wide.times]
        if system:
            keys += [_EquationKey(period, is_level=True) for period in self._wide.times]
        masks = {}
        for key in keys:
            values = [self._value(expr, key) for expr in needed]
            if has_cluster is not ONE:
                values.append(self._wide.at(has_cluster, key.period))
            if NULL not in values:
                masks[key] = is_finite(total(map(abs, values)))
        return masks

    def _count(
        self, sample: Sample, masks: dict[_EquationKey, Expr], system: bool
    ) -> tuple[dict[_EquationKey, Expr], Counts]:
        """One scan. Gives the masks of the equations that some entity has, and the counts."""
        aggregates = [count(), sum_of(self._wide.duplicates), count_if(self.is_used), *map(count_if, masks.values())]
        all_entities, duplicates, used_entities, *by_equation = map(int, totals(self.table, aggregates))
        if duplicates:
            sample.timeline.require_unique(sample.table)
        having = dict(zip(masks, by_equation, strict=True))
        levels = sum(entities for key, entities in having.items() if key.is_level)
        differences = sum(by_equation) - levels
        if not differences:
            raise EconError(
                f"Too few periods: no entity has {self._roles.outcome.name!r} and every regressor in two consecutive "
                "ones. One lag of the outcome needs three consecutive periods, and each further lag one more."
            )
        # Without a mask, equations share their instruments' expressions, and so most of their products.
        usable = {key: TRUE if having[key] == all_entities else mask for key, mask in masks.items() if having[key]}
        return usable, Counts(entities=used_entities, differences=differences, nobs=levels if system else differences)

    def _equation(self, key: _EquationKey, mask: Expr) -> Equation:
        def entry(expr: Expr) -> Expr:
            return where(mask, self._value(expr, key), 0.0)

        roles = self._roles
        constants = self._constants(key, one=where(mask, 1.0, 0.0))
        regressors = {j: entry(column.expr) for j, column in zip(self.regressor_places, roles.regressors, strict=True)}
        instruments: dict[Hashable, Expr] = {
            name: where(mask & is_finite(value), value, 0.0)
            for name, value in self._lagged_instruments(key)
            if value is not NULL
        }
        instruments |= {name: entry(expr) for name, expr in roles.standard}
        instruments |= {self.terms[j]: value for j, value in constants.items()}
        places = self.instrument_places
        return Equation(
            period=key.period,
            is_level=key.is_level,
            columns={**regressors, **constants, len(self.terms): entry(roles.outcome.expr)},
            instruments={places.setdefault(name, len(places)): value for name, value in instruments.items()},
        )

    def _constants(self, key: _EquationKey, one: Expr) -> dict[int, Expr]:
        """The intercept and the time dummies, which are their own instruments."""
        constants = {0: one} if self.has_intercept and key.is_level else {}
        for j, period in enumerate(self.dummy_periods, start=self.regressor_places.stop):
            if period == key.period:
                constants[j] = one
            elif period == key.period - 1 and not key.is_level:
                constants[j] = -one
        return constants

    def _lagged_instruments(self, key: _EquationKey) -> Iterator[tuple[Hashable, Expr]]:
        """Lagged levels for a difference, and a lagged difference for a level. Collapsed, all periods share them."""
        block = None if self._collapse else key.period
        for i, lags in enumerate(self._roles.lagged):
            if key.is_level:
                latest_difference = _EquationKey(key.period - max(lags.first - 1, 0), is_level=False)
                yield (i, block, "level"), self._value(lags.expr, latest_difference)
                continue
            for earlier in self._wide.times:
                if lags.includes(distance := key.period - earlier):
                    yield (i, block, distance), self._wide.at(lags.expr, earlier)
