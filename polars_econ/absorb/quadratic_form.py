"""Each row's quadratic form in demeaned columns, of which a wide category's dummies are never formed."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import polars as pl

from polars_econ.absorb.projection import Projection
from polars_econ.aggregate.families import WIDE, Family, combination, find_families
from polars_econ.expr.tree import ONE, Array, Expr, call, coalesce, col, dot, min_of, sum_of, total
from polars_econ.numerics.matrices import square_root
from polars_econ.plan.tables import Join, Values, other


def wide_categories(columns: Sequence[Expr]) -> tuple[list[int], list[Family]]:
    """The places of plain columns, and the wide categories that multiply nothing."""
    return find_families([c if c.op == "dummy" and c.args[0] is ONE else None for c in columns], WIDE + 1)


def quadratic_form(projection: Projection, columns: Sequence[Expr], matrix: Array) -> Expr:
    """(z − m)′M(z − m), for z the columns and m their means in the row's level of the largest effect, if any.

    M is positive semi-definite.
    """
    levels, weight = projection.levels, projection.weight

    def centred(column: Expr) -> Expr:
        return column if levels is None else column - levels.lookup(sum_of(weight * column) / sum_of(weight))

    plain, families = wide_categories(columns)
    dense = [centred(columns[j]) for j in plain]
    form = total(dot(dense, row) ** 2.0 for row in _triangular_root(matrix[np.ix_(plain, plain)]))
    if not families:
        return form
    slots = np.concatenate([family.slots for family in families])
    flags = [columns[j] for j in slots]
    mixed = total(own * centred(combination(flags, matrix[j, slots])) for j, own in zip(plain, dense, strict=True))
    return form + 2.0 * mixed + _from_pairs_of_cells(projection, families, matrix[np.ix_(slots, slots)])


def _triangular_root(matrix: Array) -> Array:
    root = square_root(matrix).T
    return np.asarray(np.linalg.qr(root[root.any(axis=1)], mode="r"))


def _from_pairs_of_cells(projection: Projection, families: Sequence[Family], matrix: Array) -> Expr:
    """d′Md − 2·d′Mm + m′Mm for the dummies d. Each cell is paired with the other cells of its level, in place of m."""
    codes, start, size = [], 0, len(matrix) + 1  # the last place is for levels without a dummy
    for family in families:
        numbered = family.levels.with_columns(code=pl.int_range(start, start + len(family.slots)).cast(pl.Float64))
        code = Values(numbered, (*family.keys, col("level code")), family.keys).lookup(col("level code"))
        codes.append(coalesce(code, size - 1.0))
        start += len(family.slots)
    place, entry = col("entry place"), col("entry value")
    frame = pl.DataFrame({"place": np.arange(size * size), "value": np.pad(matrix, (0, 1)).ravel()})
    entries = Values(frame, (place, entry), (place,))

    def between(left: Sequence[Expr], right: Sequence[Expr]) -> Expr:
        return total(entries.lookup(entry, at=[call("int", a * float(size) + b)]) for a in left for b in right)

    if projection.effects is None:
        return between(codes, codes)
    major, weight, own = projection.effects.major.exprs, sum_of(projection.weight), [min_of(code) for code in codes]
    keys = [*major, *(key for family in families for key in family.keys)]
    cells = projection.table.group(*keys).stage(weight, *own)
    level_weight = sum_of(other(weight))
    with_mean = sum_of(other(weight) * between(own, [other(code) for code in own])) / level_weight
    share = min_of(weight) / level_weight
    linked = Join(cells, cells, major, major).group(*keys).stage(with_mean, share)
    levels = linked.group(*major).stage()
    return between(codes, codes) - 2.0 * linked.lookup(with_mean) + levels.lookup(sum_of(share * with_mean))
