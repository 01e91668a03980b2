"""The largest effect, which is eliminated exactly through its sums by level."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from polars_econ.aggregate.families import Family, level_sums, wide_sums
from polars_econ.aggregate.level_regression import LevelRegression
from polars_econ.aggregate.products import can_fetch, fetched_products, group_products
from polars_econ.aggregate.row_products import Products
from polars_econ.engines.base import Request
from polars_econ.expr.tree import ONE, Expr, as_float, substitute, sum_of, walk
from polars_econ.plan.tables import Table
from polars_econ.sample.effects import Effect


class MajorLevels:
    """In each level, the products of the columns with the effect's directions: its constant and its slopes.

    `tail` are the smaller effects that have no dummies among the columns; `has_dummies` says whether any other has.
    """

    def __init__(
        self,
        rows: Table,
        columns: Sequence[Expr],
        weight: Expr,
        major: Effect,
        *,
        tail: Sequence[Family],
        has_dummies: bool,
    ) -> None:
        self._major = major
        self._columns = columns
        self._weight = weight
        self._tail = tail
        self._is_small = has_dummies and can_fetch(rows, major.size * len(columns))
        self._regression = LevelRegression(major.directions, weight)
        self.table = rows.group(*major.exprs).stage()

        totals = level_sums(columns, weight, None if self._is_small else major.most_rows)
        self._plain, wide = wide_sums(totals)
        self.is_dense = not wide and not tail
        #: For each direction, a sum for each column.
        self.sums = tuple(
            tuple(totals) if direction is ONE else self._slope_sums(direction, totals) for direction in major.directions
        )
        kept = [sums[j] for sums in self.sums for j in self._plain]
        self.request = Request(self.table, [*self._regression.inverse_pivots, *kept])

    def products(self) -> list[Products]:
        """What each direction in turn takes from the products of the rows. For the constant, Σ s s′ / Σ weight."""
        regression = self._regression
        plain = {j: regression.orthogonal([sums[j] for sums in self.sums]) for j in self._plain}
        products = []
        for k, direction in enumerate(regression.orthogonal_regressors(self.table)):
            # Sums by cell are not columns of the levels, so for them it is the rows that are orthogonalised.
            weighted = self._weight * direction
            sums = [plain[j][k] if j in plain else sum_of(weighted * x) for j, x in enumerate(self._columns)]
            tail = [replace(family, value=weighted * family.value) for family in self._tail]
            if self.is_dense and self._is_small:
                products.append(fetched_products(self.table, sums, regression.inverse_pivots[k]))
            else:
                products.append(group_products(self.table, sums, regression.inverse_pivots[k], tail))
        return products

    def _slope_sums(self, direction: Expr, totals: Sequence[Expr]) -> tuple[Expr, ...]:
        """In `firm[year] + year` the direction has one value on a dummy's rows, so the dummy's total will do."""
        sums = []
        for column, column_total in zip(self._columns, totals, strict=True):
            value = self._on_rows_of(column, direction)
            sums.append(sum_of(self._weight * direction * column) if value is None else value * column_total)
        return tuple(sums)

    def _on_rows_of(self, column: Expr, direction: Expr) -> Expr | None:
        """The direction on the rows of a dummy, if it then depends on the level alone."""
        if column.op != "dummy" or any(expr.op == "lag" for expr in walk([direction])):
            return None
        pairs = zip(column.args[1:], column.value, strict=True)
        known = {as_float(key): float(level) for key, level in pairs if isinstance(level, int | float)}
        (value,) = substitute([direction], known)
        nodes = walk([value], lambda expr: () if expr.op == "lookup" else expr.args)
        return None if any(expr.op in ("col", "native") for expr in nodes) else value
