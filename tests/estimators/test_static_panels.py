import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from support import close, collected, dataset, dummies, make_panel, same_fit, values

import polars_econ as pe

PLM = json.loads((Path(__file__).parents[1] / "reference/panels_plm.json").read_text())
MODELS = ["within", "random", "between", "fd", "pooled"]
GRUNFELD = dataset("plm", "Grunfeld")


@pytest.fixture(scope="module")
def short():
    """EmplUK with gaps, five firms of one row and five of two."""
    place = pl.int_range(pl.len()).over("firm")
    rows = dataset("plm", "EmplUK").filter(pl.int_range(pl.len()) % 7 != 2)
    return rows.filter((pl.col("firm") > 10) | (place < 1 + (pl.col("firm") > 5)))


def fit_short(econ, short, model, **keywords):
    return econ(short).panel("log(emp) ~ log(wage) + log(capital) + sector", "firm", "year", model, **keywords)


def matches_plm(fit, name):
    close(values(fit.coef), PLM[name]["coef"])
    close(values(fit.se), PLM[name]["se"])
    if "cr0" in PLM[name]:
        close(values(fit.with_vcov(pe.Cluster("firm", adjust="none")).se), PLM[name]["cr0"])
    if "effects" in PLM[name]:
        close(fit.test.effects().statistic, PLM[name]["effects"])
    if "sigma" in PLM[name]:
        close([fit.stats["sigma_e"], fit.stats["sigma_u"]], PLM[name]["sigma"])


@pytest.mark.parametrize("model", ["random", "between", "pooled"])
def test_models_that_keep_a_constant_regressor_match_plm(econ, short, model):
    matches_plm(fit_short(econ, short, model), model)


@pytest.mark.parametrize("name", ["within", "two-way"])
def test_within_matches_plm_and_reports_what_it_absorbs(econ, short, name):
    with pytest.warns(pe.EconWarning, match="'sector'"):
        fit = fit_short(econ, short, "within", time_effects=name == "two-way")
    matches_plm(fit, name)
    assert (fit.collinear, fit.dropped) == (["sector"], {"singleton": 5})
    assert "Absorbed by the effects: sector." in str(fit)


def test_random_effects_with_time_effects_match_plm(econ, short):
    matches_plm(fit_short(econ, short, "random", time_effects=True), "random with years")


def differences(frame, *names):
    before = frame.select("id", pl.col("t") + 1, *names)
    return frame.join(before, on=["id", "t"]).with_columns(pl.col(n) - pl.col(f"{n}_right") for n in names)


def test_first_differences_skip_gaps_and_difference_dummies(econ, panel):
    frame = panel.with_columns(g=pl.when(pl.col("w") > 0.6).then("g")).with_columns(
        b=(pl.col("g") == "b").cast(float), c=(pl.col("g") == "c").cast(float)
    )
    changes = differences(frame, "y", "x", "b", "c")
    fit = econ(frame).panel("y ~ x + g", "id", "t", "fd", cluster="id", weights="w")
    same_fit(fit, changes.econ.reg("y ~ x + b + c", cluster="id", weights="w"))
    assert fit.terms == ["Intercept", "x", "g[T.b]", "g[T.c]"]
    assert collected(fit.augment())["resid"].count() == fit.nobs
    timed = econ(frame).panel("y ~ x", "id", "t", "fd", time_effects=True)
    same_fit(timed, differences(frame, "y", "x").econ.reg("y ~ x | t"))


def quasi_demeaned(frame, fit, weights="one"):
    w = pl.col(weights)
    theta = 1 - 1 / (1 + w.sum().over("id") * (fit.stats["sigma_u"] / fit.stats["sigma_e"]) ** 2).sqrt()
    return frame.with_columns(one=1.0).with_columns(
        (pl.col(n) - theta * (w * pl.col(n)).sum().over("id") / w.sum().over("id")).alias(f"{n}_")
        for n in ("one", "x", "z", "y")
    )


@pytest.mark.parametrize(
    "vcov", ["HC1", "HC3", pe.Cluster("id", "t"), pe.Cluster("state", kind="CR2"), pe.HAC(2)], ids=str
)
def test_random_effects_take_every_covariance(econ, panel, vcov):
    fit = econ(panel).panel("y ~ x + z", "id", "t", "random", vcov=vcov, weights="w")
    rows = quasi_demeaned(panel, fit, "w")
    same_fit(fit, rows.econ.reg("y_ ~ 0 + one_ + x_ + z_", vcov=vcov, weights="w", time="t"))


