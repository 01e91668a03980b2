from dataclasses import replace

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from dense_inference import earlier, expanded, hat, matrix, members, pinv, vector
from scipy import sparse
from support import close, collected, dataset, same_fit, values

import polars_econ as pe

PANEL = {"entity": "id", "time": "t"}
FREQUENCY = {"weights": "f", "weights_type": "frequency"}


def constant_first(frame, columns, weights=None):
    return np.roll(matrix(frame, columns, weights=weights), 1, axis=1)


@pytest.fixture(scope="module")
def sigma(panel):
    """Uneven variances, and AR(1) within entities."""
    time, scale = panel["t"].to_numpy(), panel["w"].to_numpy()
    return 0.6 ** np.abs(time[:, None] - time) * earlier(panel, 0, time="id") * scale * scale[:, None]


@pytest.mark.parametrize("form", [np.asarray, sparse.coo_matrix])
def test_gls_matches_statsmodels(econ, panel, sigma, form):
    kept = panel["w"].to_numpy() > 0.6
    frame = panel.with_columns(z=pl.when(pl.Series(kept)).then("z"))
    fit, used = econ(frame).gls("y ~ x + z", form(sigma)), sigma[np.ix_(kept, kept)]
    peer = sm.GLS(vector(panel, "y")[kept], constant_first(panel, ["x", "z"])[kept], used).fit()
    close(values(fit.coef), peer.params)
    close(fit.vcov, peer.cov_params())
    close([fit.stats["loglik"], fit.stats["r2"]], [peer.llf, peer.rsquared])
    close(collected(fit.augment())["resid"].drop_nulls(), peer.resid)
    same_fit(econ(frame).gls("y ~ x + z", form(used)), fit)


def test_gls_keeps_the_row_order_through_lags_and_dummies(econ, panel):
    formula = "y ~ lag(x) + C(id)"
    fit = econ(panel).gls(formula, 1 / panel["w"].to_numpy(), **PANEL)
    same_fit(fit, panel.econ.reg(formula, weights="w", **PANEL))


@pytest.mark.parametrize(("link", "effects"), [("linear", ()), ("exp", ()), ("exp", ("id", "t"))], ids=str)
def test_fgls_is_three_regressions(econ, panel, link, effects):
    formula = "y ~ x + z" + " | id + t" * bool(effects)
    fit = econ(panel).fgls(formula, "abs(x) + h", link, weights="w", cluster="id")
    y = vector(panel, "y", "w")
    squares = (y - hat(matrix(panel, ["x", "z"], effects, "w")) @ y) ** 2
    project = hat(matrix(panel.with_columns(pl.col("x").abs()), ["x"], ["h"]))
    variance = np.exp(project @ np.log(squares)) if link == "exp" else project @ squares
    expected = panel.with_columns(pl.col("w") / variance).econ.reg(formula, weights="w", cluster="id")
    same_fit(fit, expected)
    close(values(fit.stats), values(expected.stats), equal_nan=True)
    same_fit(fit.with_vcov("HC3"), expected.with_vcov("HC3"))
    close(collected(fit.predict())["fitted"], collected(expected.predict())["fitted"])


def test_fgls_with_frequency_weights_and_missing_variance_terms(econ, panel):
    frame = panel.with_columns(v=pl.when(pl.col("w") > 0.6).then(pl.col("x").abs()))
    fit = econ(frame).fgls("y ~ x + g", "v", "exp", **FREQUENCY, vcov="HC2")
    long = expanded(frame.drop_nulls()).econ.fgls("y ~ x + g", "v", "exp", vcov="HC2")
    same_fit(fit, long)
    close(values(fit.stats), values(long.stats), equal_nan=True)
    assert fit.dropped == {"missing": frame["v"].null_count()}
    same_fit(panel.econ.fgls("y ~ x + g", link="exp"), panel.econ.fgls("y ~ x + g", ["x", "g"], "exp"))


