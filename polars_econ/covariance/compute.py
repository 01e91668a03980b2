"""From a kind of covariance and scores to the covariance, with the checks that all kinds share."""

from __future__ import annotations

from collections.abc import Sequence

from polars_econ.covariance.absorbed import warn_of_short_levels
from polars_econ.covariance.base import Covariance, Vcov
from polars_econ.covariance.cancellation import with_baseline
from polars_econ.covariance.scores import Scores
from polars_econ.engines.session import purpose, session


def covariance(kind: Vcov, scores: Scores) -> Covariance:
    return covariances(kind, [scores])[0]


@purpose("Sum the scores for the covariance")
def covariances(kind: Vcov, models: Sequence[Scores]) -> list[Covariance]:
    """One covariance for each of several models on the same sample. The common kinds take one scan for all."""
    sample = models[0].sample
    with session(sample.source):
        if models[0].is_likelihood:
            warn_of_short_levels(kind, sample)
        results = kind.covariances(models)
        if kind.assumes_independence:
            return results
        return [with_baseline(errors, scores) for errors, scores in zip(results, models, strict=True)]
