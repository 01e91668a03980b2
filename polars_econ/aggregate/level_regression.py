"""A small least squares within each level of a grouping, solved in expressions."""

from __future__ import annotations

from collections.abc import Sequence

from polars_econ.expr.tree import ONE, Expr, dot, sum_of, total, where
from polars_econ.plan.tables import Table

#: Of a regressor's own sum of squares in a level: a smaller pivot is the rounding of that sum.
_LOST_PIVOT = 1e-13


class LevelRegression:
    """Gram–Schmidt on each level's Gram matrix of the `regressors`. With the constant alone, it takes means.

    The regressors must be well conditioned within levels, or zero throughout one. `sums` are always a column's
    products with them. Results are columns of the grouping, except from the methods that are given its table.
    """

    def __init__(self, regressors: Sequence[Expr], weight: Expr) -> None:
        self.regressors = tuple(regressors)
        self._weight = weight
        #: For each regressor: the inverse sum of squares of what the earlier ones leave of it, or zero if nothing.
        self.inverse_pivots: list[Expr] = []
        #: Regressor k's coefficients on what is left of the earlier ones.
        self._loadings: list[list[Expr]] = []
        for k, regressor in enumerate(self.regressors):
            *products, squares = self.sums(regressor)[: k + 1]
            products = self.orthogonal(products)
            loadings = [product * inverse for product, inverse in zip(products, self.inverse_pivots, strict=True)]
            pivot = squares - dot(products, loadings)
            is_resolved = pivot > _LOST_PIVOT * squares
            self.inverse_pivots.append(1.0 / pivot if regressor is ONE else where(is_resolved, 1.0 / pivot, 0.0))
            self._loadings.append(loadings)

    def sums(self, column: Expr) -> list[Expr]:
        return [sum_of(self._weight * regressor * column) for regressor in self.regressors]

    def orthogonal(self, sums: Sequence[Expr]) -> list[Expr]:
        """The column's products with the orthogonalised regressors."""
        return _forward(sums, self._loadings)

    def coefficients(self, sums: Sequence[Expr]) -> list[Expr]:
        """Zero for a regressor that is zero throughout the level."""
        if self.regressors == (ONE,):
            return [sums[0] / sum_of(self._weight)]
        solved = self._on_orthogonal(sums)
        for j in reversed(range(len(solved))):
            solved[j] -= total(self._loadings[k][j] * solved[k] for k in range(j + 1, len(solved)))
        return solved

    def residual_product(self, left: Expr, right: Expr) -> Expr:
        """The weighted sum of products of two columns' residuals."""
        explained = dot(self._on_orthogonal(self.sums(left)), self.orthogonal(self.sums(right)))
        return sum_of(self._weight * left * right) - explained

    def fitted(self, levels: Table, sums: Sequence[Expr]) -> Expr:
        """Each row's fitted value."""
        return dot(self.regressors, [levels.lookup(coefficient) for coefficient in self.coefficients(sums)])

    def orthogonal_regressors(self, levels: Table) -> list[Expr]:
        """On each row, what the earlier regressors leave of each."""
        return _forward(self.regressors, [[levels.lookup(loading) for loading in row] for row in self._loadings])

    def leverage(self, levels: Table) -> Expr:
        """Each row's, for a unit of weight."""
        pairs = zip(self.orthogonal_regressors(levels), self.inverse_pivots, strict=True)
        return total(regressor * regressor * levels.lookup(inverse) for regressor, inverse in pairs)

    def _on_orthogonal(self, sums: Sequence[Expr]) -> list[Expr]:
        """The column's coefficients on the orthogonalised regressors."""
        return [product * inverse for product, inverse in zip(self.orthogonal(sums), self.inverse_pivots, strict=True)]


def _forward(values: Sequence[Expr], loadings: Sequence[Sequence[Expr]]) -> list[Expr]:
    """Forward substitution: each value less its loadings on what is left of the earlier ones."""
    left: list[Expr] = []
    for value, row in zip(values, loadings, strict=False):
        left.append(value - dot(left, row))
    return left
