"""Five regressions on 10M rows, against the peers."""

from __future__ import annotations

from collections.abc import Iterator

from benchmarks import regressions
from benchmarks.datasets import workers
from benchmarks.harness import Bench, require_agreement, table

TARGETS = [0.6, 0.75, 1.0, 1.0, 1.25]


def run(bench: Bench) -> Iterator[str]:
    rows = bench.rows(1e7)
    files, lines = workers(bench.data, rows), []
    for (name, *model), target in zip(regressions.MODELS, TARGETS, strict=True):
        if not bench.wants(name):
            continue
        ours, *others = ((job, files, *model) for job in (regressions.ours, regressions.fereg, regressions.bare_scan))
        polars, fereg, scan, duckdb = bench.compare([ours, *others, (*ours, "duckdb")])
        gap = max(require_agreement(own.result, fereg.result) for own in (polars, duckdb))
        ratios = [f"{polars.seconds / fereg.seconds:.2f} ({target})", f"{polars.megabytes / fereg.megabytes:.2f}"]
        lines.append(
            [name, polars, fereg, *ratios, duckdb, f"{duckdb.seconds / polars.seconds:.2f}", scan, f"{gap:.0e}"]
        )
    header = [
        "model",
        "Polars",
        "fereg",
        "time ratio (target)",
        "memory ratio",
        "DuckDB",
        "÷ Polars",
        "bare scan",
        "differs by",
    ]
    yield table(f"{rows:,} rows, against fereg", header, lines)
