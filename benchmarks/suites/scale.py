"""Work that does not fit its memory limit: 100M rows, a billion rows, and the estimators that hold the most."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import polars as pl

from benchmarks import jobs
from benchmarks.datasets import workers
from benchmarks.harness import Bench, require_agreement, table
from benchmarks.regressions import SLOPES, Timed, numbers, open_source
from benchmarks.suites.shapes import EVENTS, event_files

LIMIT = "2GB"
_PIECE_ROWS = 2_000_000
_TRUE_SLOPE = 0.5


def generated(rows: int, people: int) -> pl.LazyFrame:
    """Rows that exist only while they are scanned. Each person's are spread over the whole of them."""
    from polars.io.plugins import register_io_source

    def uniform(of: pl.Expr, seed: int) -> pl.Expr:
        return (of.hash(seed) // 2**40).cast(pl.Float32) / 2**24

    def pieces(columns: list[str] | None, *_: Any) -> Iterator[pl.DataFrame]:
        for start in range(0, rows, _PIECE_ROWS):
            row = pl.int_range(start, min(start + _PIECE_ROWS, rows))
            piece = pl.select(person=(row.hash(0) % people).cast(pl.UInt32), x=uniform(row, 1), y=uniform(row, 2))
            skill = uniform(pl.col("person"), 3)
            piece = piece.with_columns(x=pl.col("x") + skill).with_columns(
                y=pl.col("y") + _TRUE_SLOPE * pl.col("x") + skill
            )
            yield piece.select(columns or pl.all())

    return register_io_source(pieces, schema={"person": pl.UInt32, "x": pl.Float32, "y": pl.Float32})


def billion(rows: int, people: int) -> Timed:
    import polars_econ as pe

    pe.Config(memory_limit=LIMIT, progress=False)
    return lambda: numbers(pe.on(generated(rows, people)).reg("y ~ x | person", cluster="person"))


def limited(files: str, limit: str, method: str, formula: str, keywords: dict[str, Any]) -> Timed:
    source = open_source(files, "polars", limit)
    return lambda: numbers(getattr(source(), method)(formula, **keywords))[:1]


def _tenfold(bench: Bench) -> Iterator[list[Any]]:
    for name in ("workers and firms", "text ids, weighted"):
        if bench.wants(name):
            files = [jobs.JOBS[name].files(bench, times) for times in (1, 10)]
            small, large = (bench.measure(jobs.ours, name, own, "polars", LIMIT) for own in files)
            yield [name, small, large, f"{large.seconds / small.seconds:.1f}×"]


def _hungriest(bench: Bench) -> Iterator[list[Any]]:
    rows = bench.rows(1e7)
    if bench.wants("HC3"):
        found = bench.measure(limited, event_files(bench, rows), LIMIT, "reg", EVENTS, {"vcov": "HC3"})
        yield ["event study with 200 terms, HC3", LIMIT, found]
    for method, keywords in {"quantile": {}, "prais": {"entity": "worker", "time": "year"}}.items():
        if bench.wants(method):
            yield [
                method,
                "300MB",
                bench.measure(limited, workers(bench.data, rows), "300MB", method, SLOPES, keywords),
            ]


def run(bench: Bench) -> Iterator[str]:
    if lines := list(_tenfold(bench)):
        sizes = [f"{bench.rows(rows):,} rows" for rows in (1e7, 1e8)]
        yield table(f"Under memory_limit={LIMIT}", ["job", *sizes, "growth in time"], lines)
    if lines := list(_hungriest(bench)):
        yield table(f"The limit on {bench.rows(1e7):,} rows", ["estimator", "limit", "Polars"], lines)
    if bench.wants("billion"):
        rows, people = bench.rows(1e9), bench.rows(5e7)
        found = bench.measure(billion, rows, people, repeats=1)
        slope, error = found.result
        require_agreement(slope, _TRUE_SLOPE, tolerance=5 * error / _TRUE_SLOPE)
        line = [f"{rows:,}", f"{people:,}", found, f"{slope:.5f} ({error:.5f})"]
        yield table(f"y ~ x | person under memory_limit={LIMIT}", ["rows", "people", "Polars", "slope"], [line])
