import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit, ndtr
from support import close, collected, make_panel, same_fit, values

import polars_econ as pe

OUTCOMES = {"logit": "d", "probit": "d", "poisson": "n"}
MEANS = {"logit": expit, "probit": ndtr, "poisson": np.exp}
every_family = pytest.mark.parametrize("family", OUTCOMES)


@pytest.fixture(scope="module")
def data():
    rng, frame = np.random.default_rng(3), make_panel(entities=36)
    index = 0.5 * frame["x"].to_numpy() - 0.3 * frame["z"].to_numpy() + 0.1 * frame["state"].to_numpy()
    return frame.with_columns(d=1 * (index + rng.logistic(size=len(index)) > 0), n=rng.poisson(np.exp(index)))


def fitted(source, family, terms, **keywords):
    return getattr(source, family)(f"{OUTCOMES[family]} ~ {terms}", **keywords)


def peer_of(data, family, terms, **keywords):
    frame = data.to_pandas()
    model = getattr(smf, family)(f"{OUTCOMES[family]} ~ {terms}", frame, **keywords)
    return model.fit(method="newton", tol=1e-13, disp=0)


@every_family
def test_against_statsmodels(econ, data, family):
    fit = fitted(econ(data), family, "x + z + g", offset="log(w)")
    peer = peer_of(data, family, "x + z + g", offset=np.log(data["w"].to_numpy()))
    close(values(fit.coef), peer.params[fit.terms])
    close(values(fit.se), peer.bse[fit.terms], 1e-7)
    close([fit.stats[name] for name in ("loglik", "aic", "bic")], [peer.llf, peer.aic, peer.bic])
    close(collected(fit.predict())["fitted"], peer.predict())
    scores = peer.model.score_obs(peer.params)[:, [list(peer.params.index).index(term) for term in fit.terms]]
    close(np.sort(collected(fit.scores()).to_numpy(), axis=0), np.sort(scores, axis=0), atol=1e-9)
    close(fit.with_vcov("HC0").vcov, fit.vcov @ scores.T @ scores @ fit.vcov, 1e-7)
    close(fit.with_vcov("opg").vcov, np.linalg.inv(scores.T @ scores), 1e-7)


@every_family
def test_measures_of_fit_and_tests(data, family):
    fit, peer = fitted(data.econ, family, "x + z"), peer_of(data, family, "x + z")
    close(fit.stats["pseudo_r2"], peer.prsquared, 1e-6)
    close(pe.lr_test(fit, fitted(data.econ, family, "1")).statistic, peer.llr, 1e-6)
    loglik = {"logit": "log(expit((2*d - 1) * ({0})))", "probit": "norm_logcdf((2*d - 1) * ({0}))"}
    general = data.econ.mle(loglik.get(family, "n*({0}) - exp({0})").format("a + b*x + c*z"), dict.fromkeys("abc", 0))
    ours, expected = fit.test.information_matrix(), general.test.information_matrix()
    close([ours.statistic, ours.df], [expected.statistic, expected.df], 1e-7)
    assert family.capitalize() in str(fit)


def test_poisson_takes_any_non_negative_outcome_in_any_units(data):
    data = data.with_columns(n=pl.col("n") * pl.col("w"))
    fit = data.econ.poisson("n ~ x + t", vcov="HC0", weights="f", offset="z")
    frame = data.to_pandas()
    model = smf.glm("n ~ x + t", frame, family=sm.families.Poisson(), var_weights=frame.f, offset=frame.z)
    peer = model.fit(tol=1e-13, cov_type="HC0")
    close(values(fit.coef), peer.params, 1e-7)
    close(values(fit.se), peer.bse, 1e-6)
    close([fit.stats["deviance"], fit.stats["pseudo_r2"]], [peer.deviance, 1 - peer.llf / peer.llnull], 1e-7)
    for unit in (1e-9, 1e12):
        moved = data.with_columns(pl.col("n") * unit, pl.col("x") + 1e7)
        other = moved.econ.poisson("n ~ x + t", vcov="HC0", weights="f", offset="z")
        close([other.coef["x"], other.se["x"], other.se["t"]], [fit.coef["x"], fit.se["x"], fit.se["t"]], 1e-7)


