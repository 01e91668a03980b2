"""A variable's effect on one row's mean, and the derivatives of that effect in the coefficients."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from polars_econ.aggregate.families import WIDE, combination, find_families
from polars_econ.estimators.mean_function import MeanFunction
from polars_econ.expr.derivatives import derivatives
from polars_econ.expr.tree import ZERO, Expr, dot, substitute, total
from polars_econ.results.margins.variables import Contrast, Slope, Variable


class RowEffect(NamedTuple):
    value: Expr
    #: The derivative of `value` in each index.
    slopes: Sequence[Expr]
    #: Its derivative in each coefficient, by place, except those `deferred`. Zeros are left out.
    gradient: dict[int, Expr]
    #: For the dummies of wide categories: a slope and a column, whose product is too costly to sum by itself.
    deferred: dict[int, tuple[Expr, Expr]]


class _Mean(NamedTuple):
    """A mean, with its first and second derivatives in the indices."""

    value: Expr
    first: list[Expr]
    second: list[list[Expr]]


@lru_cache(maxsize=64)
def _differentiated(mean: Expr, symbols: tuple[Expr, ...]) -> _Mean:
    first = [derivatives([mean], symbol)[0] for symbol in symbols]
    return _Mean(mean, first, [derivatives(first, symbol) for symbol in symbols])


class RowEffects:
    """The effects under one setting of `at=`, which maps each expression to what it then is."""

    def __init__(self, function: MeanFunction, setting: Mapping[Expr, Expr]) -> None:
        self._function = function
        self._setting = setting
        self._symbols = tuple(index.symbol for index in function.indices)
        self._columns = [setting[column.expr] for column in function.columns]
        self._coef = np.concatenate([index.coef for index in function.indices])
        self._index_of = [k for k, index in enumerate(function.indices) for _ in index.columns]
        self._narrow = set(find_families(self._columns, WIDE + 1)[0])
        self._without = cache(self._indices_without)

    def of(self, variable: Variable, mean: Expr) -> RowEffect:
        expanded = _differentiated(mean, self._symbols)
        if isinstance(variable, Slope):
            return self._of_slope(variable, expanded)
        return self._of_contrast(variable, expanded)

    def _of_slope(self, variable: Slope, mean: _Mean) -> RowEffect:
        rates = {j: rate for j, rate in enumerate(self._as_set(variable.rates)) if rate is not ZERO}
        index_rates = self._by_index(rates)
        at_row = dict(zip(self._symbols, self._without(()), strict=True))
        first = substitute(mean.first, at_row)
        slopes = [dot(substitute(row, at_row), index_rates) for row in mean.second]
        direct = {j: first[self._index_of[j]] * rate for j, rate in rates.items()}
        whole = {j: slopes[self._index_of[j]] * self._columns[j] + part for j, part in direct.items()}
        return self._completed(dot(first, index_rates), slopes, whole)

    def _of_contrast(self, variable: Contrast, mean: _Mean) -> RowEffect:
        on = self._as_set(variable.on)
        off = self._as_set(variable.off)
        touched = tuple(j for j, column in enumerate(self._columns) if not on[j] is off[j] is column)
        high, *high_slopes = self._mean_with(mean, {j: on[j] for j in touched})
        low, *low_slopes = self._mean_with(mean, {j: off[j] for j in touched})
        slopes = [above - below for above, below in zip(high_slopes, low_slopes, strict=True)]
        whole = {j: high_slopes[self._index_of[j]] * on[j] - low_slopes[self._index_of[j]] * off[j] for j in touched}
        return self._completed(high - low, slopes, whole)

    def _completed(self, value: Expr, slopes: Sequence[Expr], gradient: Mapping[int, Expr]) -> RowEffect:
        """`gradient` is for the columns that the variable moves. The others count only through their index."""
        parts = dict(gradient)
        deferred = {}
        for j, column in enumerate(self._columns):
            slope = slopes[self._index_of[j]]
            if j in gradient or slope is ZERO:
                continue
            if j in self._narrow:
                parts[j] = slope * column
            else:
                deferred[j] = (slope, column)
        return RowEffect(value, slopes, {j: part for j, part in parts.items() if part is not ZERO}, deferred)

    def _as_set(self, exprs: Mapping[Expr, Expr]) -> list[Expr]:
        """For each column, its entry in `exprs` under the setting."""
        return [self._setting[exprs[column.expr]] for column in self._function.columns]

    def _mean_with(self, mean: _Mean, columns: Mapping[int, Expr]) -> list[Expr]:
        """The mean and then its slopes, with these in place of some columns."""
        indices = self._by_index(columns)
        if not self._function.is_linear:  # or else the other columns would cancel
            indices = list(map(total, zip(indices, self._without(tuple(columns)), strict=True)))
        return substitute([mean.value, *mean.first], dict(zip(self._symbols, indices, strict=True)))

    def _indices_without(self, places: tuple[int, ...]) -> list[Expr]:
        left_out = set(places)
        others = self._by_index({j: column for j, column in enumerate(self._columns) if j not in left_out})
        indices = self._function.indices
        return [part + self._setting[index.offset] + index.effects for part, index in zip(others, indices, strict=True)]

    def _by_index(self, columns: Mapping[int, Expr]) -> list[Expr]:
        """For each index, the sum of its coefficients times these."""
        parts = []
        for k in range(len(self._symbols)):
            places = [j for j in columns if self._index_of[j] == k]
            parts.append(combination([columns[j] for j in places], self._coef[places]))
        return parts
