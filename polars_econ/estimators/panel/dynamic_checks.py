"""What a dynamic panel's cross products show of its terms and instruments: scale, collinearity and number."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from polars_econ.absorb.rounding import rounding_squares
from polars_econ.errors import EconError, listing, warn
from polars_econ.estimators.panel.clusters import Clusters
from polars_econ.estimators.panel.equations import FEWER_INSTRUMENTS, CrossProducts, Equations
from polars_econ.estimators.panel.instruments import Roles
from polars_econ.expr.tree import ONE, Array
from polars_econ.formula.expressions import lag
from polars_econ.numerics.matrices import independent_columns, square_root
from polars_econ.sample.sample import Sample

_COLLINEAR = 1e-6  # of a column's length: a Gram matrix resolves little less
_EXACT_FIT = 1e-13  # of the squares of the outcome's changes
_LARGEST_SQUARE = 1e140  # the moments' covariance has fourth powers of the data, which must not overflow


def require_moderate_sizes(equations: Equations, products: CrossProducts, roles: Roles) -> None:
    columns = zip(map(repr, [*equations.terms, roles.outcome.name]), np.diag(products.cc), strict=True)
    instruments = (("an instrument", square) for square in np.diag(products.zz))
    for name, square in (*columns, *instruments):
        if square and not 1 / _LARGEST_SQUARE < square < _LARGEST_SQUARE:
            size = "small" if square < 1 else "large"
            raise EconError(f"The values of {name} are too {size} for floating point. Rescale them.")


def independent_terms(sample: Sample, roles: Roles, equations: Equations, products: CrossProducts) -> tuple[int, ...]:
    """The places of the terms to keep, with a warning of the others. The intercept and time effects take precedence."""
    regressors = equations.regressor_places
    order = [*(j for j in range(len(equations.terms)) if j not in regressors), *regressors]
    varies = np.diag(products.cc)[:-1] > _rounding_squares(sample, roles, equations, products)
    coordinates = np.where(varies[order], square_root(products.cc[np.ix_(order, order)]).T, 0.0)
    kept = tuple(sorted(order[i] for i in independent_columns(coordinates, _COLLINEAR)))
    if not kept:
        raise EconError("The model has no term that changes over time. Add one, such as a lag of the outcome.")
    if dropped := dropped_terms(equations, kept):
        warn(f"Dropped as collinear with the effects and earlier terms: {listing(dropped)}.", is_in_result=True)
    return kept


def dropped_terms(equations: Equations, kept: Sequence[int]) -> tuple[str, ...]:
    return tuple(name for j, name in enumerate(equations.terms) if j not in kept)


def without_dropped_instruments(equations: Equations, products: CrossProducts, kept: Sequence[int]) -> CrossProducts:
    """A dropped term that was its own instrument gets zeros in the matrices that weights are made from."""
    dropped = dropped_terms(equations, kept)
    is_used = np.array([name not in dropped for name in equations.instrument_places], dtype=bool)
    both_used = np.outer(is_used, is_used)
    return products._replace(zz=np.where(both_used, products.zz, 0.0), zhz=np.where(both_used, products.zhz, 0.0))


def _rounding_squares(sample: Sample, roles: Roles, equations: Equations, products: CrossProducts) -> Array:
    """For each term, the sum of squares that the rounding of its differences could give it."""
    regressors = slice(equations.regressor_places.start, equations.regressor_places.stop)
    changes = [expr - lag(expr, 1) for _, expr in roles.regressors]
    squares = np.zeros(len(equations.terms))
    squares[regressors] = rounding_squares(sample.table, changes, ONE, products.cc[regressors, regressors])
    return squares


def warn_of_instruments(count: int, rank: int, clusters: Clusters) -> None:
    if count > clusters.count:
        warn(
            f"The {count:,} instruments outnumber the {clusters.count:,} entities or clusters of {clusters.name!r}. "
            f"The estimates lean towards least squares, and the two-step weight is singular. {FEWER_INSTRUMENTS}"
        )
    elif rank < count:
        warn(
            f"{count - rank:,} of the {count:,} instruments are collinear with the others and were dropped. This "
            "happens when a period has few entities, or when a variable's level dwarfs its changes: centre it then."
        )


def require_residuals(products: CrossProducts, coef: Array, roles: Roles) -> None:
    if products.differenced_ssr(coef) <= _EXACT_FIT * products.differenced_cc[-1, -1]:
        raise EconError(f"The changes in {roles.outcome.name!r} are zero or fitted exactly, so GMM is not defined.")


def warn_of_singular_weight(rank: int, instruments: int, clusters: Clusters) -> None:
    """Unless too few clusters explain it."""
    if rank < instruments < clusters.count:
        warn(
            f"The two-step weight has rank {rank} for {instruments} instruments, as some period "
            "has very few entities. A generalised inverse is used. Drop that period, or use steps=1."
        )
