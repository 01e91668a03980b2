import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from dense_inference import earlier, expanded, hat, matrix, members, pinv, vector
from scipy import integrate, stats
from statsmodels.stats import diagnostic, outliers_influence, stattools
from support import close, make_panel, values

import polars_econ as pe

PANEL = {"entity": "id", "time": "t"}
# statsmodels announces changes to its return types, and minds the repeated columns of its own White test.
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:The design matrix is rank-deficient")


@pytest.fixture(scope="module")
def series():
    """An autoregression, in time order."""
    rng = np.random.default_rng(3)
    x, y = rng.normal(size=90), rng.normal(size=90)
    for t in range(1, 90):
        y[t] += 0.5 * y[t - 1] + x[t]
    return pl.DataFrame({"t": range(90), "x": x, "y": y, "previous": [None, *y[:-1]]})


def result(test):
    return [test.statistic, test.p_value]


def test_variance_and_form_tests_match_statsmodels(econ, panel):
    tests, peer = econ(panel).reg("y ~ x + z + g").test, sm.OLS.from_formula("y ~ x + z + g", panel.to_pandas()).fit()
    x = peer.model.exog
    close(result(tests.white()), diagnostic.het_white(peer.resid, x)[:2])
    close(result(tests.breusch_pagan()), diagnostic.het_breuschpagan(peer.resid, x, robust=False)[:2])
    on = matrix(panel.with_columns(pl.col("h") == "v", pl.col("x").abs()), ["h", "x"])
    close(result(tests.breusch_pagan("h + abs(x)", studentize=True)), diagnostic.het_breuschpagan(peer.resid, on)[:2])
    normal = tests.jarque_bera()
    close([*result(normal), *normal.details.values()], stattools.jarque_bera(peer.resid))
    expected = diagnostic.linear_reset(peer, 3, use_f=True)
    close(result(tests.reset()), [expected.fvalue, expected.pvalue])


def residual_tests(fit):
    tests = fit.test
    found = [tests.white(), tests.breusch_pagan(), tests.reset(), tests.jarque_bera()]
    return [*(test.statistic for test in found), *values(fit.vif()), *values(fit.moulton("firm"))]


@pytest.mark.parametrize("formula", ["y ~ x + z", "y ~ x + z | state + t"])
def test_frequency_weights_equal_repeated_rows(econ, panel, formula):
    fit = econ(panel).reg(formula, weights="f", weights_type="frequency", cluster="id")
    close(residual_tests(fit), residual_tests(expanded(panel).econ.reg(formula, cluster="id")))


def test_units_and_offsets_change_nothing(panel):
    moved = panel.with_columns(pl.col("x") + 1e6, pl.col("z") * 1e40, pl.col("y") * 1e-40 + 1e-35)
    close(residual_tests(moved.econ.reg("y ~ x + z")), residual_tests(panel.econ.reg("y ~ x + z")), 1e-6)


def test_weights_and_effects_standardise_the_residuals(econ, panel):
    fit = econ(panel).reg("y ~ x + z | id", weights="w")
    x, y = matrix(panel, ["x", "z"], ["id"], "w"), vector(panel, "y", "w")
    e = (y - hat(x) @ y) / np.sqrt(1 - np.diag(hat(x[:, 2:])))
    close(result(fit.test.white()), diagnostic.het_white(e, matrix(panel, ["x", "z"]))[:2])
    close(result(fit.test.jarque_bera()), stattools.jarque_bera(e)[:2])
    powers = panel.with_columns(index=fit.coef["x"] * pl.col("x") + fit.coef["z"] * pl.col("z"))
    wider = powers.econ.reg("y ~ x + z + I(index**2) + I(index**3) | id", weights="w", cluster="id")
    close(result(fit.with_vcov(cluster="id").test.reset()), result(wider.wald(*wider.terms[2:])))


def test_serial_tests_match_statsmodels_in_any_row_order(econ, series):
    tests = econ(series.sort("x")).reg("y ~ lag(y) + x", time="t").test
    x = matrix(series[1:], ["previous", "x"])
    peer = sm.OLS(vector(series[1:], "y"), x).fit()
    expected = diagnostic.acorr_ljungbox(peer.resid, [10], boxpierce=True).iloc[0]
    close([*result(tests.ljung_box(10)), *result(tests.box_pierce(10))], expected)
    close(result(tests.breusch_godfrey(3)), diagnostic.acorr_breusch_godfrey(peer, 3)[:2])
    close(tests.durbin_watson().statistic, stattools.durbin_watson(peer.resid))
    # Hayashi (2000), equation 2.10.20.
    lags = np.column_stack([np.eye(89, k=-j) @ peer.resid for j in (1, 2, 3)])
    r, phi = lags.T @ peer.resid / peer.ssr, lags.T @ hat(x) @ lags / 89 / peer.scale
    close(tests.box_pierce(3, modified=True).statistic, 89 * r @ np.linalg.solve(np.eye(3) - phi, r))


