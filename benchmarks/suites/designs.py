"""Discontinuities, binned scatters and treatment effects: in memory beside their peers, and under a memory limit."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import polars as pl

from benchmarks.datasets import FILE_ROWS, written
from benchmarks.harness import Bench, require_agreement, table

ROWS = 5e6
MANY_ROWS = 100e6
MEMORY_LIMIT = "2GB"
#: A power of two. At other counts binsreg's floating-point shares can put an edge one row late.
BINS = 128


def frames(rows: int) -> Iterator[pl.DataFrame]:
    """A curve in x that jumps at zero, two controls, and a treatment that depends on those."""
    for first in range(0, rows, FILE_ROWS):
        rng = np.random.default_rng([17, first])
        x, a, b, choice, noise = rng.normal(size=(5, min(FILE_ROWS, rows - first)))
        d = (0.3 * a + 0.2 * b + choice > 0) * 1.0
        y = 3 + np.sin(x) + 0.5 * (x >= 0) + a - b + d + noise
        yield pl.DataFrame({"y": y, "x": x, "a": a, "b": b, "d": d})


def _rd(econ: Any) -> list[float]:
    fit = econ.rd("y ~ x")
    return [*fit.coef.values(), *fit.se.values()]


CALLS: dict[str, Callable[[Any], list[float]]] = {
    "rd": _rd,
    "binscatter": lambda econ: econ.binscatter("y ~ x + a + b", bins=BINS)["fit"].to_list(),
    "binscatter, default bins": lambda econ: econ.binscatter("y ~ x + a + b")["fit"].to_list(),
    "ate": lambda econ: list(econ.ate("y ~ a + b", "d").coef.values()),
}


def in_memory(files: str, case: str) -> Callable[[], Any]:
    import scipy.special  # noqa: F401

    import polars_econ as pe

    econ = pe.on(pl.read_parquet(files))
    return lambda: CALLS[case](econ)


def under_limit(files: str, case: str, engine: str) -> Callable[[], Any]:
    import duckdb

    import polars_econ as pe

    source = pl.scan_parquet(files) if engine == "polars" else duckdb.connect().read_parquet(files)

    def fit() -> Any:
        with pe.Config(memory_limit=MEMORY_LIMIT):
            return CALLS[case](pe.on(source))

    return fit


def rdrobust_rust(files: str) -> Callable[[], Any]:
    from rdrobust_rust import rdrobust

    y, x = (np.ascontiguousarray(column) for column in pl.read_parquet(files).select("y", "x"))

    def fit() -> Any:
        result = rdrobust(y, x, vce="hc1")
        return [np.ravel(result[name])[row] for name in ("coef", "se") for row in (0, 2)]

    return fit


def binsreg(files: str) -> Callable[[], Any]:
    import binsreg

    data = pl.read_parquet(files)
    y, x, controls = data["y"].to_numpy(), data["x"].to_numpy(), data.select("a", "b").to_numpy()

    def fit() -> Any:
        result = binsreg.binsreg(y, x, controls, nbins=BINS, dots=(0, 0), ci=(0, 0), noplot=True)
        return result.data_plot[0].dots["fit"].tolist()

    return fit


def run(bench: Bench) -> Iterator[str]:
    rows = bench.rows(ROWS)
    lines = []
    for case, library, peer_job in (("rd", "rdrobust-rust", rdrobust_rust), ("binscatter", "binsreg", binsreg)):
        if bench.wants(f"{case} in memory"):
            files = written(bench.data / f"designs-{rows}", lambda: frames(rows))
            ours, peer = bench.compare([(in_memory, files, case), (peer_job, files)])
            difference = require_agreement(ours.result, peer.result, 1e-4)
            lines.append([case, ours, f"{library}: {peer}", f"{ours.seconds / peer.seconds:.2f}", f"{difference:.0e}"])
    if lines:
        yield table(f"In memory, {rows:,} rows", ["design", "ours", "peer", "ratio", "difference"], lines)

    many = bench.rows(MANY_ROWS)
    lines = []
    for case in ("rd", "binscatter, default bins", "ate"):
        if bench.wants(f"{case} under a limit"):
            files = written(bench.data / f"designs-{many}", lambda: frames(many))
            times = [bench.measure(under_limit, files, case, engine, repeats=1) for engine in ("polars", "duckdb")]
            lines.append([case, *times])
    if lines:
        yield table(f"Parquet under a limit of {MEMORY_LIMIT}, {many:,} rows", ["design", "polars", "duckdb"], lines)
