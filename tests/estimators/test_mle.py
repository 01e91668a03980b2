import math

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from support import close, collected, dataset, make_panel, same_fit, values

import polars_econ as pe

NORMAL = "log(norm_pdf((y - a - b*x) / s) / s)"
START = {"a": 0, "b": 0, "s": 1}


def normal(p):
    return -((pl.col("y") - p["a"] - p["b"] * pl.col("x")) / p["s"]).pow(2) / 2 - math.log(p["s"])


@pytest.fixture(scope="module")
def data():
    rng, frame = np.random.default_rng(1), make_panel(entities=25)
    mean = np.exp(0.5 + 0.4 * frame["x"].to_numpy())
    return frame.with_columns(n=rng.negative_binomial(2, 2 / (2 + mean)), level=mean + rng.normal(size=len(mean)) / 3)


def test_negative_binomial_against_statsmodels(econ, data):
    mean = "exp(a + b*x)"
    loglik = f"lgamma(n + 1/d) - lgamma(1/d) - lgamma(n + 1) + n*log(d*{mean}) - (n + 1/d)*log1p(d*{mean})"
    fit = econ(data).mle(loglik, {"a": 0, "b": 0, "d": 1})
    model = sm.NegativeBinomial(data["n"].to_numpy(), sm.add_constant(data["x"].to_numpy()))
    peer = model.fit([0.5, 0.4, 0.5], method="newton", tol=1e-12, disp=0)
    close(values(fit.coef), peer.params)
    close(fit.vcov, peer.cov_params(), 1e-7)
    close([fit.stats[name] for name in ("loglik", "aic", "bic")], [peer.llf, peer.aic, peer.bic])


def test_every_covariance_by_the_book(econ, data):
    fit = econ(data).mle(NORMAL, START, weights="w", entity="id", time="t")
    (a, b, s), (y, x, w, ids, t) = fit.coef.values(), data.select("y", "x", "w", "id", "t").to_numpy().T
    e, n, design = (y - a - b * x) / s, len(y), sm.add_constant(x)
    close([a, b], sm.WLS(y, design, w).fit().params)
    scores = w[:, None] * np.column_stack([e, e * x, e * e - 1]) / s
    bread = np.zeros((3, 3))
    bread[:2, :2], bread[2, 2] = s * s * np.linalg.inv(design.T * w @ design), s * s / (2 * w.sum())
    same = ids[:, None] == ids
    pairs = {
        "HC0": np.eye(n),
        "HC1": np.eye(n) * n / (n - 1),
        pe.Cluster("id"): same * 25 / 24,
        pe.HAC(2, group="id"): same * np.maximum(1 - abs(t[:, None] - t) / 3, 0) * n / (n - 1),
    }
    close(fit.vcov, bread, atol=1e-10)
    close(fit.with_vcov("opg").vcov, np.linalg.inv(scores.T @ scores), 1e-7)
    for kind, weights in pairs.items():
        close(fit.with_vcov(kind).vcov, bread @ scores.T @ weights @ scores @ bread, 1e-7)
    close(np.sort(collected(fit.scores()).to_numpy(), axis=0), np.sort(scores, axis=0), atol=1e-9)
    assert fit.wald("a", "b").symbol == "chi2"
    assert "Maximum likelihood" in str(fit)


@pytest.mark.parametrize("vcov", ["iid", "opg", "HC1", pe.Cluster("id")], ids=str)
def test_frequency_weights_are_repeated_rows(data, vcov):
    long = data.select(pl.all().repeat_by("f").explode())
    fit = data.econ.mle(NORMAL, START, weights="f", weights_type="frequency", vcov=vcov)
    same_fit(fit, long.econ.mle(NORMAL, START, vcov=vcov))


@pytest.mark.parametrize("model", [NORMAL, normal], ids=["text", "function"])
@pytest.mark.parametrize(("y", "x"), [(1e6, 1e-5), (1e-4, 1e8)])
def test_units_do_not_matter(data, model, y, x):
    plain = data.econ.mle(NORMAL, START, vcov="HC0")
    fit = data.with_columns(pl.col("y") * y, pl.col("x") * x).econ.mle(model, START, vcov="HC0")
    close(values(fit.coef), values(plain.coef) * [y, y / x, y], 1e-6)
    close(values(fit.se), values(plain.se) * [y, y / x, y], 1e-5)


