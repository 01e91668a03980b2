import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from support import Dense, close, collected, same_fit, values

import polars_econ as pe


def test_wald_matches_statsmodels(econ, panel):
    fit = econ(panel).reg("y ~ x * g + I(z ** 2)", vcov="HC1")
    peer = smf.ols("y ~ x * g + I(z ** 2)", panel.to_pandas()).fit(cov_type="HC1")
    expected = peer.f_test("x + 2 * x:g[T.b] = 1, g[T.c] = 0, I(z ** 2) = g[T.b]")
    test = fit.wald("x + 2*x:g[T.b] = 1", "g[T.c]", "I(z^2) == g[T.b]")
    close([test.statistic, test.p_value], [expected.fvalue, expected.pvalue])
    assert test.df == (3, fit.df_resid)
    close(fit.wald(R=np.eye(7)[1], q=1).statistic, fit.wald("x = 1").statistic)


@pytest.mark.parametrize(
    ("restrictions", "message"),
    [
        (["xx = 0"], "Did you mean 'x'"),
        (["x", "2 * x"], "lower rank"),
        (["1 = 1"], "no coefficient"),
        (["x ="], "Cannot read"),
    ],
)
def test_bad_restrictions(panel, restrictions, message):
    with pytest.raises(pe.EconError, match=message):
        panel.econ.reg("y ~ x + z").wald(*restrictions)


def test_delta_method(panel):
    fit = panel.econ.reg("y ~ x + z")
    _, a, b = values(fit.coef)
    gradient = np.array([0, np.exp(a) / b, -np.exp(a) / b**2])
    row = fit.estimate("exp(x) / z")
    close([row["estimate"][0], row["std_error"][0]], [np.exp(a) / b, np.sqrt(gradient @ fit.vcov @ gradient)])


@pytest.mark.parametrize("vcov", ["iid", pe.Cluster("id")], ids=str)
def test_restricting_equals_substituting(econ, panel, vcov):
    fit = econ(panel).reg("y ~ x + z + w | id + t", vcov=vcov).restrict("x + z = 1").restrict("w = 0.5")
    expected = panel.econ.reg("I(y - z - 0.5 * w) ~ I(x - z) | id + t", vcov=vcov)
    ((slope,), (error,)) = values(expected.coef), values(expected.se)
    close(values(fit.coef), [slope, 1 - slope, 0.5])
    close(values(fit.se), [error, error, 0])
    assert fit.df_resid == expected.df_resid
    close(collected(fit.augment())["resid"], collected(expected.augment())["resid"], atol=1e-10)


@pytest.mark.parametrize(("interval", "columns"), [("confidence", "mean_ci"), ("prediction", "obs_ci")])
def test_prediction_intervals_match_statsmodels(econ, panel, interval, columns):
    peer = smf.ols("y ~ x + g", panel.to_pandas()).fit().get_prediction().summary_frame(alpha=0.1)
    result = collected(econ(panel).reg("y ~ x + g").predict(interval=interval, level=0.9))
    close(result, peer[["mean", f"{columns}_lower", f"{columns}_upper"]])


def test_unseen_levels_and_missing_inputs_predict_null(econ, panel):
    fit = econ(panel).reg("y ~ x + g | id + t")
    new = pl.DataFrame(
        {"x": [1, 1, 1, 1, None], "g": ["a", "new", "a", "a", "a"], "id": [1.0, 1, 999, 1.5, 1], "t": 2001}
    )
    result = collected(fit.augment(new))
    assert result.columns == [*new.columns, "fitted"]
    assert result["fitted"].is_null().to_list() == [False, True, True, True, True]
    with pytest.raises(pe.EconError, match="no column 'x'"):
        fit.predict(new.drop("x"))


def test_augment_keeps_every_row_and_column_in_order(econ, panel):
    frame = panel.with_columns(y=pl.when(pl.col("id") != 1).then("y"), z=pl.when(pl.col("t") > 2000).then("z"))
    result = collected(econ(frame).reg("y ~ z | firm").augment())
    assert result.drop("fitted", "resid").equals(frame)
    assert result["fitted"].is_null().equals(frame["z"].is_null())
    close(result["resid"].drop_nulls(), Dense(frame.drop_nulls(), "y", ["z"], ["firm"]).resid)
    with pytest.raises(pe.EconError, match="overwrite"):
        econ(result).reg("y ~ z").augment()


@pytest.mark.parametrize("effects", [[], ["id", "t"]])
def test_scores(econ, panel, effects):
    frame = panel.with_columns(pl.col("z") + 1000)
    fit = econ(frame).reg("y", x=["x", "z"], absorb=effects, weights="w")
    close(collected(fit.scores()), Dense(frame, "y", ["x", "z"], effects, "w").scores, 1e-6, atol=1e-6)


def test_a_fit_cannot_be_changed(panel):
    fit = panel.econ.reg("y ~ x")
    before = fit.tidy()
    fit.coef["x"], fit.vcov[:] = 0, 0
    with pytest.raises(AttributeError):
        fit.nobs = 1
    assert fit.tidy().equals(before)


