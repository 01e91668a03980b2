import numpy as np
import polars as pl
import pytest
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess
from support import close, collected, dummies, same_fit, values

import polars_econ as pe


def generalised_t(u, df, power):
    """|u|^power / df has the beta prime distribution."""
    size = np.abs(u) ** power / df
    return stats.betaprime.logpdf(size, 1 / power, df / power) + np.log(power * size / np.abs(u) / 2)


DENSITIES = {
    "t": (["df"], stats.t.logpdf),
    "ged": (["power"], lambda u, power: stats.gennorm.logpdf(u, power, scale=power ** (1 / power))),
    "gt": (["df", "power"], generalised_t),
    "skew-t": (["df", "skew"], lambda u, df, skew: stats.t.logpdf(u / (1 + skew * np.sign(u)), df)),
}


def simulated(errors, n=150, seed=1):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    columns = {"x": x, "y": 1 + 2 * x + errors(rng, n), "w": rng.uniform(0.5, 2, n), "f": rng.integers(1, 4, n)}
    return pl.DataFrame(columns).with_columns(id=pl.row_index() % 15)


@pytest.fixture(scope="module")
def rows():
    return simulated(lambda rng, n: rng.standard_t(5, n))


def by_scipy(frame, fit, density, weights=1.0):
    """The fit's parameters, and each row's log density as a function of them."""
    (shapes, logpdf), x, y, root = DENSITIES[density], frame["x"].to_numpy(), frame["y"].to_numpy(), np.sqrt(weights)
    at = np.array([*values(fit.coef), *values(fit.stats, ["scale", *shapes])])
    return at, lambda b: logpdf(root * (y - b[0] - b[1] * x) / b[2], *b[3:]) + np.log(root / b[2])


@pytest.mark.parametrize("density", DENSITIES)
def test_the_scipy_likelihood_is_at_its_maximum(econ, engine, rows, density):
    if engine in ("spilling", "streamed") and density != "t":
        pytest.skip("one density covers these engines")
    fit = econ(rows).adaptive("y ~ x", density, weights="w")
    at, loglik = by_scipy(rows, fit, density, rows["w"].to_numpy())
    close(fit.stats["loglik"], loglik(at).sum(), 1e-10)
    close(fit.stats["aic"], 2 * len(at) - 2 * loglik(at).sum())
    options = {"xatol": 1e-7, "fatol": 1e-10, "maxiter": 5000}
    peer = optimize.minimize(lambda b: -loglik(b).sum(), at * 1.05, method="Nelder-Mead", options=options)
    close(at, peer.x, 1e-4)


@pytest.mark.parametrize("density", ["t", "skew-t", "ged"])
def test_covariances_include_the_shape(rows, density):
    if density == "ged":
        rows = simulated(lambda rng, n: stats.gennorm.rvs(3, size=n, random_state=rng))
    fit = rows.econ.adaptive("y ~ x", density)
    at, loglik = by_scipy(rows, fit, density)
    bread, scores = np.linalg.inv(-approx_hess(at, lambda b: loglik(b).sum())), approx_fprime(at, loglik, centered=True)
    summed = dummies(rows, "id").T @ scores
    expected = {
        "iid": bread,
        "opg": np.linalg.inv(scores.T @ scores),
        "HC0": bread @ scores.T @ scores @ bread,
        pe.Cluster("id"): bread @ summed.T @ summed @ bread * 15 / 14,
    }
    for kind, matrix in expected.items():
        other = fit.with_vcov(kind)
        errors = values(other.stats, [f"{name}_se" for name in ("scale", *DENSITIES[density][0])])
        close([*values(other.se), *errors], np.sqrt(np.diag(matrix)), 1e-3)
    close(collected(fit.scores()).to_numpy(), scores[:, :2], atol=1e-5)


def test_errors_below_power_two_reach_their_limit():
    """The information in a location is power² · Γ(2 − 1/power) / Γ(1/power), in SciPy's units."""
    from scipy.special import gamma

    n, power = 10_000, 1.3
    fit = simulated(lambda rng, n: stats.gennorm.rvs(power, size=n, random_state=rng), n).econ.adaptive("y ~ x", "ged")
    close(values(fit.se), (n * power**2 * gamma(2 - 1 / power) / gamma(1 / power)) ** -0.5, 0.06)
    assert abs(fit.stats["power"] - power) < 3 * fit.stats["power_se"]


def test_thin_tails_end_on_the_bound_near_least_squares(econ):
    frame = simulated(lambda rng, n: rng.uniform(size=n) + rng.uniform(size=n))
    with pytest.warns(pe.EconWarning, match="'df' is held at its bound, 1000"):
        fit = econ(frame).adaptive("y ~ x")
    ols = frame.econ.reg("y ~ x")
    close(values(fit.coef), values(ols.coef), 1e-4)
    close(values(fit.se), values(ols.se), 0.01)
    assert np.isnan(fit.stats["df_se"])
    assert "remain valid" in " ".join(str(fit).split())


