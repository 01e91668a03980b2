"""HC2, HC3, CR2, CR3, the HAC kernels and the wild bootstrap, against formulas with N×N matrices."""

import itertools

import numpy as np
import polars as pl
import pytest
from dense_inference import expanded, hat, matrix, members, pinv, vector, with_instruments
from scipy import stats
from support import Dense, close, make_panel, same_fit, values

import polars_econ as pe


def formula(effects):
    return "y ~ x + z" + f" | {' + '.join(effects)}" * bool(effects)


def slopes(fit):
    return fit.vcov[-2:, -2:]


@pytest.mark.parametrize("effects", [(), ("id",), ("id", "t"), ("id", "t", "many")], ids=str)
def test_leverage_includes_absorbed_effects(econ, panel, effects):
    frame = panel.with_columns(many=pl.int_range(pl.len()) % 30)
    x, y = matrix(frame, ["x", "z"], effects, "w"), vector(frame, "y", "w")
    fit = econ(frame).reg(formula(effects), weights="w", vcov="HC2")
    for power, found in ((1, fit), (2, fit.with_vcov("HC3"))):
        scores = pinv(x)[:2] * (y - hat(x) @ y)
        close(slopes(found), scores / (1 - np.diag(hat(x))) ** power @ scores.T)


def test_leverage_with_many_dummies_and_kept_singletons(econ, panel):
    frame = panel.with_columns(id=pl.when(pl.col("w") > 1.97).then(100 + pl.int_range(pl.len())).otherwise("id"))
    fit = econ(frame).reg("y ~ x + z | id", vcov="HC3", singletons="keep")
    expected = frame.filter(pl.col("id") < 100).econ.reg("y ~ C(id) + x + z", vcov="HC3")
    close(fit.vcov, slopes(expected))


def test_rows_of_leverage_one_are_reported(panel):
    with pytest.warns(pe.EconWarning, match="leverage 1"):
        fit = panel.with_columns(one=pl.int_range(pl.len()) == 0).econ.reg("y ~ one + x + z", vcov="HC2")
    close(slopes(fit), slopes(panel[1:].econ.reg("y ~ x + z", vcov="HC2")))


@pytest.mark.parametrize("vcov", ["HC3", pe.Cluster("state", kind="CR2"), pe.Cluster("firm", kind="CR3")], ids=str)
def test_frequency_weights_equal_repeated_rows(panel, vcov):
    fit = panel.econ.reg("y ~ x + z | id + t", weights="f", weights_type="frequency", vcov=vcov)
    long = expanded(panel).econ.reg("y ~ x + z | id + t", vcov=vcov)
    same_fit(fit, long)
    close(values(fit.p), values(long.p), 1e-6)


@pytest.mark.parametrize("vcov", ["HC2", pe.Cluster("state", kind="CR2"), pe.Cluster("state", kind="CR3")], ids=str)
def test_restrictions_and_units(panel, vcov):
    restricted = panel.econ.reg("y ~ w + x + z", vcov=vcov).restrict("x = z", "w = 0")
    expected = panel.econ.reg("y ~ I(x + z)", vcov=vcov)
    close([restricted.se["x"], restricted.p["x"]], [expected.se["I(x + z)"], expected.p["I(x + z)"]])
    moved = panel.with_columns(pl.col("x") + 1e7, pl.col("z") * 1e-9).econ.reg("y ~ x + z", vcov=vcov)
    close(values(moved.p)[1:], values(panel.econ.reg("y ~ x + z", vcov=vcov).p)[1:], 1e-6)


def bell_mccaffrey(x, clusters, contrasts):
    """For each contrast and cluster, the N-vector whose product with the outcome is the cluster's adjusted score."""
    out, found = np.eye(len(x)) - hat(x), []
    for rows in clusters:
        eigenvalues, vectors = np.linalg.eigh(out[np.ix_(rows, rows)])
        root = vectors / np.sqrt(np.where(eigenvalues > 1e-10, eigenvalues, np.inf)) @ vectors.T
        found.append(contrasts @ pinv(x)[: contrasts.shape[1], rows] @ root @ out[rows])
    return np.stack(found, axis=1)


