import numpy as np
import polars as pl
import pytest
from dense_inference import expanded, hat, matrix, members, pinv, vector, with_instruments
from linearmodels.iv import IV2SLS, IVGMM, IVLIML
from scipy import linalg, stats
from support import close, collected, dataset, dummies, same_fit, values

import polars_econ as pe

Z = ["z1", "z2", "z3", "z4"]
TWO = "v ~ x | d1 + d2 ~ z1 + z2 + z3 + z4"
ABSORBED = "v ~ x | id + t | d1 + d2 ~ z1 + z2 + z3 + z4"


@pytest.fixture(scope="module")
def frame(panel):
    return with_instruments(panel)


def peer(estimator, frame, **keywords):
    data = frame.to_pandas().assign(one=1.0)
    return estimator(data["v"], data[["one", "x"]], data[["d1", "d2"]], data[Z], weights=data["w"], **keywords)


def test_stock_and_watsons_cigarette_demand(econ):
    # Stock and Watson (2007), equation 12.16.
    data = dataset("AER", "CigarettesSW").filter(year=1995)
    formula = "log(packs) ~ log(income/population/cpi) | log(price/cpi) ~ I((taxs - tax)/cpi) + I(tax/cpi)"
    fit = econ(data).iv(formula, vcov="HC1")
    close([values(fit.coef), values(fit.se)], [[9.89, 0.28, -1.28], [0.96, 0.25, 0.25]], 0, 0.005)


@pytest.mark.parametrize(("method", "estimator"), [("2sls", IV2SLS), ("liml", IVLIML)])
def test_k_class_matches_linearmodels(econ, frame, method, estimator):
    fit, model = econ(frame).iv(TWO, method, weights="w"), peer(estimator, frame)
    plain = model.fit(cov_type="unadjusted", debiased=True)
    close(values(fit.coef), plain.params)
    close(fit.vcov, plain.cov)
    close(fit.stats.get("kappa", 1), plain.kappa)
    clustered = model.fit(cov_type="clustered", clusters=frame["id"].to_numpy(), debiased=True)
    close(fit.with_vcov(cluster="id").vcov, clustered.cov)


@pytest.mark.parametrize(
    ("method", "steps", "kind"), [("iterated", 200, "robust"), ("gmm", 2, "clustered"), ("gmm", 2, "kernel")]
)
def test_gmm_matches_linearmodels(econ, frame, method, steps, kind):
    vcov, keywords = {
        "robust": ("HC0", {}),
        "clustered": (pe.Cluster("id", adjust="none"), {"clusters": frame["id"].to_numpy()}),
        "kernel": (pe.HAC(3, "time", adjust=False), {"bandwidth": 3}),
    }[kind]
    fit = econ(frame.with_row_index("time")).iv(TWO, method, weights="w", vcov=vcov)
    model = peer(IVGMM, frame, weight_type=kind, **keywords)
    expected = model.fit(iter_limit=steps, tol=1e-20, cov_type=kind, **keywords)
    close(values(fit.coef), expected.params, 1e-7)
    close(fit.vcov, expected.cov, 1e-6)
    close(fit.test.hansen_j().statistic, expected.j_stat.stat, 1e-6)
    assert fit.wald("d1", "d2").df == 2


def test_absorbed_effects_equal_dummies(frame):
    fit = frame.econ.iv(ABSORBED, "liml", weights="w", vcov="HC1")
    explicit = frame.econ.iv(ABSORBED.replace("| id + t", "+ C(id) + C(t)"), "liml", weights="w", vcov="HC1")
    close([values(fit.coef), values(fit.se)], [values(explicit.coef, fit.terms), values(explicit.se, fit.terms)])
    for name in ("kappa", "first_stage_f", "cragg_donald", "kleibergen_paap"):
        close(fit.stats[name], explicit.stats[name])
    close(fit.test.wu_hausman().statistic, explicit.test.wu_hausman().statistic)
    close(collected(fit.predict())["fitted"], collected(explicit.predict())["fitted"], atol=1e-9)


