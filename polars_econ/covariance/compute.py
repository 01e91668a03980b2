"""From a kind of covariance and scores to the covariance."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from polars_econ.aggregate.products import gram
from polars_econ.covariance.absorbed import warn_of_short_levels
from polars_econ.covariance.cancellation import described, with_baseline
from polars_econ.covariance.kinds import HAC, Cluster, Vcov
from polars_econ.covariance.kinds.cluster import clustered
from polars_econ.covariance.kinds.hac import serial
from polars_econ.covariance.meats import meats
from polars_econ.covariance.scores import Covariance, Scores, ratio, sandwich, scaled, shown
from polars_econ.engines.session import session
from polars_econ.errors import EconError
from polars_econ.expr.tree import Array
from polars_econ.numerics.matrices import whitener


def covariance(kind: Vcov, scores: Scores) -> Covariance:
    return covariances(kind, [scores])[0]


def covariances(kind: Vcov, models: Sequence[Scores]) -> list[Covariance]:
    """One covariance for each of several models on the same sample. The common kinds take one scan for all."""
    sample = models[0].sample
    with session(sample.source):
        if models[0].is_likelihood:
            warn_of_short_levels(kind, sample)
        if isinstance(kind, Cluster | HAC):
            return list(map(with_baseline, _dependent(kind, models), models))
        if kind in ("HC2", "HC3"):
            from polars_econ.covariance.leverage import leverage_corrected

            return [leverage_corrected(kind, scores) for scores in models]
        if kind == "opg":
            return [_outer_product(kind, scores) for scores in models]
        if kind == "iid":
            found = [_classical(kind, scores) for scores in models]
            sample.verify()
            return found
        blocks, _ = meats(models, None)
        return [_robust(kind, scores, block) for scores, block in zip(models, blocks, strict=True)]


def _dependent(kind: Cluster | HAC, models: Sequence[Scores]) -> list[Covariance]:
    if isinstance(kind, HAC):
        return [serial(kind, scores) for scores in models]
    if kind.kind == "CR1":
        return clustered(kind, models)
    from polars_econ.covariance.small_cluster import bias_reduced

    return [bias_reduced(kind, scores) for scores in models]


def _classical(kind: str, scores: Scores) -> Covariance:
    if scores.classical is None:
        raise EconError("This estimator has no iid covariance. Use vcov='HC0', cluster= or pe.HAC(...).")
    detail = "s² = SSR/(N−K)" if scores.is_least_squares else "inverse Hessian" if scores.is_likelihood else "no factor"
    return Covariance(kind, scores.classical, scores.degrees(scores.nobs - scores.rank), f"iid, {detail}")


def _outer_product(kind: str, scores: Scores) -> Covariance:
    if not scores.is_likelihood:
        raise EconError("vcov='opg' is for likelihoods. Use 'iid' or 'HC1' here.")
    inverse_root = whitener(gram(scores.sample.table, scores.columns, scores.sample.repeats)).T
    if inverse_root.shape[1] < len(inverse_root):
        raise EconError("The outer product of the scores is singular. Use vcov='iid'.")
    root = inverse_root if scores.to_terms is None else np.linalg.solve(scores.to_terms.T, inverse_root)
    return Covariance(kind, root, scores.degrees(np.inf), "outer product of scores, no factor")


def _robust(kind: str, scores: Scores, meat: Array) -> Covariance:
    residual_df = scores.nobs - scores.rank
    factor = ratio(scores.nobs, residual_df) if kind == "HC1" else np.ones(())
    root = scaled(sandwich(scores.bread, meat), factor)

    def words(factor: float) -> str:
        detail = f"N/(N−K) = {shown(factor)}" if kind == "HC1" else "no factor"
        return f"heteroskedasticity-robust ({kind}), {detail}"

    return described(Covariance(kind, root, scores.degrees(residual_df), ""), words, factor)
