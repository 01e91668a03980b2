"""What every likelihood checks and reports beside its coefficients."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from polars_econ.covariance.compute import covariance
from polars_econ.covariance.kinds import HC0, Vcov
from polars_econ.covariance.scores import Scores
from polars_econ.errors import EconError, after_dropping, listing, warn
from polars_econ.expr.tree import ONE, Array
from polars_econ.sample.sample import Sample

_MISWEIGHTED = 2.0  # the ratio of robust to model-based errors, either way, that shows weights not to be precisions


def misweighted_notes(kind: Vcov, scores: Scores) -> tuple[str, ...]:
    """Warn where analytic weights, such as a survey's, put a likelihood's own errors on the wrong scale."""
    ratio = _robust_over_classical(kind, scores)
    if not _is_far_from_one(ratio):
        return ()
    note = (
        f"The {kind} standard errors take a weight for a number of observations, so they depend on the weights' "
        f"units. Robust errors are {ratio:.3g} times the inverse Hessian's. For sampling weights use vcov='HC1' or "
        "cluster=; for counts of rows, weights_type='frequency'."
    )
    warn(note)
    return (note,)


def is_misweighted(kind: Vcov, scores: Scores) -> Array:
    """For each group, whether `misweighted_notes` would warn."""
    return _is_far_from_one(_robust_over_classical(kind, scores))


def _robust_over_classical(kind: Vcov, scores: Scores) -> Array:
    """The median ratio of the two kinds of errors; 1 where the scale of the weights is no concern."""
    if not kind.is_model_based or scores.sample.precision is ONE or scores.classical is None:
        return np.ones(scores.groups.shape)
    classical = np.linalg.norm(scores.classical, axis=-1)
    ratios = np.ma.divide(covariance(HC0, scores).errors, classical)
    return np.ma.filled(np.ma.median(ratios, axis=-1), 1.0) if ratios.size else np.ones(scores.groups.shape)


def _is_far_from_one(ratio: Array) -> Array:
    return (ratio <= 1 / _MISWEIGHTED) | (ratio >= _MISWEIGHTED)


def warn_of_collinear(terms: Sequence[str]) -> None:
    if terms:
        warn(f"Dropped as collinear with earlier terms: {listing(terms)}.", is_in_result=True)


def require_rows(sample: Sample, parameters: int) -> None:
    if sample.nobs <= parameters:
        raise EconError(
            f"Too few rows: {sample.nobs:,} observations for {parameters:,} parameters"
            f"{after_dropping(sample.dropped)}. Use fewer parameters, or more rows."
        )


def information_criteria(loglik: float, rank: int, nobs: int) -> dict[str, float]:
    return {"loglik": loglik, "aic": 2 * rank - 2 * loglik, "bic": math.log(nobs) * rank - 2 * loglik}
