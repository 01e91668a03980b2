"""Logit against statsmodels and under a memory limit, and Poisson with two effects against pyfixest and fereg."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import polars as pl

from benchmarks.datasets import FILE_ROWS, REGRESSORS, ROWS_A_FIRM, YEARS, written
from benchmarks.harness import Bench, require_agreement, table

TERMS = " + ".join(REGRESSORS)
SLOPES = 0.5 / np.arange(1, 6)


def _choices(rows: int) -> Iterator[pl.DataFrame]:
    for first in range(0, rows, FILE_ROWS):
        rng, size = np.random.default_rng([3, first]), min(FILE_ROWS, rows - first)
        x = rng.normal(size=(len(REGRESSORS), size))
        y = 2 * SLOPES @ x - 0.5 + rng.logistic(size=size) > 0
        yield pl.DataFrame({**dict(zip(REGRESSORS, x, strict=True)), "y": y.astype(np.int8)})


def _counts(rows: int) -> Iterator[pl.DataFrame]:
    """Ten years a worker, and a firm drawn each year. About four counts in ten are zero."""
    rng, firms = np.random.default_rng(4), max(rows // ROWS_A_FIRM, 2)
    worker, year, firm = np.arange(rows) // YEARS, np.arange(rows) % YEARS, rng.integers(0, firms, rows)
    ability = 0.5 * rng.normal(size=rows // YEARS)[worker]
    x = rng.normal(size=(len(REGRESSORS), rows)) + 0.3 * ability
    index = SLOPES @ x + ability - 0.2
    outcomes = {"by_year": index + 0.05 * year, "by_firm": index + 0.3 * rng.normal(size=firms)[firm]}
    counts = {name: rng.poisson(np.exp(mean)) for name, mean in outcomes.items()}
    yield pl.DataFrame(
        {"worker": worker, "year": year, "firm": firm, **dict(zip(REGRESSORS, x, strict=True)), **counts}
    )


def _numbers(coef: Any, errors: Any) -> list[float]:
    return [float(found[term]) for found in (coef, errors) for term in REGRESSORS]


def our_logit(files: str, limit: str | None) -> Callable[[], Any]:
    import polars_econ as pe

    def fit() -> Any:
        with pe.Config(memory_limit=limit):
            found = pe.on(pl.scan_parquet(files)).logit(f"y ~ {TERMS}")
        return _numbers(found.coef, found.se)

    return fit


def statsmodels_logit(files: str) -> Callable[[], Any]:
    import statsmodels.api as sm

    def fit() -> Any:
        frame = pl.read_parquet(files).to_pandas()
        found = sm.Logit(frame["y"], sm.add_constant(frame[REGRESSORS])).fit(disp=0)
        return _numbers(found.params, found.bse)

    return fit


def _formula(effect: str) -> str:
    return f"by_{effect} ~ {TERMS} | worker + {effect}"


def _frame(files: str, effect: str) -> pl.DataFrame:
    return pl.read_parquet(files, columns=[f"by_{effect}", *REGRESSORS, "worker", effect])


def our_poisson(files: str, effect: str) -> Callable[[], Any]:
    import polars_econ as pe

    def fit() -> Any:
        found = pe.on(pl.scan_parquet(files)).poisson(_formula(effect), cluster="worker")
        return _numbers(found.coef, found.se)

    return fit


def pyfixest_poisson(files: str, effect: str) -> Callable[[], Any]:
    import pyfixest

    def fit() -> Any:
        frame = _frame(files, effect).to_pandas()
        found = pyfixest.fepois(_formula(effect), frame, vcov={"CRV1": "worker"}, copy_data=False, store_data=False)
        return _numbers(found.coef(), found.se())

    return fit


def fereg_poisson(files: str, effect: str) -> Callable[[], Any]:
    import fereg

    def fit() -> Any:
        found = fereg.fepois(_formula(effect), _frame(files, effect), vcov={"CRV1": "worker"})
        return _numbers(found.coef(), found.se())

    return fit


def _logit(bench: Bench) -> str:
    rows = bench.rows(10e6)
    files = written(bench.data / f"choices-{rows}", lambda: _choices(rows))
    ours, peer = bench.measure(our_logit, files, None), bench.measure(statsmodels_logit, files, repeats=1)
    ratios = f"{peer.seconds / ours.seconds:.1f}×", f"{ours.megabytes / peer.megabytes:.2f}"
    line = [f"{rows:,}", ours, peer, *ratios, f"{require_agreement(ours.result, peer.result):.0e}"]
    header = ["rows", "polars_econ", "statsmodels", "speed", "share of memory", "largest difference"]
    return table("Logit, five regressors", header, [line])


def _large_logit(bench: Bench) -> str:
    rows = bench.rows(100e6)
    files = written(bench.data / f"choices-{rows}", lambda: _choices(rows))
    ours = bench.measure(our_logit, files, "2GB", repeats=1)
    coef, errors = np.split(np.array(ours.result), 2)
    if (distance := np.abs((coef - 2 * SLOPES) / errors).max()) > 5:
        raise AssertionError(f"a coefficient is {distance:.1f} standard errors from the truth")
    header = ["rows", "polars_econ", "furthest from the truth, in standard errors"]
    return table('Logit under memory_limit="2GB"', header, [[f"{rows:,}", ours, f"{distance:.1f}"]])


def _poisson(bench: Bench, effects: list[str]) -> str:
    rows, lines = bench.rows(5e6), []
    files = written(bench.data / f"counts-{rows}", lambda: _counts(rows))
    for effect in effects:
        ours = bench.measure(our_poisson, files, effect)
        peers = [bench.measure(job, files, effect, repeats=1) for job in (pyfixest_poisson, fereg_poisson)]
        # The peers' errors have other small-sample factors.
        difference = max(require_agreement(ours.result[:5], peer.result[:5]) for peer in peers)
        require_agreement(ours.result[5:], peers[0].result[5:], 0.01)
        lines.append(
            [f"worker + {effect}", ours, *peers, f"{peers[0].seconds / ours.seconds:.1f}×", f"{difference:.0e}"]
        )
    header = ["effects", "polars_econ", "pyfixest", "fereg", "speed against pyfixest", "largest difference"]
    return table(f"Poisson, {rows:,} rows, five regressors, clustered by worker", header, lines)


def run(bench: Bench) -> Iterator[str]:
    if bench.wants("logit in memory"):
        yield _logit(bench)
    if effects := [effect for effect in ("year", "firm") if bench.wants(f"poisson {effect}")]:
        yield _poisson(bench, effects)
    if bench.wants("logit out of core"):
        yield _large_logit(bench)
