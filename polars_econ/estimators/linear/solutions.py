"""Least squares on the coordinates of a `Space`, for one fit or with a leading axis for groups.

The coordinates are triangular: the exogenous terms span the first directions, the excluded instruments the next, and
the outcome is the last column. Projecting on either is keeping the first rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polars_econ.absorb.space import Space
from polars_econ.expr.tree import Array
from polars_econ.numerics.matrices import apply, left_inverse
from polars_econ.numerics.orthogonal import solve_upper

_EXACT_FIT = 1e-12  # the residual's length, as a share of the outcome's


class Solution(NamedTuple):
    """`coef` = `influence` · outcome, and `residual` = outcome − regressors · `coef`."""

    influence: Array
    coef: Array
    residual: Array


def ordinary(regressors: Array, outcome: Array) -> Solution:
    """β = (X′X)⁻¹X′y, for regressors that span the first directions. One whose direction is zero gets zeros."""
    *groups, directions, terms = regressors.shape
    triangle = regressors[..., :terms, :]
    first_directions = np.broadcast_to(np.eye(terms, directions), (*groups, terms, directions))
    return Solution(
        influence=solve_upper(triangle, first_directions),
        coef=solve_upper(triangle, outcome[..., :terms, None])[..., 0],
        residual=np.where(np.arange(directions) < terms, 0.0, outcome),
    )


def two_stage(space: Space, places: Sequence[int], *, exogenous: int, moments: int) -> Solution:
    """β = (X′PX)⁻¹X′Py, where P keeps the first `moments` directions, of which the `exogenous` terms' come first."""
    regressors = space.coordinates[..., list(places)]
    outcome = space.coordinates[..., -1]
    influence = np.zeros((*outcome.shape[:-1], len(places), outcome.shape[-1]))
    influence[..., :moments] = left_inverse(regressors[..., :moments, :])
    coef = apply(influence, outcome)
    residual = outcome - apply(regressors, coef)

    # Make exactly zero what is zero but for rounding.
    solved_moments = moments if len(places) == moments else exogenous
    residual[..., :solved_moments] = 0
    is_tiny = np.linalg.norm(residual, axis=-1) < _EXACT_FIT * np.linalg.norm(outcome, axis=-1)
    is_exact = is_tiny & ~space.independent[..., -1]
    return Solution(influence, coef, np.where(is_exact[..., None], 0.0, residual))
