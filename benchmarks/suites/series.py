"""Three-factor betas for each stock, over all its days and in rolling windows, beside polars-ds."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import polars as pl

from benchmarks.datasets import FILE_ROWS, written
from benchmarks.harness import Bench, require_agreement, table

ROWS = 1e7
DAYS = 500
FACTORS = ["market", "size", "value"]
WINDOWS = [252, 20]


def frames(rows: int) -> Iterator[pl.DataFrame]:
    """Rows in the order of stock and day, which the peer's windows need."""
    factors = np.random.default_rng(0).normal(size=(len(FACTORS), DAYS))
    for first in range(0, rows, FILE_ROWS):
        stock, day = np.divmod(np.arange(first, min(first + FILE_ROWS, rows)), DAYS)
        x = factors[:, day]
        y = x.sum(axis=0) + np.random.default_rng([1, first]).normal(size=len(day))
        yield pl.DataFrame({"stock": stock, "day": day, "y": y, **dict(zip(FACTORS, x, strict=True))})


def _mean_beta(fits: pl.LazyFrame, beta: pl.Expr) -> float:
    """Every column is computed, as it would be for a user who keeps the result."""
    return fits.collect().select(beta.mean()).item()


def grouped(files: str) -> Callable[[], Any]:
    import polars_econ  # noqa: F401

    fit = pl.col("y").econ.reg(*FACTORS)
    return lambda: _mean_beta(pl.scan_parquet(files).group_by("stock").agg(fit), pl.col("y").struct["coef_market"])


def grouped_peer(files: str) -> Callable[[], Any]:
    import polars_ds

    fit = polars_ds.lin_reg(*FACTORS, target="y", add_bias=True)
    return lambda: _mean_beta(pl.scan_parquet(files).group_by("stock").agg(fit=fit), pl.col("fit").list.first())


def rolling(files: str, window: int) -> Callable[[], Any]:
    import polars_econ as pe

    econ = pe.on(pl.scan_parquet(files))
    formula = "y ~ " + " + ".join(FACTORS)
    return lambda: _mean_beta(econ.rolling(formula, window, time="day", by="stock"), pl.col("coef_market"))


def rolling_peer(files: str, window: int) -> Callable[[], Any]:
    import polars_ds

    fit = polars_ds.rolling_lin_reg(*FACTORS, target="y", window_size=window, add_bias=True).over("stock")
    beta = pl.col("fit").struct["coeffs"].list.first()
    return lambda: _mean_beta(pl.scan_parquet(files).select("stock", "day", fit=fit), beta)


def run(bench: Bench) -> Iterator[str]:
    rows = max(bench.rows(ROWS) // DAYS, 1) * DAYS
    files = written(bench.data / f"stocks-{rows}", lambda: frames(rows))
    cases: dict[str, list[tuple[Any, ...]]] = {"by stock": [(grouped, files), (grouped_peer, files)]}
    for window in WINDOWS:
        cases[f"window of {window}"] = [(rolling, files, window), (rolling_peer, files, window)]
    lines = []
    for name, calls in cases.items():
        if bench.wants(name):
            ours, peer = bench.compare(calls)
            difference = require_agreement(ours.result, peer.result)
            lines.append([name, ours, peer, f"{ours.seconds / peer.seconds:.2f}", f"{difference:.0e}"])
    if lines:
        yield table(f"Betas, {rows:,} rows", ["fit", "ours", "polars-ds", "time ratio", "difference"], lines)
