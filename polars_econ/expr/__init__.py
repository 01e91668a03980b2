"""The expression tree, its derivatives and its special functions."""

from polars_econ.expr.definitions import SPECIAL
from polars_econ.expr.tree import fold_constants_by

# lgamma(3.0) is then a number, which comes from the same definition that the engines apply to a column.
fold_constants_by(SPECIAL)