def test_weighted_random_effects_are_gls_with_unbiased_components(panel):
    fit = panel.econ.panel("y ~ x + z", "id", "t", "random", weights="w")
    d, w, y = dummies(panel, "id"), panel["w"].to_numpy(), panel["y"].to_numpy()
    x = sm.add_constant(panel.select("x", "z").to_numpy())
    variance = fit.stats["sigma_u"] ** 2 * d @ d.T + np.diag(fit.stats["sigma_e"] ** 2 / w)
    gls = sm.GLS(y, x, variance).fit()
    close(values(fit.coef), gls.params)
    close(values(fit.se), gls.bse)
    # At the estimates, the between sum of squares equals its expectation.
    root = np.sqrt(w)[:, None]
    means = (root * d) @ np.linalg.pinv(root * d)
    form = root * (means - (means @ (root * x)) @ np.linalg.pinv(means @ (root * x))) * root.T
    close(y @ form @ y, np.trace(form @ variance))


def test_components_from_the_pooled_fit(econ, panel):
    fit = econ(panel).panel("y ~ x + z", "id", "t", "random", components="pooled")
    pooled, within = (panel.econ.reg(f"y ~ x + z{effect}").stats["sigma"] for effect in ("", " | id"))
    close([fit.stats["sigma_u"] ** 2, fit.stats["sigma_e"]], [pooled**2 - within**2, within])
    same_fit(fit, quasi_demeaned(panel, fit).econ.reg("y_ ~ 0 + one_ + x_ + z_"))
    assert fit.stats["theta_min"] < fit.stats["theta"] < fit.stats["theta_max"]


def test_a_negative_component_gives_pooled_least_squares(econ, panel):
    frame = panel.with_columns(y=pl.col("x") + pl.col("y").econ.within("id") + 0.01 * pl.col("w"))
    with pytest.warns(pe.EconWarning, match="set to zero"):
        fit = econ(frame).panel("y ~ x", "id", "t", "random")
    assert fit.stats["sigma_u"] == fit.stats["theta"] == 0
    same_fit(fit, frame.econ.reg("y ~ x"))


@pytest.mark.parametrize("vcov", ["HC2", pe.Cluster("state"), pe.Cluster("state", kind="CR3")], ids=str)
def test_between_is_least_squares_on_weighted_means(econ, panel, vcov):
    means = panel.group_by("id", "state").agg((pl.col("x", "y") * pl.col("w")).sum() / pl.sum("w"), pl.mean("w"))
    expected = means.econ.reg("y ~ x", vcov=vcov, weights="w")
    fit = econ(panel).panel("y ~ x", "id", "t", "between", vcov=vcov, weights="w")
    same_fit(fit, expected)
    same_fit(fit.with_vcov("iid").with_vcov(vcov), expected)
    close(fit.stats["r2"], expected.stats["r2"])


def test_the_means_of_a_centred_regressor_are_not_a_regressor(econ, panel):
    frame = panel.with_columns(pl.col("z").econ.within("id"))
    with pytest.warns(pe.EconWarning, match="'z'"):
        fit = econ(frame).panel("y ~ x + z", "id", "t", "between")
    same_fit(fit, frame.econ.panel("y ~ x", "id", "t", "between"))
    assert econ(frame).panel("y ~ x + z", "id", "t").test.mundlak().df[0] == 1


@pytest.mark.parametrize("model", ["within", "random", "between", "pooled"])
def test_r_squared_are_squared_correlations(panel, model):
    fit = panel.econ.panel("y ~ x + z", "id", "t", model)
    rows = panel.with_columns(f=fit.coef["x"] * pl.col("x") + fit.coef["z"] * pl.col("z"))
    frames = {
        "r2_overall": rows,
        "r2_between": rows.group_by("id").agg(pl.mean("f", "y")),
        "r2_within": rows.select(pl.col("f", "y") - pl.col("f", "y").mean().over("id")),
    }
    for name, frame in frames.items():
        close(fit.stats[name], frame.select(pl.corr("f", "y")).item() ** 2)
    if model == "within":
        close(fit.stats["sigma_u"], fit.fixef()["id"]["effect"].std())


@pytest.mark.parametrize("model", ["within", "random", "between", "pooled"])
def test_frequency_weights_equal_repeated_rows(econ, panel, model):
    repeated = panel[np.repeat(np.arange(panel.height), panel["f"])]
    fit = econ(panel).panel("y ~ x + z", "id", "t", model, vcov="HC1", weights="f", weights_type="frequency")
    expected = repeated.econ.panel("y ~ x + z", "id", "t", model, vcov="HC1")
    same_fit(fit, expected)
    close(values(fit.stats), values(expected.stats), equal_nan=True)
    close(fit.test.mundlak().statistic, expected.test.mundlak().statistic)
    if model != "between":
        close(fit.test.effects().statistic, expected.test.effects().statistic)


