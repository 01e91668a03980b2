"""Errors that are zero because scores cancel within clusters. Any warning that a test does not expect fails it."""

import numpy as np
import polars as pl
import pytest

import polars_econ as pe

NAMED = r"standard errors of 'Intercept', 'C\(f\)\[T.2\]', 'C\(f\)\[T.3\]' are zero but for rounding"


@pytest.mark.parametrize("outcome", ["y", "I(y * 1e-30)", "I(y + 1e7)"])
def test_dummies_for_the_clusters_are_named(econ, panel, outcome):
    with pytest.warns(pe.EconWarning, match=NAMED):
        econ(panel).reg(f"{outcome} ~ C(f)", cluster="f", weights="w")


def test_only_the_terms_without_variance_are_named(econ, panel):
    frame = panel.with_columns(k=pl.col("id").clip(upper_bound=1))
    with pytest.warns(pe.EconWarning, match=r"errors of 'C\(k\)\[0\]' are zero"):
        econ(frame).reg("y ~ 0 + C(k)", cluster="id")


@pytest.mark.parametrize(
    "fit",
    [
        lambda on: on.logit("I(y > 1) ~ C(f)", cluster="f"),
        lambda on: on.poisson("w ~ C(f)", cluster="f"),
        lambda on: on.robust("y ~ C(f)", cluster="f"),
        lambda on: on.reg("y ~ C(f)", vcov=pe.HAC(1, time="f")),
        lambda on: on.reg("y ~ C(f)").with_vcov(cluster="f"),
        lambda on: on.reg("y ~ C(f) + x").restrict("x = 1").with_vcov(cluster="f"),
    ],
)
def test_every_way_to_a_fit_warns(panel, fit):
    with pytest.warns(pe.EconWarning, match=NAMED):
        fit(panel.econ)


def test_fits_without_an_iid_covariance_warn(econ, panel):
    on, frame = econ(panel), panel.with_columns(k=pl.col("h") == "u")
    with pytest.warns(pe.EconWarning, match="errors of 'a', 'b' are zero"):
        econ(frame).gmm("y - a - b * k", {"a": 0, "b": 0}, instruments="k", cluster="h")
    with pytest.warns(pe.EconWarning, match=r"errors of 'a.Intercept', 'a.h\[T.v\]' are zero"):
        pe.joint({"a": on.reg("y ~ h"), "b": on.reg("y ~ x")}, cluster="h")


@pytest.mark.parametrize("kind", ["CR2", "CR3"])
def test_small_sample_corrections_name_the_terms_too(panel, kind):
    with pytest.warns(pe.EconWarning, match="too small"), pytest.warns(pe.EconWarning, match=NAMED):
        panel.econ.reg("y ~ C(f)", vcov=pe.Cluster("f", kind=kind))


def test_the_note_follows_the_covariance(panel, tmp_path):
    with pytest.warns(pe.EconWarning, match=NAMED):
        fit = panel.econ.reg("y ~ C(f)", cluster="f")
    fit.save(tmp_path / "fit.json")
    assert "Warning: the standard errors" in str(pe.load(tmp_path / "fit.json"))
    assert "Warning" not in str(fit.with_vcov(cluster="id"))


def test_groups_get_one_warning_and_their_own_note(econ, panel):
    frame = panel.with_columns(c=pl.when(h="u").then("f").otherwise("id"))
    with pytest.warns(pe.EconWarning, match=f"In 1 of 2 groups, the {NAMED}"):
        fits = econ(frame).reg("y ~ C(f)", by="h", cluster="c")
    assert ["Warning" in str(fit) for fit in fits.values()] == [True, False]


def test_exact_fits_and_ordinary_models_pass(econ, panel):
    on = econ(panel.with_columns(line=0.1 + pl.col("x") / 3, tiny=pl.col("w") * 1e-12, far=pl.col("x") + 1e8))
    fits = [
        on.reg("line ~ x + C(f)", cluster="f"),
        *on.reg("line ~ 1 | x ~ z", cluster="f", by="h").values(),
        on.reg("y ~ far + z", cluster="h"),
        on.reg("y ~ x + z", cluster="id").restrict("x = 1"),
        on.poisson("tiny ~ x", cluster="id"),
    ]
    assert not any("zero but for" in " ".join(str(fit).split()) for fit in fits)
    assert np.all(fits[0].vcov == 0)


def test_the_bootstrap_refuses_such_a_term(panel):
    with pytest.warns(pe.EconWarning, match="zero but for rounding"):
        fit = panel.econ.reg("y ~ g", cluster="g")
    with pytest.raises(pe.EconError, match="no clustered variance"):
        fit.test.wild_bootstrap("g[T.b]")


@pytest.mark.parametrize(
    ("formula", "named"),
    [
        ("y ~ x + C(f)", r"'Intercept', 'C\(f\)\[T.2\]', 'C\(f\)\[T.3\]' are"),
        ("y ~ x + I(f == 2)", r"'I\(f == 2\)' are"),
    ],
)
def test_dummies_for_clusters_are_named_beside_other_terms(econ, panel, formula, named):
    with pytest.warns(pe.EconWarning, match=f"standard errors of {named} too small"):
        econ(panel).reg(formula, cluster="f")
