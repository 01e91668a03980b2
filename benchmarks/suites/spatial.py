"""Conley errors as the points grow tenfold and each keeps its number of neighbours."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import polars as pl

from benchmarks.datasets import written
from benchmarks.harness import Bench, require_agreement, table
from benchmarks.regressions import Timed, open_source

LIMIT = "2GB"
NEIGHBOURS = 100


def points(bench: Bench, rows: int) -> str:
    """Distinct points, spread evenly over the whole globe."""

    def frames() -> Iterator[pl.DataFrame]:
        rng = np.random.default_rng(7)
        x1, x2, x3, noise = rng.normal(size=(4, rows))
        lat = np.degrees(np.arcsin(rng.uniform(-1, 1, rows)))
        lon = rng.uniform(-180, 180, rows)
        yield pl.DataFrame({"lat": lat, "lon": lon, "x1": x1, "x2": x2, "x3": x3, "y": x1 + noise})

    return written(bench.data / f"points-{rows}", frames)


def conley(files: str, rows: int, engine: str) -> Timed:
    import polars_econ as pe

    source = open_source(files, engine)
    cutoff_km = 2 * 6371 * (NEIGHBOURS / rows) ** 0.5

    def run() -> list[float]:
        with pe.Config(memory_limit=LIMIT):
            return list(source().reg("y ~ x1 + x2 + x3", vcov=pe.Conley("lat", "lon", cutoff_km)).se.values())

    return run


def run(bench: Bench) -> Iterator[str]:
    lines = []
    for rows in (bench.rows(1e5), bench.rows(1e6)):
        polars, duckdb = bench.compare([(conley, points(bench, rows), rows, engine) for engine in ("polars", "duckdb")])
        lines.append([f"{rows:,}", polars, duckdb, f"{require_agreement(polars.result, duckdb.result):.0e}"])
    title = f"Conley errors with about {NEIGHBOURS} neighbours a point, and memory_limit={LIMIT}"
    yield table(title, ["points", "Polars", "DuckDB", "differs by"], lines)
