"""The errors of marginal effects where absorbed effects move them, as they do when the mean is not linear.

They equal the delta method's in the model with dummies. A sum Σ w·m of row effects, whose slope in the index is m′,
has the error (∇ − Σ w·m′·Px)′(β̂ − β) + Σ w·s·P(m′/h). P projects on the effects under the weights w·h, and s is a
row's score.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from polars_econ.absorb.projection import project
from polars_econ.covariance.base import Vcov
from polars_econ.covariance.compute import covariance
from polars_econ.estimators.estimate import Model
from polars_econ.expr.tree import Array, Expr
from polars_econ.numerics.matrices import square_root

_SUMS_AT_ONCE = 64  # the work grows with their square


def errors_with_effects(model: Model, kind: Vcov, slopes: Sequence[Expr], gradient: Array) -> Array:
    """For each sum: `slopes` has its m′, and `gradient` its derivatives in β with the effects held still."""
    pieces = (slice(start, start + _SUMS_AT_ONCE) for start in range(0, len(slopes), _SUMS_AT_ONCE))
    return np.concatenate([_errors(model, kind, slopes[piece], gradient[piece]) for piece in pieces])


def _errors(model: Model, kind: Vcov, slopes: Sequence[Expr], gradient: Array) -> Array:
    sample = model.sample
    equations = model.effect_equations()
    size = len(equations.columns)
    columns = [*equations.columns, *(slope / equations.curvature for slope in slopes)]
    projection = project(sample.table, columns, sample.weight * equations.curvature, sample.effects)
    by_effects = projection.raw_gram - projection.gram
    net_gradient = gradient - by_effects[size:, :size]
    explained = [raw - left for raw, left in zip(columns[size:], projection.demeaned()[size:], strict=True)]

    scores = model.scores()
    assert scores.classical is not None
    row_score = sample.precision * equations.score
    effects_root = square_root(equations.dispersion * by_effects[size:, size:])
    of_sums = replace(
        scores,
        columns=[*scores.columns, *(row_score * column for column in explained)],
        bread=np.hstack([net_gradient @ scores.bread, np.eye(len(slopes))]),
        classical=np.hstack([net_gradient @ scores.classical, effects_root]),
    )
    return covariance(kind, of_sums).errors