def test_the_laplace_bound_is_median_regression():
    frame = simulated(lambda rng, n: rng.standard_t(1.5, n))
    with pytest.warns(pe.EconWarning, match="Laplace"):
        fit = frame.econ.adaptive("y ~ x", "ged")
    close(values(fit.coef), values(frame.econ.quantile("y ~ x").coef), 1e-4)


@pytest.mark.parametrize("density", ["skew-t", "kernel"])
def test_frequencies_order_and_units(econ, rows, density):
    fit = econ(rows).adaptive("y ~ x", density, weights="f", weights_type="frequency", cluster="id")
    repeated = rows.select(pl.all().repeat_by("f").explode()).reverse()
    same_fit(fit, repeated.econ.adaptive("y ~ x", density, cluster="id"), 1e-6)
    other = repeated.with_columns(y=pl.col("y") * 1e8, x=pl.col("x") + 1e5).econ.adaptive(
        "y ~ x", density, cluster="id"
    )
    close([other.coef["x"], other.se["x"]], [fit.coef["x"] * 1e8, fit.se["x"] * 1e8], 1e-5)
    close(collected(fit.predict())["fitted"], fit.coef["Intercept"] + fit.coef["x"] * rows["x"].to_numpy())
    assert collected(fit.scores()).columns == fit.terms


def test_the_kernel_estimate_and_its_sandwich_match_a_dense_solution(econ):
    frame = simulated(lambda rng, n: rng.lognormal(size=n), 80)
    fit = econ(frame).adaptive("y ~ x", "kernel", bandwidth=0.6, vcov="HC0")
    x, y = frame["x"].to_numpy(), frame["y"].to_numpy()

    def equation(slope, w):
        u = np.subtract.outer(y - slope * x, y - slope * x) / 0.6
        kernel = stats.norm.pdf(u) * w
        return (w * (x - np.average(x, weights=w))) @ ((kernel * u).sum(axis=1) / kernel.sum(axis=1))

    def solve(w):
        slope = optimize.brentq(equation, 1.5, 2.5, (w,), xtol=1e-14)
        return np.array([np.average(y - slope * x, weights=w), slope])

    close(values(fit.coef), solve(np.ones(80)), 1e-4)
    # The sandwich is the sum of each observation's squared influence, found here by nudging its weight.
    influence = approx_fprime(np.ones(80), solve, 1e-6)
    # The slope's part of it is then widened, from the tangent of the equation to its flatter chord.
    slope, reach = fit.coef["x"], 2 * max(np.linalg.norm(influence[1]), fit.with_vcov("iid").se["x"])
    tangent = (equation(slope - 1e-5, np.ones(80)) - equation(slope + 1e-5, np.ones(80))) / 2e-5
    chord = min(-equation(slope + step, np.ones(80)) / step for step in (reach, -reach))
    influence += (tangent / chord - 1) * np.outer([-x.mean(), 1], influence[1])
    close(values(fit.se), np.linalg.norm(influence, axis=1), 5e-3)


def test_the_kernel_estimate_gains_on_skewed_errors_and_not_on_normal_ones():
    skewed, normal = (simulated(law, 4000) for law in (lambda r, n: r.lognormal(size=n), lambda r, n: r.normal(size=n)))
    fit = skewed.econ.adaptive("y ~ x", "kernel")
    assert abs(fit.coef["x"] - 2) < 3 * fit.se["x"] < skewed.econ.reg("y ~ x").se["x"]
    close(values(normal.econ.adaptive("y ~ x", "kernel").se), values(normal.econ.reg("y ~ x").se), 0.03)


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("y ~ x", {"density": "cauchy"}, "skew-t"),
        ("y ~ x", {"bandwidth": 1}, "is for density='kernel'"),
        ("y ~ x | id", {}, "cannot absorb"),
        ("y ~ 0 + x", {"density": "kernel"}, "needs the intercept"),
        ("y ~ 1", {"density": "kernel"}, "has none"),
        ("y ~ x", {"density": "kernel", "weights": "w"}, "frequency weights only"),
        ("I(2 * x) ~ x", {}, "residuals are zero"),
    ],
    ids=str,
)
def test_refusals(rows, formula, keywords, message):
    with pytest.raises(pe.EconError, match=message):
        rows.econ.adaptive(formula, **keywords)


def test_too_few_rows_for_the_shapes(rows):
    with pytest.raises(pe.EconError, match="Too few rows"):
        rows.head(4).econ.adaptive("y ~ x")


def test_the_kernel_estimates_default_errors_allow_for_unequal_spread():
    x, z, e = np.random.default_rng(0).normal(size=(3, 400))
    frame = pl.DataFrame({"x": x, "z": z + x, "y": x + e * np.exp(x)})
    fit = frame.econ.adaptive("y ~ x + z", "kernel")
    same_fit(fit, fit.with_vcov("HC1"))
    assert fit.se["x"] > 1.2 * fit.with_vcov("iid").se["x"]
    moved = frame.with_columns(pl.col("z") * 1e6).econ.adaptive("y ~ z + x", "kernel")
    close([moved.se["x"], moved.se["z"] * 1e6], [fit.se["x"], fit.se["z"]], 1e-5)
