"""What a GLM reports beside its coefficients, from sums that one fit and `by=` groups both have."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from polars_econ.covariance.kinds import Vcov
from polars_econ.estimators.glm.family import GlmFamily
from polars_econ.estimators.glm.poisson import Poisson
from polars_econ.estimators.likelihood.statistics import information_criteria
from polars_econ.expr.tree import ONE, ZERO, Expr, exp
from polars_econ.sample.sample import Sample

_OVERDISPERSED = 4.0  # deviance for each degree of freedom: the default errors are then about half the truth


class OutcomeSums(NamedTuple):
    """Weighted sums that need no coefficient; or from `columns`, what they are sums of."""

    weight: Any
    outcome: Any
    constant: Any
    saturated: Any
    #: For Poisson with an offset: exp(offset), and the outcome times the offset.
    exposure: Any
    shift: Any

    @classmethod
    def columns(cls, family: GlmFamily, y: Expr, offset: Expr) -> OutcomeSums:
        has_exposure = isinstance(family, Poisson) and offset is not ZERO
        exposure, shift = (exp(offset), y * offset) if has_exposure else (ZERO, ZERO)
        return cls(ONE, y, family.constant(y), family.saturated(y), exposure, shift)


def fit_statistics(
    family: GlmFamily, offset: Expr, sums: OutcomeSums, *, loglik: float, rank: int, nobs: int, iterations: int
) -> dict[str, float]:
    """`loglik` is without the family's `constant`."""
    whole_loglik = loglik + sums.constant
    return {
        **information_criteria(whole_loglik, rank, nobs),
        "pseudo_r2": float(1 - whole_loglik / (_null_loglik(family, offset, sums) + sums.constant)),
        "deviance": max(2 * (sums.saturated - loglik), 0.0),
        "iterations": iterations,
    }


def _null_loglik(family: GlmFamily, offset: Expr, sums: OutcomeSums) -> float:
    """Under an intercept and the offset, less the family's `constant`. NaN where that has no closed form."""
    if offset is ZERO:
        return sums.weight * family.null_loglik(sums.outcome / sums.weight)
    if not 0 < sums.exposure < math.inf:
        return math.nan
    return sums.exposure * family.null_loglik(sums.outcome / sums.exposure) + sums.shift


def bias_notes(family: GlmFamily, sample: Sample) -> list[str]:
    if sample.effects and family.is_binary:
        return ["Effects estimated from few rows each bias a binary model's coefficients away from zero."]
    return []


class Remark(NamedTuple):
    text: str
    is_warning: bool


def variance_note(
    family: GlmFamily, kind: Vcov, sample: Sample, *, outcome: str, dispersion: float, has_fractions: bool
) -> Remark | None:
    """A warning where errors that rest on Poisson's var(y) = E(y) plainly cannot hold."""
    if family.has_dispersion:
        return None
    # With analytic weights a fraction may be a rate, and `misweighted_notes` judges the errors.
    if not (kind.is_model_based and isinstance(family, Poisson) and sample.precision is ONE):
        text = "The outcome is not a count, so only robust or clustered errors are valid."
        return Remark(text, is_warning=False) if has_fractions else None
    if has_fractions:
        cause = f"{outcome!r} is not a count, so they depend on its units"
    elif dispersion > _OVERDISPERSED:
        cause = f"{outcome!r} varies about {dispersion:,.0f} times as much, so they are too small"
    else:
        return None
    text = f"The {kind} standard errors assume var(y) = E(y), but {cause}. Use vcov='HC1' or cluster=."
    return Remark(text, is_warning=True)
