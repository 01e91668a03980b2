"""Moment conditions on a sample: their sums, slopes and covariance."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from polars_econ.aggregate.products import gram
from polars_econ.aggregate.totals import cross, symmetric, totals
from polars_econ.covariance.kinds import Vcov
from polars_econ.covariance.scores import Scores
from polars_econ.errors import EconError
from polars_econ.estimators.likelihood.objective import not_finite
from polars_econ.expr.row_functions import Expansion, RowFunction, times
from polars_econ.expr.tree import Array, Expr, lit, sum_of
from polars_econ.numerics.matrices import whitener
from polars_econ.sample.selection import Sample

_COLUMNS_A_SCAN = 24


class Summary(NamedTuple):
    """Sums over the sample: of the moments, their squares, their slopes, and each one's Hessian."""

    moments: Array
    squares: Array
    slopes: Array
    bends: Array


@dataclass(frozen=True, eq=False)
class Moments:
    """Each output of `function` times each of the `instruments`, which are orthogonal and have mean square 1."""

    sample: Sample
    function: RowFunction
    instruments: Sequence[Expr]
    outputs: int

    @property
    def count(self) -> int:
        return self.outputs * len(self.instruments)

    def _weighted(self, at: Expansion) -> Expansion:
        return times(at, [self.sample.precision * instrument for instrument in self.instruments])

    def expand(self, theta: Array, directions: Array | None = None) -> Expansion:
        """One observation's moments, with its analytic weight."""
        return self._weighted(self.function.expand(theta, directions))

    def sums(self, theta: Array, directions: Array | None, columns: Callable[[Expansion], list[Expr]]) -> Array | None:
        """Sums over the observations, or None if a row is not finite."""

        def aggregates(at: Expansion) -> list[Expr]:
            spoiled = not_finite(at.values, [slope for row in at.slopes for slope in row])
            return [spoiled, *(sum_of(self.sample.repeats * column) for column in columns(self._weighted(at)))]

        found = self.function.totals(partial(totals, self.sample.table), theta, directions, aggregates)
        return None if found[0] or not np.isfinite(found).all() else found[1:]

    def summary(self, theta: Array, directions: Array | None) -> Summary | None:
        count, size = self.count, len(theta) if directions is None else directions.shape[1]

        def columns(at: Expansion) -> list[Expr]:
            slopes = [slope for row in at.slopes for slope in row]
            bends = [entry for unit in np.eye(count) for entry in at.curvature(list(map(lit, unit)))]
            return [*at.values, *(value * value for value in at.values), *slopes, *bends]

        if (found := self.sums(theta, directions, columns)) is None:
            return None
        moments, squares, slopes, bends = np.split(found, np.cumsum([count, count, count * size]))
        return Summary(moments, squares, slopes.reshape(count, size), symmetric(bends.reshape(count, -1), size))

    def covariance(self, kind: Vcov, theta: Array) -> Array:
        """Of the summed moments: uncentred, and with no factor."""
        if not kind.is_iid:
            return meat(self.sample, kind, self.expand(theta).values)
        sample = self.sample
        errors = gram(sample.table, self.function.expand(theta).values, sample.weight)
        return np.kron(errors, np.eye(len(self.instruments)))

    def efficient_root(self, kind: Vcov, theta: Array) -> Array:
        """R such that R′R is the inverse of the moments' covariance."""
        root = inverse_root(self.covariance(kind, theta))
        if root is None:
            raise EconError(
                f"The covariance of the {self.count} moments is singular or indefinite, so there is no efficient "
                "weight. Some moments repeat others or hold exactly, or there are too few rows, clusters or periods "
                "for so many. Use fewer moments, another vcov=, or a one-step estimator."
            )
        return root


def inverse_root(matrix: Array) -> Array | None:
    root = whitener(matrix, 1e-12) if np.isfinite(matrix).all() else None
    return root if root is not None and len(root) == len(matrix) else None


def meat(sample: Sample, kind: Vcov, columns: Sequence[Expr]) -> Array:
    """The covariance of the columns' sums, with no factor. It is bilinear in them, so nothing is clipped."""
    return kind.meat(Scores(sample, columns, bread=np.eye(len(columns))))


def meat_against(sample: Sample, kind: Vcov, columns: Sequence[Expr], other: Expr) -> Array:
    """The covariance of each column's sum with that of `other`."""
    if kind.assumes_independence:
        return cross(sample.table, columns, [sample.repeats * other])[:, 0]
    pieces = [columns[start : start + _COLUMNS_A_SCAN] for start in range(0, len(columns), _COLUMNS_A_SCAN)]
    return np.concatenate([meat(sample, kind, [other, *piece])[0, 1:] for piece in pieces])
