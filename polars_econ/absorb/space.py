"""A model's columns as coordinates in an orthonormal basis: a K×K data set with the same cross-products as the rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from polars_econ.absorb.projection import Projection, project
from polars_econ.absorb.rounding import judged_squares
from polars_econ.aggregate.totals import WHOLE, Groups, totals
from polars_econ.engines.session import session
from polars_econ.errors import EconError
from polars_econ.expr.tree import ONE, Array, Expr, dot, max_of
from polars_econ.formula.coding import Column
from polars_econ.numerics.matrices import apply, diagonal
from polars_econ.numerics.orthogonal import Orthogonaliser
from polars_econ.plan.tables import Table
from polars_econ.sample.effects import Effects

_LARGEST_SQUARE = 1e150  # a score's square multiplies two of these


class Unsquarable(EconError):
    """A column whose squares overflow or underflow."""


@dataclass(frozen=True, eq=False)
class Space:
    """Demeaned column j is Q · `coordinates[:, j]`, where Q′WQ = I.

    Q has one direction for each `independent` column, in their order, so the coordinates are triangular.
    Q = the demeaned columns of `working` · `to_working`. `first` is the projection of the columns as given.

    With `groups`, every array has a leading axis for them. So that their arrays line up, every column then keeps a
    direction, which is zero in a group where the column is not independent.
    """

    first: Projection
    working: Projection
    coordinates: Array
    to_working: Array
    independent: Array
    groups: Groups = WHOLE

    def expr(self, vector: Array) -> Expr:
        """Q · vector, for each row."""
        return _combine(self.working, apply(self.to_working, vector), self.groups)

    def basis(self) -> list[Expr]:
        return [self.expr(unit) for unit in np.eye(len(self.coordinates))]


def build_space(
    table: Table,
    columns: Sequence[Column],
    weight: Expr = ONE,
    effects: Effects | None = None,
    first: Projection | None = None,
) -> Space:
    """One scan for well-conditioned columns. `first` is their projection, if it has been computed already."""

    def project_columns(exprs: Sequence[Expr]) -> Projection:
        return project(table, exprs, weight, effects)

    with session(table.source):
        first = first or project_columns([column.expr for column in columns])
        space = orthogonalise(table, columns, first, project_columns)
    kept = space.independent
    return replace(space, coordinates=space.coordinates[kept], to_working=space.to_working[:, kept])


def orthogonalise(
    table: Table,
    columns: Sequence[Column],
    first: Projection,
    project_columns: Callable[[Sequence[Expr]], Projection],
    groups: Groups = WHOLE,
) -> Space:
    """Every column gets a direction. One that loses digits in any group is replaced by residuals and summed again."""
    squares = diagonal(first.raw_gram)
    check_sizes(table, columns, np.atleast_2d(squares).sum(axis=0))
    basis = Orthogonaliser(judged_squares(table, first.columns, first.weight, first.gram, squares, groups))
    working = first
    while (step := basis.refine(working.gram, diagonal(working.raw_gram))) is not None:
        # Demeaning a column twice changes nothing, so one that only cancelled against the effects is replaced too.
        exprs = [
            _combine(working, step[..., j], groups) if basis.replaced[..., j].any() else column
            for j, column in enumerate(working.columns)
        ]
        working = project_columns(exprs)
    return Space(first, working, basis.coordinates, basis.to_basis, basis.independent, groups)


def _combine(projection: Projection, vector: Array, groups: Groups) -> Expr:
    """The demeaned columns times the vector, or times that of each row's own group."""
    if groups.keys:
        return dot(projection.demeaned(), groups.constants(vector))
    return projection.combine(vector)


def check_sizes(table: Table, columns: Sequence[Column], squares: Array) -> None:
    """Raise if a column's sum of squares has overflowed or underflowed, or its products with another's would."""
    seems_zero = [j for j, column in enumerate(columns) if squares[j] == 0 and column.expr.op != "dummy"]
    largest = totals(table, [max_of(abs(columns[j].expr)) for j in seems_zero]) if seems_zero else ()
    underflowed = set(compress(seems_zero, largest))
    for j, (column, square) in enumerate(zip(columns, squares, strict=True)):
        is_too_small = 0 < square < 1 / _LARGEST_SQUARE or j in underflowed
        if is_too_small or not square < _LARGEST_SQUARE:
            size = "small" if is_too_small else "large"
            raise Unsquarable(f"The values of {column.name!r} are too {size} to square in floating point. Rescale it.")
