"""100M rows and 10M workers under memory_limit="2GB", and the growth in time from 10M rows."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks import regressions
from benchmarks.datasets import workers
from benchmarks.harness import Bench, require_agreement, table
from benchmarks.regressions import SLOPES, Timed, numbers, open_source
from benchmarks.suites.shapes import TWO_WAY, hac

LIMIT = "2GB"
ENGINES = ("polars", "duckdb")


def residuals(files: str, formula: str, cluster: str, engine: str, limit: str) -> Timed:
    source = open_source(files, engine, limit)

    def run() -> list[float]:
        fit = source().reg(formula, cluster=cluster)
        with tempfile.TemporaryDirectory() as folder:
            rows, path = fit.augment(), str(Path(folder) / "residuals.parquet")
            rows.sink_parquet(path) if engine == "polars" else rows.write_parquet(path)
        return numbers(fit)

    return run


def run(bench: Bench) -> Iterator[str]:
    rows = bench.rows(1e8)
    models = [(name, regressions.ours, *model) for name, *model in regressions.MODELS]
    others = [
        ("two-way clusters", regressions.ours, TWO_WAY, "worker+firm"),
        ("panel HAC", hac, f"{SLOPES} | worker", {"time": "year", "group": "worker"}),
        ("augment() to Parquet", residuals, TWO_WAY, "worker"),
    ]
    for order, cases in (("sorted", models), ("shuffled", models + others)):
        lines = []
        for name, job, *model in cases:
            if not bench.wants(f"{order} {name};"):
                continue
            small, large = (workers(bench.data, n, scattered=order == "shuffled") for n in (rows // 10, rows))
            cells, results = [], []
            for engine in ENGINES:
                before, after = (bench.measure(job, files, *model, engine, LIMIT) for files in (small, large))
                cells += [str(after), f"{after.seconds / before.seconds:.1f}×"]
                results.append(after.result)
            require_agreement(*results)
            lines.append([name, *cells])
        if lines:
            header = ["model", "Polars", "÷ a tenth of the rows", "DuckDB", "÷ a tenth of the rows"]
            yield table(f"{rows:,} rows, {order}, memory_limit={LIMIT}", header, lines)
