"""`ate` against stacked moments that are solved and differentiated numerically, and against `reg`."""

import pickle

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy.special import expit, ndtr
from scipy.stats import norm
from statsmodels.tools.numdiff import approx_fprime
from support import close, dummies, same_fit, values

import polars_econ as pe

N = 400


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(3)
    x, z, noise = rng.normal(size=(3, N))
    d = rng.random(N) < expit(0.6 * x - 0.4 * z)
    columns = {"x": x, "z": z, "d": d, "y": 1 + x + d * (1 + z) + noise, "w": rng.uniform(0.5, 2, N)}
    return pl.DataFrame(columns).with_columns(
        g=pl.Series(rng.choice(["a", "b", "c"], N)),
        school=pl.Series([f"s{i}" for i in rng.integers(0, 30, N)]),
        f=pl.Series(rng.integers(1, 4, N)),
    )


def stacked(rows, method, estimand, link):
    """The effect and the baseline, and their covariance clustered by school."""
    y, d, w = (rows[name].cast(float).to_numpy() for name in "ydw")
    X = np.column_stack([dummies(rows, "g"), rows["x"]])
    Z = np.column_stack([np.ones(N), rows.select("x", "z")])
    k = X.shape[1]

    def moments(theta):
        gamma, b0, b1, (treated, baseline, correction) = np.split(theta, [3, 3 + k, 3 + 2 * k])
        p = expit(Z @ gamma) if link == "logit" else ndtr(Z @ gamma)
        score = d - p if link == "logit" else (d - p) * norm.pdf(Z @ gamma) / (p * (1 - p))
        m0, m1, odds = X @ b0, X @ b1, (1 - d) * p / (1 - p)
        last = {
            ("ra", "ate"): [m1 - treated, m0 - baseline],
            ("ipw", "ate"): [d / p * (y - treated), (1 - d) / (1 - p) * (y - baseline)],
            ("aipw", "ate"): [m1 + d * (y - m1) / p - treated, m0 + (1 - d) * (y - m0) / (1 - p) - baseline],
            ("ra", "att"): [d * (y - treated), d * (m0 - baseline)],
            ("ipw", "att"): [d * (y - treated), odds * (y - baseline)],
            ("aipw", "att"): [d * (y - treated), d * (m0 + correction - baseline)],
        }[method, estimand]
        steps = [Z * score[:, None], X * ((1 - d) * (y - m0))[:, None], X * (d * (y - m1))[:, None]]
        return w[:, None] * np.column_stack([*steps, *last, odds * (y - m0 - correction)])

    theta = np.concatenate([np.zeros(3), *(sm.WLS(y, X, w * arm).fit().params for arm in (1 - d, d)), np.zeros(3)])
    for _ in range(12):
        jacobian = approx_fprime(theta, lambda at: moments(at).sum(axis=0), centered=True)
        theta = theta - np.linalg.solve(jacobian, moments(theta).sum(axis=0))
    contrast = np.array([[1, -1], [0, 1]])
    sums = contrast @ np.linalg.solve(jacobian, moments(theta).T)[-3:-1] @ dummies(rows, "school")
    return contrast @ theta[-3:-1], sums @ sums.T * 30 / 29


@pytest.mark.parametrize(
    ("method", "estimand", "link"),
    [
        ("ra", "ate", "logit"),
        ("ra", "att", "logit"),
        ("ipw", "ate", "logit"),
        ("ipw", "att", "probit"),
        ("aipw", "ate", "probit"),
        ("aipw", "att", "logit"),
    ],
)
def test_every_method_solves_its_stacked_moments(econ, rows, method, estimand, link):
    with_gap = pl.concat([rows, rows.head(1).with_columns(z=None)], how="vertical_relaxed")
    fit = econ(with_gap).ate("y ~ x + g", "d", method, estimand, "x + z", link, weights="w", cluster="school")
    coef, covariance = stacked(rows, method, estimand, link)
    assert (fit.terms, fit.dropped) == ([estimand.upper(), "baseline"], {"missing": 1})
    close(values(fit.coef), coef, 1e-7)
    close(fit.vcov, covariance, 1e-6)