def hotelling_df(p):
    """Pustejovsky and Tipton (2018), equation 13."""
    p = np.einsum("st,tgn->sgn", np.linalg.inv(np.linalg.cholesky(np.einsum("sgn,tgn->st", p, p))), p)
    inner = np.einsum("sgn,thn->stgh", p, p)
    variance = np.einsum("stgh,tsgh->", inner, inner) + np.einsum("ssgh,ttgh->", inner, inner)
    return len(p) * (len(p) + 1) / variance


@pytest.mark.parametrize(
    ("effects", "cluster"), [((), "state"), (("id",), "state"), (("id", "t"), "id"), (("id", "t"), "firm")], ids=str
)
def test_cr2_and_its_degrees_of_freedom(econ, panel, effects, cluster):
    x, y = matrix(panel, ["x", "z"], effects, "w"), vector(panel, "y", "w")
    p = bell_mccaffrey(x, members(panel, cluster), np.array([[1.0, 0], [0, 1], [1, 2]]))
    fit = econ(panel).reg(formula(effects), weights="w", vcov=pe.Cluster(cluster, kind="CR2"))
    vcov, coef = (p[:2] @ y) @ (p[:2] @ y).T, pinv(x)[:2] @ y
    close(slopes(fit), vcov)
    t = np.array([*coef, coef[0] + 2 * coef[1]]) / np.linalg.norm(p @ y, axis=1)
    expected = 2 * stats.t.sf(np.abs(t), [hotelling_df(p[[j]]) for j in range(3)])
    close([fit.p["x"], fit.p["z"], fit.estimate("x + 2*z")["p_value"].item()], expected, 1e-7)
    test, eta = fit.wald("x", "z"), hotelling_df(p[:2])
    close([test.statistic, *test.df], [coef @ np.linalg.solve(vcov, coef) * (eta - 1) / (2 * eta), 2, eta - 1])


def test_cr2_degrees_of_freedom_survive_a_dominant_cluster(panel):
    frame = panel.with_columns(x=pl.col("x") * pl.when(pl.col("state") == 0).then(3000).otherwise(1))
    p = bell_mccaffrey(matrix(frame, ["x", "z"]), members(frame, "state"), np.array([[1.0, 0]]))
    close(frame.econ.reg("y ~ x + z", vcov=pe.Cluster("state", kind="CR2")).wald("x").df[1], hotelling_df(p), 1e-6)


def test_one_row_a_cluster_gives_hc2(panel):
    frame = panel.with_row_index("row")
    close(frame.econ.reg("y ~ x", vcov=pe.Cluster("row", kind="CR2")).vcov, frame.econ.reg("y ~ x", vcov="HC2").vcov)


@pytest.mark.parametrize("model", ["v ~ x + d1", "v ~ x + d1 | id + t", "v ~ x | id + t | d1 ~ z1 + z2 + z3"])
def test_cr3_is_the_jackknife(econ, panel, model):
    frame = with_instruments(panel)
    fit = econ(frame).reg(model, weights="w", vcov=pe.Cluster("state", kind="CR3"))
    without = [values(frame.filter(pl.col("state") != g).econ.reg(model, weights="w").coef) for g in range(7)]
    changes = without - values(fit.coef)
    close(fit.vcov, changes.T @ changes * 6 / 7)
    assert fit.wald("x").df == (1, 6)


def test_2sls_takes_its_leverage_from_the_second_stage(econ, panel):
    frame = with_instruments(panel)
    x = matrix(frame, ["x", "d1"], ["id"])
    second, y = hat(matrix(frame, ["x", "z1", "z2"], ["id"])) @ x, vector(frame, "v")
    e = y - x @ pinv(second) @ y
    fit = econ(frame).iv("v ~ x | id | d1 ~ z1 + z2", vcov="HC3")
    scores = pinv(second)[:2] * e / (1 - np.diag(hat(second)))
    close(fit.vcov, scores @ scores.T)
    scores = bell_mccaffrey(second, members(frame, "state"), np.eye(2)) @ e
    close(fit.with_vcov(pe.Cluster("state", kind="CR2")).vcov, scores @ scores.T)


@pytest.mark.parametrize("kind", ["CR2", "CR3"])
def test_dummies_for_the_clusters_warn_and_leave_the_slopes_right(panel, kind):
    with pytest.warns(pe.EconWarning, match="7 of the terms"):
        fit = panel.econ.reg("y ~ C(state) + x + z", vcov=pe.Cluster("state", kind=kind))
    absorbed = panel.econ.reg("y ~ x + z | state", vcov=pe.Cluster("state", kind=kind))
    close(values(fit.p)[-2:], values(absorbed.p))
    assert kind in str(fit)