def test_nearly_collinear_parameters_keep_their_digits(data):
    fit = data.econ.mle("-(y - a - b*t - c*t**2)**2", {"a": 0, "b": 0, "c": 0}, vcov="HC0")
    same_fit(fit, data.econ.reg("y ~ t + I(t**2)", vcov="HC0"), 1e-6)


@pytest.mark.parametrize("engine", ["polars", "duckdb"])
def test_a_function_agrees_with_text(data, engine):
    data = data.with_columns(pl.col("y").cast(pl.Float32), x=pl.when(pl.col("w") > 0.6).then("x"))
    fit, text = data.econ.mle(normal, START, cluster="id", engine=engine), data.econ.mle(NORMAL, START, cluster="id")
    same_fit(fit, text, 1e-6)
    assert fit.dropped == text.dropped
    methods = data.econ.mle(lambda p: -(pl.col("y") - p["m"].exp()).pow(2), {"m": 0})
    close(math.exp(methods.coef["m"]), data["y"].cast(pl.Float64).mean(), 1e-7)


def test_a_probit_index_of_minus_thirty(econ, data):
    binary = data.with_columns(d=pl.col("y") > 1)
    fit = econ(binary).mle("d*log(norm_cdf(a + b*x)) + (1 - d)*log(1 - norm_cdf(a + b*x))", {"a": -30, "b": 0})
    same_fit(fit, binary.econ.probit("d ~ x"), 1e-7)


def test_a_start_where_every_row_is_saturated(data):
    binary = data.with_columns(d=pl.col("y") > 1)
    same_fit(
        binary.econ.mle("log(expit((2*d - 1) * (a + b*x)))", {"a": -500, "b": 0}), binary.econ.logit("d ~ x"), 1e-7
    )


def test_a_branch_needs_its_columns_only_where_it_is_taken(econ, data):
    data = data.with_columns(seen=pl.col("z") > 0).with_columns(pl.when("seen").then(pl.col("x", "y")))
    fit = econ(data).mle(f"where(seen, log(p) + {NORMAL}, log(1 - p))", {"p": 0.2, **START})
    assert fit.nobs == data.height
    close(values(fit.coef), [data["seen"].mean(), *data.econ.mle(NORMAL, START).coef.values()])


def test_lags_may_hold_parameters(econ, data):
    fit = econ(data).nls("y ~ b*x + r*lag(y - b*x)", {"b": 0, "r": 0}, entity="id", time="t")
    same_fit(fit, data.econ.nls("y ~ b*x + r*lag(y) - r*b*lag(x)", {"b": 0, "r": 0}, entity="id", time="t"))
    assert fit.dropped["missing"] >= 25


def test_a_bound_holds_its_parameter(econ, data):
    with pytest.warns(pe.EconWarning, match="On a bound: 'b'"):
        fit = econ(data).mle(NORMAL, START, bounds={"b": (None, 0.5), "s": (0, None)}, vcov="opg")
    fixed = data.econ.mle(NORMAL.replace("b*", "0.5*"), {"a": 0, "s": 1}, vcov="opg")
    assert (fit.coef["b"], fit.se["b"]) == (0.5, 0)
    close(values(fit.se, "as"), values(fixed.se))


def test_a_mixture_leaves_a_symmetric_start():
    rng = np.random.default_rng(0)
    y = rng.normal(size=300) + 4 * (rng.random(300) < 0.3)
    fit = pl.DataFrame({"y": y}).econ.mle(
        "log(p*norm_pdf(y - a) + (1 - p)*norm_pdf(y - b))", {"p": 0.5, "a": 1, "b": 1}
    )

    def loss(t):
        return -np.log(t[0] * stats.norm.pdf(y - t[1]) + (1 - t[0]) * stats.norm.pdf(y - t[2])).sum()

    close(fit.stats["loglik"], -optimize.minimize(loss, [0.7, 0, 4], method="Nelder-Mead", tol=1e-10).fun)


