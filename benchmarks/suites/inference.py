"""2SLS against fereg, the cost of the wild bootstrap, and each test's memory as the rows grow tenfold."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import polars as pl

from benchmarks import regressions
from benchmarks.datasets import worker_frames, workers, written
from benchmarks.harness import Bench, require_agreement, table
from benchmarks.regressions import SLOPES, Timed, needed, open_source

TWO_STAGE = "y ~ x1 + x2 + x3 | worker + year | d ~ x4 + x5"
PLAIN_IV = "y ~ x1 + x2 + x3 | d ~ x4 + x5"
LIMIT = "500MB"
#: Each test's model, and what to run on the fit.
TESTS: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "the fit alone": (SLOPES, lambda fit: fit),
    "white": (SLOPES, lambda fit: fit.test.white()),
    "breusch_pagan": (SLOPES, lambda fit: fit.test.breusch_pagan()),
    "reset": (SLOPES, lambda fit: fit.test.reset()),
    "jarque_bera": (SLOPES, lambda fit: fit.test.jarque_bera()),
    "durbin_watson": (SLOPES, lambda fit: fit.test.durbin_watson()),
    "ljung_box, box_pierce": (SLOPES, lambda fit: fit.test.ljung_box(2)),
    "box_pierce, modified": (SLOPES, lambda fit: fit.test.box_pierce(2, modified=True)),
    "breusch_godfrey": (SLOPES, lambda fit: fit.test.breusch_godfrey(2)),
    "wild_bootstrap": (SLOPES, lambda fit: fit.test.wild_bootstrap("x1", seed=1)),
    "weak_iv": (PLAIN_IV, lambda fit: fit.test.weak_iv()),
    "wu_hausman": (PLAIN_IV, lambda fit: fit.test.wu_hausman()),
    "sargan, hansen_j": (PLAIN_IV, lambda fit: (fit.test.sargan(), fit.test.hansen_j())),
    "anderson_rubin": (PLAIN_IV, lambda fit: fit.test.anderson_rubin(1)),
}


def instrumented(bench: Bench, rows: int) -> str:
    """The worker panel, where x4 and x5 move y only through d, which shares its error."""

    def frames() -> Iterator[pl.DataFrame]:
        for i, frame in enumerate(worker_frames(rows)):
            shared, own = map(pl.Series, np.random.default_rng([4, i]).normal(size=(2, frame.height)))
            d = pl.col("x4") + 0.5 * pl.col("x5") + shared + own
            y = pl.col("y") - pl.col("x4") / 4 - pl.col("x5") / 5 + d + shared
            yield frame.drop("firm", "emp").with_columns(d=d, y=y)

    return written(bench.data / f"instrumented-{rows}", frames)


def _by_name(coef: Any, errors: Any) -> list[float]:
    return [float(column[term]) for column in (coef, errors) for term in ("x1", "x2", "x3", "d")]


def two_stage(files: str, cluster: str, engine: str) -> Timed:
    source = open_source(files, engine)

    def run() -> list[float]:
        fit = source().reg(TWO_STAGE, cluster=cluster)
        return _by_name(fit.coef, fit.se)

    return run


def two_stage_fereg(files: str, cluster: str) -> Timed:
    from fereg import feols

    def run() -> list[float]:
        fit = feols(TWO_STAGE, needed(files, TWO_STAGE, cluster), vcov={"CRV1": cluster})
        return _by_name(fit.coef(), fit.se())

    return run


def bootstrap(files: str, formula: str) -> Timed:
    """The seconds of the fit, and of the bootstrap after it."""
    source = open_source(files, "polars")

    def once() -> list[float]:
        start = time.perf_counter()
        fit = source().reg(formula, cluster="state")
        middle = time.perf_counter()
        test = fit.test.wild_bootstrap("x1 = 1", seed=1)
        end = time.perf_counter()
        require_agreement(test.statistic**2, fit.wald("x1 = 1").statistic)
        return [middle - start, end - middle]

    return lambda: [statistics.median(seconds) for seconds in zip(*(once() for _ in range(3)), strict=True)]


def diagnostic(files: str, name: str) -> Timed:
    source, (formula, test) = open_source(files, "polars", LIMIT), TESTS[name]
    return lambda: str(test(source().reg(formula, cluster="state", entity="worker", time="year")))


def run(bench: Bench) -> Iterator[str]:
    few, rows = bench.rows(1e6), bench.rows(1e7)
    if bench.wants("2sls"):
        files, lines = instrumented(bench, rows), []
        for cluster in ("worker", "state"):
            ours, peer = bench.compare([(two_stage, files, cluster, "polars"), (two_stage_fereg, files, cluster)])
            gap = require_agreement(ours.result, peer.result)
            lines.append([cluster, ours, peer, f"{ours.seconds / peer.seconds:.2f}", f"{gap:.0e}"])
        header = ["clustered by", "Polars", "fereg", "time ratio (target 1)", "differs by"]
        yield table(f"2SLS on {rows:,} rows: `{TWO_STAGE}`", header, lines)
    if bench.wants("draws"):
        lines = []
        for name, formula in [("OLS", SLOPES), *(model[:2] for model in regressions.MODELS[1:3])]:
            fit, draws = bench.measure(bootstrap, workers(bench.data, rows), formula, repeats=1).result
            lines.append([name, f"{fit:.2f} s", f"{draws:.2f} s", f"{draws / fit:.2f}"])
        header = ["model", "fit", "bootstrap, with its interval", "ratio (target 2)"]
        yield table(f"9,999 wild bootstrap draws on {rows:,} rows and 50 clusters", header, lines)
    lines = []
    for name in filter(lambda name: bench.wants(f"memory {name}"), TESTS):
        small, large = (bench.measure(diagnostic, instrumented(bench, n), name, repeats=1) for n in (few, rows))
        lines.append([name, f"{small.megabytes:.0f} MB", f"{large.megabytes:.0f} MB"])
    if lines:
        title = f"Whole-process peak memory of a fit and a test, with memory_limit={LIMIT}"
        yield table(title, ["test", f"{few:,} rows", f"{rows:,} rows"], lines)
