"""Absorbed levels in large-sample covariances.

Absorbing A levels shrinks the residuals' squares by (N − A)/N. In a short panel A grows with N, so that no sample is
large enough to ignore it. Levels nested in a cluster cost nothing, since the cluster's scores are summed.
"""

from __future__ import annotations

from polars_econ.absorb.projection import rank_of
from polars_econ.covariance.base import Vcov
from polars_econ.covariance.scores import Ways
from polars_econ.errors import warn
from polars_econ.sample.effects import Effect, Effects, constants_of
from polars_econ.sample.sample import Sample

#: Up to this many levels an observation, they are like any few terms: they move a standard error by 2.5% at most.
_FEW_LEVELS = 0.05
#: From this many an observation, a likelihood's sandwich is small enough for a warning.
_MANY_LEVELS = 0.2


def counted(levels: int, nobs: int) -> int:
    """The levels, if they are too many for a large-sample statistic to ignore; else 0."""
    return levels if levels > _FEW_LEVELS * nobs else 0


def nested_rank(sample: Sample, rank: int, ways: Ways) -> int:
    """The part of the effects' `rank` that comes from those nested in a cluster column."""
    if sample.effects is None:
        return 0
    nested = _nested_effects(sample, sample.effects, ways)
    if not nested:
        return 0
    return rank if nested == sample.effects.all else rank_of(sample.table, Effects(nested))


def nested_constants_rank(sample: Sample, rank: int, ways: Ways) -> int:
    """`nested_rank` for the small-sample factor of least squares, in which slopes count even if they are nested."""
    if sample.effects is None or not sample.effects.has_slopes:
        return nested_rank(sample, rank, ways)
    constants = constants_of(_nested_effects(sample, sample.effects, ways))
    return rank_of(sample.table, constants) if constants else 0


def absorbed_factor(kind: Vcov, sample: Sample, rank: int) -> float:
    """N/(N − A), by which a meat of this kind is too small after absorbing effects of this rank."""
    if not counted(rank, sample.nobs):
        return 1.0
    crossing_rank = rank - nested_rank(sample, rank, _ways(kind, sample))
    return sample.nobs / (sample.nobs - counted(crossing_rank, sample.nobs))


def warn_of_short_levels(kind: Vcov, sample: Sample) -> None:
    """For a likelihood's sandwich, whose residuals shrink by no one factor."""
    effects = sample.effects
    too_many = _MANY_LEVELS * sample.nobs
    if effects is None or kind.is_model_based or sum(effect.size for effect in effects.all) < too_many:
        return
    nested = _nested_effects(sample, effects, _ways(kind, sample))
    crossing = [effect for effect in effects.all if effect not in nested]
    levels = sum(effect.size for effect in crossing)
    if levels >= too_many:
        largest = max(crossing, key=lambda effect: effect.size)
        warn(
            f"There are {levels:,} absorbed levels for {sample.nobs:,} observations. Fitting them shrinks the "
            f"residuals, so these standard errors are too small. Cluster on {largest.key.name!r}, or on a column that "
            "nests it."
        )


def _ways(kind: Vcov, sample: Sample) -> Ways:
    """The clusters have not been counted, so zero is the bound on their number."""
    return [(sample.columns.key(text).exprs, 0) for text in kind.cluster_columns]


def _nested_effects(sample: Sample, effects: Effects, ways: Ways) -> tuple[Effect, ...]:
    def is_nested(effect: Effect) -> bool:
        # An effect with fewer levels than there are clusters needs no scan to be ruled out.
        return any(effect.count >= count and effects.is_nested(effect, sample.table, keys) for keys, count in ways)

    return tuple(filter(is_nested, effects.all))
