"""How well a linear model fits, for one fit or with a leading axis for groups."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from polars_econ.absorb.design import Design
from polars_econ.absorb.space import Space
from polars_econ.covariance.sandwich import ratio
from polars_econ.errors import EconError
from polars_econ.expr.tree import Array
from polars_econ.sample.partition import GroupIndex, Partition, PerGroup

# Each is a share of Σ w·y².
_LOSES_DIGITS = 1e-4  # with less variation, the outcome is centred and summed again
_CONSTANT = 1e-27
_ABSORBED = 1e-25


class Variation(NamedTuple):
    """The outcome's weighted sum of squares about zero, about its mean, and about the absorbed effects."""

    about_zero: Array
    about_mean: Array
    #: Without effects, this is about zero.
    within: Array

    def fault(self, design: Design, group: GroupIndex = ()) -> str | None:
        """Why there is nothing to explain, if so."""
        if self.about_mean[group] <= _CONSTANT * self.about_zero[group]:
            return (
                f"The outcome {design.outcome.name!r} is constant in the sample, so there is nothing to explain. "
                "Check it."
            )
        if design.sample.effects and self.within[group] <= _ABSORBED * self.about_zero[group]:
            return f"The outcome {design.outcome.name!r} is constant within the absorbed effects. Absorb fewer."
        return None


def measure_variation(design: Design, space: Space, partition: Partition) -> Variation:
    """It takes a scan only if the outcome is far from zero."""
    weight = design.sample.weight
    outcome = design.outcome.expr
    about_zero = space.first.raw_gram[..., -1, -1]
    weight_sum, outcome_sum = partition.sums(weight, weight * outcome).T
    inverse_weight = np.nan_to_num(ratio(1.0, weight_sum))  # a group may have no rows
    mean = outcome_sum * inverse_weight
    about_mean = about_zero - outcome_sum * mean
    if np.any(about_mean < _LOSES_DIGITS * about_zero):
        (centre,) = partition.groups.constants(mean[..., None])
        centred = outcome - centre
        linear, squares = partition.sums(weight * centred, weight * centred * centred).T
        about_mean = squares - linear**2 * inverse_weight
    return Variation(about_zero, about_mean, within=np.square(space.coordinates[..., -1]).sum(axis=-1))


def require_variation(design: Design, space: Space) -> Variation:
    variation = measure_variation(design, space, Partition(design.sample))
    if fault := variation.fault(design):
        raise EconError(fault)
    return variation


def outcome_variation(design: Design, space: Space) -> float:
    """Σ w·(y − ȳ)². Raises if the outcome does not vary."""
    return float(require_variation(design, space).about_mean)


def fit_statistics(
    ssr: PerGroup,
    variation: PerGroup,
    within: PerGroup,
    nobs: PerGroup,
    rank: PerGroup,
    centred: bool,
    log_weights: PerGroup,
) -> dict[str, PerGroup]:
    """R² is a share of `variation`, which is about the mean if `centred`. A NaN makes what depends on it NaN."""
    with np.errstate(divide="ignore", invalid="ignore"):
        loglik = -nobs / 2 * (np.log(np.divide(2 * math.pi * ssr, nobs)) + 1) + log_weights / 2
    variance = ratio(ssr, nobs - rank)
    return {
        "r2": 1 - ratio(ssr, variation),
        "adj_r2": 1 - variance * ratio(nobs - int(centred), variation),
        "r2_within": 1 - ratio(ssr, within),
        "sigma": np.sqrt(variance),
        "ssr": ssr,
        "loglik": loglik,
        "aic": 2 * rank - 2 * loglik,
        "bic": np.log(np.maximum(nobs, 1)) * rank - 2 * loglik,
    }
