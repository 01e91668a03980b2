"""Rows never leave the engine."""

import numpy as np
import polars as pl
import pytest

import polars_econ as pe
from polars_econ.aggregate import products


@pytest.fixture
def handed_over(monkeypatch):
    """Counts the values that leave Polars frames, through which every engine's results pass."""
    counted = []
    for owner, methods in {
        pl.DataFrame: ["to_numpy", "row", "rows", "iter_rows"],
        pl.Series: ["to_numpy", "to_list"],
    }.items():
        for method in methods:
            original = getattr(owner, method)

            def spy(self, *args, _original=original, **keywords):
                counted.append(np.prod(self.shape))
                return _original(self, *args, **keywords)

            monkeypatch.setattr(owner, method, spy)
    return counted


def rows(n, workers):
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
def test_values_handed_to_numpy_do_not_grow_with_the_rows(
    handed_over, monkeypatch, engine, formula, vcov, workers_grow
):
    monkeypatch.setattr(products, "_FETCHED_BYTES", 16_000)  # the bound, scaled down with the data
    counts = []
    for n in (20_000, 60_000):
        frame = rows(n, n // 40 if workers_grow else 40)
        handed_over.clear()
        frame.econ.reg(formula, vcov=vcov, time="t", engine=engine)
        counts.append(sum(handed_over))
    assert 0 < counts[1] <= counts[0] < 10_000
