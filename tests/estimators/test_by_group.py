"""`by=` on every estimator equals fitting each subset, and each row is predicted by its own group's fit."""

import pickle
import warnings

import numpy as np
import polars as pl
import pytest
from cases import CASES, case_rows
from support import close, same_fit

import polars_econ as pe
from polars_econ.engines.base import Engine

#: One case for each estimator, and for each way of fitting it that reads the rows differently.
NAMES = [
    *("2sls", "liml", "cue", "fgls", "prais", "within", "random", "between", "fd", "dynamic", "system", "hac"),
    *(
        "logit",
        "probit",
        "poisson",
        "mle",
        "moments",
        "nls",
        "quantile",
        "huber",
        "adaptive",
        "lasso",
        "partial_linear",
    ),
]


@pytest.fixture(scope="module")
def rows():
    return case_rows(60).with_columns(half=pl.format("h{}", pl.col("pair") % 2), row=pl.int_range(pl.len()))


def quietly(call, *args, **keywords):
    with warnings.catch_warnings(action="ignore", category=pe.EconWarning):
        return call(*args, **keywords)


def measures(fit):
    """The count of iterations measures the work, which groups do differently."""
    return {name: value for name, value in fit.stats.items() if name != "iterations"}


def each_from_its_fit(fits, frame, by):
    parts = [fits[key].augment(frame.filter(pl.col(by) == key)).collect() for key in fits]
    return frame.join(pl.concat(parts).select("row", "fitted"), on="row", how="left", maintain_order="left")["fitted"]


@pytest.mark.parametrize("name", NAMES)
def test_every_estimator_fits_and_predicts_each_subset(rows, name):
    case = CASES[name]
    fits = getattr(rows.econ, case.method)(case.model, **case.keywords, by="half")
    alone = getattr(rows.filter(half="h1").econ, case.method)(case.model, **case.keywords)
    assert list(fits) == ["h0", "h1"]
    assert (fits["h1"].terms, fits["h1"].dropped) == (alone.terms, alone.dropped)
    close(fits["h1"].tidy()[:, 1:3].to_numpy(), alone.tidy()[:, 1:3].to_numpy(), 1e-7, equal_nan=True)
    assert measures(fits["h1"]) == pytest.approx(measures(alone), rel=1e-7, nan_ok=True)
    if case.method not in ("mle", "gmm"):
        ours = fits.augment().collect().filter(half="h1")
        close(ours["fitted", "resid"], alone.augment().collect()["fitted", "resid"], 1e-7, equal_nan=True)


def test_gls_takes_each_groups_block_of_sigma(rows):
    sigma = 0.5 ** np.abs(np.subtract.outer(rows["row"].to_numpy(), rows["row"].to_numpy()))
    own = rows.filter(half="h1")
    same_fit(
        rows.econ.gls("y ~ x", sigma, by="half")["h1"], own.econ.gls("y ~ x", sigma[np.ix_(own["row"], own["row"])])
    )
    with pytest.raises(pe.EconError, match="With by= it needs"):
        rows.econ.gls("y ~ x", sigma[:9, :9], by="half")


def test_several_quantiles_of_each_group(rows):
    fits = rows.econ.quantile("y ~ x", [0.3, 0.6], by="half")
    same_fit(fits[0.6, "h0"], rows.filter(half="h0").econ.quantile("y ~ x", 0.6))
    with pytest.raises(pe.EconError, match="share their rows"):
        fits.predict()


@pytest.mark.parametrize(
    "keywords",
    [
        {"offset": "log(w)", "vcov": "HC1"},
        {"weights": "f", "weights_type": "frequency"},
        {"weights": "w", "cluster": "id"},
    ],
    ids=str,
)
def test_glm_groups_side_by_side_equal_their_own_fits(rows, keywords):
    rows = rows.with_columns(x=pl.when(pl.col("z") < 1.5).then(pl.col("x") + 1e5), w=pl.when(pl.col("a") < 2).then("w"))
    fits = rows.econ.poisson("k ~ x + g", by="half", **keywords)
    for key, fit in fits.items():
        alone = rows.filter(half=key).econ.poisson("k ~ x + g", **keywords)
        same_fit(fit, alone, 1e-7)
        assert (fit.stats, fit.dropped) == (pytest.approx(alone.stats, rel=1e-7), alone.dropped)


def test_logit_groups_drop_their_own_separated_levels(econ, rows):
    check_separated_levels(econ, rows, "logit", "d ~ x + g | id")


def test_poisson_groups_drop_their_own_separated_levels(rows):
    check_separated_levels(pe.on, rows, "poisson", "I(k * d) ~ x + z | id + t")