@pytest.mark.parametrize("vcov", [None, pe.Cluster("school", kind="CR2")], ids=str)
@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_lin_is_the_interacted_regression(econ, rows, estimand, vcov):
    share = pl.col("w") * (pl.col("d") if estimand == "att" else 1)
    centred = rows.with_columns(pl.col(name) - (pl.col(name) * share).sum() / share.sum() for name in "xz")
    regression = centred.cast({"d": float}).econ.reg("y ~ d * (x + z)", weights="w", vcov=vcov or "HC2")
    fit = econ(rows).ate("y ~ x + z", "d", "lin", estimand, weights="w", vcov=vcov)
    close(fit.tidy().drop("term"), regression.tidy()[[1, 0]].drop("term"))
    close(fit.wald(estimand.upper()).p_value, regression.wald("d").p_value)
    close(fit.estimate(f"{estimand.upper()} / baseline")["conf_low"], regression.estimate("d / Intercept")["conf_low"])


@pytest.mark.parametrize("method", ["aipw", "ipw", "ra"])
def test_without_covariates_it_compares_means(rows, method):
    regression = rows.cast({"d": float}).econ.reg("y ~ d", vcov="HC0")
    close(rows.econ.ate("y ~ 1", "d", method).vcov, regression.vcov[::-1, ::-1])


@pytest.mark.parametrize("method", ["aipw", "lin"])
def test_frequencies_are_repeated_rows(rows, method):
    repeated = rows[np.repeat(np.arange(N), rows["f"])]
    fit = rows.econ.ate("y ~ x + g", "d", method, weights="f", weights_type="frequency")
    same_fit(fit, repeated.econ.ate("y ~ x + g", "d", method), 1e-7)


def test_it_is_an_ordinary_fit(rows, tmp_path):
    fit = rows.econ.ate("y ~ x + z", pl.col("d"))
    same_fit(fit.with_vcov(cluster="school"), rows.econ.ate("y ~ x + z", "d", cluster="school"))
    same_fit(rows.econ.ate("y ~ x + z", "d", by="g")["b"], rows.filter(g="b").econ.ate("y ~ x + z", "d"), 1e-7)
    fit.save(tmp_path / "fit.json")
    for copy in (pe.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert pe.table(copy) == pe.table(fit)
        assert copy.summary() == fit.summary()
        assert copy.wald("ATE = 1") == fit.wald("ATE = 1")


def test_collinear_covariates_are_dropped(rows):
    with pytest.warns(pe.EconWarning, match="collinear.*'twice'"):
        fit = rows.with_columns(twice=2 * pl.col("x")).econ.ate("y ~ x + twice + z", "d")
    same_fit(fit, rows.econ.ate("y ~ x + z", "d"), 1e-7)


def test_the_overlap_chart_has_each_arms_histogram(econ, rows):
    bars = econ(rows).ate("y ~ x + z", "d").plot("overlap").data.filter(arm="treated")
    p = sm.Logit(rows["d"].to_numpy(), sm.add_constant(rows.select("x", "z").to_numpy())).fit(disp=0).predict()
    treated = p[rows["d"].to_numpy()]
    close(bars["share"].cum_sum(), [np.mean(treated <= high + 1e-7) for high in bars["high"]])


def test_only_a_small_denominator_warns(rows):
    far = rows.head(1).with_columns(x=-25.0, d=False)
    with pytest.warns(pe.EconWarning, match="Overlap is poor: 1 rows"):
        pl.concat([rows, far]).econ.ate("y ~ x + z", "d")
    assert pl.concat([rows, far]).econ.ate("y ~ x + z", "d", estimand="att").stats["min_propensity"] < 0.001


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("y ~ x", {"treatment": "f"}, "'f' must be 0 or 1.*runs from 1 to 3"),
        ("y ~ x", {"treatment": "g"}, "'g' is text"),
        ("y ~ x", {"treatment": "w > 0"}, "no comparison group"),
        ("y ~ x + d", {}, "also in the formula"),
        ("y ~ x | g", {}, "cannot absorb"),
        ("y ~ 0 + x", {}, "always has a constant"),
        ("y ~ x", {"vcov": "iid"}, "sandwich"),
        ("y ~ x", {"treatment": "x > 0", "method": "ra"}, "no overlap: 'x' runs"),
        ("y ~ x + z", {"treatment": "x + z > 0"}, "no overlap.*perfectly"),
        ("y ~ x + g", {"treatment": "partial", "method": "ipw"}, "no overlap.*perfectly"),
        ("y ~ x + g", {"treatment": "partial", "method": "ra"}, r"no overlap in 'g\[T.c\]': in the treated"),
        ("y ~ x + g", {"treatment": "partial", "method": "lin"}, "no overlap in"),
    ],
)
def test_bad_input(rows, formula, keywords, message):
    with pytest.raises(pe.EconError, match=message):
        rows.with_columns(partial=pl.col("d") & (pl.col("g") != "c")).econ.ate(formula, **{"treatment": "d"} | keywords)
