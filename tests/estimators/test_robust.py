import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import optimize
from support import close, collected, dataset, dummies, make_panel, same_fit, values

import polars_econ as pe

NORMS = {"huber": sm.robust.norms.HuberT(), "biweight": sm.robust.norms.TukeyBiweight()}


@pytest.fixture(scope="module")
def rows():
    return make_panel(entities=12).with_columns(y=pl.col("y") + 25 * (pl.row_index() < 3))


def arrays(frame):
    return frame.select(pl.lit(1.0), "x", "z").to_numpy(), frame["y"].to_numpy()


def by_statsmodels(x, y, norm, start=None):
    def scale(model, residuals):
        return np.median(np.abs(residuals)) / 0.6745

    return sm.RLM(y, x, norm).fit(scale_est=scale, conv="coefs", tol=1e-13, maxiter=500, start_params=start)


def test_stack_loss_matches_the_published_fit():
    fit = dataset("datasets", "stackloss").econ.robust("stack.loss ~ Air.Flow + Water.Temp + Acid.Conc.")
    close(values(fit.coef), [-41.0265, 0.8294, 0.9261, -0.1278], atol=1e-4)


@pytest.mark.parametrize("loss", NORMS)
def test_estimates_weights_and_covariances(econ, rows, loss):
    (x, y), norm, n = arrays(rows), NORMS[loss], rows.height
    peer = by_statsmodels(x, y, norm, by_statsmodels(x, y, NORMS["huber"]).params)
    fit = econ(rows).robust("y ~ x + z", loss)
    close(values(fit.coef), peer.params, 1e-7)
    close(fit.stats["scale"], peer.scale, 1e-7)
    close(collected(fit.augment())["robust_weight"], peer.weights, 1e-6)
    psi, bend = norm.psi(peer.sresid) * peer.scale, norm.psi_deriv(peer.sresid)
    bread, scores = np.linalg.inv((x.T * bend) @ x), x * psi[:, None]
    close(fit.vcov, bread @ scores.T @ scores @ bread * n / (n - 3), 1e-6)
    close(fit.with_vcov("iid").vcov, psi @ psi / (n - 3) / bend.mean() ** 2 * np.linalg.inv(x.T @ x), 1e-6)
    summed = dummies(rows, "id").T @ scores
    close(fit.with_vcov(pe.Cluster("id", adjust="none")).vcov, bread @ summed.T @ summed @ bread, 1e-6)


def test_tune(rows):
    x, y = arrays(rows)
    start = by_statsmodels(x, y, NORMS["huber"]).params
    peer = by_statsmodels(x, y, sm.robust.norms.TukeyBiweight(4.685 * 5 / 7), start)
    close(values(rows.econ.robust("y ~ x + z", "biweight", tune=5).coef), peer.params, 1e-7)
    same_fit(rows.econ.robust("y ~ x + z", tune=1e6), rows.econ.reg("y ~ x + z", vcov="HC1"))


@pytest.mark.parametrize("p", [1.05, 1.5, 6])
def test_powers_minimise_their_loss(rows, p):
    (x, y), w = arrays(rows), rows["w"].to_numpy()
    coef = values(rows.econ.robust("y ~ x + z", "lp", p=p, weights="w").coef)
    options = {"xatol": 1e-10, "fatol": 1e-13, "maxiter": 5000}
    peer = optimize.minimize(
        lambda b: np.log(w @ np.abs(y - x @ b) ** p), coef + 0.1, method="Nelder-Mead", options=options
    )
    close(coef, peer.x, atol=1e-5)


def test_powers_one_and_two(econ, rows):
    same_fit(econ(rows).robust("y ~ x", "lp", p=2, weights="w"), rows.econ.reg("y ~ x", weights="w", vcov="HC1"))
    same_fit(econ(rows).robust("y ~ x", "lp", p=1), rows.econ.quantile("y ~ x"))


def test_errors_below_power_two_reach_their_limit():
    """For normal errors the variance is E|e|^(2p−2) / ((p − 1)·E|e|^(p−2))² / N."""
    from scipy.special import gamma

    def moment(power):
        return 2 ** (power / 2) * gamma((power + 1) / 2) / np.sqrt(np.pi)

    n, p = 20_000, 1.2
    fit = pl.DataFrame({"y": np.random.default_rng(0).normal(size=n)}).econ.robust("y ~ 1", "lp", p=p)
    close(fit.se["Intercept"], np.sqrt(moment(2 * p - 2) / n) / ((p - 1) * moment(p - 2)), 0.04)