def test_row_order_is_time_for_polars_frames(series):
    holes = series.with_columns(y=pl.when(pl.col("t") != 40).then("y"))
    ordered, timed = holes.econ.reg("y ~ x").test, holes.drop_nulls("y").econ.reg("y ~ x", time="t", every=1).test
    close(result(ordered.ljung_box(3)), result(timed.ljung_box(3)))
    close(result(ordered.durbin_watson()), result(timed.durbin_watson()))


@pytest.mark.parametrize("effects", [(), ("t",)], ids=str)
def test_serial_tests_pair_periods_within_entities(econ, panel, effects):
    tests = econ(panel).reg("y ~ x + z" + " | t" * len(effects), weights="w", **PANEL).test
    x, y, n = matrix(panel, ["x", "z"], effects, "w"), vector(panel, "y", "w"), panel.height
    e, shifts = y - hat(x) @ y, [earlier(panel, j) for j in (1, 2)]
    explained = hat(np.column_stack([x, *(shift @ e for shift in shifts)])) @ e
    close(tests.breusch_godfrey(2).statistic, n * (explained @ explained) / (e @ e))
    e -= e.mean()
    r, pairs = np.array([e @ shift @ e / (e @ e) for shift in shifts]), np.array([shift.sum() for shift in shifts])
    close(tests.ljung_box(2).statistic, n * (n + 2) * np.sum(r**2 / pairs))
    close(tests.box_pierce(2).statistic, n * np.sum(r**2 * (n - np.array([1, 2])) / pairs))


def imhof(eigenvalues):
    """The probability that Σ λ·χ²(1) is negative."""

    def integrand(u):
        return np.sin(np.arctan(eigenvalues * u).sum() / 2) / u * np.exp(-np.log1p((eigenvalues * u) ** 2).sum() / 4)

    return 0.5 - integrate.quad(integrand, 0, np.inf)[0] / np.pi


@pytest.mark.parametrize(("effects", "weights"), [((), "w"), (("id",), None), (("id", "t"), None), (("id",), "w")])
def test_durbin_watson_has_exact_moments(econ, effects, weights):
    frame = make_panel(entities=10).with_columns(y=pl.col("w").hash(1) / 2.0**64)
    formula = "y ~ x + z" + f" | {' + '.join(effects)}" * bool(effects)
    test = econ(frame).reg(formula, weights=weights, **PANEL).test.durbin_watson()
    out, shift = np.eye(frame.height) - hat(matrix(frame, ["x", "z"], effects, weights)), earlier(frame, 1)
    change, e = np.diag(shift.sum(axis=1)) - shift, out @ vector(frame, "y", weights)
    close(test.statistic, np.square(change @ e).sum() / (e @ e))
    sizes, vectors = np.linalg.eigh(out)
    roots = np.linalg.eigvalsh((change @ vectors[:, sizes > 0.5]).T @ change @ vectors[:, sizes > 0.5])
    close(list(test.details.values()), [roots.mean(), 2 * roots.var() / (len(roots) + 2)])
    close(test.p_value, imhof(roots - test.statistic), 0, 0.005)


def test_short_levels_are_warned_of(panel):
    fit = panel.econ.reg("y ~ x | id", **PANEL)
    for test in (fit.test.ljung_box, fit.test.breusch_godfrey):
        with pytest.warns(pe.EconWarning, match="demeaning itself"):
            test(1)
    with pytest.warns(pe.EconWarning, match="rejects too often"):
        panel.filter(pl.col("t") < 2003).econ.reg("y ~ x | id").test.white()


def test_acf(econ, series, panel):
    found = econ(series.sort("x")).acf("y", 12, time="t")
    r, q, p = sm.tsa.acf(series["y"].to_numpy(), nlags=12, qstat=True)
    close(found.select("acf", "ljung_box", "p_value").to_numpy().T, [r[1:], q, p])
    close(econ(series).acf("lag(y)", 2, time="t")["acf"], sm.tsa.acf(series["y"][:-1].to_numpy(), nlags=2)[1:])
    x, shift = vector(panel, "x") - panel["x"].mean(), earlier(panel, 2)
    close(econ(panel).acf("x", 2, **PANEL).select("acf", "pairs").row(1), [x @ shift @ x / (x @ x), shift.sum()])


