"""The rounding error that a subtraction leaves in a column.

The change in a decimal year is 1/12 give or take the rounding of 2015, not that of 1/12. Judged by its own size it
would pass for a regressor beside the intercept, so rank is judged by the size of what cancelled too.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from polars_econ.aggregate.totals import WHOLE, Groups, sums
from polars_econ.expr.tree import ZERO, Array, Expr, dummy, is_finite, rewrite, walk, where
from polars_econ.numerics.matrices import diagonal, scaled_eigen
from polars_econ.numerics.orthogonal import NOISE
from polars_econ.plan.tables import Checked, Table

#: A few roundings of a subtraction's operands, as a share of them.
ROUNDING = 2e-15
# Only a doubtful column is worth a scan:
_SMALL_MEAN_SQUARE = 1e-5  # one small enough to be the rounding of numbers up to 1e13,
_NEARLY_SINGULAR = 1e-8  # or one of a Gram matrix with this eigenvalue, once scaled to a unit diagonal


def cancelled_size(column: Expr) -> Expr:
    """On each row, about the size of the numbers that are subtracted to give the column; `ZERO` if there are none."""
    nodes = list(walk([column]))
    is_fitted = any(node.op in ("lookup", "sum") for node in nodes)  # whatever fitted it has judged its rounding
    if is_fitted or not any(node.op == "sub" for node in nodes):
        return ZERO
    sizes: dict[Expr, Expr] = {}
    for node in nodes:
        sizes[node] = _cancelled_in(node, [sizes[arg] for arg in node.args])
    # A lag is about as large as the row's own value, which needs no join.
    (size,) = rewrite([sizes[column]], lambda node: node.args[0] if node.op == "lag" else node)
    return size if size is ZERO else where(is_finite(size), size, 0.0)


def _cancelled_in(node: Expr, inherited: Sequence[Expr]) -> Expr:
    """The size that cancelled in a node, given the size that did in each of its arguments."""
    match node.op:
        case "sub":
            return abs(node.args[0]) + inherited[0] + inherited[1]
        case "add":
            return inherited[0] + inherited[1]
        case "mul":
            return inherited[0] * abs(node.args[1]) + inherited[1] * abs(node.args[0])
        case "div" if inherited[0] is not ZERO:
            return inherited[0] / abs(node.args[1])
        case "dummy" if inherited[0] is not ZERO:
            return dummy(node.args[1:], node.value, inherited[0])
        case "lag" | "neg" | "abs":
            return inherited[0]
    return ZERO


def judged_squares(
    table: Table, columns: Sequence[Expr], weight: Expr, gram: Array, squares: Array, groups: Groups = WHOLE
) -> Array:
    """The `squares` for an `Orthogonaliser`, which takes a share `NOISE` of each column for rounding.

    The last column is the outcome, and is judged as it stands.
    """
    floor = np.zeros(squares.shape)
    floor[..., :-1] = rounding_squares(table, columns[:-1], weight, gram[..., :-1, :-1], groups) / NOISE**2
    return np.maximum(squares, floor)


def rounding_squares(table: Table, columns: Sequence[Expr], weight: Expr, gram: Array, groups: Groups = WHOLE) -> Array:
    """The sum of squares that rounding could give each column; or zeros, without a scan, if `gram` leaves no doubt."""
    sizes = [cancelled_size(column) for column in columns]
    subtracts = np.array([size is not ZERO for size in sizes], dtype=bool)
    if not subtracts.any() or not _is_doubtful(table, gram, subtracts):
        return np.zeros(gram.shape[:-1])
    squares = sums(table, [weight * size * size for size in sizes], groups)
    return np.where(np.isfinite(squares), squares * ROUNDING**2, 0.0)


def _is_doubtful(table: Table, gram: Array, subtracts: Array) -> bool:
    rows = table.rows if isinstance(table, Checked) else 1
    is_small = (diagonal(gram)[..., subtracts] < _SMALL_MEAN_SQUARE * rows).any()
    if is_small:
        return True
    eigenvalues, _, _ = scaled_eigen(gram)
    return bool((eigenvalues < _NEARLY_SINGULAR).any())
