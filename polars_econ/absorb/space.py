"""A model's columns as coordinates in an orthonormal basis: a K×K data set with the same cross-products as the rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from polars_econ.absorb.projection import Projection, project
from polars_econ.absorb.rounding import judged_squares
from polars_econ.aggregate.totals import totals
from polars_econ.engines.session import session
from polars_econ.errors import EconError
from polars_econ.expr.tree import ONE, Array, Expr, max_of
from polars_econ.formula.coding import Column
from polars_econ.numerics.orthogonal import Orthogonaliser
from polars_econ.plan.tables import Table
from polars_econ.sample.effects import Effects

_LARGEST_SQUARE = 1e150  # a score's square multiplies two of these


@dataclass(frozen=True, eq=False)
class Space:
    """Demeaned column j is Q · `coordinates[:, j]`, where Q′WQ = I.

    Q has one direction for each `independent` column, in their order, so the coordinates are triangular.
    Q = the demeaned columns of `working` · `to_working`. `first` is the projection of the columns as given.
    """

    first: Projection
    working: Projection
    coordinates: Array
    to_working: Array
    independent: Array

    def expr(self, vector: Array) -> Expr:
        """Q · vector, for each row."""
        return self.working.combine(self.to_working @ vector)

    def basis(self) -> list[Expr]:
        return [self.expr(unit) for unit in np.eye(len(self.coordinates))]


def build_space(
    table: Table,
    columns: Sequence[Column],
    weight: Expr = ONE,
    effects: Effects | None = None,
    first: Projection | None = None,
) -> Space:
    """One scan for well-conditioned columns. Those that lose digits are replaced by residuals and summed again."""
    with session(table.source):
        first = working = first or project(table, [column.expr for column in columns], weight, effects)
        check_sizes(table, columns, np.diag(first.raw_gram))
        basis = Orthogonaliser(judged_squares(table, first.columns, weight, first.gram, np.diag(first.raw_gram)))
        while (step := basis.refine(working.gram, np.diag(working.raw_gram))) is not None:
            # Demeaning a column twice changes nothing, so one that only cancelled against the effects is replaced too.
            exprs = [working.combine(step[:, j]) if basis.replaced[j] else e for j, e in enumerate(working.columns)]
            working = project(table, exprs, weight, effects)
    kept = basis.independent
    return Space(first, working, basis.coordinates[kept], basis.to_basis[:, kept], kept)


def check_sizes(table: Table, columns: Sequence[Column], squares: Array) -> None:
    zero = [j for j, column in enumerate(columns) if squares[j] == 0 and column.expr.op != "dummy"]
    underflows = totals(table, [max_of(abs(columns[j].expr)) for j in zero]) if zero else np.zeros(0)
    for j, (column, square) in enumerate(zip(columns, squares, strict=True)):
        if (
            0 < square < 1 / _LARGEST_SQUARE
            or not square < _LARGEST_SQUARE
            or (j in zero and underflows[zero.index(j)])
        ):
            size = "small" if square < 1 else "large"
            raise EconError(f"The values of {column.name!r} are too {size} to square in floating point. Rescale it.")