def quasi_differenced(x, y, shift, keeps_first, steps):
    follows, coef = shift.any(axis=1), pinv(x) @ y
    for _ in range(steps):
        e = y - x @ coef
        rho = e @ shift @ e / np.square(shift @ e).sum()
        transform = np.diag(np.where(follows, 1, np.sqrt(1 - rho**2) * keeps_first)) - rho * shift
        coef = pinv(transform @ x) @ transform @ y
    return rho, transform


@pytest.mark.parametrize(("method", "iterate"), [("prais-winsten", True), ("cochrane-orcutt", False)])
def test_prais_within_entities_and_across_gaps(econ, panel, method, iterate):
    frame = panel.with_columns(z=pl.when(pl.col("w") > 0.6).then("z"))
    fit, kept = econ(frame).prais("y ~ x + z", method, iterate, weights="w", **PANEL), frame.drop_nulls()
    x, y = constant_first(kept, ["x", "z"], "w"), vector(kept, "y", "w")
    rho, transform = quasi_differenced(x, y, earlier(kept, 1), method == "prais-winsten", 50 if iterate else 1)
    rows = transform.any(axis=1)
    peer = sm.OLS(transform[rows] @ y, transform[rows] @ x).fit()
    close([fit.stats["rho"], fit.nobs, *values(fit.coef)], [rho, rows.sum(), *peer.params])
    close(fit.vcov, peer.cov_params())
    assert fit.nobs + sum(fit.dropped.values()) == frame.height
    clustered = peer.get_robustcov_results("cluster", groups=kept["state"].to_numpy()[rows])
    close(fit.with_vcov(cluster="state").vcov, clustered.cov_params())
    close(collected(fit.predict())["fitted"].drop_nulls(), constant_first(kept, ["x", "z"]) @ peer.params)
    close(np.square(collected(fit.scores()).to_numpy()).sum(axis=0), peer.resid**2 @ peer.model.exog**2)
    change = (
        np.diag(earlier(kept[rows.nonzero()[0]], 1).sum(axis=1)) - earlier(kept[rows.nonzero()[0]], 1)
    ) @ peer.resid
    close(fit.test.durbin_watson().statistic, change @ change / peer.ssr)


def test_prais_winsten_is_gls_at_its_rho(econ, panel):
    series = panel.sort("id", "t").with_row_index("time")
    fit = econ(series.sort("x")).prais("y ~ lag(x) + g", time="time")
    time = np.arange(series.height)
    expected = series.econ.gls("y ~ lag(x) + g", fit.stats["rho"] ** np.abs(time[:, None] - time))
    same_fit(fit, expected)
    close(fit.stats["loglik"], expected.stats["loglik"])