def test_gmm_with_effects_is_gmm_on_demeaned_columns(econ, frame):
    fit = econ(frame).iv(ABSORBED, "gmm", cluster="id")
    demeaned = frame.econ.demean(["v", "x", "d1", "d2", *Z], by=["id", "t"]).collect()
    expected = demeaned.econ.iv(TWO.replace("~ x", "~ 0 + x"), "gmm", cluster="id")
    close([values(fit.coef), values(fit.se)], [values(expected.coef), values(expected.se)])


@pytest.mark.parametrize("method", ["2sls", "liml", "gmm"])
def test_frequency_weights_equal_repeated_rows(frame, method):
    fit = frame.econ.iv(ABSORBED, method, weights="f", weights_type="frequency", vcov="HC1")
    long = expanded(frame).econ.iv(ABSORBED, method, vcov="HC1")
    same_fit(fit, long)
    close(values(fit.stats), values(long.stats), equal_nan=True)  # no likelihood with instruments
    close(fit.test.sargan().statistic, long.test.sargan().statistic)


@pytest.mark.parametrize("method", ["2sls", "liml", "gmm"])
def test_units_and_offsets_change_nothing(frame, method):
    moved = frame.with_columns(pl.col("d1") * 1e9, pl.col("z1") * 1e-9, pl.col("z2") + 1e6, pl.col("x") + 1e5)
    fit, expected = (data.econ.iv(TWO, method, cluster="id") for data in (moved, frame))
    close(np.array([values(fit.coef), values(fit.se)])[:, 1:] * [1, 1e9, 1],
          np.array([values(expected.coef), values(expected.se)])[:, 1:], 1e-7)  # fmt: skip
    close(values(fit.stats), values(expected.stats), 1e-7, equal_nan=True)


@pytest.mark.parametrize("vcov", ["iid", pe.Cluster("id"), pe.HAC(2, "t", "id"), "HC3"], ids=str)
def test_first_stages_are_the_regressions_on_the_instruments(frame, vcov):
    fit = frame.econ.iv(ABSORBED, vcov=vcov)
    expected = frame.econ.reg("d2 ~ x + z1 + z2 + z3 + z4 | id + t", vcov=vcov)
    same_fit(fit.first_stages()["d2"], expected)
    found, test = fit.test.weak_iv(), expected.wald(*Z)
    close([found["d2"].statistic, found["d2"].p_value, *found["d2"].df], [test.statistic, test.p_value, *test.df], 1e-7)
    close(fit.stats["first_stage_f"], min(test.statistic for test in found.values()))


def kleibergen_paap(d, z, clusters):
    """Kleibergen and Paap (2006), section 3, for rank m − 1."""
    (size, count), rank = (z.shape[1], d.shape[1]), d.shape[1] - 1
    pi = pinv(z) @ d
    left, right = linalg.sqrtm(z.T @ z), linalg.inv(linalg.sqrtm(d.T @ d))
    theta = left @ pi @ right
    scores = clusters @ np.einsum("ij,ik->ijk", d - z @ pi, z).reshape(len(z), -1)
    transform = np.kron(right, left @ linalg.inv(z.T @ z))
    u, _, vt = linalg.svd(theta)
    u22, v22 = u[rank:, rank:], vt.T[rank:, rank:]
    a = u[:, rank:] @ linalg.inv(u22) @ linalg.sqrtm(u22 @ u22.T)
    b = linalg.sqrtm(v22 @ v22.T) @ linalg.inv(v22.T) @ vt[rank:]
    pick = np.kron(b, a.T)
    distance, spread = pick @ theta.reshape(size * count, order="F"), scores @ (pick @ transform).T
    return distance @ linalg.solve(spread.T @ spread, distance)


def test_cragg_donald_and_kleibergen_paap(econ, frame):
    out = np.eye(frame.height) - hat(matrix(frame, ["x"], ["t"], "w"))
    d, z = (out @ matrix(frame, names, weights="w")[:, :-1] for names in (["d1", "d2"], Z))
    df, explained = frame.height - 13, d.T @ hat(z) @ d
    least = linalg.eigvalsh(explained, (d.T @ d - explained) / df)[0] / 4
    fit = econ(frame).iv(ABSORBED.replace("id + ", ""), weights="w")
    close([fit.stats["cragg_donald"], fit.stats["kleibergen_paap"]], least)
    robust = fit.with_vcov("HC1").stats
    close(robust["cragg_donald"], least)
    close(robust["kleibergen_paap"], kleibergen_paap(d, z, np.eye(len(z))) * df / len(z) / 4)
    clustered = fit.with_vcov(pe.Cluster("id", adjust="none")).stats
    close(clustered["kleibergen_paap"], kleibergen_paap(d, z, members(frame, "id")) / 4)


