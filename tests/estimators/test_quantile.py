import numpy as np
import polars as pl
import pytest
from scipy import optimize, stats
from support import close, collected, dataset, dummies, same_fit, values

import polars_econ as pe
from polars_econ.aggregate import quantiles
from polars_econ.engines.sources import open_source
from polars_econ.estimators.robust import quantile_solver
from polars_econ.expr.tree import as_float, col

TIES = "ignore:.*lie exactly on the fit"


def matrix(frame, *names):
    return frame.select(pl.lit(1.0), *names).to_numpy().astype(float)


def primal(x, y, q, w=None):
    """The textbook programme: y = Xβ + above − below."""
    from scipy import sparse

    (n, k), w = x.shape, np.ones(len(y)) if w is None else w
    equalities = sparse.hstack([x, sparse.eye(n), -sparse.eye(n)])
    costs, bounds = np.concatenate([np.zeros(k), q * w, (1 - q) * w]), [(None, None)] * k + [(0, None)] * (2 * n)
    found = optimize.linprog(costs, A_eq=equalities, b_eq=y, bounds=bounds)
    return found.x[:k], found.fun


def powell(x, y, coef, q):
    """The bread, the residuals and their density at zero."""
    e, z = y - x @ coef, stats.norm.ppf(q)
    b = (
        len(y) ** (-1 / 3)
        * stats.norm.ppf(0.975) ** (2 / 3)
        * (1.5 * stats.norm.pdf(z) ** 2 / (2 * z**2 + 1)) ** (1 / 3)
    )
    h = (stats.norm.ppf(q + b) - stats.norm.ppf(q - b)) * min(e.std(ddof=1), stats.iqr(e) / 1.34)
    f = stats.norm.pdf(e, scale=h)
    return np.linalg.inv((x.T * f) @ x), e, f.mean()


@pytest.mark.parametrize("name", ["polars", "duckdb"])
@pytest.mark.parametrize("near", [None, (-1.0, 1.0), (50.0, 60.0)])
def test_quantiles_are_exact(monkeypatch, name, near):
    monkeypatch.setattr(quantiles, "_LAST_ROWS", 5)
    monkeypatch.setattr(quantiles, "_BINS", 16)
    rng = np.random.default_rng(0)
    v = np.concatenate([rng.standard_cauchy(500), np.zeros(300), 1 + np.arange(50) * 2.0**-52, [-1e150, 1e150]])
    f, shares = rng.integers(1, 4, len(v)), [0, 0.01, 0.25, 0.5, 0.8, 0.999, 1]
    source = open_source(pl.DataFrame({"v": v, "f": f}), name)
    found = quantiles.quantiles(source, as_float(col("v")), shares, f.sum(), as_float(col("f")), near)
    close(found, np.quantile(np.repeat(v, f), shares), 1e-15)


def test_engel_matches_the_published_line(econ):
    fit = econ(dataset("quantreg", "engel")).quantile("foodexp ~ income")
    close(values(fit.coef), [81.48224742, 0.56018055], 1e-8)


@pytest.mark.parametrize("q", [0.5, 0.13])
def test_coefficients_and_every_covariance(econ, panel, q):
    x, y, n = matrix(panel, "x", "z"), panel["y"].to_numpy(), panel.height
    fit, (coef, loss) = econ(panel).quantile("y ~ x + z", q), primal(x, y, q)
    bread, e, density = powell(x, y, coef, q)
    close(values(fit.coef), coef)
    close(fit.stats["loss"], loss)
    close(fit.stats["pseudo_r2"], 1 - loss / primal(x[:, :1], y, q)[1])
    close(fit.vcov, q * (1 - q) * bread @ x.T @ x @ bread, 1e-7)
    close(fit.with_vcov("HC1").vcov, fit.vcov * n / (n - 3))
    close(fit.with_vcov("iid").vcov, q * (1 - q) / density**2 * np.linalg.inv(x.T @ x), 1e-7)
    slope, on_fit = q - (e < 0), np.abs(e) < 1e-9
    slope[on_fit] = -slope[~on_fit].sum() / 3
    close(collected(fit.scores()).sum().row(0), slope @ x, atol=1e-9)
    summed = dummies(panel, "id").T @ (x * slope[:, None])
    factor = len(summed) / (len(summed) - 1) * (n - 1) / (n - 3)
    close(econ(panel).quantile("y ~ x + z", q, cluster="id").vcov, factor * bread @ summed.T @ summed @ bread, 1e-7)
    close(fit.with_vcov(pe.HAC(0, time="t", group="id", adjust=False)).vcov, bread @ (x.T * slope**2) @ x @ bread, 1e-7)


