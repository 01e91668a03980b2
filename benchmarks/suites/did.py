"""Staggered difference-in-differences against diff-diff, in memory, and alone on Parquet under a limit."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import polars as pl

from benchmarks.datasets import written
from benchmarks.harness import Bench, require_agreement, table

YEARS = 10
COHORTS = (0, 0, 2003, 2005, 2007, 2009)
_FILE_ENTITIES = 500_000
CASES = {
    "Callaway–Sant'Anna": {"method": "callaway-santanna"},
    "Callaway–Sant'Anna, two covariates": {"method": "callaway-santanna", "covariates": ["x1", "x2"]},
    "imputation": {"method": "imputation"},
    "Sun–Abraham": {"method": "sun-abraham"},
}


def staggered_rows(bench: Bench, rows: int) -> str:
    """A balanced panel in which a third are never treated, and effects grow with exposure."""

    def frames() -> Iterator[pl.DataFrame]:
        entities = rows // YEARS
        for start in range(0, entities, _FILE_ENTITIES):
            rng = np.random.default_rng([5, start])
            count = min(_FILE_ENTITIES, entities - start)
            entity, period = np.indices((count, YEARS)).reshape(2, -1)
            year = 2000 + period
            first = rng.choice(COHORTS, count)[entity]
            level, x1, x2 = rng.normal(size=(3, count))[:, entity] + 0.3 * (first > 0)
            effect = (first > 0) * (year >= first) * (1 + 0.1 * (year - first))
            y = level + 0.1 * period * (1 + x1 - x2) + effect + rng.normal(size=len(year))
            yield pl.DataFrame({"id": start + entity, "year": year, "first": first, "x1": x1, "x2": x2, "y": y})

    return written(bench.data / f"staggered-{rows}", frames)


def ours(files: str, case: str, engine: str, limit: str | None = None) -> Callable[[], Any]:
    import duckdb

    import polars_econ as pe

    pe.Config(memory_limit=limit, progress=False)
    data: Any = pl.scan_parquet(files) if limit else pl.read_parquet(files)
    if engine == "duckdb":
        connection = duckdb.connect()
        data = connection.read_parquet(files) if limit else connection.from_arrow(data.to_arrow())

    def job() -> Any:
        fit = pe.on(data).did("y", entity="id", time="year", cohort="first", **CASES[case]).aggregate()
        return [fit.coef["ATT"], fit.se["ATT"]]

    return job


def peer(files: str, case: str) -> Callable[[], Any]:
    import diff_diff

    data = pl.read_parquet(files).to_pandas()
    model = {
        "callaway-santanna": diff_diff.CallawaySantAnna(base_period="universal"),
        "imputation": diff_diff.ImputationDiD(),
        "sun-abraham": diff_diff.SunAbraham(),
    }[CASES[case]["method"]]

    def job() -> Any:
        fit = model.fit(data, "y", "id", "year", "first", CASES[case].get("covariates"))
        return [fit.overall_att, fit.overall_se]

    return job


def run(bench: Bench) -> Iterator[str]:
    lines = []
    for case in CASES:
        if bench.wants(f"memory {case}"):
            rows = bench.rows(5e6)
            files = staggered_rows(bench, rows)
            calls = [(ours, files, case, "polars"), (ours, files, case, "duckdb"), (peer, files, case)]
            polars, duckdb, other = bench.compare(calls)
            gap = max(require_agreement(own.result, other.result, 1e-4) for own in (polars, duckdb))
            speed = f"{other.seconds / polars.seconds:.1f}×"
            lines.append([f"{case}, {rows:,} rows", polars, duckdb, other, speed, f"{gap:.0e}"])
        if bench.wants(f"limit {case}"):
            rows = bench.rows(1e8)
            files = staggered_rows(bench, rows)
            polars, duckdb = (bench.measure(ours, files, case, e, "2GB", repeats=1) for e in ("polars", "duckdb"))
            gap = require_agreement(polars.result, duckdb.result)
            lines.append([f"{case}, {rows:,} rows, 2GB limit", polars, duckdb, "", "", f"{gap:.0e}"])
    header = ["case", "Polars", "DuckDB", "diff-diff", "Polars' speed", "differs by"]
    yield table("Difference-in-differences", header, lines)
