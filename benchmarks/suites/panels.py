"""Random effects against linearmodels, and Arellano–Bond against pydynpd.

pydynpd needs NumPy 1. Install it with pyarrow in another environment, and name that Python in PYDYNPD_PYTHON.
This module is imported there too, so Polars is imported only where it is used.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from glob import glob
from typing import Any

import numpy as np

from benchmarks.harness import Bench, require_agreement, table

YEARS = 10
_BURN_IN = 20
_FILE_ENTITIES = 500_000


def _scan(files: str, engine: str) -> Any:
    import polars as pl

    import polars_econ as pe

    if engine == "polars":
        return pe.on(pl.scan_parquet(files))
    import duckdb

    return pe.on(duckdb.connect().read_parquet(files))


def random_effects(files: str, regressors: list[str], engine: str) -> Callable[[], Any]:
    econ = _scan(files, engine)

    def job() -> Any:
        fit = econ.panel(f"y ~ {' + '.join(regressors)}", "worker", "year", model="random")
        return [*fit.coef.values(), *fit.se.values()]

    return job


def linearmodels(files: str, regressors: list[str]) -> Callable[[], Any]:
    import pandas as pd
    from linearmodels import RandomEffects

    def job() -> Any:
        data = pd.read_parquet(sorted(glob(files)), columns=["worker", "year", "y", *regressors])
        data = data.set_index(["worker", "year"]).assign(one=1.0)
        fit = RandomEffects(data["y"], data[["one", *regressors]], check_rank=False).fit()
        return [*fit.params, *fit.std_errors]

    return job


def arellano_bond(files: str, engine: str, limit: str | None = None) -> Callable[[], Any]:
    import polars_econ as pe

    pe.Config(memory_limit=limit)
    econ = _scan(files, engine)

    def job() -> Any:
        fit = econ.dynamic_panel("y ~ lag(y) + x", "id", "year", {"y": (2, None)}, steps=2)
        tests = [fit.test.hansen_j(), fit.test.ar(1), fit.test.ar(2)]
        return [*fit.coef.values(), *fit.se.values(), *(test.statistic for test in tests)]

    return job


def pydynpd(files: str) -> Callable[[], Any]:
    import pandas as pd
    from pydynpd import regression

    def job() -> Any:
        data = pd.read_parquet(sorted(glob(files)))
        (fit,) = regression.abond("y L1.y x | gmm(y, 2:.) iv(x) | nolevel", data, ["id", "year"]).models
        found = fit.regression_table
        return [*found.coefficient, *found.std_err, fit.hansen.test_value, *(test.AR for test in fit.AR_list)]

    return job


def dynamic_rows(bench: Bench, entities: int) -> str:
    """y = 0.6·lag(y) + x + u + e, where x is correlated with u. A tenth of the entities enter late."""
    import polars as pl

    from benchmarks.datasets import written

    def frames() -> Iterator[pl.DataFrame]:
        for first in range(0, entities, _FILE_ENTITIES):
            rng, count = np.random.default_rng([3, first]), min(_FILE_ENTITIES, entities - first)
            effect = rng.normal(size=count)
            x, y = 0.3 * effect + rng.normal(size=(_BURN_IN + YEARS, count)), np.zeros((_BURN_IN + YEARS, count))
            for t in range(1, len(y)):
                y[t] = 0.6 * y[t - 1] + x[t] + effect + rng.normal(size=count)
            entity, year = np.indices((count, YEARS)).reshape(2, -1)
            columns = {"id": first + entity, "year": year, "x": x[_BURN_IN:].T.ravel(), "y": y[_BURN_IN:].T.ravel()}
            yield pl.DataFrame(columns).filter((pl.col("id") % 10 > 0) | (pl.col("year") > pl.col("id") % 3))

    return written(bench.data / f"dynamic-{entities}", frames)


def run(bench: Bench) -> Iterator[str]:
    from benchmarks.datasets import REGRESSORS, workers

    lines = []

    def compare(case: str, peer_name: str, peer: Any, job: Any, *args: Any) -> None:
        polars, duckdb = (bench.measure(job, *args, engine) for engine in ("polars", "duckdb"))
        gap = max(require_agreement(own.result, peer.result) for own in (polars, duckdb))
        speed = f"{peer.seconds / polars.seconds:.1f}× (10×)"
        lines.append([case, polars, duckdb, f"{peer_name}: {peer}", speed, f"{gap:.0e}"])

    if bench.wants("random"):
        rows = bench.rows(1e7)
        files = workers(bench.data, rows)
        peer = bench.measure(linearmodels, files, REGRESSORS, repeats=1)
        compare(f"random effects, {rows:,} rows", "linearmodels", peer, random_effects, files, REGRESSORS)
    if bench.wants("dynamic"):
        entities = bench.rows(1e5)
        files, case = dynamic_rows(bench, entities), f"two-step Arellano–Bond, {entities:,} entities"
        if python := os.environ.get("PYDYNPD_PYTHON"):
            compare(case, "pydynpd", bench.measure(pydynpd, files, repeats=1, python=python), arellano_bond, files)
        else:
            ours = (bench.measure(arellano_bond, files, engine) for engine in ("polars", "duckdb"))
            lines.append([case, *ours, "set PYDYNPD_PYTHON to run pydynpd", "", ""])
    if bench.wants("limit"):
        entities = bench.rows(1e6)
        files = dynamic_rows(bench, entities)
        polars, duckdb = (bench.measure(arellano_bond, files, e, "2GB", repeats=1) for e in ("polars", "duckdb"))
        gap = require_agreement(polars.result, duckdb.result)
        lines.append(
            [f"two-step Arellano–Bond, {entities:,} entities, 2GB limit", polars, duckdb, "", "", f"{gap:.0e}"]
        )
    yield table("Panels", ["case", "Polars", "DuckDB", "peer", "Polars' speed (target)", "differs by"], lines)