def test_weights(econ, panel):
    repeated = panel.select(pl.all().repeat_by("f").explode())
    fit = econ(panel).quantile("y ~ x + g", 0.37, weights="f", weights_type="frequency")
    same_fit(fit, repeated.econ.quantile("y ~ x + g", 0.37))
    same_fit(fit.with_vcov(cluster="id"), repeated.econ.quantile("y ~ x + g", 0.37, cluster="id"))
    scaled, weighted = (
        panel.with_columns(pl.col("x", "y") * pl.col("w")),
        econ(panel).quantile("y ~ x", 0.3, weights="w"),
    )
    close(values(weighted.coef), values(scaled.econ.quantile("y ~ 0 + w + x", 0.3).coef))
    same_fit(panel.econ.quantile("y ~ x", 0.3, weights=pl.col("w") * 1e6), weighted)
    same_fit(panel.with_columns(w=0.3).econ.quantile("y ~ x", 0.3, weights="w"), panel.econ.quantile("y ~ x", 0.3))


def test_errors_under_very_unequal_weights():
    rng, n = np.random.default_rng(0), 8000
    x, w = rng.normal(size=n), np.where(rng.random(n) < 0.1, 50.0, 1.0)
    frame = pl.DataFrame({"x": x, "y": 2 * x + rng.normal(size=n), "w": w, "g": np.arange(n) // 4})
    design = matrix(frame, "x")
    bread = np.linalg.inv(stats.norm.pdf(0) * (design.T * w) @ design)
    asymptotic = np.sqrt(np.diag(0.25 * bread @ (design.T * w**2) @ design @ bread))
    fit = frame.econ.quantile("y ~ x", weights="w")
    for kind in ("HC0", "iid", pe.Cluster("g")):
        close(values(fit.with_vcov(kind).se), asymptotic, 0.15)


def test_units_order_and_missing_values(econ, panel):
    fit = panel.econ.quantile("y ~ x + z", 0.3)
    moved = panel.reverse().with_columns(y=pl.col("y") * 1e3 + 1e9, x=pl.col("x") * 1e-8, z=pl.col("z") + 1e6)
    moved = pl.concat([moved, moved.head(2).with_columns(x=pl.lit(None, pl.Float64))])
    with pytest.warns(pe.EconWarning, match="collinear"):
        other = econ(moved).quantile("y ~ x + z + I(2 * x)", 0.3)
    close(values(other.coef)[1:], values(fit.coef)[1:] * [1e11, 1e3], 1e-7)
    close(values(other.se)[1:], values(fit.se)[1:] * [1e11, 1e3], 1e-6)
    assert other.dropped == {"missing": 2}
    rows = collected(other.augment())
    assert rows["fitted"].null_count() == 2
    assert (rows["resid"].abs() < 1e-4).sum() == 3


def test_several_quantiles(econ, panel):
    fits = econ(panel).quantile("y ~ x", q=[0.75, 0.25])
    assert list(fits) == fits.glance()["q"].to_list() == [0.75, 0.25]
    assert fits.tidy().columns[:2] == ["q", "term"]
    same_fit(fits[0.25], panel.econ.quantile("y ~ x", 0.25))


def test_equal_minima_give_the_lowest_and_say_so(econ):
    fit = econ(pl.DataFrame({"y": [4.0, 1, 3, 2, 10, 30, 20, 40], "d": [0, 0, 0, 0, 1, 1, 1, 1]})).quantile("y ~ d")
    close(values(fit.coef), [2, 18])
    assert "same loss" in str(fit)


def outcomes(n=1500):
    rng = np.random.default_rng(3)
    x, e, d = rng.normal(size=n), rng.normal(size=n), rng.integers(0, 2, n)
    return pl.DataFrame(
        {
            "x": x * d,
            "z": x * (1 - d),
            "d": d,
            "rare": np.arange(n) < 5,
            "cauchy": x + rng.standard_cauchy(n),
            "count": rng.poisson(2, n),
            "censored": np.maximum(0.1 * x + e - 0.5, 0),
            "mixed": np.where(d, rng.poisson(1, n), x + e),
        }
    )


@pytest.mark.filterwarnings(TIES)
@pytest.mark.parametrize(
    ("outcome", "q"), [("cauchy", 0.5), ("cauchy", 0.01), ("count", 0.5), ("censored", 0.5), ("mixed", 0.55)]
)
def test_a_small_band_gives_the_exact_minimum(econ, engine, monkeypatch, outcome, q):
    if engine in ("spilling", "streamed") and outcome != "count":
        pytest.skip("one case covers these engines")
    monkeypatch.setattr(quantile_solver, "BAND_ROWS", 400)
    frame, terms = outcomes(), ["x", "z", "d", "rare"]
    fit = econ(frame).quantile(f"{outcome} ~ {' + '.join(terms)}", q)
    x, y = matrix(frame, *terms), frame[outcome].to_numpy()
    e = y - x @ values(fit.coef)
    close(e @ (q - (e < 0)), primal(x, y, q)[1], 1e-11)


def test_a_gross_outlier_changes_nothing(monkeypatch):
    mild, gross = (outcomes().with_columns(y=pl.col("cauchy") + size * (pl.row_index() == 9)) for size in (1e3, 1e13))
    expected = values(mild.econ.quantile("y ~ x + z").coef)
    close(values(gross.econ.quantile("y ~ x + z").coef), expected)
    monkeypatch.setattr(quantile_solver, "BAND_ROWS", 400)
    close(values(gross.econ.quantile("y ~ x + z").coef), expected)


def test_only_a_bounded_band_leaves_the_engine(monkeypatch):
    heights, original = [], pl.DataFrame.to_numpy
    monkeypatch.setattr(pl.DataFrame, "to_numpy", lambda self: heights.append(self.height) or original(self))
    fit = outcomes(150_000).econ.quantile("cauchy ~ x + z")
    assert 0 < max(heights) < quantile_solver.BAND_ROWS
    close(values(fit.coef), [0, 1, 1], atol=0.03)


def test_ties_warn_and_an_exact_fit_has_no_errors():
    with pytest.warns(pe.EconWarning, match="continuous outcome"):
        assert outcomes().econ.quantile("censored ~ x").coef == {"Intercept": 0, "x": 0}
    exact = outcomes().with_columns(y=2 * pl.col("x") + 1).econ.quantile("y ~ x")
    close(values(exact.coef), [1, 2])
    with pytest.raises(pe.EconError, match="exact"):
        _ = exact.se


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("y ~ x", {"q": 1}, "between 0 and 1"),
        ("y ~ x", {"q": "0.5"}, "between 0 and 1"),
        ("y ~ x", {"q": [0.5, 0.5]}, "different"),
        ("y ~ 1 | x ~ z", {}, "instruments"),
        ("y ~ x", {"vcov": "HC3"}, "leverage"),
        ("y ~ x", {"vcov": "opg"}, "likelihoods"),
    ],
)
def test_refusals(panel, formula, keywords, message):
    with pytest.raises(pe.EconError, match=message):
        panel.econ.quantile(formula, **keywords)