@pytest.mark.parametrize(
    ("loglik", "start", "message"),
    [
        (NORMAL, {**START, "s": -1}, "not finite at the starting values, on 1"),
        ("-(y - sqrt(a))**2", {"a": 0}, "derivatives"),
        ("-(y - a - b)**2", {"a": 0, "b": 0}, "do not identify 'b'"),
        ("-(y - a*b*x)**2", {"a": 1, "b": 2}, "do not identify 'b'"),
        ("-(y - a)**2", {"a": 0, "b": 0}, "'b' is in start= but not in the model"),
        ("-(y - x)**2", {"x": 0}, "'x' is both a column and a parameter"),
        ("-(y - a - c)**2", {"a": 0}, "no column or parameter 'c'"),
        ("a * w", {"a": 0}, "did not converge"),
        ("(y - a)**2", {"a": 0}, "did not converge"),
        ("log(expit((2*(x > 0) - 1) * a * x))", {"a": 0}, "did not converge"),
        ("log(expit((2*(y > 1) - 1) * (a + b*(y > 5))))", {"a": 0, "b": 0}, "no optimum as 'b'"),
        ("-abs(y - a)", {"a": 0}, "smooth"),
        (NORMAL, [0, 0, 1], "start= maps"),
        (NORMAL, {**START, "a": math.nan}, "finite number"),
        (lambda p: -(pl.col("y") - p["a"] - p["b"]).pow(2), {"a": 0, "b": 1}, "do not identify"),
        (lambda p: pl.col("y") * p["c"], {"a": 0}, "looks up 'c'"),
        (lambda p: 1.0, {"a": 0}, "must return a Polars expression"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_failures_say_what_to_do(data, loglik, start, message):
    with pytest.raises(pe.EconError, match=message):
        data.econ.mle(loglik, start)


def test_information_matrix_by_the_book(econ, data):
    fit = econ(data).mle("log(norm_pdf((y - m) / s) / s)", {"m": 0, "s": 1})
    e = (data["y"].to_numpy() - fit.coef["m"]) / fit.coef["s"]
    hermite = np.column_stack([e, e**2 - 1, e**3 - 3 * e, e**4 - 6 * e**2 + 3])
    test = fit.test.information_matrix()
    close(test.statistic, len(e) - sm.OLS(np.ones(len(e)), hermite).fit().ssr)
    assert test.df == 2


def test_information_matrix_of_a_function(data):
    text, function = (data.econ.mle(model, START).test.information_matrix() for model in (NORMAL, normal))
    close(function.statistic, text.statistic, 1e-5)
    assert function.df == text.df == 5


def test_likelihood_ratio(data):
    full, restricted = data.econ.mle(NORMAL, START), data.econ.reg("y ~ 1")
    peer = sm.OLS(data["y"].to_numpy(), sm.add_constant(data["x"].to_numpy())).fit()
    expected = peer.compare_lr_test(sm.OLS(data["y"].to_numpy(), np.ones(data.height)).fit())
    narrow = data.econ.mle("log(norm_pdf((y - a) / s) / s)", {"a": 0, "s": 1})
    for test in (
        pe.lr_test(full, narrow),
        pe.lr_test(full, restricted),
        pe.lr_test(data.econ.reg("y ~ x"), restricted),
    ):
        close([test.statistic, test.p_value, test.df], expected)
    refused = {
        "more parameters": (narrow, full),
        "different rows": (data.head(99).econ.reg("y ~ x"), restricted),
        "different outcomes": (data.econ.reg("z ~ x"), restricted),
        "not nested": (data.econ.reg("y ~ z + w"), data.econ.reg("y ~ x")),
        "has none": (data.econ.gmm("y - m", {"m": 0}), restricted),
        "weighted differently": (data.econ.reg("y ~ x", weights="w"), restricted),
    }
    for message, fits in refused.items():
        with pytest.raises(pe.EconError, match=message):
            pe.lr_test(*fits)


def test_nls_against_scipy(econ, data):
    fit = econ(data).nls("level ~ a * exp(b * x)", {"a": 0, "b": 0}, weights="w")
    x, y, w = data.select("x", "level", "w").to_numpy().T
    coef, vcov = optimize.curve_fit(lambda x, a, b: a * np.exp(b * x), x, y, [1, 0], w**-0.5, ftol=1e-15, xtol=1e-15)
    close(values(fit.coef), coef, 1e-7)
    close(fit.vcov, vcov, 1e-6)
    close(collected(fit.augment())["resid"], y - coef[0] * np.exp(coef[1] * x), atol=1e-6)


@pytest.mark.parametrize("vcov", ["iid", "HC1", pe.Cluster("id", "t"), pe.HAC(2, time="t")], ids=str)
def test_a_linear_nls_is_least_squares(data, vcov):
    fit = data.econ.nls("y ~ a + b*x", {"a": 0, "b": 0}, vcov=vcov, weights="w")
    linear = data.econ.reg("y ~ x", vcov=vcov, weights="w")
    same_fit(fit, linear)
    close(values(fit.p), values(linear.p), 1e-6)
    close(*([f.stats[name] for name in ("r2", "adj_r2", "sigma", "loglik")] for f in (fit, linear)))
    close(*(f.predict(interval="prediction").collect() for f in (fit, linear)))
    close(fit.scores().collect(), linear.scores().collect(), atol=1e-9)


@pytest.mark.parametrize("vcov", ["HC3", pe.Cluster("state", kind="CR2"), pe.Cluster("state", kind="CR3")], ids=str)
def test_nls_leverage_with_collinear_or_bounded_parameters(data, vcov):
    fit = data.econ.nls("y ~ a + b*t + c*t**2", dict.fromkeys("abc", 0), vcov=vcov)
    linear = data.econ.reg("y ~ t + I(t**2)", vcov=vcov)
    same_fit(fit, linear, 1e-6)
    close(values(fit.p), values(linear.p), 1e-5)
    with pytest.warns(pe.EconWarning, match="On a bound"):
        held = data.econ.nls("y ~ a + b*x", {"a": 0, "b": 0}, bounds={"b": (0, 0.5)}, vcov=vcov)
    close(held.tidy()[:1, 1:], data.econ.reg("I(y - 0.5*x) ~ 1", vcov=vcov).tidy()[:, 1:], 1e-6)


def test_nls_fits_exact_data_and_takes_a_residual(data):
    exact = data.with_columns(y=2 * (0.3 * pl.col("x")).exp())
    close(values(exact.econ.nls("y ~ a * exp(b * x)", {"a": 1, "b": 0}).coef), [2, 0.3], 1e-13)
    fit = data.econ.nls(lambda p: pl.col("level") - p["a"] * (p["b"] * pl.col("x")).exp(), {"a": 1, "b": 0})
    same_fit(fit, data.econ.nls("level ~ a * exp(b * x)", {"a": 1, "b": 0}), 1e-6)


def test_nls_on_a_hard_certified_problem():
    # NIST StRD MGH10 (Meyer 1970), from its second start.
    y = [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744, 8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872]
    data = pl.DataFrame({"y": y, "x": range(50, 130, 5)})
    fit = data.econ.nls("y ~ a * exp(b / (x + c))", {"a": 0.02, "b": 4000, "c": 250})
    close(values(fit.coef), [5.6096364710e-03, 6.1813463463e03, 3.4522363462e02], 1e-8)
    close(values(fit.se), [1.5687892471e-04, 2.3309021107e01, 7.8486103508e-01], 1e-7)


def test_nls_follows_a_curved_valley_when_x_is_far_from_zero():
    rows = dataset("plm", "Grunfeld")
    fit = rows.econ.nls("inv ~ a * exp(b * year)", start={"a": 1, "b": 0})
    centred = rows.econ.nls("inv ~ a * exp(b * (year - 1945))", start={"a": 100, "b": 0})
    close([fit.coef["b"], fit.se["b"]], [centred.coef["b"], centred.se["b"]], 1e-6)