def test_poisson_effects_are_dummies(econ, data):
    effects_are_dummies(econ(data), data, "poisson")


@pytest.mark.parametrize("family", ["logit", "probit"])
def test_binary_effects_are_dummies(data, family):
    effects_are_dummies(data.econ, data, family)


def effects_are_dummies(source, data, family):
    fit = fitted(source, family, "x + z + h | state + t", weights="w", offset="w", cluster="firm")
    dense = fitted(data.econ, family, "x + z + h + C(state) + C(t)", weights="w", offset="w", cluster="firm")
    close(values(fit.coef), values(dense.coef, fit.terms))
    close(values(fit.se), values(dense.se, fit.terms), 1e-7)
    close([fit.stats["aic"], fit.df_resid], [dense.stats["aic"], dense.df_resid])
    close(collected(fit.predict())["fitted"], dense.predict().collect()["fitted"])
    for kind in ("iid", pe.Cluster("firm")):
        ours, expected = fit.with_vcov(kind).margins(), dense.with_vcov(kind).margins()
        close(ours[:, 1:3], expected.filter(pl.col("term").is_in(fit.terms))[:, 1:3], 1e-6)


def test_a_shifted_regressor_and_a_wide_category_beside_effects(data):
    data = data.with_columns(pl.col("n") + 1)
    fit = data.with_columns(pl.col("x") + 1e7).econ.poisson("n ~ x + C(id) | t", cluster="firm")
    absorbed = data.econ.poisson("n ~ x | id + t", cluster="firm")
    close([fit.coef["x"], fit.se["x"]], [absorbed.coef["x"], absorbed.se["x"]], 1e-7)
    close(fit.predict().collect(), absorbed.predict().collect(), 1e-7)
    alone = data.econ.poisson("n ~ 1 | id")
    close(alone.predict().collect()["fitted"], data.select(pl.col("n").mean().over("id"))["n"])


@every_family
def test_frequency_weights_are_repeated_rows(data, family):
    long = data.select(pl.all().repeat_by("f").explode())
    for terms, vcov in [("x + g", "opg"), ("x | state", "HC1"), ("x", pe.HAC(1, time="t"))]:
        fit = fitted(data.econ, family, terms, weights="f", weights_type="frequency", vcov=vcov)
        repeated = fitted(long.econ, family, terms, vcov=vcov)
        same_fit(fit, repeated, 1e-7)
        close(fit.stats["bic"], repeated.stats["bic"])
        close(fit.margins()[:, 1:3], repeated.margins()[:, 1:3], 1e-7)


@every_family
def test_margins_against_statsmodels(econ, data, family):
    margins = fitted(econ(data), family, "h + x + log(w)").margins()
    peer = peer_of(data, family, "h + x + np.log(w)").get_margeff(dummy=True)
    assert margins["term"].to_list() == ["h[T.v]", "x", "log(w)"]
    close(margins["estimate"], peer.margeff)
    close(margins["std_error"], peer.margeff_se, 1e-6)


