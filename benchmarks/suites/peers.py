"""The same five regressions against the slower peers."""

from __future__ import annotations

from collections.abc import Iterator

from benchmarks import regressions
from benchmarks.datasets import workers
from benchmarks.harness import Bench, require_agreement, table

PEERS = {
    "pyfixest": regressions.pyfixest,
    "hdfe-stream": regressions.hdfe_stream,
    "statsmodels": regressions.statsmodels,
}


def run(bench: Bench) -> Iterator[str]:
    rows = bench.rows(1e7)
    files, lines = workers(bench.data, rows), []
    for name, formula, cluster in regressions.MODELS:
        if not bench.wants(name):
            continue
        ours = bench.measure(regressions.ours, files, formula, cluster)
        cells = []
        for peer, job in PEERS.items():
            if peer == "statsmodels" and cluster:
                cells.append("")
                continue
            found = bench.measure(job, files, formula, cluster)
            require_agreement(ours.result, found.result, 1e-4)  # these peers stop iterating earlier
            cells.append(f"{found} ({found.seconds / ours.seconds:.1f}×)")
        lines.append([name, ours, *cells])
    yield table(f"{rows:,} rows, against other peers", ["model", "Polars", *PEERS], lines)
