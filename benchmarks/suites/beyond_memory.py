"""One fit on 550M rows, whose eight columns in the model take 35 GB."""

from __future__ import annotations

from collections.abc import Iterator
from glob import glob
from pathlib import Path

from benchmarks import regressions
from benchmarks.datasets import workers
from benchmarks.harness import Bench, table


def run(bench: Bench) -> Iterator[str]:
    rows = bench.rows(5.5e8)
    files = workers(bench.data, rows)
    name, formula, cluster = regressions.MODELS[2]
    found = bench.measure(regressions.ours, files, formula, cluster, "polars", "2GB", repeats=1)
    size = sum(Path(path).stat().st_size for path in glob(files))
    line = [name, f"{rows:,}", f"{size / 1e9:.1f} GB", found, f"{found.result[4]:.5f} ({found.result[9]:.5f})"]
    yield table("Larger than memory, memory_limit=2GB", ["model", "rows", "Parquet", "Polars", "x5 (error)"], [line])
