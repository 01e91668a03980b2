"""Moment conditions that may be nonlinear in the parameters: their sums, slopes and covariance on a sample."""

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
from polars_econ.estimators.likelihood.maximum import not_finite
from polars_econ.expr.row_functions import Expansion, RowFunction, times
from polars_econ.expr.tree import Array, Expr, lit, sum_of
from polars_econ.sample.sample import Sample

_COLUMNS_A_SCAN = 24  # a meat sums every pair of its columns, and only one row of it is wanted


class MomentSums(NamedTuple):
    """Sums over the sample. Each has a first axis for the moments."""

    moments: Array
    squares: Array
    jacobian: Array
    hessians: Array


@dataclass(frozen=True, eq=False)
class Moments:
    """Each output of `function` times each of the `instruments`, which are orthogonal and have mean square 1.

    Derivatives are along the columns of `directions`, or in each parameter where that is None.
    """

    sample: Sample
    function: RowFunction
    instruments: Sequence[Expr]
    outputs: int

    @property
    def count(self) -> int:
        return self.outputs * len(self.instruments)

    def expand(self, theta: Array, directions: Array | None = None) -> Expansion:
        """One observation's moments, with its analytic weight."""
        return self._instrumented(self.function.expand(theta, directions))

    def _instrumented(self, at: Expansion) -> Expansion:
        return times(at, [self.sample.precision * instrument for instrument in self.instruments])

    def sum_columns(
        self, theta: Array, directions: Array | None, columns: Callable[[Expansion], list[Expr]]
    ) -> Array | None:
        """The sums of some columns made from the moments, or None if a row is not finite."""

        def aggregates(at: Expansion) -> list[Expr]:
            summed = [sum_of(self.sample.repeats * column) for column in columns(self._instrumented(at))]
            return [not_finite(at.values, all_slopes(at)), *summed]

        spoiled_rows, *summed = self.function.totals(partial(totals, self.sample.table), theta, directions, aggregates)
        return None if spoiled_rows or not np.isfinite(summed).all() else np.array(summed)

    def sums(self, theta: Array, directions: Array | None) -> MomentSums | None:
        """One scan. None if a row is not finite."""
        count = self.count
        size = direction_count(theta, directions)

        def columns(at: Expansion) -> list[Expr]:
            squares = [value * value for value in at.values]
            triangles = [entry for unit in np.eye(count) for entry in at.curvature(list(map(lit, unit)))]
            return [*at.values, *squares, *all_slopes(at), *triangles]

        summed = self.sum_columns(theta, directions, columns)
        if summed is None:
            return None
        moments, squares, slopes, triangles = np.split(summed, np.cumsum([count, count, count * size]))
        return MomentSums(
            moments=moments,
            squares=squares,
            jacobian=slopes.reshape(count, size),
            hessians=symmetric(triangles.reshape(count, -1), size),
        )

    def covariance(self, kind: Vcov, theta: Array) -> Array:
        """Of the summed moments: uncentred, and with no factor."""
        if not kind.is_iid:
            return meat(self.sample, kind, self.expand(theta).values)
        of_outputs = gram(self.sample.table, self.function.expand(theta).values, self.sample.weight)
        return np.kron(of_outputs, np.eye(len(self.instruments)))


def direction_count(theta: Array, directions: Array | None) -> int:
    return len(theta) if directions is None else directions.shape[1]


def all_slopes(at: Expansion) -> list[Expr]:
    """The entries of a row's Jacobian, moment by moment."""
    return [slope for row in at.slopes for slope in row]


def meat(sample: Sample, kind: Vcov, columns: Sequence[Expr]) -> Array:
    """The covariance of the columns' sums, with no factor. It is bilinear in them, as nothing is clipped."""
    return kind.meat(Scores(sample, columns, bread=np.eye(len(columns))))


def meat_against(sample: Sample, kind: Vcov, columns: Sequence[Expr], other: Expr) -> Array:
    """The covariance of each column's sum with that of `other`."""
    if kind.assumes_independence:
        return cross(sample.table, columns, [sample.repeats * other])[:, 0]
    batches = [columns[start : start + _COLUMNS_A_SCAN] for start in range(0, len(columns), _COLUMNS_A_SCAN)]
    return np.concatenate([meat(sample, kind, [other, *batch])[0, 1:] for batch in batches])
