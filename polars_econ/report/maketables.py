"""A fit's numbers under the names that maketables.ETable reads."""

from __future__ import annotations

from typing import Any

from polars_econ.estimators.estimate import Estimate
from polars_econ.report.table import cluster_count, errors_label
from polars_econ.results.coefficients import glance, tidy

_COLUMNS = {
    "term": "Coefficient",
    "estimate": "b",
    "std_error": "se",
    "statistic": "t",
    "p_value": "p",
    "conf_low": "ci95l",
    "conf_high": "ci95u",
}


def coefficient_table(estimate: Estimate) -> Any:
    """A pandas frame. Only maketables asks for it, and that brings pandas with it."""
    return tidy(estimate).rename(_COLUMNS).to_pandas().set_index("Coefficient")


def statistic(estimate: Estimate, key: str) -> Any:
    ours = glance(estimate).row(0, named=True)
    theirs = {
        "N": estimate.nobs,
        "ll": ours.get("loglik"),
        "se_type": errors_label(estimate),
        "n_clusters": cluster_count(estimate),
    }
    return (ours | theirs).get(key)
