"""Data and models of other shapes, to find cliffs."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import polars as pl

from benchmarks import importing, regressions
from benchmarks.datasets import ROWS_A_FIRM, YEARS, worker_frames, workers, written
from benchmarks.harness import Bench, require_agreement, table
from benchmarks.regressions import SLOPES, Timed, numbers, open_source

TWO_WAY = f"{SLOPES} | worker + year"
EVENTS = "y ~ i(since, ref=-1) | worker + year"
WIDE = [f"v{j}" for j in range(50)]


def _variant(bench: Bench, name: str, rows: int, change: Callable[[pl.DataFrame], pl.DataFrame]) -> str:
    return written(bench.data / f"workers-{rows}-{name}", lambda: map(change, worker_frames(rows)))


def _text_keys(frame: pl.DataFrame) -> pl.DataFrame:
    return frame.with_columns(pl.format("worker-{}", "worker").alias("worker"), pl.format("y{}", "year").alias("year"))


def _wide(frame: pl.DataFrame) -> pl.DataFrame:
    rng = np.random.default_rng(frame["worker"][0])
    return frame.select("y", "worker", **{name: pl.Series(rng.normal(size=frame.height)) for name in WIDE})


def _events(frame: pl.DataFrame) -> pl.DataFrame:
    """200 periods relative to an event, of which a worker sees ten; one worker in five is never treated."""
    since = pl.col("worker").hash(1).mod(191).cast(pl.Int64) + pl.col("year") - 100
    return frame.with_columns(since=pl.when(pl.col("worker") % 5 == 0).then(-1).otherwise(since))


def event_files(bench: Bench, rows: int) -> str:
    return _variant(bench, "events", rows, _events)


def _chain(frame: pl.DataFrame) -> pl.DataFrame:
    """Firms on a line. One worker in ten moves, and only to the next firm."""
    moved = (pl.col("worker").hash(2) % 10 == 0) & (pl.col("year") >= 5)
    return frame.with_columns(firm=pl.col("worker") * YEARS // (4 * ROWS_A_FIRM) + moved)


def in_memory(files: str, formula: str, cluster: str, engine: str) -> Timed:
    import duckdb

    import polars_econ as pe

    frame = regressions.needed(files, formula)
    source = pe.on(frame if engine == "polars" else duckdb.connect().from_arrow(frame.to_arrow()))
    return lambda: numbers(source.reg(formula, cluster=cluster))


def by_groups(files: str, formula: str, cluster: str, engine: str) -> Timed:
    source = open_source(files, engine)
    return lambda: source().reg(formula, by="cell", cluster=cluster).tidy().tail(6)["std_error"].to_list()


def hac(files: str, formula: str, keywords: dict[str, Any], engine: str, limit: str | None = None) -> Timed:
    import polars_econ as pe

    source = open_source(files, engine, limit)
    return lambda: numbers(source().reg(formula, vcov=pe.HAC(**{"lags": 20, **keywords})))


def robust(files: str, formula: str, vcov: str, engine: str) -> Timed:
    source = open_source(files, engine)
    return lambda: numbers(source().reg(formula, vcov=vcov))


def small_fit(formula: str, cluster: str | None, engine: str) -> Timed:
    import polars_econ as pe

    source = pe.on(next(worker_frames(1000)))

    def seconds() -> float:
        start = time.perf_counter()
        source.reg(formula, cluster=cluster, engine=engine).tidy()
        return time.perf_counter() - start

    return lambda: statistics.median(seconds() for _ in range(40))


def run(bench: Bench) -> Iterator[str]:
    rows, ours = bench.rows(1e7), regressions.ours
    series = pl.col("worker") * YEARS + pl.col("year")

    def plain() -> str:
        return workers(bench.data, rows)

    def events() -> str:
        return event_files(bench, rows)

    def keyed() -> str:
        columns = {"cell": pl.col("worker") % 10_000, "t": series, "unit": series // 100, "period": series % 100}
        return _variant(bench, "keyed", rows, lambda frame: frame.with_columns(**columns))

    # The case, its data, its job and that job's arguments, and whether fereg can fit it in memory.
    cases: list[tuple[str, Callable[[], str], Any, str, Any, bool]] = [
        ("two-way, rows in worker order", plain, ours, TWO_WAY, "worker", True),
        ("shuffled rows", lambda: workers(bench.data, rows, scattered=True), ours, TWO_WAY, "worker", True),
        ("text keys", lambda: _variant(bench, "text", rows, _text_keys), ours, TWO_WAY, "worker", True),
        ("a trend for each worker", plain, ours, f"{SLOPES} | worker[year] + year", "worker", False),
        ("a frame in memory", plain, in_memory, TWO_WAY, "worker", False),
        (
            "50 regressors, a fifth of the rows",
            lambda: _variant(bench, "wide", rows // 5, _wide),
            ours,
            f"y ~ {' + '.join(WIDE)} | worker",
            "worker",
            True,
        ),
        ("200-level event study", events, ours, EVENTS, "worker", False),
        ("the event study, Driscoll–Kraay", events, hac, EVENTS, {"time": "year", "lags": 2}, False),
        ("the event study, HC3", events, robust, EVENTS, "HC3", False),
        ("10,000 by= groups, clustered", keyed, by_groups, SLOPES, "worker", False),
        ("HAC, 20 lags, one series", keyed, hac, SLOPES, {"time": "t"}, False),
        ("HAC, 60 lags, one series", keyed, hac, SLOPES, {"time": "t", "lags": 60}, False),
        ("HAC, 20 lags, series of 100", keyed, hac, SLOPES, {"time": "period", "group": "unit"}, False),
        (
            "a chain of firms",
            lambda: _variant(bench, "chain", rows, _chain),
            ours,
            f"{TWO_WAY} + firm",
            "worker",
            False,
        ),
    ]
    lines = []
    for name, data, job, formula, errors, has_peer in cases:
        if not bench.wants(name):
            continue
        files = data()
        polars, duckdb = (bench.measure(job, files, formula, errors, engine) for engine in ("polars", "duckdb"))
        require_agreement(polars.result, duckdb.result)
        peer = bench.measure(regressions.fereg, files, formula, errors) if has_peer else None
        if peer:
            require_agreement(polars.result, peer.result)
        lines.append([name, polars, duckdb, peer or ""])
    yield table(f"Other shapes, {rows:,} rows", ["case", "Polars", "DuckDB", "fereg"], lines)
    if bench.wants("small"):
        lines = [
            [
                f"1,000 rows, {name}",
                *(
                    f"{1000 * bench.measure(small_fit, *model, engine, repeats=1).result:.1f} ms"
                    for engine in ("polars", "duckdb")
                ),
            ]
            for name, *model in regressions.MODELS[:3]
        ]
        lines.append(["import polars_econ, after Polars", f"{1000 * bench.measure(importing.job).seconds:.0f} ms", ""])
        yield table("Small work", ["case", "Polars", "DuckDB"], lines)