def test_wu_hausman_and_sargan(econ, frame):
    fit = econ(frame).iv(TWO, weights="w", cluster="id")
    z = matrix(frame, ["x", *Z], weights="w")
    controls = {f"r{j}": (np.eye(len(z)) - hat(z)) @ vector(frame, f"d{j}", "w") / z[:, -1] for j in (1, 2)}
    expected = frame.with_columns(**controls).econ.reg("v ~ x + d1 + d2 + r1 + r2", weights="w", cluster="id")
    close(fit.test.wu_hausman().p_value, expected.wald("r1", "r2").p_value)
    e = vector(frame, "v", "w") - matrix(frame, ["x", "d1", "d2"], weights="w") @ np.roll(values(fit.coef), -1)
    close(fit.test.sargan().p_value, stats.chi2.sf(len(e) * (e @ hat(z) @ e) / (e @ e), 2))
    close(fit.with_vcov("iid").test.hansen_j().statistic, fit.test.sargan().statistic)
    close(fit.test.hansen_j().statistic, frame.econ.iv(TWO, "gmm", weights="w", cluster="id").stats["hansen_j"])


def test_sargan_counts_absorbed_levels(frame):
    fit, d = frame.econ.iv(ABSORBED.replace(" + t", "")), dummies(frame, "id")
    e = collected(fit.augment())["resid"].to_numpy()
    share = e @ hat(matrix(frame, ["x", *Z], ["id"])) @ e / (e @ e)
    close(fit.test.sargan().statistic, (len(e) - d.shape[1]) * share)


def anderson_rubin_p(frame, value, clusters):
    z, y = matrix(frame, ["z1", "z2", "x"]), vector(frame, "v") - value * vector(frame, "d1")
    (n, k), coef, e = z.shape, pinv(z)[:2] @ y, y - z @ (pinv(z) @ y)
    if clusters is None:
        return stats.f.sf(coef @ linalg.solve(pinv(z)[:2] @ pinv(z)[:2].T * (e @ e) / (n - k), coef) / 2, 2, n - k)
    sums, g = clusters @ (pinv(z)[:2] * e).T, len(clusters)
    return stats.f.sf(coef @ linalg.solve(sums.T @ sums * g / (g - 1) * (n - 1) / (n - k), coef) / 2, 2, g - 1)


@pytest.mark.parametrize("cluster", [None, "id"])
def test_anderson_rubin_set_is_every_value_not_rejected(panel, cluster):
    shapes = set()
    for strength, seed in [(1, 1), *((0.1, seed) for seed in range(8))]:
        frame = with_instruments(panel, strength, seed).with_columns(v=pl.col("v") + pl.col("d2"))
        clusters = cluster and members(frame, cluster)
        test = frame.econ.iv("v ~ x | d1 ~ z1 + z2", cluster=cluster).test.anderson_rubin(0.7, level=0.9)
        close(test.p_value, anderson_rubin_p(frame, 0.7, clusters))
        ends = [end for interval in test.confidence_set for end in interval if np.isfinite(end)]
        close([anderson_rubin_p(frame, end, clusters) for end in ends], 0.1, 1e-7)
        for value in np.tan(np.linspace(-1.57, 1.57, 25)):
            inside = any(low <= value <= high for low, high in test.confidence_set)
            assert inside == (anderson_rubin_p(frame, value, clusters) > 0.1)
        shapes.add((len(test.confidence_set), len(ends)))
    assert {(1, 2), (2, 2), (1, 0)} <= shapes  # an interval, two rays, the whole line


