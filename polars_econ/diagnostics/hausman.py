"""Hausman's test: the difference between a consistent estimator and one that is efficient under the null."""

from __future__ import annotations

import numpy as np

from polars_econ.diagnostics.comparable import sample_difference
from polars_econ.errors import EconError, listing, warn
from polars_econ.estimators.estimate import Estimate
from polars_econ.formula.coding import INTERCEPT
from polars_econ.formula.term_names import term_meaning
from polars_econ.numerics.inference import Test, chi2_test

_NO_DIFFERENCE = 1e-9  # of the consistent fit's variances


def _warn_unless_comparable(consistent: Estimate, efficient: Estimate) -> None:
    """The weights may differ: weighted against unweighted is a Hausman test too."""
    outcomes = {fit.outcome for fit in (consistent, efficient) if fit.outcome}
    if len(outcomes - {f"diff({outcome})" for outcome in outcomes}) > 1:
        warn(f"The fits have different outcomes, {listing(sorted(outcomes))}, so Hausman's statistic means nothing.")
    elif difference := sample_difference(consistent, efficient):
        warn(f"{difference} Hausman's test needs one sample: filter the data to the rows that both can use.")


def hausman(consistent: Estimate, efficient: Estimate) -> Test:
    others = {term_meaning(term): j for j, term in enumerate(efficient.terms) if term != INTERCEPT}
    first = [j for j, term in enumerate(consistent.terms) if term_meaning(term) in others]
    if not first:
        raise EconError("The two fits have no slope in common, so there is nothing to compare. Use the same terms.")
    _warn_unless_comparable(consistent, efficient)
    second = [others[term_meaning(consistent.terms[j])] for j in first]
    # In units of the standard errors, neither the rank nor the inverse depends on those of the columns.
    scale = consistent.errors.errors[first]
    scale = np.where(scale > 0, scale, 1.0)
    spread = consistent.errors.matrix[np.ix_(first, first)] - efficient.errors.matrix[np.ix_(second, second)]
    values, vectors = np.linalg.eigh(spread / scale / scale[:, None])
    kept = np.abs(values) > _NO_DIFFERENCE
    if not kept.any():
        raise EconError("The two fits have the same covariance, so there is no difference to test.")
    distance = vectors.T @ ((consistent.coef[first] - efficient.coef[second]) / scale)
    if (values[kept] < 0).any():
        warn(
            "V_consistent − V_efficient is not positive semi-definite, so Hausman's statistic is not reliably χ². "
            "Check the order of the fits, or test their difference with pe.joint(), wu_hausman() or mundlak()."
        )
    elif not efficient.errors.kind.is_model_based and np.isfinite(efficient.errors.df):
        warn(
            "Least squares is not efficient under the dependence that robust errors allow, so Hausman's statistic is "
            "not χ² here. Test the difference with pe.joint(), wu_hausman() or mundlak()."
        )
    statistic = np.sum(distance[kept] ** 2 / values[kept])
    return chi2_test("Hausman test", statistic, kept.sum(), "both estimators are consistent")
