import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import stats
from support import close, collected, same_fit, values

import polars_econ as pe
from polars_econ.estimators.smoothing import cells

POINTS = [0.3, -1.1, 1.4]
SHAPES = {
    "gaussian": stats.norm.pdf,
    "uniform": stats.uniform(-1, 2).pdf,
    "triangle": stats.triang(0.5, -1, 2).pdf,
    "epanechnikov": stats.beta(2, 2, -1, 2).pdf,
    "quartic": stats.beta(3, 3, -1, 2).pdf,
    "triweight": stats.beta(4, 4, -1, 2).pdf,
    "cosine": stats.anglit(scale=4 / np.pi).pdf,
}


def simulated(n):
    rng = np.random.default_rng(n)
    z = rng.normal(size=n)
    x = z**2 + rng.normal(size=n)
    columns = {"z": z, "x": x, "v": np.sin(2 * z) + 0.5 * rng.normal(size=n), "w": rng.uniform(0.5, 2, n)}
    columns |= {"f": rng.integers(1, 4, n), "g": rng.choice(["a", "b"], n), "id": rng.integers(0, 20, n)}
    return pl.DataFrame(columns).with_columns(y=2 * pl.col("x") + pl.col("v"))


@pytest.fixture(scope="module")
def rows():
    return simulated(200)


def local_fit(z, y, point, weights, degree):
    near = weights > 0
    return sm.WLS(y[near], np.vander(z[near] - point, degree + 1, increasing=True), weights[near]).fit(cov_type="HC0")


def smoother(z, h, w):
    weights = stats.norm.pdf(np.subtract.outer(z, z) / h) * w
    return weights / weights.sum(axis=1, keepdims=True)


def test_the_default_density_matches_scipy(econ, rows):
    frame = econ(rows).kde("z", points=50)
    assert frame.columns == ["z", "density", "std_error", "conf_low", "conf_high", "bandwidth", "bin_width"]
    close(frame["density"], stats.gaussian_kde(rows["z"], 1.06 * 200**-0.2)(frame["z"].to_numpy()))
    close(np.trapezoid(frame["density"], frame["z"]), 1, 1e-3)


@pytest.mark.parametrize("kernel", SHAPES)
def test_each_kernel(rows, kernel):
    z, v, w = rows.select("z", "v", "w").to_numpy().T
    heights = SHAPES[kernel](np.subtract.outer(POINTS, z) / 0.6)
    density = rows.econ.kde("z", points=POINTS, bandwidth=0.6, kernel=kernel, level=0.9)
    close(density["density"], heights.mean(axis=1) / 0.6)
    close(density["conf_high"] - density["density"], stats.norm.ppf(0.95) * heights.std(axis=1) / 0.6 / 200**0.5)
    for degree in (0, 1):
        frame = rows.econ.kernreg("v ~ z", points=POINTS, bandwidth=0.6, kernel=kernel, degree=degree, weights="w")
        peers = [local_fit(z, v, point, height * w, degree) for point, height in zip(POINTS, heights, strict=True)]
        size = (heights @ w) ** 2 / (heights**2 @ w**2)
        close(frame["fit"], [peer.params[0] for peer in peers])
        close(frame["std_error"], [peer.bse[0] for peer in peers] * np.sqrt(size / (size - degree - 1)))


@pytest.mark.parametrize("kernel", SHAPES)
def test_binning_stays_within_its_stated_error(monkeypatch, kernel):
    frame = simulated(20_000)

    def fits():
        keywords = {"points": np.linspace(-2, 2, 21), "kernel": kernel}
        return [frame.econ.kde("z", **keywords), *(frame.econ.kernreg("v ~ z", degree=d, **keywords) for d in (0, 1))]

    binned = fits()
    monkeypatch.setattr(cells, "EXACT_ROWS", 10**6)
    for rough, exact in zip(binned, fits(), strict=True):
        assert exact["bin_width"][0] == 0 < rough["bin_width"][0] <= rough["bandwidth"][0] / 16
        moved = (rough[:, 1] - exact[:, 1]).abs() / exact["std_error"]
        # Binning moves each row by about width/√12, which in standard errors is that times √(∫K′² / ∫K²)/bandwidth:
        # from 0.013 to 0.018 for these kernels. The uniform one misplaces a quarter of a bin at each edge, 0.044.
        assert (moved**2).mean() ** 0.5 < (0.09 if kernel == "uniform" else 0.025)
        close(rough["std_error"], exact["std_error"], 0.02)