@every_family
@pytest.mark.parametrize("terms", ["x*g + I(x**2) + b + b:x", "0 + g + x + x:g + b"])
def test_margins_follow_a_variable_through_its_terms(data, family, terms):
    data = data.with_columns(b=pl.col("z") > 0)
    fit = fitted(data.econ, family, terms, vcov="HC1")

    def design(**changes):
        frame = data.with_columns(**changes)
        parts = {"Intercept": pl.col("w") > 0, "x": pl.col("x"), "b": pl.col("b"), "I(x ** 2)": pl.col("x") ** 2}
        parts |= {f"g[{mark}{level}]": pl.col("g") == level for level in "abc" for mark in ("", "T.")}
        columns = [
            pl.fold(pl.lit(1.0), lambda a, b: a * b, [parts[p] for p in t.split(":")]).alias(t) for t in fit.terms
        ]
        return frame.with_columns(columns).select(fit.terms).to_numpy()

    pairs = {
        "x": (design(x=pl.col("x") + 1e-4), design(x=pl.col("x") - 1e-4), 2e-4),
        "b": (design(b=True), design(b=False), 1),
    }
    margins = fit.margins()
    assert margins.height == 4
    for term, estimate, error, *_ in margins.iter_rows():
        high, low, width = pairs[term] if "[" not in term else (design(g=pl.lit(term[-2])), design(g=pl.lit("a")), 1)

        def average(coef, high=high, low=low, width=width):
            return np.mean(MEANS[family](high @ coef) - MEANS[family](low @ coef)) / width

        coef = values(fit.coef)
        slope = np.array([average(coef + h) - average(coef - h) for h in 1e-4 * np.eye(len(coef))]) / 2e-4
        close([estimate, error], [average(coef), np.sqrt(slope @ fit.vcov @ slope)], 1e-5)


def test_missing_values_collinear_terms_and_intervals(econ, data):
    data = data.with_columns(x=pl.when(pl.col("w") > 0.6).then("x"), twice=2 * pl.col("z"))
    with pytest.warns(pe.EconWarning, match="collinear.*'twice'"):
        fit = econ(data).logit("d ~ z + twice + x")
    peer = peer_of(data.drop_nulls(), "logit", "z + x")
    assert (fit.collinear, fit.dropped) == (["twice"], {"missing": data["x"].null_count()})
    expected = peer.get_prediction().summary_frame()[["predicted", "ci_lower", "ci_upper"]]
    close(collected(fit.predict(interval="confidence")).drop_nulls(), expected, 1e-7)


@pytest.mark.parametrize(
    ("family", "formula", "keywords", "message"),
    [
        ("logit", "n ~ x", {}, "0 or 1"),
        ("poisson", "y ~ x", {}, "zero or more"),
        ("probit", "I(w > 0) ~ x", {}, "constant"),
        ("logit", "d ~ 1 | x ~ z", {}, "no instruments"),
        ("logit", "d ~ x", {"vcov": "HC3"}, "for least squares"),
        ("poisson", "n ~ x | state", {"vcov": "opg"}, "every absorbed level"),
        ("poisson", "n ~ x", {"offset": 3}, "offset= takes"),
    ],
)
def test_bad_input(data, family, formula, keywords, message):
    with pytest.raises(pe.EconError, match=message):
        getattr(data.econ, family)(formula, **keywords)


@pytest.mark.parametrize(("unit", "cause"), [(0.37, "not a count"), (1000, "times as much")])
def test_default_errors_on_an_outcome_that_is_no_count(data, unit, cause):
    data = data.with_columns(pl.col("n") * unit)
    with pytest.warns(pe.EconWarning, match=f"{cause}.*HC1"):
        data.econ.poisson("n ~ x | state")
    data.econ.poisson("n ~ x | state", vcov="HC1")


@every_family
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_sampling_weights_in_any_units(data, family, unit):
    scaled = data.with_columns(pl.col("w") * unit).econ
    same_fit(*(fitted(source, family, "x", weights="w", vcov="HC1") for source in (scaled, data.econ)), 1e-7)
    with pytest.warns(pe.EconWarning, match="weights' units.*HC1"):
        fitted(scaled, family, "x", weights="w")


def test_rates_weighted_by_exposure_are_counts_with_an_offset(data):
    data = data.with_columns(exposure=1000.0, rate=pl.col("n") / 1000)
    same_fit(
        data.econ.poisson("rate ~ x", weights="exposure"), data.econ.poisson("n ~ x", offset="log(exposure)"), 1e-7
    )
