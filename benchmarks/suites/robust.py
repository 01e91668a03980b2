"""Median regression, the cross-validated lasso and kernel regression, each from Parquet to its result."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import polars as pl

from benchmarks.datasets import FILE_ROWS, written
from benchmarks.harness import Bench, require_agreement, table

ROWS = 5e6
WIDE = [f"x{j}" for j in range(1, 21)]
FEW = WIDE[:5]
POINTS = 200


def frames(rows: int) -> Iterator[pl.DataFrame]:
    """Twenty correlated regressors, of which five matter, and errors with t(3) tails."""
    for first in range(0, rows, FILE_ROWS):
        rng, size = np.random.default_rng([3, first]), min(FILE_ROWS, rows - first)
        x = rng.normal(size=(len(WIDE), size)) + 0.5 * rng.normal(size=size)
        y = 1 + (1 / np.arange(1, 6)) @ x[:5] + rng.standard_t(3, size)
        yield pl.DataFrame({**dict(zip(WIDE, x, strict=True)), "y": y})


def _econ(files: str, engine: str) -> Any:
    import polars_econ as pe

    if engine == "polars":
        return pe.on(pl.scan_parquet(files))
    import duckdb

    return pe.on(duckdb.connect().read_parquet(files))


def median(files: str, engine: str) -> Callable[[], Any]:
    import scipy.optimize  # noqa: F401

    econ = _econ(files, engine)
    return lambda: list(econ.quantile("y ~ " + " + ".join(FEW)).coef.values())


def median_statsmodels(files: str) -> Callable[[], Any]:
    from statsmodels.regression.quantile_regression import QuantReg

    def fit() -> Any:
        data = pl.scan_parquet(files).select("y", pl.lit(1.0), *FEW).collect().to_numpy()
        return QuantReg(data[:, 0], data[:, 1:]).fit(0.5).params.tolist()

    return fit


def lasso(files: str, engine: str) -> Callable[[], Any]:
    econ = _econ(files, engine)
    return lambda: list(econ.lasso("y ~ " + " + ".join(WIDE), seed=1).coef.values())[1:6]


def lasso_sklearn(files: str) -> Callable[[], Any]:
    from sklearn.linear_model import LassoCV

    def fit() -> Any:
        data = pl.read_parquet(files).to_numpy(writable=True)
        x, scales = data[:, :-1], data[:, :-1].std(axis=0)
        x /= scales
        return (LassoCV(cv=10, eps=1e-4).fit(x, data[:, -1]).coef_ / scales)[:5].tolist()

    return fit


def kernreg(files: str, engine: str) -> Callable[[], Any]:
    econ = _econ(files, engine)
    return lambda: econ.kernreg("y ~ x1", points=POINTS).select("x1", "fit", "std_error", "bandwidth").rows()


def bare_scan(files: str, engine: str) -> Callable[[], Any]:
    """The sums of the two columns that the regression reads."""
    if engine == "polars":
        return lambda: pl.scan_parquet(files).select(pl.sum("y", "x1")).collect().row(0)
    import duckdb

    relation = duckdb.connect().read_parquet(files)
    return lambda: relation.aggregate("sum(y), sum(x1)").fetchall()


def binning_error(files: str, curve: list[list[float]]) -> float:
    """The largest distance from the unbinned fit at every tenth point, in standard errors."""
    worst = 0.0
    for point, fit, error, bandwidth in curve[10::10]:
        kernel = (-0.5 * ((pl.col("x1") - point) / bandwidth) ** 2).exp()
        exact = pl.scan_parquet(files).select((kernel * pl.col("y")).sum() / kernel.sum()).collect().item()
        worst = max(worst, abs(fit - exact) / error if error else 0.0)
    if worst > 0.1:
        raise AssertionError(f"binning moved the fit by {worst:.2g} standard errors")
    return worst


def run(bench: Bench) -> Iterator[str]:
    rows = bench.rows(ROWS)
    files = written(bench.data / f"wide-{rows}", lambda: frames(rows))
    # The peers stop at a tolerance, and the lassos' folds differ, so their coefficients agree only so far.
    cases = [
        ("median regression, 5 regressors", median, "statsmodels", median_statsmodels, 1e-3),
        ("lasso, 20 regressors, 10 folds", lasso, "scikit-learn", lasso_sklearn, 20 / rows**0.5),
    ]
    lines = []
    for name, job, library, peer_job, tolerance in cases:
        if bench.wants(name):
            peer = bench.measure(peer_job, files, repeats=1)
            for engine in ("polars", "duckdb"):
                ours = bench.measure(job, files, engine)
                difference = require_agreement(ours.result, peer.result, tolerance)
                speed = f"{peer.seconds / ours.seconds:.1f}×"
                lines.append([name, engine, ours, f"{library}: {peer}", speed, f"{difference:.0e}"])
    if lines:
        yield table(f"Against peers, {rows:,} rows", ["model", "engine", "ours", "peer", "faster", "difference"], lines)
    if bench.wants("kernreg"):
        lines = []
        for engine in ("polars", "duckdb"):
            ours, scan = bench.measure(kernreg, files, engine), bench.measure(bare_scan, files, engine)
            error = f"{binning_error(files, ours.result):.1e}"
            lines.append([engine, ours, scan, f"{ours.seconds / scan.seconds:.1f}", error])
        header = ["engine", "kernreg", "bare scan", "scans", "binning error, in standard errors"]
        yield table(f"Kernel regression at {POINTS} points, {rows:,} rows", header, lines)
