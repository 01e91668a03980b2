"""Each row's quadratic form in demeaned columns, of which a wide category's dummies are never formed."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import polars as pl

from polars_econ.absorb.projection import Projection
from polars_econ.aggregate.families import WIDE, Family, combination, find_families
from polars_econ.aggregate.totals import totals
from polars_econ.expr.tree import ONE, Array, Expr, call, coalesce, col, count, dot, min_of, sum_of, total
from polars_econ.numerics.matrices import square_root
from polars_econ.plan.tables import Checked, Join, Table, Values, other


def wide_categories(projection: Projection, columns: Sequence[Expr]) -> tuple[list[int], list[Family]]:
    """The places of plain columns, and the wide categories that multiply nothing and lose only their means."""
    if projection.effects and projection.effects.major.slopes:
        return list(range(len(columns))), []
    bare_dummies = [column if column.op == "dummy" and column.args[0] is ONE else None for column in columns]
    return find_families(bare_dummies, WIDE + 1)


def quadratic_form(projection: Projection, columns: Sequence[Expr], matrix: Array) -> Expr:
    """(z − m)′M(z − m), for z the columns and m their fits in the row's level of the largest effect, if any.

    M is positive semi-definite.
    """
    plain, categories = wide_categories(projection, columns)
    centred = [_centred(projection, columns[j]) for j in plain]
    among_plain = total(dot(centred, row) ** 2.0 for row in _triangular_root(matrix[np.ix_(plain, plain)]))
    if not categories:
        return among_plain

    slots = np.concatenate([category.slots for category in categories])
    dummies = [columns[j] for j in slots]
    mixed = total(
        column * _centred(projection, combination(dummies, matrix[j, slots]))
        for j, column in zip(plain, centred, strict=True)
    )
    return among_plain + 2.0 * mixed + _among_dummies(projection, categories, matrix[np.ix_(slots, slots)])


def _centred(projection: Projection, column: Expr) -> Expr:
    if projection.levels is None:
        return column
    regression = projection.within_levels
    return column - regression.fitted(projection.levels, regression.sums(column))


def _triangular_root(matrix: Array) -> Array:
    """R with R′R the matrix. Its zeros halve the products."""
    root = square_root(matrix).T
    return np.asarray(np.linalg.qr(root[root.any(axis=1)], mode="r"))


class _Entries:
    """A matrix over some categories' dummies, as a look-up by the places of two of them."""

    def __init__(self, matrix: Array) -> None:
        padded = np.pad(matrix, (0, 1))  # the last place is for levels without a dummy
        self._size = len(padded)
        self._entry = col("entry value")
        place = col("entry place")
        frame = pl.DataFrame({"place": np.arange(padded.size), "value": padded.ravel()})
        self._table = Values(frame, (place, self._entry), (place,))

    def between(self, left: Sequence[Expr], right: Sequence[Expr]) -> Expr:
        """d′Me, for dummies d and e that are one at these places."""
        flat_places = (call("int", row * float(self._size) + column) for row in left for column in right)
        return total(self._table.lookup(self._entry, at=[place]) for place in flat_places)


def _places(categories: Sequence[Family]) -> list[Expr]:
    """For each category, the place of the row's dummy among those of all of them."""
    no_dummy = float(sum(len(category.slots) for category in categories))
    place = col("level code")
    places = []
    start = 0
    for category in categories:
        end = start + len(category.slots)
        numbered = category.levels.with_columns(code=pl.int_range(start, end).cast(pl.Float64))
        places.append(coalesce(Values(numbered, (*category.keys, place), category.keys).lookup(place), no_dummy))
        start = end
    return places


def _among_dummies(projection: Projection, categories: Sequence[Family], matrix: Array) -> Expr:
    """d′Md − 2·d′Mm + m′Mm for the dummies d.

    A cell is the rows of a level that have the same d. Each is paired with every cell of its level, in place of m.
    """
    entries = _Entries(matrix)
    places = _places(categories)
    with_itself = entries.between(places, places)
    if projection.effects is None:
        return with_itself

    level_keys = projection.effects.major.exprs
    cell_keys = [*level_keys, *(key for category in categories for key in category.keys)]
    cell_weight = sum_of(projection.weight)
    cell_places = [min_of(place) for place in places]
    cells = projection.table.group(*cell_keys).stage(cell_weight, *cell_places)

    level_weight = sum_of(other(cell_weight))
    with_partner = entries.between(cell_places, [other(place) for place in cell_places])
    with_mean = sum_of(other(cell_weight) * with_partner) / level_weight
    share = min_of(cell_weight) / level_weight
    paired = _pairs_within(cells, level_keys).group(*cell_keys).stage(with_mean, share)
    # The pairs need finer partitions than the rows. Summed now, they settle those before any wide scan of the rows.
    totals(paired, [sum_of(share)])

    mean_with_mean = paired.group(*level_keys).stage().lookup(sum_of(share * with_mean))
    return with_itself - 2.0 * paired.lookup(with_mean) + mean_with_mean


def _pairs_within(cells: Table, level_keys: tuple[Expr, ...]) -> Table:
    """Every pair of cells in one level. They are counted, since no engine can guess how much memory they take."""
    (pairs,) = totals(cells.group(*level_keys), [sum_of(count() * count())])
    return Checked(Join(cells, cells, level_keys, level_keys), round(pairs), ())
