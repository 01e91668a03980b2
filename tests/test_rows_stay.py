"""Rows never leave the engine: what NumPy or Python is handed does not grow with the rows, entities or clusters.

A new estimator joins through `cases.py`, a covariance through `COVARIANCES`, and what follows a fit through `AFTER`.
"""

import importlib
import math
import sys
from functools import cache
from itertools import product
from typing import NamedTuple

import duckdb
import numpy as np
import polars as pl
import pytest
from cases import CASES, IV, PANEL, case_rows

import polars_econ as pe

pytestmark = pytest.mark.filterwarnings("ignore::polars_econ.EconWarning")

#: These make some 14,000 rows, in 1,200 clusters of two entities.
ENTITIES = 2400
#: Of any one frame that is handed over. Whatever has a row for each cluster is taller.
MOST_ROWS = 1000
#: The bounds of the exceptions in docs/architecture.md, scaled down with the data.
BOUNDS = {
    "aggregate.products._FETCHED_BYTES": 8000,
    "aggregate.quantiles._BINS": 100,
    "aggregate.quantiles._LAST_ROWS": 100,
    "covariance.cluster_sums._VALUES_AT_ONCE": 3000,
    "diagnostics.bootstrap_sums._HELD_SUMS": 3000,
    "estimators.robust.quantile_solver.BAND_ROWS": 800,
    "estimators.smoothing.cells.EXACT_ROWS": 100,
    "sample.folds.DEALT_ROWS": 100,
}
#: Every engine's results pass through Polars, and leave it by one of these.
EXITS = {pl.DataFrame: ["to_numpy", "row", "rows", "iter_rows"], pl.Series: ["to_numpy", "to_list"]}


class Handover(NamedTuple):
    rows: int
    values: int
    place: str


def caller():
    frame = sys._getframe()
    while frame.f_back and not frame.f_globals["__name__"].startswith("polars_econ"):
        frame = frame.f_back
    return f"{frame.f_globals['__name__']}:{frame.f_lineno}"


@pytest.fixture
def handed_over(monkeypatch):
    """A list that grows by each frame or series whose values leave Polars."""
    handovers = []

    def watched(method):
        def watch(self, *args, **keywords):
            handovers.append(Handover(len(self), math.prod(self.shape), caller()))
            return method(self, *args, **keywords)

        return watch

    for owner, names in EXITS.items():
        for name in names:
            monkeypatch.setattr(owner, name, watched(getattr(owner, name)))
    for path, bound in BOUNDS.items():
        module, _, name = f"polars_econ.{path}".rpartition(".")
        monkeypatch.setattr(importlib.import_module(module), name, bound)
    return handovers


def assert_rows_stayed(handovers):
    assert handovers, "results must leave by some way that EXITS lacks"
    assert {handover.place: handover.rows for handover in handovers if handover.rows > MOST_ROWS} == {}


@cache
def rows():
    """`wide` has enough levels for its dummies to be summed by level, and `clock` makes all the rows one series."""
    frame = case_rows(ENTITIES).with_row_index("clock")
    return frame.with_columns(wide=pl.Series(np.random.default_rng(0).integers(0, 40, frame.height)))


@pytest.fixture(params=["polars", "duckdb"])
def data(request):
    if request.param == "polars":
        yield rows().lazy()
        return
    with duckdb.connect() as connection:
        connection.from_arrow(rows().to_arrow()).create("panel")
        yield connection.table("panel")


@pytest.mark.parametrize("name", CASES)
def test_estimators_and_their_tests(data, handed_over, name):
    case = CASES[name]
    fit = getattr(pe.on(data), case.method)(case.model, **case.keywords)
    fit.summary()
    for test in case.tests.split():
        getattr(fit.test, test)()
    assert_rows_stayed(handed_over)


COVARIANCES = {
    "HC1": "HC1",
    "HC3": "HC3",
    "small clusters": pe.Cluster("pair"),
    "two-way": pe.Cluster("id", "firm"),
    "CR2": pe.Cluster("pair", kind="CR2"),
    "CR3": pe.Cluster("pair", kind="CR3"),
    "Newey-West": pe.HAC(3, time="clock"),
    "panel HAC": pe.HAC(2, time="t", group="id"),
    "Driscoll-Kraay": pe.HAC(2, time="t"),
}
MODELS = {"plain": "y ~ x + z", "effects": "y ~ x + z | id + t", "wide": "y ~ x + C(wide)"}


#: A wide model is slow to plan, so it meets only the main covariances.
WIDE_COVARIANCES = ["HC1", "small clusters", "Newey-West", "panel HAC"]


@pytest.mark.parametrize(
    ("model", "vcov"), [*product(["plain", "effects"], COVARIANCES), *product(["wide"], WIDE_COVARIANCES)]
)
def test_covariances(data, handed_over, model, vcov):
    pe.on(data).reg(MODELS[model], vcov=COVARIANCES[vcov]).tidy()
    assert_rows_stayed(handed_over)