def test_effects_that_cannot_be_exact_are_refused():
    rng = np.random.default_rng(0)
    row = np.arange(16_000)
    frame = pl.DataFrame(
        {"a": row % 1700, "b": rng.permutation(row) % 1600, "c": row % 9, "x": rng.normal(size=16_000)}
    )
    fit = frame.with_columns(y=rng.normal(size=16_000)).econ.reg("y ~ x | a + b", cluster="c")
    with pytest.raises(pe.EconError, match=r"1,500 levels in all\. Here they have 1,600"):
        fit.with_vcov("HC2")
    with pytest.raises(pe.EconError, match=r"not nested.*'a', 'b' have 3,300"):
        fit.with_vcov(pe.Cluster("c", kind="CR2"))
    with pytest.raises(pe.EconError, match="not nested"):
        fit.test.wild_bootstrap("x")


def quadratic_spectral(x):
    z = 6 * np.pi * np.where(x > 0, x, 1) / 5
    return np.where(x > 0, 3 / z**2 * (np.sin(z) / z - np.cos(z)), 1)


KERNELS = {
    "truncated": lambda x: 1.0 * (x < 1),
    "parzen": lambda x: np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * np.maximum(1 - x, 0) ** 3),
    "qs": quadratic_spectral,
}


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(("group", "lags"), [(None, 2), ("id", 4)])
def test_hac_kernels(econ, kernel, group, lags):
    frame = make_panel(entities=6, periods=40).filter(~pl.col("t").is_between(2010, 2012))
    dense, time = Dense(frame, "y", ["x"], ["id"], "w"), frame["t"].to_numpy()
    weights = KERNELS[kernel](np.abs(time[:, None] - time) / (lags + 1)) * (dense.same(group) if group else 1)
    vcov = pe.HAC(lags, group=group, kernel=kernel, adjust=False)
    close(econ(frame).reg("y ~ x | id", weights="w", time="t", every=1, vcov=vcov).vcov, dense.sandwich(weights))


def test_the_quadratic_spectral_kernel_is_accurate_near_zero(panel):
    frame = panel[:60].with_row_index("time")
    weights = quadratic_spectral(np.abs(np.subtract.outer(np.arange(60), np.arange(60))) / np.longdouble(400))
    fit = frame.econ.reg("y ~ x", vcov=pe.HAC(399, "time", kernel="qs", adjust=False))
    close(fit.vcov, Dense(frame, "y", ["x"]).sandwich(weights).astype(float), 1e-7)


def test_the_truncated_kernel_warns_when_indefinite():
    frame = pl.DataFrame({"t": range(40), "y": [(-1.0) ** t for t in range(40)]})
    with pytest.warns(pe.EconWarning, match="truncated kernel"), pytest.warns(pe.EconWarning, match="clipped to zero"):
        assert frame.econ.reg("y ~ 1", vcov=pe.HAC(1, "t", kernel="truncated")).se["Intercept"] == 0


def bootstrap_p(x, y, clusters, contrast, value, draws):
    """Restrict, draw outcomes, and fit each one."""
    a, out = contrast @ pinv(x)[: len(contrast)], np.eye(len(x)) - hat(x)
    residual = out @ y + a * (a @ y - value) / (a @ a)
    outcomes = np.vstack([y, y - residual + (draws @ clusters) * residual])
    t = np.abs(outcomes @ a - value) / np.linalg.norm((outcomes @ out * a) @ clusters.T, axis=1)
    return np.mean(t[1:] >= t[0] * (1 - 1e-9))


