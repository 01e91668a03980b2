"""White's information-matrix test, in the outer-product form of Chesher and Lancaster."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from polars_econ.absorb.space import build_space
from polars_econ.covariance.kinds import Vcov
from polars_econ.errors import EconError, warn
from polars_econ.estimators.likelihood.maximum import Maximum
from polars_econ.expr.tree import ONE, Expr
from polars_econ.formula.coding import Column
from polars_econ.numerics.inference import Test, chi2_test
from polars_econ.numerics.matrices import independent_columns, residual_of
from polars_econ.sample.sample import Sample

_MAX_PARAMETERS = 20
_SECOND_DERIVATIVES = 100  # how many times coarser than the first they are resolved


def require_testable(sample: Sample, parameters: int, kind: Vcov) -> None:
    if sample.precision is not ONE or sample.effects:
        raise EconError(
            "information_matrix() needs a density for each row with few parameters, so it takes neither analytic "
            "weights nor absorbed effects. Fit the model without them."
        )
    if parameters > _MAX_PARAMETERS:
        raise EconError(
            f"information_matrix() compares K(K+1)/2 entries, and is limited to K = {_MAX_PARAMETERS}; this model has "
            f"{parameters}. Test a smaller model."
        )
    if not kind.assumes_independence:
        warn("information_matrix() assumes independent rows, which this fit's covariance does not.")


def information_matrix_at(maximum: Maximum) -> Test:
    """In the parameters that are not held on a bound."""
    row = maximum.expansion()
    (scores,) = row.slopes
    products = (a * b for j, a in enumerate(scores) for b in scores[j:])
    gaps = [second + product for second, product in zip(row.curvature([ONE]), products, strict=True)]
    return information_matrix(maximum.sample, scores, gaps, _SECOND_DERIVATIVES * maximum.function.resolution)


def information_matrix(sample: Sample, scores: Sequence[Expr], gaps: Sequence[Expr], resolution: float) -> Test:
    """N·R² of ones on the scores and on `gaps`, the distinct entries of a row's Hessian + score·score′."""
    columns = [Column("a derivative of the log-likelihood", expr) for expr in (*scores, *gaps, ONE)]
    coordinates = build_space(sample.table, columns, sample.repeats).coordinates
    derivatives = coordinates[:, :-1]
    ones = coordinates[:, -1]
    kept = independent_columns(derivatives, resolution)
    df = sum(j >= len(scores) for j in kept)
    if not df or len(kept) >= sample.row_count:
        cause = "there are too few rows" if df else "the first-order conditions already make the two matrices equal"
        raise EconError(f"The information matrix cannot be tested here: {cause}.")
    statistic = np.square(ones - residual_of(ones, derivatives[:, kept])).sum()
    return chi2_test("Information-matrix test", statistic, df, "the density is correctly specified")