def test_the_summary_says_what_was_done(panel):
    frame = panel.with_columns(
        pl.when(pl.col("t") > 2000).then("x").alias("a <b>long</b> name " * 3), big=pl.col("z") * 1e-12
    )
    fit = frame.econ.reg(f"y ~ `{frame.columns[-2]}` + big | id", cluster="state")
    text = str(fit)
    assert max(map(len, text.splitlines())) <= 80
    for part in ("missing", "id (40)", "state (7)", "G/(G−1)", "e+11"):
        assert part in " ".join(text.split())
    assert "<b>" not in fit._repr_html_()


@pytest.mark.parametrize(
    ("formula", "keywords"),
    [
        ("y ~ x + t + g", {"vcov": "HC1", "weights": "w"}),
        ("y ~ x + z | id", {"cluster": "id"}),
        ("y ~ x | id + t", {"cluster": "firm", "weights": "f", "weights_type": "frequency"}),
        ("y ~ x | id + t + h", {}),
        ("y ~ x + t + g", {"vcov": "HC3", "weights": "w"}),
        ("y ~ x + z | id", {"vcov": "HC2", "weights": "f", "weights_type": "frequency"}),
        ("y ~ x | id + t", {"vcov": "HC3"}),
        ("y ~ lag(x)", {"entity": "id", "time": "t", "vcov": pe.HAC(group="id")}),
        ("y ~ x", {"vcov": pe.HAC(1, time="t")}),
    ],
)
def test_by_equals_separate_fits(econ, panel, formula, keywords):
    frame = panel.with_columns(k=pl.col("id") % 3, x=pl.when(pl.col("w") > 0.6).then("x"))
    fits = econ(frame).reg(formula, by="k", **keywords)
    assert list(fits) == [0, 1, 2]
    for key, fit in fits.items():
        alone = frame.filter(k=key).econ.reg(formula, **keywords)
        same_fit(fit, alone)
        close(values(fit.stats), values(alone.stats), equal_nan=True)
        close(fits.tidy().filter(k=key)["p_value"], values(alone.p), 1e-6)
        assert fit.dropped == alone.dropped
        assert str(fit) == str(alone)
    close(collected(fit.predict())["fitted"], collected(alone.predict())["fitted"], equal_nan=True)


def test_leverage_by_group_passes_over_collinear_terms_and_tiny_groups(econ, panel):
    parts = {"fine": panel, "flat x": panel.with_columns(x=2.0), "tiny": panel.head(3)}
    frame = pl.concat(part.with_columns(k=pl.lit(name)) for name, part in parts.items())
    with pytest.warns(pe.EconWarning) as caught:
        fits = econ(frame).reg("y ~ x + z", by="k", vcov="HC3")
    assert not any("leverage" in str(warning.message) for warning in caught)
    close(fits["fine"].vcov, smf.ols("y ~ x + z", panel.to_pandas()).fit(cov_type="HC3").cov_params())
    close(fits["flat x"].vcov, smf.ols("y ~ z", panel.to_pandas()).fit(cov_type="HC3").cov_params())
    with pytest.warns(pe.EconWarning, match="leverage 1"):
        econ(panel.with_columns(d=pl.int_range(pl.len()) == 4, k=1)).reg("y ~ x + d", by="k", vcov="HC2")


def test_groups_that_cannot_be_fitted_get_nulls_and_a_reason(econ, panel):
    frame = pl.concat(
        [
            panel.with_columns(k=pl.lit("fine")),
            panel.filter(pl.col("g") != "a").with_columns(k=pl.lit("no base")),
            panel.with_columns(k=pl.lit("flat x"), x=2.0),
            panel.head(2).with_columns(k=pl.lit("tiny")),
            panel.with_columns(k=pl.lit("empty"), y=pl.lit(None, pl.Float64)),
            panel.with_columns(k=pl.lit("constant"), y=1.0),
            panel.filter(id=1).with_columns(k=pl.lit("one cluster")),
        ]
    )
    with pytest.warns(pe.EconWarning) as caught:
        fits = econ(frame).reg("y ~ x + g", by="k", cluster="id")
    assert "4 of 7 groups" in str(caught[0].message)
    reasons = dict(fits.glance().select("k", "reason").iter_rows())
    for key, word in {
        "tiny": "Too few",
        "empty": "No rows",
        "constant": "constant",
        "one cluster": "one cluster",
    }.items():
        assert word in reasons[key]
        assert fits.tidy().filter(k=key)["estimate"].is_null().all()
        with pytest.raises(pe.EconError, match=word):
            fits[key]
    assert fits["no base"].terms == ["Intercept", "x", "g[T.c]"]
    assert fits["flat x"].collinear == ["x"]
    same_fit(fits["flat x"], panel.econ.reg("y ~ g", cluster="id"))
