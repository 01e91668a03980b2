"""Pesaran's CD against a loop over pairs of entities."""

from itertools import combinations

import numpy as np
import polars as pl
import pytest
from support import close, collected, make_panel

import polars_econ as pe
from polars_econ.diagnostics import cross_section

INDEX = {"entity": "id", "time": "t"}


def by_pairs(frame, residuals):
    series = frame.with_columns(e=residuals).pivot("id", index="t", values="e").drop("t").to_numpy().T
    terms = []
    for a, b in combinations(series, 2):
        shared = ~np.isnan(a + b)
        if shared.sum() >= 2:
            terms.append(np.sqrt(shared.sum()) * np.corrcoef(a[shared], b[shared])[0, 1])
    return sum(terms) / np.sqrt(len(terms)), len(terms)


def residuals_of(fit, frame):
    return frame["y"] - collected(fit.predict(frame))["fitted"]


def test_an_unbalanced_panel(econ):
    """Some entities share one period or none, and some have the same periods."""
    is_short = pl.col("id") % 4 == 0
    frame = make_panel(entities=24, periods=6).filter(~is_short | ((pl.col("t") - pl.col("id") // 4) % 6 < 3))
    frame = frame.with_columns(id=pl.format("unit {}", "id"))
    residuals = residuals_of(frame.econ.reg("y ~ x", weights="w"), frame) * frame["w"].sqrt()
    test = econ(frame).reg("y ~ x", weights="w", **INDEX).test.pesaran_cd()
    close([test.statistic, test.details["pairs"]], by_pairs(frame, residuals))


@pytest.mark.parametrize("model", ["within", "random"])
def test_panel_models(panel, model):
    fit = panel.econ.panel("y ~ x", model=model, **INDEX)
    close(fit.test.pesaran_cd().statistic, by_pairs(panel, panel["y"] - fit.coef["x"] * panel["x"])[0])


def test_patterns_that_get_one_number_are_told_apart(panel, monkeypatch):
    monkeypatch.setattr(cross_section, "_EXACT_SUMS", 1500)
    fit = panel.econ.reg("y ~ x", **INDEX)
    close(fit.test.pesaran_cd().statistic, by_pairs(panel, residuals_of(fit, panel))[0])


def test_the_limit_is_on_rows_times_patterns(panel, monkeypatch):
    balanced = panel.filter(pl.len().over("id") == 8)
    monkeypatch.setattr(cross_section, "_MAX_PRODUCTS", balanced.height)
    fit = balanced.econ.reg("y ~ x", **INDEX)
    close(fit.test.pesaran_cd().statistic, by_pairs(balanced, residuals_of(fit, balanced))[0])
    with pytest.raises(pe.EconError, match="balanced part"):
        panel.econ.reg("y ~ x", **INDEX).test.pesaran_cd()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "entity= and time="),
        ({**INDEX, "weights": "f", "weights_type": "frequency"}, "frequency weights"),
        ({"entity": "state", "time": "t"}, "More than one row"),
        ({"entity": ["id", "t"], "time": "t"}, "No two entities"),
    ],
)
def test_refusals(panel, keywords, message):
    with pytest.raises(pe.EconError, match=message):
        panel.econ.reg("y ~ x", **keywords).test.pesaran_cd()


def test_many_patterns_are_summed_in_partitions():
    frame = make_panel(entities=60, periods=14)
    fit = frame.econ.reg("y ~ x", **INDEX)
    with pe.Config(memory_limit="1MB"):
        close(fit.test.pesaran_cd().statistic, by_pairs(frame, residuals_of(fit, frame))[0])
