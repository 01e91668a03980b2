"""Finding terms whose scores cancel when they are summed by cluster or period, which leaves their errors too small."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from polars_econ.aggregate.products import gram
from polars_econ.covariance.base import Covariance
from polars_econ.covariance.sandwich import sandwich
from polars_econ.covariance.scores import Scores
from polars_econ.expr.tree import Array

#: An error this small against the baseline's is rounding, or what an iterative solver left of the scores' sums.
_CANCELLED = 1e-5
#: A correlation matrix with an eigenvalue below this is singular.
_SINGULAR = 1e-10


def with_baseline(errors: Covariance, scores: Scores) -> Covariance:
    """With the covariance of independent rows to judge it by: the iid one where that will do, since it is free."""
    baseline = scores.classical
    # An inverse Hessian is on the wrong scale if the likelihood is, so only HC0 can confirm what it suggests.
    if baseline is None or (not scores.uses_t and _is_negligible(errors.root, baseline).any()):
        meat = gram(scores.sample.table, scores.columns, scores.sample.repeats, scores.groups)
        baseline = sandwich(scores.bread, meat)
    return replace(errors, baseline=baseline)


def cancelled(errors: Covariance) -> Array:
    """For each term, whether summing the scores left it no variance."""
    if errors.baseline is None:
        return np.zeros(errors.root.shape[:-1], dtype=bool)
    return _is_negligible(errors.root, errors.baseline)


def fits_single_clusters(errors: Covariance) -> Array:
    """For each term, whether its own score sums to zero in every cluster, as that of a cluster's dummy does.

    The baseline is the bread but for a factor, so solving with it turns the covariance back into the scores' sums.
    """
    no_terms = np.zeros(len(errors.root), dtype=bool)
    if errors.baseline is None or not errors.kind.cluster_columns:
        return no_terms
    if errors.kind.corrects_leverage:  # CR2 and CR3 see such terms in their leverage
        return no_terms
    baseline_errors = np.linalg.norm(errors.baseline, axis=-1, keepdims=True)
    if not baseline_errors.size or not baseline_errors.all():
        return no_terms

    baseline = errors.baseline / baseline_errors
    root = errors.root / baseline_errors
    values, vectors = np.linalg.eigh(baseline @ baseline.T)
    if values[0] < _SINGULAR:  # under restrictions, terms have no scores of their own
        return no_terms
    inverse = (vectors / values) @ vectors.T
    return _is_negligible(inverse @ root, inverse @ baseline)


def _is_negligible(root: Array, baseline: Array) -> Array:
    return np.linalg.norm(root, axis=-1) < _CANCELLED * np.linalg.norm(baseline, axis=-1)
