"""Everyday jobs on realistic data, against fereg."""

from __future__ import annotations

from collections.abc import Iterator

from benchmarks import jobs
from benchmarks.harness import Bench, require_agreement, table

_FACTORS_DIFFER = 0.03  # fereg counts some absorbed levels otherwise in its small-sample factor


def run(bench: Bench) -> Iterator[str]:
    lines = []
    for name, job in jobs.JOBS.items():
        if not bench.wants(name):
            continue
        files = job.files(bench)
        calls = [(jobs.ours, name, files, "polars"), (jobs.ours, name, files, "duckdb"), (jobs.fereg, name, files)]
        polars, duckdb, fereg = bench.compare(calls)
        require_agreement(polars.result, duckdb.result)
        require_agreement(polars.result[0], fereg.result[0], 1e-5)
        require_agreement(polars.result[1], fereg.result[1], _FACTORS_DIFFER)
        shares = [polars.seconds / fereg.seconds, duckdb.seconds / fereg.seconds, polars.megabytes / fereg.megabytes]
        lines.append([name, f"{bench.rows(job.rows) / 1e6:g}M", polars, duckdb, fereg, *(f"{s:.2f}" for s in shares)])
    header = ["job", "rows", "Polars", "DuckDB", "fereg", "time, Polars", "time, DuckDB", "memory, Polars"]
    yield table("Against fereg; the last three columns are shares of its figures", header, lines)