@pytest.mark.parametrize(
    ("effects", "cluster", "weights"),
    [
        ((), "state", "rademacher"),
        (("id", "t"), "state", "rademacher"),
        (("id",), "t", "rademacher"),
        (("id",), "g", "webb"),
    ],
    ids=str,
)
def test_wild_bootstrap_equals_refitting_every_draw(econ, panel, effects, cluster, weights):
    x, y, clusters = matrix(panel, ["x", "z"], effects, "w"), vector(panel, "y", "w"), members(panel, cluster)
    support = [-1, 1] if weights == "rademacher" else [s * (k / 2) ** 0.5 for s in (-1, 1) for k in (1, 2, 3)]
    draws = np.array(list(itertools.product(support, repeat=len(clusters))))
    fit = econ(panel).reg(formula(effects), weights="w", cluster=cluster)
    test = fit.test.wild_bootstrap("x + 2*z = 0.1", weights=weights, level=0.9)

    def p_at(value):
        return bootstrap_p(x, y, clusters, np.array([1.0, 2.0]), value, draws)

    assert (test.p_value, test.details["reps"]) == (p_at(0.1), len(draws))
    close(test.statistic**2, fit.wald("x + 2*z = 0.1").statistic)
    ((low, high),) = test.confidence_set
    assert max(p_at(low - 1e-6), p_at(high + 1e-6)) <= 0.1 < min(p_at(low + 1e-6), p_at(high - 1e-6))


def test_three_clusters_cannot_reject(panel):
    test = panel.econ.reg("y ~ x", cluster="g").test.wild_bootstrap("x")
    assert (test.p_value, test.confidence_set) == (2 / 8, [(-np.inf, np.inf)])


def test_random_draws_repeat_with_a_seed_in_any_row_order(econ, panel):
    fit = econ(panel).reg("y ~ x + z", weights="f", weights_type="frequency", cluster="id")
    test = fit.test.wild_bootstrap("z = -0.3", seed=1)
    long = expanded(panel).sort("x")
    again = long.econ.reg("y ~ x + z", cluster="id").test
    assert test.p_value == again.wild_bootstrap("z = -0.3", seed=1).p_value
    assert test.p_value != again.wild_bootstrap("z = -0.3", seed=2).p_value
    draws = np.random.default_rng(0).choice([-1, 1], (2000, 40))
    expected = bootstrap_p(matrix(long, ["z", "x"]), vector(long, "y"), members(long, "id"), np.ones(1), -0.3, draws)
    assert abs(test.p_value - expected) < 4 * (expected * (1 - expected) / 2000) ** 0.5


@pytest.mark.parametrize("weights", ["rademacher", "webb"])
def test_clusters_read_in_batches_give_the_same_test(econ, panel, monkeypatch, weights):
    def bootstrap(on):
        fit = on.reg("y ~ x + z | t", weights="w", cluster="id^h")
        return fit.test.wild_bootstrap("z = -0.3", reps=3999, weights=weights, seed=1)

    held = bootstrap(panel.econ)
    monkeypatch.setattr("polars_econ.diagnostics.bootstrap_sums._HELD_SUMS", 0)
    whole = bootstrap(panel.reverse().econ)
    monkeypatch.setattr("polars_econ.diagnostics.bootstrap_sums._VALUES_AT_ONCE", 15_001)
    monkeypatch.setattr("polars_econ.covariance.cluster_sums._VALUES_AT_ONCE", 500)
    batched = bootstrap(econ(panel))
    assert batched.p_value == whole.p_value
    close(batched.confidence_set, whole.confidence_set)
    assert abs(batched.p_value - held.p_value) < 4 * (2 * held.p_value * (1 - held.p_value) / 3999) ** 0.5
    close(np.ptp(batched.confidence_set), np.ptp(held.confidence_set), 0.06)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda e: e.reg("y ~ x").test.wild_bootstrap("x"), "cluster='g'"),
        (lambda e: e.reg("y ~ x", cluster="id").test.wild_bootstrap(["x", "2*x"]), "repeat each other"),
        (lambda e: e.reg("y ~ x + z", cluster="id").test.wild_bootstrap("x / z = 1"), "linear restrictions"),
        (lambda e: e.reg("y ~ x + z", cluster="id").restrict("x = 1").test.wild_bootstrap("x"), "already fixed"),
        (lambda e: e.reg("y ~ x", cluster="id").test.wild_bootstrap("x", reps=0), "reps"),
        (lambda e: e.reg("y ~ x", cluster="id").test.wild_bootstrap("x", weights="mammen"), "webb"),
        (lambda e: e.iv("y ~ 1 | x ~ z", "gmm", cluster="id").test.wild_bootstrap("x"), "anderson_rubin"),
        (lambda e: e.reg("y ~ x", weights=pl.col("g") == "a", vcov=pe.Cluster("g", kind="CR3")), "only one cluster"),
    ],
)
def test_refusals(panel, action, message):
    with pytest.raises(pe.EconError, match=message):
        action(panel.econ)