@pytest.mark.parametrize("vcov", [pe.Cluster("id", kind="CR2"), pe.HAC(2, "t", "id")], ids=str)
def test_anderson_rubin_with_effects_and_weights(econ, frame, vcov):
    data = frame.with_columns(v=pl.col("v") + pl.col("d2"))
    low, high = (
        econ(data).iv("v ~ x | id | d1 ~ z1 + z2", weights="w", vcov=vcov).test.anderson_rubin().confidence_set[0]
    )
    for end in (low, high):
        close(
            data.econ.reg(f"I(v - {end} * d1) ~ x + z1 + z2 | id", weights="w", vcov=vcov).wald("z1", "z2").p_value,
            0.05,
        )


def test_anderson_rubin_with_several_terms_or_invalid_instruments(frame):
    fit = frame.econ.iv(TWO, vcov="HC1")
    expected = frame.econ.reg("I(v - d1 + d2) ~ x + z1 + z2 + z3 + z4", vcov="HC1").wald(*Z)
    close(fit.test.anderson_rubin({"d2": -1, "d1": 1}).p_value, expected.p_value)
    assert fit.test.anderson_rubin([1, -1]).confidence_set is None
    assert frame.econ.iv("v ~ x | d1 ~ z1 + z3").test.anderson_rubin().confidence_set == []
    for bad in ([1, 2, 3], {"d1": 1}, "one", np.nan):
        with pytest.raises(pe.EconError, match="finite value for each"):
            fit.test.anderson_rubin(bad)


def test_two_way_clustering_clips_only_what_is_tested(frame):
    vcov = pe.Cluster("id", "t", adjust="none")
    with pytest.warns(pe.EconWarning, match="negative eigenvalues"):
        frame.econ.reg("d1 ~ x + z + z1 + z2", vcov=vcov)
    z, d = matrix(frame, ["z1", "z2", "x", "z"]), vector(frame, "d1")
    scores, coef = pinv(z)[:2] * (d - hat(z) @ d), pinv(z)[:2] @ d
    related = np.maximum(*(dummies(frame, key) @ dummies(frame, key).T for key in ("id", "t")))
    fit = frame.econ.iv("v ~ x + z | d1 ~ z1 + z2", vcov=vcov)
    close(fit.stats["first_stage_f"], coef @ linalg.solve(scores @ related @ scores.T, coef) / 2)
    with pytest.warns(pe.EconWarning, match=r"negative eigenvalues|no Anderson–Rubin set"):
        assert frame.econ.iv("v ~ x | d1 ~ z1 + z2", vcov=vcov).test.anderson_rubin(1).confidence_set is None


def test_the_summary_shows_the_first_stage_and_warns_when_weak(panel, frame):
    strong = frame.econ.reg("v ~ x + [d1 ~ z1]")
    assert f"First-stage F: d1 {strong.stats['first_stage_f']:.5g}" in str(strong)
    assert "weak" not in str(strong)
    assert "Warning: weak instruments" in str(with_instruments(panel, 0.05).econ.reg("v ~ x + [d1 ~ z1]"))
    few = frame.econ.iv(TWO, cluster="g")
    assert np.isnan(few.stats["first_stage_f"])
    assert "cannot test 4 instruments" in str(few)


@pytest.mark.parametrize(
    ("formula", "vcov"),
    [
        ("v ~ x | d1 ~ z1", "HC1"),
        ("v ~ x | d1 ~ w", "iid"),
        ("v ~ 0 | d1 ~ z1 + z2", pe.HAC(1, time="t")),
        (TWO, pe.Cluster("g")),
        (ABSORBED, pe.Cluster("id")),
    ],
    ids=str,
)
def test_groups_report_their_first_stages(econ, frame, formula, vcov):
    for level, fit in econ(frame).reg(formula, by="h", vcov=vcov).items():
        alone = frame.filter(h=level).econ.reg(formula, vcov=vcov)
        assert list(fit.stats) == list(alone.stats)
        close(values(fit.stats), values(alone.stats), equal_nan=True)
        assert str(fit) == str(alone)
        assert ("weak instruments" in str(fit)) or not formula.endswith("~ w")