@pytest.mark.parametrize("vcov", ["HC0", pe.Cluster("state"), pe.HAC(2, "t", "id")], ids=str)
def test_joint_covariance_on_overlapping_samples(econ, panel, vcov):
    frame = panel.with_columns(a=pl.when(pl.col("state") > 1).then("y"), b=pl.when(pl.col("t") < 2006).then("y"))
    on = econ(frame)
    fits = {"wls": on.reg("a ~ x | id", weights="w"), "lag": on.reg("b ~ 0 + x + lag(z)", **PANEL)}
    shift, influence = earlier(frame, 1), np.zeros((3, frame.height))
    frame = frame.with_columns(before=np.where(shift.any(axis=1), shift @ vector(frame, "z"), np.nan)).fill_nan(None)
    first, second = frame["a"].is_not_null(), frame["b"].is_not_null() & frame["before"].is_not_null()
    for places, rows, x, weights in [
        (slice(0, 1), first, matrix(frame.filter(first), ["x"], ["id"], "w"), "w"),
        (slice(1, 3), second, matrix(frame.filter(second), ["x", "before"], intercept=False), None),
    ]:
        y = vector(frame.filter(rows), "y", weights)
        influence[places, rows.to_numpy()] = (pinv(x) * (y - hat(x) @ y))[: places.stop - places.start]
    if not isinstance(vcov, pe.Cluster):  # the entities are nested in the clusters
        influence[0] /= np.sqrt(1 - frame.filter(first)["id"].n_unique() / first.sum())
    n, clusters, time = (first | second).sum(), members(frame, "state") * 1.0, frame["t"].to_numpy()
    pairs = {
        str: np.eye(frame.height),
        pe.Cluster: clusters.T @ clusters * 7 / 6,
        pe.HAC: np.maximum(1 - np.abs(time[:, None] - time) / 3, 0) * earlier(frame, 0, time="id") * n / (n - 1),
    }[type(vcov)]
    fit = pe.joint(fits, vcov)
    close(fit.vcov, influence @ pairs @ influence.T)
    assert (fit.terms, fit.nobs) == (["wls.x", "lag.x", "lag.lag(z)"], n)
    difference = fit.coef["wls.x"] - fit.coef["lag.x"]
    close(fit.wald("wls.x = lag.x").statistic, difference**2 / ([1, -1, 0] @ fit.vcov @ [1, -1, 0]))
    close(pe.joint(fits).with_vcov(vcov).vcov, fit.vcov)


def test_joint_takes_any_estimator_with_row_scores(econ, panel):
    on = econ(panel)
    groups = on.reg("y ~ x", by="h")
    fits = {
        "iv": on.iv("y ~ 1 | x ~ z + w", "gmm"),
        "logit": on.logit("I(y > 1) ~ x"),
        "prais": on.prais("y ~ x", "cochrane-orcutt", **PANEL),
        "u": groups["u"],
        "v": groups["v"],
    }
    vcov = pe.Cluster("id", adjust="none")
    fit = pe.joint(fits, vcov)
    close(values(fit.se), np.concatenate([values(own.with_vcov(vcov).se) for own in fits.values()]))
    assert collected(fit.scores()).shape == (panel.height, 10)
    assert "prais: Cochrane–Orcutt" in str(fit)


def test_joint_with_frequency_weights(panel):
    def both(frame, **keywords):
        return pe.joint({"a": frame.econ.reg("y ~ x", **keywords), "b": frame.econ.reg("z ~ x", **keywords)}, "HC1")

    same_fit(both(panel, **FREQUENCY), both(expanded(panel)))


def test_hausman(panel):
    consistent, efficient = panel.econ.iv("y ~ z | x ~ w + f"), panel.econ.reg("y ~ x + z")
    d, v = values(consistent.coef, ["x", "z"]) - values(efficient.coef, ["x", "z"]), consistent.vcov[::-1, ::-1][:2, :2]
    test = pe.hausman(consistent, efficient)
    close([test.statistic, test.df], [d @ np.linalg.solve(v - efficient.vcov[1:, 1:], d), 2])
    with pytest.warns(pe.EconWarning, match="not positive semi-definite"):
        assert pe.hausman(efficient, consistent).p_value == 1
    with pytest.warns(pe.EconWarning, match="not efficient"):
        pe.hausman(consistent, panel.econ.reg("y ~ x", cluster="id"))