def check_separated_levels(econ, rows, method, formula):
    rows = rows.with_columns(x=pl.col("x") + 1e4, d=pl.when(pl.col("id") % 9 == 0).then(0).otherwise("d"))
    with pytest.warns(pe.EconWarning, match="2 of 2 groups gave warnings. First: Dropped"):
        fits = getattr(econ(rows), method)(formula, by="half", cluster="id")
    assert "in every group" in fits["h1"].explain(brief=True)
    assert "Take a Newton step  " not in fits["h1"].explain(brief=True)
    alone = quietly(getattr(rows.filter(half="h1").econ, method), formula, cluster="id")
    same_fit(fits["h1"], alone, 1e-6)
    assert (fits["h1"].dropped, fits["h1"].stats["aic"]) == (alone.dropped, pytest.approx(alone.stats["aic"]))
    assert str(fits["h1"]).partition("separated rows")[2] == str(alone).partition("separated rows")[2] != ""
    close(
        pe.collect(fits.augment()).filter(half="h1")["fitted"],
        alone.predict().collect()["fitted"],
        1e-6,
        equal_nan=True,
    )


def test_a_troubled_glm_group_gets_its_own_fit_or_reason(rows):
    state = pl.col("state")
    separated = pl.when(state == 0).then(pl.col("x") > 0).when((state == 1) & (pl.col("g") == "c")).then(1)
    rows = rows.with_columns(d=separated.when(state == 2).then(1).when(state == 3).then("f").otherwise("d"))
    fits = quietly(rows.econ.logit, "d ~ x + g", by="state")
    reasons = fits.glance()["reason"]
    assert list(fits) == [1, 4, 5, 6]
    assert ["separated" in reasons[0], "constant" in reasons[2], "0 or 1" in reasons[3]] == [True] * 3
    for key in (1, 4):
        same_fit(fits[key], quietly(rows.filter(state=key).econ.logit, "d ~ x + g"), 1e-7)
    close(pe.collect(fits.predict())["fitted"], each_from_its_fit(fits, rows, "state"), 1e-7, equal_nan=True)


def test_new_rows_take_their_own_groups_fit_or_none(econ, rows):
    check_new_rows(econ, rows, "y ~ x + g + twin")


@pytest.mark.parametrize("formula", ["y ~ x + twin | id + t", "y ~ x | id[z]", "y ~ poly(x, 2) + g | id"])
def test_new_rows_take_their_own_groups_effects(rows, formula):
    check_new_rows(pe.on, rows, formula)


def check_new_rows(econ, rows, formula):
    """One group is too small, one lacks a level, one lacks the base, and in one a term is collinear."""
    group = pl.col("pair") % 5
    new = rows.with_columns(group=pl.when(pl.col("row") > 3).then(group), twin="z")
    lacking = ((group == 1) & (pl.col("g") == "c")) | ((group == 2) & (pl.col("g") == "a"))
    source = new.filter(~lacking, (group > 0) | (pl.col("id") == 0) & (pl.col("t") < 2002))
    source = source.with_columns(twin=pl.when(group == 3).then(2 * pl.col("x")).otherwise("twin"))
    new = new.with_columns(twin=pl.when((group == 3) & (pl.col("z") > 0)).then(2 * pl.col("x")).otherwise("twin"))
    fits = quietly(econ(source).reg, formula, by="group")
    assert list(fits) == [1, 2, 3, 4]
    expected = each_from_its_fit(fits, new, "group")
    close(fits.predict(new.drop("y")).collect()["fitted"], expected, 1e-7, equal_nan=True)
    close(pe.collect(fits.augment())["fitted"], each_from_its_fit(fits, source, "group"), 1e-7, equal_nan=True)


def test_unpickled_groups_predict_new_rows(rows):
    fits = rows.econ.reg("y ~ x + g | id", by=["half", "h"])
    loaded = pickle.loads(pickle.dumps(fits))
    close(loaded.predict(rows).collect(), fits.predict().collect(), equal_nan=True)
    with pytest.raises(pe.EconError, match="new="):
        loaded.augment()


@pytest.mark.parametrize("method", ["quantile", "robust", "logit"])
def test_more_groups_do_not_read_the_source_more(rows, method):
    reads = []
    source = rows.lazy().map_batches(lambda batch: reads.append(1) or batch)
    getattr(source.econ, method)("d ~ x | h + g + t" if method == "logit" else "y ~ x", by="state")
    assert len(reads) <= 2


@pytest.mark.parametrize(("method", "formula"), [("reg", "y ~ x"), ("iv", "y ~ 1 | x ~ a"), ("poisson", "k ~ x")])
def test_more_groups_take_no_more_queries(rows, monkeypatch, method, formula):
    copies = pl.concat(rows.with_columns(copy=i, half=i % 2) for i in range(8))
    queries = []
    monkeypatch.setattr(Engine, "record", lambda self, describe: queries.append(describe))
    counts = []
    for by in ("half", "copy"):
        queries.clear()
        getattr(copies.econ, method)(formula, by=by, vcov="HC1").predict()
        counts.append(len(queries))
    assert 0 < counts[0] == counts[1]