@pytest.mark.parametrize("vcov", ["iid", pe.Cluster("id"), "HC2"], ids=str)
def test_by_equals_fitting_each_group(econ, frame, vcov):
    formula = "v ~ x | t | d1 + d2 ~ z1 + z2 + z3"
    fits = econ(frame).reg(formula, by="h", weights="w", vcov=vcov)
    for level in "uv":
        alone = frame.filter(h=level).econ.reg(formula, weights="w", vcov=vcov)
        same_fit(fits[level], alone)
        close(values(fits[level].stats), values(alone.stats), equal_nan=True)
    close(fits["v"].test.weak_iv()["d1"].statistic, alone.test.weak_iv()["d1"].statistic)


def test_missing_instruments_scores_and_restrictions(econ, frame):
    holes = frame.with_columns(z4=pl.when(pl.col("w") > 0.7).then("z4"))
    fit, kept = econ(holes).iv(TWO, vcov="HC0"), holes.drop_nulls()
    same_fit(fit, kept.econ.iv(TWO, vcov="HC0"))
    assert collected(fit.augment())["resid"].null_count() == 0
    scores, x = collected(fit.scores()).to_numpy(), np.roll(matrix(kept, ["x", "d1", "d2"]), 1, axis=1)
    bread = linalg.inv(x.T @ hat(matrix(kept, ["x", *Z])) @ x)
    close(bread @ scores.T @ scores @ bread, fit.vcov)
    restricted, expected = fit.restrict("d1 + d2 = 0"), kept.econ.iv(TWO.replace("d1 + d2", "I(d1 - d2)"), vcov="HC0")
    close(values(restricted.se)[:3], values(expected.se))
    close(restricted.test.sargan().p_value, expected.test.sargan().p_value)


def test_degenerate_first_stages(frame):
    exact = frame.with_columns(copy=2 * pl.col("z1")).econ.iv("v ~ x | copy ~ z1", vcov="HC1")
    same_fit(exact, frame.econ.reg("v ~ x + I(2 * z1)", vcov="HC1"))
    assert exact.test.weak_iv()["copy"].statistic == exact.stats["kleibergen_paap"] == np.inf
    with pytest.warns(pe.EconWarning, match=r"Instruments dropped.*I\(z1 \+ x\)"):
        same_fit(frame.econ.iv("v ~ x | d1 ~ z1 + I(z1 + x)"), frame.econ.iv("v ~ x | d1 ~ z1", "liml"))
    with pytest.warns(pe.EconWarning, match="collinear"):
        assert frame.econ.iv("v ~ x | d1 + I(d1 - x) ~ z1 + z2").collinear == ["I(d1 - x)"]


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda e: e.iv("v ~ x | d1 + d2 ~ z1"), "1 excluded instrument for 2 endogenous terms"),
        (lambda e: e.iv("v ~ x | d1 ~ x"), "0 excluded instruments for 1"),
        (lambda e: e.iv("v ~ x | id | d1 ~ state"), "do not count: 'state'"),
        (lambda e: e.iv("v ~ x | id | state ~ z1"), "No endogenous term is left"),
        (lambda e: e.iv("v ~ 1 | d1 ~ orthogonal"), "not identified"),
        (lambda e: e.iv("v ~ x"), "no instruments"),
        (lambda e: e.iv(TWO, "3sls"), "method='3sls'"),
        (lambda e: e.iv(TWO, "gmm", cluster="g"), "6 moments has rank 3"),
        (lambda e: e.iv(TWO, "liml", vcov="HC3"), "least squares and 2SLS"),
        (lambda e: e.iv(TWO, "gmm").with_vcov("HC2"), "least squares and 2SLS"),
        (lambda e: e.iv(TWO, "liml").restrict("x = 1"), "LIML"),
        (lambda e: e.iv(TWO).restrict("x = 1").test.anderson_rubin(), "unrestricted"),
        (lambda e: e.iv("v ~ x | d1 ~ z1").test.sargan(), "exactly identified"),
        (lambda e: e.iv("v ~ x | d1 ~ z1", "gmm").test.hansen_j(), "exactly identified"),
        (lambda e: e.reg("v ~ x").test.weak_iv(), "instrumental variables"),
    ],
)
def test_refusals(frame, action, message):
    d = matrix(frame, ["d1"])
    with pytest.raises(pe.EconError, match=message):
        action(frame.with_columns(orthogonal=vector(frame, "z1") - hat(d) @ vector(frame, "z1")).econ)