def test_hausman_takes_the_rank_in_any_units(panel):
    # With one error variance, 2SLS and least squares differ in one direction only.
    frame = panel.with_columns(pl.col("x") * 1e8)
    consistent, efficient = frame.econ.iv("y ~ z | x ~ w + f"), frame.econ.reg("y ~ z + x")
    errors = consistent._estimate.errors
    errors = replace(errors, root=errors.root * efficient.stats["sigma"] / consistent.stats["sigma"])
    test = pe.hausman(pe.Fit(replace(consistent._estimate, covariance=errors)), efficient)
    difference = consistent.coef["x"] - efficient.coef["x"]
    close([test.statistic, test.df], [difference**2 / (errors.matrix[2, 2] - efficient.vcov[2, 2]), 1])


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda e, n: e.gls("y ~ x", np.eye(3)), r"shape \(3, 3\)"),
        (lambda e, n: e.gls("y ~ x", "w"), "matrix of numbers"),
        (lambda e, n: e.gls("y ~ x", np.ones((n, n))), "positive definite"),
        (lambda e, n: e.gls("y ~ x", sparse.csr_array(np.ones((n, n)))), "positive definite"),
        (lambda e, n: e.gls("y ~ x", np.arange(n) - 1.5), "positive definite"),
        (lambda e, n: e.gls("y ~ x", np.tri(n)), "symmetric"),
        (lambda e, n: e.gls("y ~ x", np.full(n, np.nan)), "missing"),
        (lambda e, n: e.gls("y ~ x", np.eye(n), cluster="id"), "must be 'iid'"),
        (lambda e, n: e.gls("y ~ x", np.eye(n)).with_vcov("HC1"), "must be 'iid'"),
        (lambda e, n: e.gls("y ~ x", np.eye(n), weights="w"), "does not take weights"),
        (lambda e, n: e.gls("y ~ x | id", np.eye(n)), r"C\(g\)"),
        (lambda e, n: e.fgls("I(y * exp(2 * x)) ~ x"), "link='exp'"),
        (lambda e, n: e.fgls("y ~ x + first", link="exp"), "residuals are zero"),
        (lambda e, n: e.fgls("y ~ 1 | x ~ z"), "no instruments"),
        (lambda e, n: e.prais("y ~ x | id", **PANEL), r"C\(g\)"),
        (lambda e, n: e.prais("y ~ x", time="t"), "pass entity="),
        (lambda e, n: e.prais("y ~ x", entity="y"), "Fewer than two rows"),
        (lambda e, n: e.prais("exp(t - 2000) ~ 0 + x", **PANEL), "not stationary"),
        (lambda e, n: e.prais("y ~ x", **FREQUENCY), "frequency"),
        (lambda e, n: pe.joint({"a": e.reg("y ~ x")}, "iid"), "plain sandwich"),
        (lambda e, n: pe.joint({"a": e.reg("y ~ x"), "b": e.reg("y ~ x", engine="duckdb")}), "different sources"),
        (lambda e, n: pe.joint({k: e.reg("y ~ lag(x)", **PANEL, every=k) for k in (1, "observed")}), "panel indexes"),
        (lambda e, n: pe.joint({"a": e.reg("y ~ x"), "b": e.reg("y ~ x", **FREQUENCY)}), "count"),
        (lambda e, n: pe.hausman(e.reg("y ~ x"), e.reg("y ~ z")), "no slope in common"),
        (lambda e, n: pe.hausman(e.reg("y ~ x"), e.reg("y ~ x")), "same covariance"),
    ],
)  # fmt: skip
def test_refusals(panel, action, message):
    with pytest.raises(pe.EconError, match=message):
        action(panel.with_columns(first=pl.int_range(pl.len()) == 0).econ, panel.height)


def test_cochrane_orcutt_warns_of_a_root_past_one():
    rows = dataset("AER", "USMacroG").with_row_index("t")[1:]
    with pytest.warns(pe.EconWarning, match="not stationary"):
        fit = rows.econ.prais("gdp ~ government", time="t", method="cochrane-orcutt")
    error = (rows["gdp"] - fit.coef["Intercept"] - fit.coef["government"] * rows["government"]).to_numpy()
    rho, (y, x) = error[1:] @ error[:-1] / (error[:-1] @ error[:-1]), rows.select("gdp", "government").to_numpy().T
    assert rho > 1
    close(
        [fit.stats["rho"], fit.coef["government"]],
        [rho, np.polyfit(x[1:] - rho * x[:-1], y[1:] - rho * y[:-1], 1)[0]],
        1e-6,
    )