def test_partial_corr(econ, panel):
    out = np.eye(panel.height) - hat(matrix(panel, ["z"], ["g"], "w"))
    a, b = out @ vector(panel, "y", "w"), out @ vector(panel, "x", "w")
    close(econ(panel).partial_corr("y", "x", given=["z", "g"], weights="w"), a @ b / np.sqrt((a @ a) * (b @ b)))
    close(panel.econ.partial_corr("y", pl.col("y") ** 2), stats.pearsonr(panel["y"], panel["y"] ** 2)[0])


def test_vif(panel):
    x = matrix(panel, ["x", "z", "t"])
    expected = [outliers_influence.variance_inflation_factor(x, j) for j in range(3)]
    close(values(panel.econ.reg("y ~ x + z + t").vif(), ["x", "z", "t"]), expected)
    within = pinv(np.cov((x - hat(matrix(panel, [], ["id"])) @ x)[:, :3].T))
    close(values(panel.econ.reg("y ~ x + z + t | id").vif()), np.diag(within) * np.diag(pinv(within)))


def test_moulton(econ, panel):
    # Angrist and Pischke (2009), equation 8.2.5.
    x, y, clusters = matrix(panel, ["x", "z"]), vector(panel, "y"), members(panel, "id") * 1.0
    sizes, others = clusters.sum(axis=1), clusters.T @ clusters - np.eye(len(y))
    of_x, of_e = (v @ others @ v / (v.var() * others.sum()) for v in (pinv(x)[0], y - hat(x) @ y))
    expected = 1 + (sizes.var() / sizes.mean() + sizes.mean() - 1) * of_x * of_e
    close(econ(panel).reg("y ~ x + z").moulton("id")["x"], expected)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda e: e.reg("y ~ 1 | x ~ z").test.white(), "without instruments"),
        (lambda e: e.reg("y ~ 1").test.breusch_pagan(), "needs a term"),
        (lambda e: e.reg("y ~ x").test.breusch_pagan("log(x)"), "missing on"),
        (lambda e: e.reg("y ~ x", **PANEL).test.breusch_pagan("lag(x)"), "Add the lag"),
        (lambda e: e.reg("y ~ C(id) + C(t) + x").test.white(), "limit is 250"),
        (lambda e: e.reg("y ~ g").test.reset(), "add nothing"),
        (lambda e: e.reg("I(2 * x) ~ x").test.jarque_bera(), "exact"),
        (lambda e: e.reg("y ~ x", time="t").test.durbin_watson(), "pass entity="),
        (lambda e: e.reg("y ~ x", **PANEL).test.ljung_box(8), "8 periods apart"),
        (lambda e: e.reg("y ~ x", **PANEL).test.breusch_godfrey(8), "8 periods apart"),
        (lambda e: e.reg("y ~ x").test.box_pierce(0), "at least 1"),
        (lambda e: e.reg("y ~ x").test.box_pierce(10**9), "at most"),
        (lambda e: e.reg("y ~ x", weights="f", weights_type="frequency").test.ljung_box(1), "frequency"),
        (lambda e: e.reg("y ~ x").moulton("y"), "one observation"),
        (lambda e: e.acf("3", 2), "constant"),
        (lambda e: e.acf("(w > 0) * 0.1", 2, entity="id", time="t"), "constant"),
        (lambda e: e.acf("x", 2, cluster="id"), "does not take cluster"),
        (lambda e: e.partial_corr("y", "x", given="I(2 * x)"), "explained exactly"),
    ],
)
def test_refusals(panel, action, message):
    with pytest.raises(pe.EconError, match=message):
        action(panel.econ)


@pytest.mark.parametrize(
    "action",
    [
        lambda fit: fit.test.white(),
        lambda fit: fit.test.breusch_godfrey(1),
        lambda fit: fit.test.wild_bootstrap("x"),
        lambda fit: fit.with_vcov(pe.Cluster("id", kind="CR2")),
        lambda fit: pe.joint({"only": fit}),
    ],
)
def test_a_changed_source_is_noticed(panel, tmp_path, action):
    panel.write_ipc(tmp_path / "a.arrow")
    fit = pl.scan_ipc(tmp_path / "a.arrow").econ.reg("y ~ x", cluster="id", **PANEL)
    panel.with_columns(pl.col("y").reverse()).write_ipc(tmp_path / "b.arrow")
    (tmp_path / "b.arrow").replace(tmp_path / "a.arrow")
    with pytest.raises(pe.EconError, match="different rows"):
        action(fit)
