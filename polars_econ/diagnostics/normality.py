"""Jarque and Bera's test of normal errors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from polars_econ.aggregate.totals import sums
from polars_econ.diagnostics.residuals import standardised, with_residuals
from polars_econ.estimators.estimate import Estimate
from polars_econ.expr.tree import ONE
from polars_econ.numerics.inference import Test, chi2_test


def jarque_bera(estimate: Estimate) -> Test:
    """N·(skewness²/6 + (kurtosis − 3)²/24)."""
    model = with_residuals(estimate, "jarque_bera", instruments=True)
    residual, repeats = standardised(model, "jarque_bera")
    square = residual * residual
    powers = (ONE, residual, square, square * residual, square * square)
    nobs, *power_sums = sums(model.sample.table, [repeats * power for power in powers])
    mean, second, third, fourth = np.array(power_sums) / nobs

    variance = second - mean**2
    skewness = (third - 3 * mean * second + 2 * mean**3) / variance**1.5
    kurtosis = (fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4) / variance**2
    statistic = nobs * (skewness**2 / 6 + (kurtosis - 3) ** 2 / 24)
    test = chi2_test("Jarque–Bera test", statistic, 2, "the errors are normal")
    return replace(test, details={"skewness": float(skewness), "kurtosis": float(kurtosis)})