@pytest.mark.parametrize("keywords", [{}, {"loss": "lp", "p": 1.5}], ids=str)
def test_frequency_weights_are_repeated_rows(econ, rows, keywords):
    fit = econ(rows).robust("y ~ x + g", weights="f", weights_type="frequency", cluster="id", **keywords)
    repeated = rows.select(pl.all().repeat_by("f").explode()).reverse()
    same_fit(fit, repeated.econ.robust("y ~ x + g", cluster="id", **keywords), 1e-6)


def test_analytic_weights_are_inverse_variances_and_units_do_not_matter(rows):
    fit = rows.econ.robust("y ~ x", "biweight", weights="w")
    scaled = rows.with_columns(root=pl.col("w").sqrt()).with_columns(pl.col("x", "y") * pl.col("root"))
    same_fit(fit, scaled.econ.robust("y ~ 0 + root + x", "biweight"), 1e-6)
    moved = rows.with_columns(y=pl.col("y") * 1e-9 + 1e-3, x=pl.col("x") + 1e5, w=pl.col("w") * 1e6)
    other = moved.econ.robust("y ~ x", "biweight", weights="w")
    close([other.coef["x"], other.se["x"]], [fit.coef["x"] * 1e-9, fit.se["x"] * 1e-9], 1e-6)


def test_missing_rows_and_new_data(econ, rows):
    fit = econ(rows.with_columns(y=pl.when(pl.row_index() > 0).then("y"))).robust("y ~ x", "biweight")
    assert fit.dropped == {"missing": 1}
    assert collected(fit.augment())["robust_weight"][:3].to_list() == [None, 0, 0]
    assert fit.augment(pl.DataFrame({"x": [1.0]})).collect().columns == ["x", "fitted"]


def test_a_term_that_rests_on_outliers_alone(rows):
    pair = rows.with_columns(d=pl.row_index() < 2, y=pl.col("y") - 50 * (pl.row_index() == 0))
    with pytest.warns(pe.EconWarning, match="not unique"):
        fit = pair.econ.robust("y ~ x + d")
    x, scale = pair.select(pl.lit(1.0), "x", pl.col("d").cast(float)).to_numpy(), fit.stats["scale"]
    error = pair["y"].to_numpy() - x @ values(fit.coef)
    inside, scores = np.abs(error) <= 1.345 * scale, x * np.clip(error, -1.345 * scale, 1.345 * scale)[:, None]
    bread = np.linalg.inv(x[inside].T @ x[inside] + 2 * inside.mean() * np.outer(x[:2].mean(0), x[:2].mean(0)))
    close(fit.vcov, bread @ scores.T @ scores @ bread * len(x) / (len(x) - 3), 1e-6)
    with pytest.raises(pe.EconError, match="outlying rows"):
        pair.econ.robust("y ~ x + d", "biweight")


@pytest.mark.parametrize("level", [0.0, 3.0])
def test_a_scale_of_zero_is_refused(rows, level):
    with pytest.raises(pe.EconError, match="Use quantile"):
        rows.with_columns(y=pl.when(pl.col("w") < 1.8).then(level).otherwise("y")).econ.robust("y ~ x")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"loss": "tukey"}, "biweight"),
        ({"loss": "lp"}, "needs a power"),
        ({"loss": "lp", "p": 0.5}, "from 1"),
        ({"p": 2}, "is the power"),
        ({"tune": 0}, "above 0"),
        ({"vcov": pe.Cluster("id", kind="CR2")}, "leverage"),
    ],
    ids=str,
)
def test_refusals(rows, keywords, message):
    with pytest.raises(pe.EconError, match=message):
        rows.econ.robust("y ~ x", **keywords)


@pytest.mark.parametrize("fill", [1e20, -9.97e36])
@pytest.mark.parametrize(
    ("method", "keywords"), [("robust", {}), ("robust", {"loss": "biweight"}), ("quantile", {})], ids=str
)
def test_how_far_out_a_fill_value_lies_cannot_matter(rows, method, keywords, fill):
    near, far = (
        getattr(rows.with_columns(rows["y"].clone().scatter(0, value)).econ, method)("y ~ x + z", **keywords)
        for value in (np.sign(fill) * 1e4, fill)
    )
    same_fit(far, near, 1e-6)
