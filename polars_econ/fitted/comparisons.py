"""Functions of several fits, and of a connection."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from polars_econ.covariance.kinds import VcovLike, read_vcov
from polars_econ.errors import EconError
from polars_econ.numerics.inference import Test
from polars_econ.report.fit import Fit, estimate_of


def joint(fits: Mapping[str, Fit], vcov: VcovLike | None = None, *, cluster: str | Sequence[str] | None = None) -> Fit:
    """One fit with the terms of several on the same source, named `name.term`, and their cross-covariances.

    Each fit's influence B·s is stacked, with zeros outside its own sample, and `vcov` (default `"HC0"`) is applied.

    >>> fits = {"wls": grunfeld.econ.reg("inv ~ value", weights="capital"), "ols": grunfeld.econ.reg("inv ~ value")}
    >>> pe.joint(fits, cluster="firm").wald("wls.value = ols.value").df
    1
    """
    from polars_econ.estimators.joint import joint as stack

    if not isinstance(fits, Mapping) or not fits:
        raise EconError("joint() takes fits by name, as in pe.joint({'a': fit_a, 'b': fit_b}).")
    estimates = {str(name): estimate_of(fit) for name, fit in fits.items()}
    columns = next(iter(estimates.values())).model.sample.columns
    return Fit(stack(estimates, read_vcov(vcov, cluster, "HC0").resolved(columns)))


def hausman(consistent: Fit, efficient: Fit) -> Test:
    """Hausman's test on the common slopes: d′(V_c − V_e)⁺d for their difference d, χ² with that matrix's rank.

    >>> fits = [grunfeld.econ.panel("inv ~ value + capital", "firm", "year", model=m) for m in ("within", "random")]
    >>> round(pe.hausman(*fits).statistic, 2)
    2.33
    """
    from polars_econ.diagnostics.hausman import hausman as compare

    return compare(estimate_of(consistent), estimate_of(efficient))


def lr_test(full: Fit, restricted: Fit) -> Test:
    """The likelihood-ratio test of nested fits to the same rows: 2(ℓ_full − ℓ_restricted), χ² in the parameters lost.

    >>> pe.lr_test(grunfeld.econ.reg("inv ~ value + capital"), grunfeld.econ.reg("inv ~ value")).df
    1
    """
    from polars_econ.diagnostics.likelihood_ratio import lr_test as compare

    return compare(estimate_of(full), estimate_of(restricted))


def install_macros(connection: Any) -> None:
    """Load the SQL macros into a DuckDB connection, as temporary macros.

    >>> import duckdb
    >>> connection = duckdb.connect()
    >>> pe.install_macros(connection)
    >>> connection.sql("SELECT count(*) > 0 FROM duckdb_functions() WHERE function_name LIKE 'econ_%'").fetchall()
    [(True,)]
    """
    from polars_econ.engines.sql.macros import install

    install(connection)