@pytest.mark.parametrize("exact_rows", [5000, 0])
def test_frequencies_order_and_missing_values(econ, rows, monkeypatch, exact_rows):
    monkeypatch.setattr(cells, "EXACT_ROWS", exact_rows)
    repeated, weights = rows.select(pl.all().repeat_by("f").explode()), {"weights": "f", "weights_type": "frequency"}
    given = econ(pl.concat([rows.reverse(), rows.head(1).with_columns(z=float("inf"))]))
    close(given.kde("z", points=9, **weights).to_numpy(), repeated.econ.kde("z", points=9).to_numpy(), 1e-7)
    keywords = {"points": POINTS, "degree": 1}
    close(
        given.kernreg("v ~ z", **keywords, **weights).to_numpy(),
        repeated.econ.kernreg("v ~ z", **keywords).to_numpy(),
        1e-6,
    )
    fit = given.partial_linear("y ~ x + g", "z", cluster="id", **weights)
    same_fit(fit, repeated.econ.partial_linear("y ~ x + g", "z", cluster="id"), 1e-7)
    assert fit.dropped == {"infinite": 1}


def test_units_do_not_matter(rows):
    moved = rows.with_columns(z=pl.col("z") * 10 + 1e8, v=pl.col("v") + 1e7)
    frame, other = (data.econ.kernreg("v ~ z", points=7, degree=1) for data in (rows, moved))
    close(other["fit"] - 1e7, frame["fit"], atol=1e-6)
    close(other["std_error"], frame["std_error"], 1e-5)


def test_an_empty_window_gives_null(econ):
    data = econ(pl.DataFrame({"z": [0.0, 0.1, 0.2, 5.0], "y": [1.0, 3, 2, 7]}))
    keywords = {"points": [0.1, 2.5, 5.2], "bandwidth": 1, "kernel": "uniform"}
    assert data.kernreg("y ~ z", **keywords)["fit"].to_list() == pytest.approx([2, None, 7])
    assert data.kernreg("y ~ z", **keywords)["conf_low"].is_null().to_list() == [False, True, True]
    assert data.kernreg("y ~ z", degree=1, **keywords)["fit"].to_list() == pytest.approx([2, None, None])
    assert data.kernreg("y ~ z", points=[1e3], bandwidth=1)["fit"].to_list() == [None]
    assert data.kde("z", **keywords).select("density", "conf_low").row(1) == (0, None)


@pytest.mark.parametrize(("degree", "kind"), [(0, "lc"), (1, "ll")])
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_cross_validation_matches_statsmodels(degree, kind):
    frame = simulated(60).with_columns(z=pl.col("z").tanh())
    peer = sm.nonparametric.KernelReg(frame["v"].to_numpy(), frame["z"].to_numpy(), "c", kind, "cv_ls")
    close(frame.econ.kernreg("v ~ z", bandwidth="cv", degree=degree)["bandwidth"][0], abs(peer.bw[0]), 5e-3)


def test_cross_validation_on_bins_is_near_the_exact_choice(monkeypatch):
    from polars_econ.estimators.smoothing import kernels

    frame = simulated(900)
    exact = frame.econ.kernreg("v ~ z", bandwidth="cv")["bandwidth"][0]
    monkeypatch.setattr(cells, "EXACT_ROWS", 0)
    monkeypatch.setattr(kernels, "_CV_EXACT_CELLS", 0)
    close(frame.econ.kernreg("v ~ z", bandwidth="cv")["bandwidth"][0], exact, 0.03)


def test_cross_validation_warns_at_the_end_of_its_range(rows):
    with pytest.warns(pe.EconWarning, match="widest"):
        pl.DataFrame({"z": np.arange(40), "y": np.arange(40) % 2}).econ.kernreg("y ~ z", bandwidth="cv")
    with pytest.warns(pe.EconWarning, match="narrowest"):
        pl.concat([rows] * 3).econ.kernreg("v ~ z", bandwidth="cv")


def test_robinson_by_the_book(econ, rows):
    z, x, y, w = rows.select("z", "x", "y", "w").to_numpy().T
    smooth, fit = smoother(z, 0.3, w), econ(rows).partial_linear("y ~ x", "z", 0.3, weights="w")
    peer = sm.WLS(y - smooth @ y, x - smooth @ x, w)
    close([fit.coef["x"], fit.se["x"]], [peer.fit().params[0], peer.fit().bse[0]])
    close(fit.with_vcov("HC1").se["x"], peer.fit(cov_type="HC1").bse[0])
    rest = y - fit.coef["x"] * x
    close(fit.curve(z[:5])["fit"], (smooth @ rest)[:5])
    close(collected(fit.augment())["resid"], rest - smooth @ rest, atol=1e-9)
    new = fit.predict(pl.DataFrame({"x": [1.0, 1.0], "z": [0.123, 50.0]})).collect()["fitted"]
    close(new[0], fit.coef["x"] + fit.curve([0.123])["fit"][0], 1e-3)
    assert new[1] is None
    assert "Smooth in z" in str(fit)