@pytest.mark.parametrize("model", MODELS)
def test_units_offsets_and_the_scale_of_weights_do_not_matter(panel, model):
    moved = panel.with_columns(x=(pl.col("x") + 1e7) * 1e-9, y=pl.col("y") + 1e6, w=pl.col("w") * 1e3).reverse()
    fit, expected = (frame.econ.panel("y ~ z + x", "id", "t", model, weights="w") for frame in (moved, panel))
    close([fit.coef["x"], fit.se["x"]], [1e9 * expected.coef["x"], 1e9 * expected.se["x"]], 1e-6)
    names = ["r2", "r2_within", "r2_between", "r2_overall", "theta"]
    close(values(fit.stats, names), values(expected.stats, names), 1e-6, equal_nan=True)


@pytest.mark.parametrize("model", ["random", "between"])
def test_a_formula_without_an_intercept(panel, model):
    fit, expected = (panel.econ.panel(f"y ~ {one} + h + x", "id", "t", model) for one in "01")
    close([fit.coef["h[u]"], fit.se["x"]], [expected.coef["Intercept"], expected.se["x"]])
    close(fit.stats["r2_between"], expected.stats["r2_between"])


@pytest.mark.parametrize("model", ["random", "between"])
def test_predictions_are_in_levels(econ, panel, model):
    frame = panel.with_columns(x=pl.when(pl.col("w") > 0.6).then("x"))
    fit = econ(frame).panel("y ~ x", "id", "t", model)
    rows = collected(fit.augment())
    close(rows["resid"], rows["y"] - fit.coef["Intercept"] - fit.coef["x"] * rows["x"], equal_nan=True)
    scores = collected(fit.scores())
    assert scores.height == fit.nobs
    close(scores.sum().row(0), 0, atol=1e-9)


@pytest.mark.parametrize("model", MODELS)
def test_restrictions_equal_the_combined_regressor(panel, model):
    fit = panel.econ.panel("y ~ x + z", "id", "t", model, cluster="state")
    restricted = fit.restrict("x = z")
    if model == "random":
        rows = quasi_demeaned(panel, fit)
        expected = rows.econ.reg("y_ ~ 0 + one_ + I(x_ + z_)", cluster="state")
    else:
        expected = panel.econ.panel("y ~ I(x + z)", "id", "t", model, cluster="state")
        close(values(restricted.stats), values(expected.stats), equal_nan=True)
    close([restricted.coef["z"], restricted.se["z"]], [values(expected.coef)[-1], values(expected.se)[-1]])
    close(restricted.test.mundlak().statistic, fit.test.mundlak().statistic)


def test_mundlak_is_a_clustered_test_of_the_means(econ, panel):
    rows = panel.with_columns(a=pl.mean("x").over("id"), b=pl.mean("z").over("id"))
    x = sm.add_constant(rows.select("x", "z", "state", "a", "b").to_numpy())
    peer = sm.OLS(rows["y"].to_numpy(), x).fit(cov_type="cluster", cov_kwds={"groups": rows["id"].to_numpy()})
    test = econ(panel).panel("y ~ x + z + state", "id", "t", "random").test.mundlak()
    close(test.statistic, peer.f_test(np.eye(6)[4:]).fvalue)
    assert test.df == (2, 39)


@pytest.mark.parametrize("time_effects", [False, True])
def test_wooldridge_regresses_differenced_residuals_on_their_lag(econ, panel, time_effects):
    changes = differences(panel, "y", "x")
    x = np.hstack([changes.select("x").to_numpy(), *[dummies(changes, "t")] * time_effects])
    errors = changes.select("id", "t", e=pl.Series(sm.OLS(changes["y"].to_numpy(), x).fit().resid))
    pairs = errors.join(errors.with_columns(pl.col("t") + 1), on=["id", "t"])
    peer = sm.OLS(pairs["e"].to_numpy(), pairs["e_right"].to_numpy()).fit(
        cov_type="cluster", cov_kwds={"groups": pairs["id"].to_numpy()}
    )
    test = econ(panel).panel("y ~ x", "id", "t", time_effects=time_effects).test.wooldridge()
    close(test.statistic, peer.f_test("x1 = -0.5").fvalue)
    assert test.df == (1, pairs["id"].n_unique() - 1)


def test_effects_with_time_effects_keep_those_under_the_null(panel):
    x, y = np.hstack([panel.select("x").to_numpy(), dummies(panel, "t")]), panel["y"].to_numpy()
    statistic, _, df = sm.OLS(y, np.hstack([x, dummies(panel, "id")[:, 1:]])).fit().compare_f_test(sm.OLS(y, x).fit())
    test = panel.econ.panel("y ~ x", "id", "t", time_effects=True).test.effects()
    close([test.statistic, test.df[0]], [statistic, df])


def test_hausman_on_grunfeld():
    fits = [GRUNFELD.econ.panel("inv ~ value + capital", "firm", "year", model) for model in ("within", "random")]
    close(pe.hausman(*fits).statistic, 2.3304, 1e-4)  # plm's phtest


