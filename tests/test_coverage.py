"""Intervals and tests have about their nominal rates, in the designs of benchmarks/coverage.py."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from benchmarks.coverage import CASES

REPLICATIONS = 7
#: The chance that a check fails for a correct estimator, at a new seed.
FALSE_ALARM = 1e-3


def are_uniform(p_values):
    """Fisher's −2 Σ log p, in both tails. It sees errors of the wrong size sooner than a count of rejections does."""
    low, high = stats.chi2.interval(1 - FALSE_ALARM, 2 * len(p_values))
    return low < -2 * np.log(p_values).sum() < high


@pytest.mark.parametrize("case", CASES, ids=str)
def test_intervals_and_tests_have_their_nominal_rates(case):
    found = case.run(REPLICATIONS)
    assert len(found.covered) >= found.replications * case.slopes
    assert stats.binomtest(found.covered.sum(), len(found.covered), 0.95).pvalue > FALSE_ALARM
    assert are_uniform(found.slope_p)
    assert case.test is None or are_uniform(found.test_p)


@pytest.mark.parametrize(
    ("name", "vcov"), [("effects, HC1", "HC0"), ("OLS, HC1", "iid"), ("OLS, CR1", "HC1"), ("OLS, Newey–West", "HC1")]
)
def test_a_wrong_covariance_is_caught(name, vcov):
    (case,) = (case for case in CASES if case.name == name)
    assert not are_uniform(replace(case, keywords={"vcov": vcov}).run(REPLICATIONS).slope_p)
