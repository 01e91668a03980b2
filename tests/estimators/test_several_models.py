"""Several outcomes and stepwise formulas: each model is what it would be alone, and they share their scans."""

import pickle
import re

import numpy as np
import polars as pl
import pytest
from support import Dense, close, collected, make_panel, same_fit, values

import polars_econ as pe
from polars_econ.estimators.several import linear
from polars_econ.formula.stepwise import expand


@pytest.fixture(scope="module")
def gaps(panel):
    """`a` and `b` are missing together, `c` on as many other rows, and `v` is infinite where `a` is missing."""
    row = pl.int_range(pl.len())
    noise = np.random.default_rng(1).normal(size=(4, panel.height))
    return panel.with_columns(
        a=pl.when(row >= 20).then(pl.Series(noise[0])),
        b=pl.when(row >= 20).then(pl.Series(noise[1])).otherwise(np.nan),
        c=pl.when(~row.is_between(20, 39)).then(pl.Series(noise[2])),
        v=pl.when(row >= 20).then(pl.Series(noise[3]) + pl.col("x")).otherwise(np.inf),
    )


def each_as_alone(fits, fit_alone, count):
    assert len(fits) == count
    for formula, fit in fits.items():
        alone = fit_alone(formula)
        same_fit(fit, alone, 1e-7)
        assert (fit.terms, fit.dropped) == (alone.terms, alone.dropped)
        assert fit.stats == pytest.approx(alone.stats, nan_ok=True)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("y1+y2~x+csw0(a,b)", [f"{y} ~ {x}" for y in ("y1", "y2") for x in ("x", "x + a", "x + a + b")]),
        ("y ~ sw0(a) | sw0(f, g^h)", [f"y ~ {x}{e}" for x in "1a" for e in ("", " | f", " | g^h")]),
        ("y ~ sw0(a) - 1", ["y ~ - 1", "y ~ a - 1"]),
        ("y ~ x:csw(a, lag(b, 2))", ["y ~ x:a", "y ~ x:(a + lag(b, 2))"]),
        (
            "y ~ 1 | sw0(f) | d ~ sw(z, `p,  q`)",
            [f"y ~ 1{e} | d ~ {z}" for e in ("", " | f") for z in ("z", "`p,  q`")],
        ),
        ("y ~ sw(a, a)", ["y ~ a"]),
        ("I(a + b) ~ sw + `sw(a)` + I(g == 'sw(a)')", None),
    ],
)
def test_expansion(text, expected):
    assert expand(text) == expected


def test_each_model_has_its_own_sample(econ, gaps):
    options = {"weights": "w", "cluster": "state"}
    fits = econ(gaps).reg("y + v ~ x + sw0(a, b + g, c) | id + t", **options)
    each_as_alone(fits, lambda formula: gaps.econ.reg(formula, **options), 8)
    close(values(fits["y ~ x | id + t"].coef), Dense(gaps, "y", ["x"], ["id", "t"], "w").coef)
    assert fits.tidy().columns[0] == fits.glance().columns[0] == "model"


