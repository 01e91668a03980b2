"""What a sandwich knows beyond its matrix: each `by=` group's description, and whether its scores cancelled."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from polars_econ.aggregate.products import gram
from polars_econ.covariance.kinds import Cluster
from polars_econ.covariance.scores import Covariance, Scores, sandwich
from polars_econ.expr.tree import Array

#: An error this small against the iid one is rounding, or what an iterative solver left of the scores' sums.
_CANCELLED = 1e-5
_SINGULAR = 1e-10


def described(errors: Covariance, words: Callable[..., str], *values: Any) -> Covariance:
    """With the description `words(*values)`. Groups have a value each, and are described only when asked."""
    shape = errors.root.shape[:-2]
    if not shape:
        return replace(errors, description=words(*values))
    each = [np.broadcast_to(value, shape) for value in values]
    return replace(errors, describe=lambda i: words(*(value[i] for value in each)))


def with_baseline(errors: Covariance, scores: Scores) -> Covariance:
    baseline = scores.classical
    # An inverse Hessian is on the wrong scale if the likelihood is, so only HC0 can confirm what it suggests.
    if baseline is None or (not scores.is_least_squares and _is_negligible(errors.root, baseline).any()):
        meat = gram(scores.sample.table, scores.columns, scores.sample.repeats, scores.groups)
        baseline = sandwich(scores.bread, meat)
    return replace(errors, baseline=baseline)


def cancelled(errors: Covariance) -> Array:
    """For each term, whether summing the scores left it no variance."""
    if errors.baseline is not None:
        return _is_negligible(errors.root, errors.baseline)
    return np.zeros(errors.root.shape[:-1], dtype=bool)


def fits_single_clusters(errors: Covariance) -> Array:
    """For each term, whether its own score sums to zero in every cluster, as that of a cluster's dummy does.

    The baseline is the bread but for a factor, so solving with it turns the covariance back into the scores' sums.
    """
    baseline, none = errors.baseline, np.zeros(len(errors.root), dtype=bool)
    if baseline is None or not isinstance(errors.kind, Cluster) or errors.kind.kind != "CR1":
        return none  # CR2 and CR3 see such terms in their leverage
    lengths = np.linalg.norm(baseline, axis=-1, keepdims=True)
    if not lengths.size or not lengths.all():
        return none
    baseline, root = baseline / lengths, errors.root / lengths
    values, vectors = np.linalg.eigh(baseline @ baseline.T)
    if values[0] < _SINGULAR:  # under restrictions, terms have no scores of their own
        return none
    inverse = (vectors / values) @ vectors.T
    return _is_negligible(inverse @ root, inverse @ baseline)


def _is_negligible(root: Array, baseline: Array) -> Array:
    return np.linalg.norm(root, axis=-1) < _CANCELLED * np.linalg.norm(baseline, axis=-1)


def mapped(errors: Covariance, change: Callable[[Array], Array]) -> Covariance:
    """The covariance of a linear function of the coefficients, which `change` applies to a root."""
    if errors.baseline is not None:
        errors = replace(errors, baseline=change(errors.baseline))
    return replace(errors, root=change(errors.root))


def of_group(errors: Covariance, i: int, terms: Array) -> Covariance:
    """One group's covariance, for some of its terms."""
    df, max_rank = (value[i] if np.ndim(value) else value for value in (errors.df, errors.max_rank))
    description = errors.describe(i) if errors.describe else errors.description
    baseline = None if errors.baseline is None else errors.baseline[i][terms]
    return Covariance(errors.kind, errors.root[i][terms], df, description, max_rank, baseline=baseline)
