"""Jobs that fit one regression from Parquet, in each library. Each returns coefficients and then standard errors."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import polars as pl

from benchmarks.datasets import REGRESSORS

SLOPES = f"y ~ {' + '.join(REGRESSORS)}"
#: Name, formula, and the cluster column; without one, errors are HC1.
MODELS = [
    ("OLS, HC1", SLOPES, None),
    *(
        (f"| {effects}", f"{SLOPES} | {effects}", "worker")
        for effects in ("worker", "worker + year", "worker + year + emp", "worker + year + firm")
    ),
]
Timed = Callable[[], Any]


def needed(files: str, *texts: str | None) -> pl.DataFrame:
    """Only the columns that the model names."""
    words = set(re.findall(r"\w+", " ".join(filter(None, texts))))
    source = pl.scan_parquet(files)
    return source.select(name for name in source.collect_schema() if name in words).collect()


def open_source(files: str, engine: str, limit: str | None = None) -> Callable[[], Any]:
    """Import what a fit would import on first use, as the peers do up front. Returns a call that opens the files."""
    import scipy.sparse.csgraph  # noqa: F401

    import polars_econ as pe
    import polars_econ.aggregate.strips
    import polars_econ.engines.polars.engine
    import polars_econ.namespace.econ

    pe.Config(memory_limit=limit, progress=False)
    if engine == "polars":
        return lambda: pe.on(pl.scan_parquet(files))
    import duckdb
    import pyarrow  # noqa: F401

    connection = duckdb.connect()
    connection.execute("SET enable_progress_bar = false")
    return lambda: pe.on(connection.read_parquet(files))


def numbers(fit: Any) -> list[float]:
    return [*fit.coef.values(), *fit.se.values()]


def ours(files: str, formula: str, cluster: str | None, engine: str = "polars", limit: str | None = None) -> Timed:
    source = open_source(files, engine, limit)
    errors = {"cluster": cluster.split("+")} if cluster else {"vcov": "HC1"}
    return lambda: numbers(source().reg(formula, **errors))


def _fixest_numbers(fit: Any) -> list[float]:
    return [*map(float, fit.coef()), *map(float, fit.se())]


def fereg(files: str, formula: str, cluster: str | None) -> Timed:
    from fereg import feols

    vcov = {"CRV1": cluster} if cluster else "HC1"
    return lambda: _fixest_numbers(feols(formula, needed(files, formula, cluster), vcov=vcov))


def pyfixest(files: str, formula: str, cluster: str | None) -> Timed:
    from pyfixest import feols

    options = {"vcov": {"CRV1": cluster} if cluster else "HC1", "lean": True, "copy_data": False, "store_data": False}
    return lambda: _fixest_numbers(feols(formula, needed(files, formula, cluster).to_pandas(), **options))


def hdfe_stream(files: str, formula: str, cluster: str | None) -> Timed:
    import tempfile

    from hdfe_stream import feols_stream

    def run() -> list[float]:
        with tempfile.TemporaryDirectory() as folder:
            vcov = {"CRV1": cluster} if cluster else "hetero"
            fit = feols_stream(formula, pl.scan_parquet(files), vcov=vcov, workdir=folder, verbose=False)
            return [*map(float, fit.beta), *map(float, fit.se)]

    return run


def statsmodels(files: str, formula: str, cluster: None) -> Timed:
    from statsmodels.api import OLS

    def run() -> list[float]:
        rows = needed(files, formula)
        fit = OLS(rows["y"].to_numpy(), rows.select(pl.lit(1.0), *REGRESSORS).to_numpy()).fit(cov_type="HC1")
        return [*fit.params, *fit.bse]

    return run


def bare_scan(files: str, formula: str, cluster: str | None) -> Timed:
    words = set(re.findall(r"\w+", formula))
    return lambda: pl.scan_parquet(files).select(pl.col(words).sum()).collect().width