@pytest.mark.parametrize(
    "options",
    [
        {"vcov": "HC1", "weights": "f", "weights_type": "frequency"},
        {"vcov": "HC3"},
        {"cluster": "id"},
        {"cluster": ["id", "firm"], "weights": "w"},
        {"vcov": pe.Cluster("state", kind="CR2")},
        {"vcov": pe.HAC(2, time="t", group="id")},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*(clipped|positive semi)")
def test_every_covariance(panel, options):
    fits = panel.econ.reg("y + scale(w) ~ csw(x, poly(z, 2) + C(t)) | csw0(id, g)", **options)
    each_as_alone(fits, lambda formula: panel.econ.reg(formula, **options), 12)


def test_effects_too_large_for_dummies_beside_a_category():
    frame = make_panel(3, entities=2000, periods=4).with_columns(plant=pl.int_range(pl.len()) % 1600)
    options = {"cluster": "id", "singletons": "keep"}
    fits = frame.econ.reg("y + w ~ csw(x, C(firm)) | id + plant", **options)
    each_as_alone(fits, lambda formula: frame.econ.reg(formula, **options), 4)


def test_one_read_and_one_gram_for_each_sample(gaps, monkeypatch):
    grams = []
    project = linear.project
    monkeypatch.setattr(linear, "project", lambda table, *rest: grams.append(table.rows) or project(table, *rest))
    rows_read = []

    def count(batch):
        rows_read.append(batch.height)
        return batch

    source = gaps.lazy().map_batches(count, streamable=True)
    source.econ.reg("y + w ~ x + sw0(z, a, b, c) | sw(id, firm)", cluster="state")
    assert len(grams) == 3 * 2
    assert sum(rows_read) == gaps.height


def test_a_model_is_a_whole_fit(econ, gaps, tmp_path):
    formula = "y ~ z + a | id + t"
    fit = econ(gaps).reg("w + y ~ sw(x + b, z + a) | id + t")[formula]
    alone = gaps.econ.reg(formula)
    same_fit(fit.with_vcov(pe.Cluster("firm")), alone.with_vcov(pe.Cluster("firm")))
    close(*(np.sort(collected(each.predict())["fitted"].drop_nulls()) for each in (fit, alone)))
    fit.save(tmp_path / "fit.json")
    new = gaps.tail(9).select("z", "a", "id", "t")
    close(*(collected(each.predict(new))["fitted"] for each in (pe.load(tmp_path / "fit.json"), alone)))


@pytest.mark.parametrize(
    ("method", "formula", "options"),
    [
        ("reg", "y + w ~ sw(x, lag(x)) | id", {"entity": "id", "time": "t"}),
        ("reg", "y + w ~ x | sw(id, id[a]) + state", {"cluster": "firm"}),
        ("iv", "y + w ~ sw0(a) | id | x ~ v", {"cluster": "state"}),
        ("iv", "y + w ~ sw0(a) | x ~ v + z", {"method": "liml"}),
        ("poisson", "f ~ csw(x, a) | sw0(state)", {"offset": "log(w)"}),
        ("panel", "y + w ~ csw(x, a)", {"entity": "id", "time": "t", "model": "fd"}),
        ("fgls", "y + w ~ csw(x, a)", {}),
        ("quantile", "y + w ~ csw(x, a)", {}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*weak")
def test_other_estimators(gaps, method, formula, options):
    estimator = getattr(gaps.econ, method)
    each_as_alone(estimator(formula, **options), lambda alone: estimator(alone, **options), 4)


def test_models_by_group(panel):
    fits = panel.econ.reg("y ~ csw(x, z)", by="h")
    assert fits.glance().columns[:2] == ["model", "h"]
    same_fit(fits["y ~ x + z", "v"], panel.filter(h="v").econ.reg("y ~ x + z"))


def test_the_dot_leaves_out_every_outcome(panel):
    fits = panel.select("y", "w", "x").econ.reg("y + log(w) ~ .")
    assert [fit.terms for fit in pickle.loads(pickle.dumps(fits)).values()] == [["Intercept", "x"]] * 2


@pytest.mark.parametrize(
    ("term", "reason"),
    [
        ("log(-w)", "No rows are left"),
        ("y", "also on the right-hand side"),
        ("poly(f, 5)", "distinct values"),
        ("I(z * 1e200)", "too large"),
    ],
)
def test_a_model_that_fails_does_not_lose_the_others(panel, term, reason):
    with pytest.warns(pe.EconWarning, match="1 of 2 models could not be fitted"):
        fits = panel.econ.reg(f"y ~ sw({term}, x) | id + t")
    each_as_alone(fits, panel.econ.reg, 1)
    assert reason in fits.glance()["reason"][0]
    with pytest.raises(pe.EconError, match=f"The model .* could not be fitted.*{reason}"):
        fits[f"y ~ {term} | id + t"]


def test_a_warning_names_its_models_once(panel):
    with pytest.warns(pe.EconWarning) as caught:
        panel.econ.reg("y + w ~ x + sw0(state) | id")
    (message,) = (str(each.message) for each in caught)
    assert message.startswith("In 'y ~ x + state | id', 'w ~ x + state | id': Dropped as collinear")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ " + " + ".join(["sw(x, z)"] * 60), "more than 500 models"),
        ("y ~ " + ":".join(["sw(x, z)"] * 60), "more than 500 models"),
        ("y ~ sw(x, zz)", "Did you mean 'z'"),
        ("c(y, w) ~ x", "'y1 + y2 ~ x'"),
        ("y ~ sw(x, )", "empty argument"),
        ("y ~ x:sw0(z)", "no term to multiply"),
        ("y ~ log(sw(x, z))", "outside any other call"),
        ("y + w ~ x +", "a term is missing"),
        ("y + w ~ log(-f)", "None of the 2 models"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(panel, formula, message):
    with pytest.raises(pe.EconError, match=re.escape(message)):
        panel.econ.reg(formula)


def test_a_call_for_one_model_says_so(panel):
    with pytest.raises(pe.EconError, match="is several models"):
        panel.econ.kernreg("y + w ~ x")


def test_a_table_numbers_the_models(panel):
    fits = panel.econ.reg("y ~ x + sw0(z) | id")
    assert pe.table(fits) == pe.table(*fits.values())
    assert "(2)" in pe.table(fits)
