"""Hausman's test: the difference between a consistent estimator and one that is efficient under the null."""

from __future__ import annotations

import numpy as np

from polars_econ.diagnostics.comparable import sample_difference
from polars_econ.errors import EconError, listing, warn
from polars_econ.estimators.estimate import Estimate
from polars_econ.expr.tree import Array
from polars_econ.formula.coding import INTERCEPT
from polars_econ.formula.term_names import term_meaning
from polars_econ.numerics.inference import Test, chi2_test

_NO_DIFFERENCE = 1e-9  # of the consistent fit's variances


def hausman(consistent: Estimate, efficient: Estimate) -> Test:
    """d′(V_consistent − V_efficient)⁻d, for d the difference in the slopes that both fits have."""
    in_consistent, in_efficient = _common_slopes(consistent, efficient)
    _warn_unless_comparable(consistent, efficient)
    difference = consistent.coef[in_consistent] - efficient.coef[in_efficient]
    variance = _covariance_of(consistent, in_consistent) - _covariance_of(efficient, in_efficient)

    # In units of the standard errors, neither the rank nor the inverse depends on those of the columns.
    scale = consistent.errors.errors[in_consistent]
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(variance / scale / scale[:, None])
    kept = np.abs(values) > _NO_DIFFERENCE
    if not kept.any():
        raise EconError("The two fits have the same covariance, so there is no difference to test.")
    _warn_unless_chi2(efficient, values[kept])
    distance = vectors.T @ (difference / scale)
    statistic = np.sum(distance[kept] ** 2 / values[kept])
    return chi2_test("Hausman test", statistic, kept.sum(), "both estimators are consistent")


def _common_slopes(first: Estimate, second: Estimate) -> tuple[list[int], list[int]]:
    """Their places among each fit's terms."""
    places = {term_meaning(term): j for j, term in enumerate(second.terms) if term != INTERCEPT}
    in_first = [j for j, term in enumerate(first.terms) if term_meaning(term) in places]
    if not in_first:
        raise EconError("The two fits have no slope in common, so there is nothing to compare. Use the same terms.")
    return in_first, [places[term_meaning(first.terms[j])] for j in in_first]


def _covariance_of(estimate: Estimate, places: list[int]) -> Array:
    return estimate.errors.matrix[np.ix_(places, places)]


def _warn_unless_comparable(consistent: Estimate, efficient: Estimate) -> None:
    """The weights may differ: weighted against unweighted is a Hausman test too."""
    outcomes = {fit.outcome for fit in (consistent, efficient) if fit.outcome}
    in_levels = outcomes - {f"diff({outcome})" for outcome in outcomes}
    if len(in_levels) > 1:
        warn(f"The fits have different outcomes, {listing(sorted(outcomes))}, so Hausman's statistic means nothing.")
    elif difference := sample_difference(consistent, efficient):
        warn(f"{difference} Hausman's test needs one sample: filter the data to the rows that both can use.")


def _warn_unless_chi2(efficient: Estimate, eigenvalues: Array) -> None:
    is_least_squares = np.isfinite(efficient.errors.df)
    if (eigenvalues < 0).any():
        warn(
            "V_consistent − V_efficient is not positive semi-definite, so Hausman's statistic is not reliably χ². "
            "Check the order of the fits, or test their difference with pe.joint(), wu_hausman() or mundlak()."
        )
    elif is_least_squares and not efficient.errors.kind.is_model_based:
        warn(
            "Least squares is not efficient under the dependence that robust errors allow, so Hausman's statistic is "
            "not χ² here. Test the difference with pe.joint(), wu_hausman() or mundlak()."
        )
