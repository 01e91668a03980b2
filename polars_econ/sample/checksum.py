"""One sum that tells whether a later scan gives the same rows."""

from __future__ import annotations

import math
from collections.abc import Sequence

from polars_econ.expr.tree import ONE, TRUE, Array, Expr, sum_of, total, where
from polars_econ.plan.tables import Check

_TOLERANCE = 1e-9
_LEAST_SQUARE = 1e-290
_OFFSET = math.e  # in root mean squares of the outcome, so that no value of it hides a row


class Checksum:
    """Σ w (a + y) Σ_j c_j x_j over `columns` x, the first of which is y. The c_j take out the units.

    Multiplying by y means that shuffling a column is noticed as well as changing it. The sum's value follows from
    entries of the Gram matrix, so the first scan of a regression pays almost nothing for it.
    """

    def __init__(self, columns: Sequence[Expr], weight: Expr = ONE) -> None:
        self._columns, self._weight = [c for c in dict.fromkeys(columns) if c.op != "lit"], weight

    def aggregates(self, keep: Expr = TRUE) -> list[Expr]:
        """Σ w x, Σ w x y and Σ w x² for each column, over the rows where `keep` holds."""
        weight = ONE if self._weight is ONE else where(keep, self._weight, 0.0)
        columns = [where(keep, column, 0.0) for column in self._columns]
        return [sum_of(weight * column * other) for column in columns for other in (ONE, columns[0], column)]

    def checks(self, values: Array, weight_sum: float) -> tuple[Check, ...]:
        """From the `aggregates` of one scan, what every other must give."""
        sums, links, squares = values.reshape(-1, 3).T
        usable = [j for j, square in enumerate(squares) if _LEAST_SQUARE < square < math.inf]
        if not usable:
            return ()
        scales = squares[usable] ** -0.5
        offset, slope = _OFFSET / math.sqrt(weight_sum), scales[0] if usable[0] == 0 else 0.0
        mixed = total(self._columns[j] * scale for j, scale in zip(usable, scales, strict=True))
        expected = offset * scales @ sums[usable] + (slope * scales @ links[usable] if slope else 0.0)
        checksum = sum_of(self._weight * (self._columns[0] * slope + offset) * mixed)
        return (Check(checksum, float(expected), _TOLERANCE * len(usable)),)
