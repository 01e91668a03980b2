"""The likelihood of a group's outcomes given their total, as sums over its rows.

Take the rows as independent, with chances p = expit(η + a). Given that they have k successes, the likelihood is
Π p^y (1 − p)^(1 − y) / P(k), whatever the tilt a. P(k) is the discrete Fourier inversion of the characteristic function
Π (1 − p + p·exp(iθ)), whose log modulus and phase are sums over the rows. So no subset of rows is ever listed. The tilt
brings Σp near k, where P(k) is large beside the inversion's rounding error.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from polars_econ.aggregate.totals import totals
from polars_econ.engines.session import snapshot
from polars_econ.expr.special import arctan, expit, softplus
from polars_econ.expr.tree import (
    ZERO,
    Expr,
    call,
    count,
    count_if,
    exp,
    log,
    max_of,
    min_of,
    sqrt,
    sum_of,
    total,
    where,
)
from polars_econ.plan.tables import Table

_MAX_TILTS = 100
_NEGLIGIBLE = 37.0  # exp(−37) is below the rounding of 1
#: A group that has more frequencies has so large a variance that its characteristic function is negligible at those.
_MAX_FREQUENCIES = 30


class Complex(NamedTuple):
    real: Expr
    imaginary: Expr

    def times(self, other: Complex) -> Complex:
        return Complex(
            self.real * other.real - self.imaginary * other.imaginary,
            self.real * other.imaginary + self.imaginary * other.real,
        )


class Tilt(NamedTuple):
    """Columns of `table`, which has a row for each group."""

    table: Table
    value: Expr
    #: The inversion is over 2·frequencies + 1 angles. Those below zero mirror those above.
    frequencies: Expr
    #: The most that any group needs.
    most_frequencies: int


def find_tilt(groups: Table, y: Expr, index: Expr) -> Tilt | None:
    """Newton's method for Σp = k within a bracket, only until k is an ordinary total. None if η is too wild."""
    successes = sum_of(y)
    failures = count() - successes
    log_odds = log(successes / failures)
    low = log_odds - max_of(index)
    high = log_odds - min_of(index)
    tilt = log_odds - sum_of(index) / count()
    table = snapshot(groups, [low, high, tilt])
    for _ in range(_MAX_TILTS):
        low, high, tilt = (table.lookup(column) for column in (low, high, tilt))
        chance = expit(index + tilt)
        excess = sum_of(chance - y)
        variance = sum_of(chance * (1.0 - chance))
        leeway = 0.5 + 1.5 * sqrt(variance)
        is_ordinary = abs(excess) <= leeway
        frequencies = _frequencies(call("greatest", successes, failures), _reach(variance) + leeway)

        low = where(excess < 0.0, tilt, low)
        high = where(excess < 0.0, high, tilt)
        newton = tilt - excess / variance
        tilt = where(is_ordinary, tilt, where((low < newton) & (newton < high), newton, 0.5 * (low + high)))
        is_done = where(is_ordinary, 1.0, 0.0)
        table = snapshot(groups, [low, high, tilt, frequencies, is_done])
        unfinished, most = totals(table, [count_if(is_done < 1.0), max_of(frequencies)])
        if not unfinished:
            return Tilt(table, tilt, frequencies, min(round(most), _MAX_FREQUENCIES))
    return None


def _reach(variance: Expr) -> Expr:
    """A total this far from its mean has a negligible chance, by Bernstein's inequality."""
    third = _NEGLIGIBLE / 3
    return third + sqrt(third**2 + 2 * _NEGLIGIBLE * variance)


def _frequencies(furthest_possible: Expr, furthest_likely: Expr) -> Expr:
    """With M angles, the totals k ± M pass for k. So M must put those out of reach."""
    return call("floor", 0.5 * (call("least", furthest_possible, furthest_likely) + 1.0))


class _Frequency(NamedTuple):
    #: A column of the groups: this frequency's part of P(k).
    part: Complex
    #: On a row: its chance of a success, tilted by exp(iθ).
    chance: Complex