@pytest.mark.parametrize("keywords", [{}, {"kernel": "epanechnikov", "degree": 1}], ids=str)
def test_robinson_on_bins(monkeypatch, keywords):
    frame = simulated(2000)
    exact = frame.econ.partial_linear("y ~ x + g", "z", 0.3, **keywords)
    monkeypatch.setattr(cells, "EXACT_ROWS", 0)
    binned = frame.econ.partial_linear("y ~ x + g", "z", 0.3, **keywords)
    assert np.abs((values(binned.coef) - values(exact.coef)) / values(exact.se)).max() < 0.01
    close(values(binned.se), values(exact.se), 1e-3)
    assert (binned.predict().collect() - exact.predict().collect())["fitted"].abs().quantile(0.99) < 2e-3


def test_robinson_chooses_a_bandwidth_and_drops_collinear_terms(rows):
    with pytest.warns(pe.EconWarning, match="collinear"):
        fit = rows.with_columns(c=3).econ.partial_linear("y ~ x + c", "z", "cv")
    assert fit.collinear == ["c"]
    close(fit.stats["bandwidth"], rows.econ.kernreg("v ~ z", bandwidth="cv")["bandwidth"][0], 0.1)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda econ: econ.kde("g"), "is text"),
        (lambda econ: econ.kde("z", bandwidth=0), "above 0"),
        (lambda econ: econ.kde("z", points=[]), "finite numbers"),
        (lambda econ: econ.kde("z", points=0.5), "finite numbers"),
        (lambda econ: econ.kde("z", kernel="box"), "epanechnikov"),
        (lambda econ: econ.kde("z - z"), "constant"),
        (lambda econ: econ.kernreg("y ~ z + x + w + f"), "one to 3 numeric"),
        (lambda econ: econ.kernreg("y ~ z | id"), "no effects"),
        (lambda econ: econ.kernreg("y ~ z", degree=2), "local lines"),
        (lambda econ: econ.kernreg("y ~ z", cluster="id"), "independent observations"),
        (lambda econ: econ.partial_linear("y ~ 1", "z"), "use kernreg"),
        (lambda econ: econ.partial_linear("y ~ x + I(z**2)", "z"), "function of 'z'"),
        (lambda econ: econ.partial_linear("y ~ x", "z", 1e-9), "Nothing is left of 'x'"),
        (lambda econ: econ.partial_linear("y ~ x | id", "z"), "cannot absorb"),
    ],
)
def test_refusals(rows, ask, message):
    with pytest.raises(pe.EconError, match=message):
        ask(rows.econ)


@pytest.mark.parametrize("degree", [0, 1])
def test_bins_on_a_skewed_regressor(econ, degree):
    """A third of the rows share the first bin, and the outcome climbs steeply within it."""
    rng = np.random.default_rng(0)
    x = rng.lognormal(0, 2, 20000)
    y = np.log(x) + rng.normal(size=len(x))
    row = econ(pl.DataFrame({"x": x, "y": y})).kernreg("y ~ x", degree=degree, points=[0.1]).row(0, named=True)
    weights = stats.norm.pdf((x - 0.1) / row["bandwidth"])
    exact = sm.WLS(y, np.vander(x - 0.1, degree + 1, increasing=True), weights).fit(cov_type="HC0")
    close(row["fit"], exact.params[0], atol=0.025 * row["std_error"])
    close(row["std_error"], exact.bse[0], 0.01)


@pytest.mark.parametrize("rows", [500, 6000])
def test_one_wild_value_must_not_set_the_bandwidth_in_silence(rows):
    x, z, e = np.random.default_rng(0).normal(size=(3, rows))
    frame = pl.DataFrame({"x": np.append(1e6, x[1:]), "z": z, "y": x + z + e}).econ
    for call in (lambda: frame.kde("x"), lambda: frame.kernreg("y ~ x"), lambda: frame.partial_linear("y ~ z", "x")):
        with pytest.warns(pe.EconWarning, match="extreme values of 'x'"):
            call()
    frame.kernreg("y ~ x", bandwidth=0.3)
