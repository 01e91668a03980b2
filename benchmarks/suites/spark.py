"""Regressions on 10M rows on a local Spark cluster of two executor processes, and the DuckDB macro, against Polars."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks import regressions
from benchmarks.datasets import REGRESSORS, workers
from benchmarks.harness import Bench, require_agreement, table

TWO_WAY = f"{regressions.SLOPES} | worker + year"
MODELS = [
    ("OLS, HC1", regressions.SLOPES, None),
    ("| worker + year, clustered by worker", TWO_WAY, "worker"),
    ("| worker + year, clustered by worker and firm", TWO_WAY, "worker+firm"),
]


def on_cluster(files: str, models: list[list[Any]]) -> regressions.Timed:
    """The models share one cluster, which is slow to start. Each is timed once, after a warm-up on a few rows."""
    sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
    from spark_session import executors, local_cluster

    import polars_econ as pe

    def shuffled(spark: Any) -> int:
        return sum(executor.totalShuffleWrite() for executor in executors(spark))

    def fit_all() -> list[dict[str, Any]]:
        results = []
        with local_cluster(2048, {"spark.sql.shuffle.partitions": "8"}) as spark:
            source = spark.read.parquet(str(Path(files).parent))
            pe.on(source.filter("worker < 1000")).reg(regressions.SLOPES, cluster="worker")
            for _, formula, cluster in models:
                before, start = shuffled(spark), time.perf_counter()
                fit = pe.on(source).reg(formula, **({"cluster": cluster.split("+")} if cluster else {"vcov": "HC1"}))
                results.append(
                    {
                        "seconds": time.perf_counter() - start,
                        "scans": fit.explain().count("FROM econ_source"),
                        "shuffled": shuffled(spark) - before,
                        "numbers": regressions.numbers(fit),
                    }
                )
        return results

    return fit_all


def macro(files: str, absorb: str | None) -> regressions.Timed:
    import duckdb

    import polars_econ as pe

    connection = duckdb.connect()
    connection.execute("SET enable_progress_bar = false")
    connection.read_parquet(files).create_view("workers")
    pe.install_macros(connection)
    options = f"absorb := '{absorb}', cluster := '{absorb}'" if absorb else "vcov := 'HC1'"
    query = f"SELECT estimate, std_error FROM econ_reg('workers', 'y', {REGRESSORS}, {options})"
    return lambda: [value for column in zip(*connection.sql(query).fetchall(), strict=True) for value in column]


def run(bench: Bench) -> Iterator[str]:
    rows = bench.rows(1e7)
    files, lines = workers(bench.data, rows), []
    if models := [model for model in MODELS if bench.wants(f"cluster: {model[0]}")]:
        cluster = bench.measure(on_cluster, files, models, repeats=1)
        for (name, *model), found in zip(models, cluster.result, strict=True):
            polars = bench.measure(regressions.ours, files, *model)
            gap = require_agreement(found["numbers"], polars.result, 1e-8)
            work = [found["scans"], f"{found['shuffled'] / 1e6:.3g} MB"]
            lines.append([name, f"{found['seconds']:.3g} s", *work, polars, f"{gap:.0e}"])
        title = f"{rows:,} rows on local-cluster[2,1,2048]; the Python driver peaked at {cluster.megabytes:.0f} MB"
        yield table(title, ["model", "Spark", "scans", "shuffled", "Polars", "differs by"], lines)
    lines = []
    for absorb, (name, *model) in zip([None, "worker"], regressions.MODELS, strict=False):
        if bench.wants(f"macro: {name}"):
            own, python = bench.measure(macro, files, absorb), bench.measure(regressions.ours, files, *model, "duckdb")
            lines.append([name, own, python, f"{require_agreement(own.result, python.result, 1e-8):.0e}"])
    if lines:
        yield table(f"{rows:,} rows in DuckDB", ["model", "econ_reg", "pe.on(relation)", "differs by"], lines)