def test_an_entity_of_two_columns(panel):
    frame = panel.with_columns(rest=pl.col("id") // 7)
    for model in MODELS:
        fit, expected = (frame.econ.panel("y ~ x", entity, "t", model) for entity in (["state", "rest"], "id"))
        same_fit(fit, expected)
    close(frame.econ.panel("y ~ x", "state^rest", "t").test.mundlak().p_value, expected.test.mundlak().p_value)


ROWS = make_panel()
ONE_PERIOD, REPEATED = ROWS.filter(t=2001), pl.concat([ROWS, ROWS[:1]])


@pytest.mark.parametrize(
    ("frame", "formula", "keywords", "message"),
    [
        (ROWS, "y ~ x", {"model": "fe"}, "Choose from 'within'"),
        (ROWS, "y ~ x", {"components": "pooled"}, "is for model='random'"),
        (ROWS, "y ~ x", {"time": None}, "both entity= and time="),
        (ROWS, "y ~ x", {"time": "id"}, "two different columns"),
        (ROWS, "y ~ x", {"time_effects": "yes"}, "True or False"),
        (ROWS, "y ~ 1 | x ~ z", {}, "takes no instruments"),
        (ROWS, "y ~ x | firm", {"model": "random"}, "as C"),
        (ROWS, "y ~ x", {"model": "random", "singletons": "keep"}, "no singletons"),
        (ROWS, "y ~ x", {"model": "between", "time_effects": True}, "no time effects"),
        (ROWS, "y ~ x", {"model": "between", "cluster": "firm"}, "'firm' changes within 'id'"),
        (ROWS, "y ~ x", {"model": "between", "vcov": pe.HAC(1)}, "no HAC"),
        (ROWS, "y ~ x", {"model": "fd", "weights": "f", "weights_type": "frequency"}, "period is repeated"),
        (ROWS, "state ~ x", {"model": "random"}, "no unexplained variation"),
        (ROWS.filter(id=3), "y ~ x", {"model": "random"}, "only one entity"),
        (ROWS.filter(pl.col("id") < 3), "y ~ x + z", {"model": "random"}, "Too few entities"),
        (ROWS.filter(pl.col("id") < 3), "y ~ x + z", {"model": "between"}, "Too few entities"),
        (ONE_PERIOD, "y ~ x", {"model": "random"}, "Too few periods"),
        (ONE_PERIOD, "y ~ x", {"model": "fd"}, "'diff.y.', 'x' has no usable value"),
        (ONE_PERIOD, "y ~ x", {}, "alone in a level"),
        (REPEATED, "y ~ x", {"model": "fd"}, "More than one row has id ="),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input(frame, formula, keywords, message):
    with pytest.raises(pe.EconError, match=message):
        frame.econ.panel(formula, **{"entity": "id", "time": "t", **keywords})


def test_one_period_is_a_cross_section_for_between_and_pooled():
    for model in ("between", "pooled"):
        fit = ONE_PERIOD.econ.panel("y ~ x", "id", "t", model)
        same_fit(fit, ONE_PERIOD.econ.reg("y ~ x"))
        assert np.isnan(fit.stats["r2_within"])
    with pytest.raises(pe.EconError, match="more than one row"):
        fit.test.effects()
    with pytest.raises(pe.EconError, match="varies both within and between"):
        fit.test.mundlak()
    with pytest.raises(pe.EconError, match="three consecutive"):
        ROWS.filter(pl.col("t") < 2002).econ.panel("y ~ x", "id", "t").test.wooldridge()


@pytest.mark.parametrize("model", ["within", "random", "between"])
def test_a_wide_category_equals_its_dummies(model):
    frame = make_panel(entities=50, periods=28)
    made = frame.hstack(frame.select(d="t").to_dummies(drop_first=True))
    names = " + ".join(name for name in made.columns if name.startswith("d_"))
    fit, expected = (made.econ.panel(f"y ~ x + {terms}", "id", "t", model) for terms in ("C(t)", names))
    close([fit.coef["x"], fit.se["x"]], [expected.coef["x"], expected.se["x"]])
    close(values(fit.stats), values(expected.stats), equal_nan=True)


@pytest.mark.parametrize("unit", [1, 1000])
def test_the_between_likelihood_is_that_of_weighted_means(econ, panel, unit):
    weighted = (pl.col("y", "x") * pl.col("w")).sum() / pl.col("w").sum()
    means = panel.group_by("id").agg(weighted, pl.col("w").mean())
    x, y, w = means.select("x", "y", "w").to_numpy().T
    expected = sm.WLS(y, sm.add_constant(x), weights=w).fit()
    fit = econ(panel).panel("y ~ x", "id", "t", model="between", weights=pl.col("w") * unit, cluster="state")
    close(fit.stats["loglik"], expected.llf)
