"""Limited outcomes against statsmodels, where it has the model."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import polars as pl

from benchmarks.datasets import FILE_ROWS, REGRESSORS, written
from benchmarks.harness import Bench, require_agreement, table

SLOPES = 0.5 / np.arange(1, 6)
#: For each method: its outcome and keywords.
CALLS: dict[str, tuple[str, dict[str, str]]] = {
    "negbin": ("count", {}),
    "glm": ("amount", {"family": "gamma", "link": "log"}),
    "ologit": ("level", {}),
    "mlogit": ("level", {}),
}
_PEER_PRECISION = 1e-3  # its quasi-Newton searches stop early


def _outcomes(rows: int) -> Iterator[pl.DataFrame]:
    for first in range(0, rows, FILE_ROWS):
        rng = np.random.default_rng([5, first])
        size = min(FILE_ROWS, rows - first)
        x = rng.normal(size=(len(REGRESSORS), size))
        amount = np.exp(SLOPES @ x) * rng.gamma(2, 0.5, size)
        level = np.digitize(SLOPES @ x + rng.logistic(size=size), [-0.7, 0.7])
        outcomes = {"amount": amount, "count": rng.poisson(amount), "level": level}
        yield pl.DataFrame(dict(zip(REGRESSORS, x, strict=True)) | outcomes)


def our_fit(files: str, method: str) -> Callable[[], Any]:
    import polars_econ as pe

    outcome, keywords = CALLS[method]

    def fit() -> list[float]:
        result = getattr(pe.on(pl.scan_parquet(files)), method)(f"{outcome} ~ {' + '.join(REGRESSORS)}", **keywords)
        return [result.coef[f"2.{term}" if method == "mlogit" else term] for term in REGRESSORS]

    return fit


def statsmodels_fit(files: str, method: str) -> Callable[[], Any]:
    import statsmodels.api as sm
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    outcome, _ = CALLS[method]

    def fit() -> list[float]:
        frame = pl.read_parquet(files, columns=[outcome, *REGRESSORS]).to_pandas()
        y = frame[outcome]
        x = sm.add_constant(frame[REGRESSORS])
        match method:
            case "negbin":
                coef = sm.NegativeBinomial(y, x).fit(disp=0).params
            case "glm":
                coef = sm.GLM(y, x, sm.families.Gamma(sm.families.links.Log())).fit().params
            case "ologit":
                coef = OrderedModel(y, frame[REGRESSORS], distr="logit").fit(method="bfgs", disp=0).params
            case _:
                coef = sm.MNLogit(y, x).fit(disp=0).params[1]
        return [float(coef[term]) for term in REGRESSORS]

    return fit


def run(bench: Bench) -> Iterator[str]:
    rows = bench.rows(5e6)
    files = written(bench.data / f"limited-{rows}", lambda: _outcomes(rows))
    lines = []
    for method in filter(bench.wants, CALLS):
        ours = bench.measure(our_fit, files, method)
        peer = bench.measure(statsmodels_fit, files, method, repeats=1)
        difference = require_agreement(ours.result, peer.result, _PEER_PRECISION)
        shares = [f"{ours.seconds / peer.seconds:.2f}", f"{ours.megabytes / peer.megabytes:.2f}"]
        lines.append([method, ours, peer, *shares, f"{difference:.0e}"])
    header = ["method", "polars_econ", "statsmodels", "share of time", "share of memory", "largest difference"]
    yield table(f"Limited outcomes, {rows:,} rows, five regressors", header, lines)
