"""Seeded simulations: the coverage of 95% intervals, and how often 5% tests reject a true null."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import polars as pl
from scipy.signal import lfilter

import polars_econ as pe
from benchmarks.harness import Bench, table

Draw = Callable[[np.random.Generator, int], dict[str, np.ndarray]]
INTERVALS, TESTS = 2000, 1000


def _autoregression(rng: np.random.Generator, shape: tuple[int, ...], rho: float) -> np.ndarray:
    """Stationary along the last axis."""
    shocks = rng.normal(size=shape)
    shocks[..., 0] /= np.sqrt(1 - rho**2)
    return lfilter([1], [1, -rho], shocks)


def _independent(rng: np.random.Generator, reps: int) -> dict[str, np.ndarray]:
    x, e = rng.normal(size=(2, reps, 1, 50))
    return {"x": x, "e": e}


def _heteroskedastic(rng: np.random.Generator, reps: int) -> dict[str, np.ndarray]:
    x, e = rng.normal(size=(2, reps, 1, 500))
    return {"x": x, "e": e * (0.5 + np.abs(x))}


def _clustered(rng: np.random.Generator, reps: int) -> dict[str, np.ndarray]:
    x, e = rng.normal(size=(2, reps, 80, 6)) + rng.normal(size=(2, reps, 80, 1))
    return {"x": x, "e": e}


def _two_way(rng: np.random.Generator, reps: int) -> dict[str, np.ndarray]:
    x, e = sum(rng.normal(size=(2, reps, *shape)) for shape in [(30, 30), (30, 1), (1, 30)])
    return {"x": x, "e": e}


def _series(rng: np.random.Generator, reps: int) -> dict[str, np.ndarray]:
    x, e = _autoregression(rng, (2, reps, 1, 1000), 0.5)
    return {"x": x, "e": e}


def _serial_panel(rng: np.random.Generator, reps: int) -> dict[str, np.ndarray]:
    x, e = _autoregression(rng, (2, reps, 20, 40), 0.5)
    return {"x": x, "e": e}


def _common_shocks(rng: np.random.Generator, reps: int) -> dict[str, np.ndarray]:
    x, e = _autoregression(rng, (2, reps, 1, 250), 0.4) + rng.normal(size=(2, reps, 4, 250))
    return {"x": x, "e": e}


#: Each draw has the axes replication, g and t.
DEPENDENCE: list[tuple[str, Draw, str, Any]] = [
    ("independent, N = 50", _independent, "iid", "iid"),
    ("sd = 0.5 + |x|, N = 500", _heteroskedastic, "HC1", "HC1"),
    ("80 clusters of 6, correlation 0.5", _clustered, "cluster", pe.Cluster("g")),
    ("30 × 30, shocks to both", _two_way, "two-way cluster", pe.Cluster("g", "t")),
    ("AR(1) at 0.5, T = 1,000", _series, "HAC, default lags", pe.HAC(time="t")),
    ("AR(1) at 0.5 in 20 groups, T = 40", _serial_panel, "HAC within groups, 8 lags", pe.HAC(8, "t", "g")),
    ("common AR(1) shocks at 0.4, 4 × 250", _common_shocks, "Driscoll–Kraay, default lags", pe.HAC(time="t")),
]


def _percent(share: float) -> str:
    return f"{100 * share:.1f}%"


def _coverage(frame: pl.DataFrame, vcov: Any) -> str:
    slopes = frame.econ.reg("y ~ x", by="rep", vcov=vcov).tidy().filter(term="x")
    return _percent(((slopes["conf_low"] < 1) & (slopes["conf_high"] > 1)).sum() / slopes.height)


def coverage(reps: int) -> str:
    lines = []
    for seed, (design, draw, name, vcov) in enumerate(DEPENDENCE):
        drawn = draw(np.random.default_rng(seed), reps)
        keys = dict(zip(("rep", "g", "t"), np.indices(drawn["x"].shape), strict=True))
        frame = pl.DataFrame({name: column.ravel() for name, column in (keys | drawn).items()})
        frame = frame.with_columns(y=1 + pl.col("x") + pl.col("e"))
        lines.append([design, name, _coverage(frame, vcov), _coverage(frame, "iid")])
    title = f"Coverage of 95% intervals for a slope, {reps:,} replications (± {_percent((0.0475 / reps) ** 0.5)})"
    return table(title, ["errors", "covariance", "coverage", "with iid errors instead"], lines)


def _classical(rng: np.random.Generator) -> dict[str, pe.Test]:
    x, z, e = _autoregression(rng, (300,), 0.5), *rng.normal(size=(2, 300))
    tests = pl.DataFrame({"x": x, "z": z, "y": 1 + x - z + e}).econ.reg("y ~ x + z").test
    return {
        "white": tests.white(),
        "breusch_pagan": tests.breusch_pagan(),
        "breusch_pagan, studentized": tests.breusch_pagan(studentize=True),
        "reset": tests.reset(),
        "jarque_bera": tests.jarque_bera(),
        "durbin_watson": tests.durbin_watson(),
        "box_pierce(2)": tests.box_pierce(2),
        "ljung_box(2)": tests.ljung_box(2),
    }


def _lagged_outcome(rng: np.random.Generator) -> dict[str, pe.Test]:
    y = _autoregression(rng, (301,), 0.7)
    tests = pl.DataFrame({"y": y[1:], "before": y[:-1]}).econ.reg("y ~ before").test
    return {
        "box_pierce(2, modified)": tests.box_pierce(2, modified=True),
        "breusch_godfrey(2)": tests.breusch_godfrey(2),
    }


def _instrumented(rng: np.random.Generator) -> dict[str, pe.Test]:
    a, b, c, v, e = rng.normal(size=(5, 500))
    frame = pl.DataFrame({"a": a, "b": b, "c": c, "d": a + b + v, "weak": v + e}).with_columns(y=pl.col("d") + e)
    strong = frame.econ.iv("y ~ 1 | d ~ a + b + c", vcov="HC1")
    weak = frame.econ.iv("I(weak + y - d) ~ 1 | weak ~ a + b", vcov="HC1").test
    return {
        "sargan": strong.test.sargan(),
        "hansen_j": strong.test.hansen_j(),
        "wu_hausman": strong.test.wu_hausman(),
        "weak_iv, irrelevant instruments": weak.weak_iv()["weak"],
        "anderson_rubin, irrelevant instruments": weak.anderson_rubin(1),
    }


def _few_clusters(rng: np.random.Generator) -> dict[str, pe.Test]:
    g = np.repeat(np.arange(12), np.arange(12) * 4 + 5)
    x, e = rng.normal(size=(2, len(g))) + rng.normal(size=(2, 12))[:, g]
    fit = pl.DataFrame({"g": g, "x": x, "y": x + e}).econ.reg("y ~ x", cluster="g")
    return {
        "wild_bootstrap, Webb": fit.test.wild_bootstrap("x = 1", 399, "webb", int(rng.integers(2**31))),
        "wald, CR2": fit.with_vcov(pe.Cluster("g", kind="CR2")).wald("x = 1"),
        "wald, CR3": fit.with_vcov(pe.Cluster("g", kind="CR3")).wald("x = 1"),
        "wald, CR1 (for comparison)": fit.wald("x = 1"),
    }


def _across_fits(rng: np.random.Generator) -> dict[str, pe.Test]:
    x, z, e = rng.normal(size=(3, 500))
    econ = pl.DataFrame({"x": x + z, "z": z, "y": x + z + e, "w": rng.uniform(0.2, 2, 500)}).econ
    ols = econ.reg("y ~ x")
    return {
        "joint, weighted against unweighted": pe.joint({"a": econ.reg("y ~ x", weights="w"), "b": ols}).wald(
            "a.x = b.x"
        ),
        "hausman, 2SLS against OLS": pe.hausman(econ.iv("y ~ 1 | x ~ z"), ols),
    }


NULLS = [
    ("normal errors, N = 300", _classical),
    ("y on its lag at 0.7, N = 300", _lagged_outcome),
    ("IV with HC1 errors, N = 500", _instrumented),
    ("12 clusters of 5 to 49", _few_clusters),
    ("two fits, N = 500", _across_fits),
]


def size(bench: Bench, reps: int) -> str:
    lines = []
    for seed, (design, replicate) in enumerate(NULLS):
        if not bench.wants(f"size {design}"):
            continue
        rng, p_values = np.random.default_rng(100 + seed), defaultdict(list)
        for _ in range(reps):
            for name, test in replicate(rng).items():
                p_values[name].append(test.p_value)
        lines += [[name, design, _percent(np.mean(np.array(found) < 0.05))] for name, found in p_values.items()]
    title = f"Rejections of a true null at 5%, {reps:,} replications (± {_percent((0.0475 / reps) ** 0.5)})"
    return table(title, ["test", "design", "rejected"], lines) if lines else ""


def run(bench: Bench) -> Iterator[str]:
    with pe.Config(progress=False):
        if bench.wants("coverage"):
            yield coverage(max(int(INTERVALS * bench.scale), 20))
        yield from filter(None, [size(bench, max(int(TESTS * bench.scale), 20))])