def computed(result):
    """Run a lazy result to its end, inside the engine."""
    return result.collect() if isinstance(result, pl.LazyFrame) else result.pl()


def within(econ, **keywords):
    return econ.reg("y ~ x + z | id + t", **PANEL, **keywords)


AFTER = {
    "augment": lambda econ, data: computed(within(econ).augment()),
    "predict": lambda econ, data: computed(within(econ).predict(data)),
    "intervals": lambda econ, data: computed(econ.reg("y ~ x + g").predict(data, interval="prediction")),
    "scores": lambda econ, data: computed(within(econ).scores()),
    "poisson predict": lambda econ, data: computed(econ.poisson("k ~ x | id").predict()),
    "margins": lambda econ, data: econ.logit("d ~ x * g", cluster="pair").margins(),
    "information matrix": lambda econ, data: econ.probit("d ~ x").test.information_matrix(),
    "restrict": lambda econ, data: within(econ, cluster="pair").restrict("x = 1").tidy(),
    "vif": lambda econ, data: within(econ).vif(),
    "moulton": lambda econ, data: econ.reg("y ~ x").moulton("pair"),
    "ljung box": lambda econ, data: econ.reg("y ~ x", time="clock").test.ljung_box(3),
    "breusch godfrey": lambda econ, data: econ.reg("y ~ x", time="clock").test.breusch_godfrey(2),
    "wooldridge": lambda econ, data: econ.panel("y ~ x", **PANEL).test.wooldridge(),
    "hausman": lambda econ, data: pe.hausman(*(econ.panel("y ~ x", **PANEL, model=m) for m in ("within", "random"))),
    "weak instruments": lambda econ, data: econ.iv(IV, cluster="pair").test.weak_iv(),
    "wild bootstrap": lambda econ, data: within(econ, cluster="pair").test.wild_bootstrap("x = 1", reps=99, seed=0),
    "by": lambda econ, data: econ.reg("y ~ x | id", by="state", cluster="pair").tidy(),
    "cross-validation": lambda econ, data: econ.lasso("y ~ x + z"),
    "acf": lambda econ, data: econ.acf("y", 3, **PANEL),
    "binscatter": lambda econ, data: econ.binscatter("y ~ x + z | t", cluster="pair"),
    "discontinuity chart": lambda econ, data: econ.rd("y ~ x", bandwidth=1).plot(),
    "overlap chart": lambda econ, data: econ.ate("y ~ x", "d").plot("overlap"),
    "rolling": lambda econ, data: computed(econ.rolling("y ~ x + g", 5, time="t", by="id")),
    "kde": lambda econ, data: econ.kde("y"),
    "kernreg": lambda econ, data: econ.kernreg("y ~ x"),
    "demean": lambda econ, data: computed(econ.demean("y", ["id", "t"])),
}


@pytest.mark.parametrize("name", AFTER)
def test_what_follows_a_fit(data, handed_over, name):
    AFTER[name](pe.on(data), data)
    assert_rows_stayed(handed_over)


def test_the_net_notices_rows(handed_over):
    """`gls(sigma=)` is the one estimator that takes them."""
    size = MOST_ROWS + 1
    rows().head(size).econ.gls("y ~ x", np.eye(size))
    with pytest.raises(AssertionError, match="ordered_rows"):
        assert_rows_stayed(handed_over)


def worker_rows(n, workers):
    rng = np.random.default_rng(n)
    keys = {"worker": rng.integers(0, workers, n), "year": rng.integers(0, 5, n), "firm": rng.integers(0, 30, n)}
    return pl.DataFrame(keys | {name: rng.normal(size=n) for name in "xzy"}).with_row_index("t")


@pytest.mark.parametrize("engine", ["polars", "duckdb"])
@pytest.mark.parametrize(
    ("formula", "vcov", "workers_grow"),
    [
        ("y ~ x + C(year)", "HC1", True),
        ("y ~ x + lag(z)", pe.HAC(3), True),
        ("y ~ x + z | worker + year", pe.Cluster("worker", "firm"), True),
        ("y ~ x | worker + year + firm", pe.Cluster("worker"), False),
    ],
    ids=str,
)
def test_values_handed_to_numpy_do_not_grow_with_the_rows(handed_over, engine, formula, vcov, workers_grow):
    counts = []
    for n in (60_000, 120_000):  # both have over 1,000 workers, past which a key takes one more aggregate
        frame = worker_rows(n, n // 40 if workers_grow else 40)
        handed_over.clear()
        frame.econ.reg(formula, vcov=vcov, time="t", engine=engine)
        counts.append(sum(handover.values for handover in handed_over))
    assert 0 < counts[1] <= counts[0] < 10_000