@dataclass(frozen=True, eq=False)
class ConditionalLikelihood:
    """At one value of η. Its expressions are columns of `groups`, except where they say otherwise."""

    groups: Table
    y: Expr
    #: Σ log of each row's own chance, and P(k).
    unconditional: Expr
    chance_of_total: Expr
    frequencies: list[_Frequency]

    @staticmethod
    def at(groups: Table, y: Expr, index: Expr, tilt: Tilt) -> ConditionalLikelihood:
        tilted = index + tilt.table.lookup(tilt.value)
        frequencies = [_frequency(m, y, expit(tilted), tilt) for m in range(tilt.most_frequencies + 1)]
        return ConditionalLikelihood(
            groups,
            y,
            unconditional=-sum_of(softplus((1.0 - 2.0 * y) * tilted)),
            chance_of_total=total(frequency.part.real for frequency in frequencies),
            frequencies=frequencies,
        )

    @property
    def value(self) -> Expr:
        return self.unconditional - log(self.chance_of_total)

    def scores(self, columns: Sequence[Expr]) -> list[Expr]:
        return [total(weighted.real for weighted in self._weighted_gaps(column)) for column in columns]

    def information(self, columns: Sequence[Expr]) -> list[Expr]:
        """The upper triangle of the variance of Σ y·x given k, less Σ `row_information` · x x′."""
        scores = self.scores(columns)
        gaps = [self._gaps(column) for column in columns]
        weighted = [self._weighted_gaps(column) for column in columns]
        return [
            total(a.times(b).real for a, b in zip(weighted[j], gaps[k], strict=True)) - scores[j] * scores[k]
            for j in range(len(columns))
            for k in range(j, len(columns))
        ]

    @property
    def row_information(self) -> Expr:
        """On a row."""
        shares = [Complex(*map(self._on_rows, share)) for share in self._shares]
        variances = [chance.times(Complex(1.0 - chance.real, -chance.imaginary)) for _, chance in self.frequencies]
        return total(share.times(variance).real for share, variance in zip(shares, variances, strict=True))

    def _on_rows(self, column: Expr) -> Expr:
        return ZERO if column is ZERO else self.groups.lookup(column)

    @property
    def _shares(self) -> list[Complex]:
        inverse = 1.0 / self.chance_of_total
        return [Complex(part.real * inverse, part.imaginary * inverse) for part, _ in self.frequencies]

    def _gaps(self, column: Expr) -> list[Complex]:
        """Σ (y − chance)·x at each frequency."""
        return [
            Complex(sum_of((self.y - chance.real) * column), -sum_of(chance.imaginary * column))
            for _, chance in self.frequencies
        ]

    def _weighted_gaps(self, column: Expr) -> list[Complex]:
        return [share.times(gap) for share, gap in zip(self._shares, self._gaps(column), strict=True)]


def _frequency(m: int, y: Expr, chance: Expr, tilt: Tilt) -> _Frequency:
    """With τ = tan(θ/2) and t = (2p − 1)·τ, a row's factor is exp(iθ/2)·cos(θ/2)·(1 + i·t)."""
    frequencies = tilt.table.lookup(tilt.frequencies)
    angles = 2.0 * frequencies + 1.0
    if m == 0:
        return _Frequency(Complex(1.0 / angles, ZERO), Complex(chance, ZERO))
    half_angle = where(float(m) <= tilt.frequencies, math.pi * m / (2.0 * tilt.frequencies + 1.0), 0.0)
    tau = tilt.table.lookup(call("sin", half_angle) / call("cos", half_angle))
    t = (2.0 * chance - 1.0) * tau
    inverse = 1.0 / (1.0 + t * t)
    modulus = exp(-0.5 * sum_of(log((1.0 + tau * tau) * inverse)))
    phase = sum_of(arctan(t)) + tilt.table.lookup(half_angle) * (count() - 2.0 * sum_of(y))
    size = where(float(m) <= frequencies, 2.0 * modulus / angles, 0.0)
    return _Frequency(
        part=Complex(size * call("cos", phase), size * call("sin", phase)),
        chance=Complex(chance * inverse * (1.0 + tau * t), chance * inverse * (tau - t)),
    )
