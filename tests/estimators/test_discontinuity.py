"""`rd` against values from rdrobust, and against local regressions by the book."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from support import close, same_fit, values

import polars_econ as pe

N = 1200


def make_rows():
    rng = np.random.default_rng(6)
    x = rng.uniform(-1, 1.5, N)
    z, noise = rng.normal(size=(2, N))
    d = (rng.random(N) < 0.15 + 0.7 * (x >= 0)) * 1.0
    columns = {"x": x + 2, "z": z, "d": d, "y": np.sin(2 * x) + d + z / 2 + noise / 2, "w": rng.uniform(0.5, 2, N)}
    return pl.DataFrame(columns).with_columns(
        coarse=pl.col("x").round(1),
        offered=pl.col("d") * (pl.col("x") >= 2),
        town=pl.Series([f"t{i}" for i in rng.integers(0, 50, N)]),
        f=pl.Series(rng.integers(1, 4, N)),
    )


@pytest.fixture(scope="module")
def rows():
    return make_rows()


#: The conventional and robust estimates, their errors, h and b. "repeats" has h and b from rdrobust 2.1.1, since the
#: Rust port chooses others for it; the rest are from rdrobust-rust 0.1.1.
RDROBUST = {
    "sharp": ("x", {}, [0.581208, 0.5407593, 0.1668602, 0.1989989, 0.3946285, 0.6419482]),
    "fuzzy, clustered": (
        "x",
        {"fuzzy": "d", "covariates": "z", "cluster": "town", "weights": "w"},
        [1.015764, 1.020788, 0.1630758, 0.1930245, 0.2947782, 0.5018788],
    ),
    "repeats": (
        "coarse",
        {"kernel": "uniform", "vcov": "HC0"},
        [-0.1019462, -0.1799997, 0.2384027, 0.2756256, 0.2527783, 0.5367135],
    ),
    "one-sided": (
        "x",
        {"fuzzy": "offered", "degree": 2, "kernel": "epanechnikov"},
        [0.5615821, 0.5357858, 0.2455855, 0.2833353, 0.4407997, 0.5979243],
    ),
}


def reported(fit):
    return [*values(fit.coef), *values(fit.se), fit.stats["bandwidth"], fit.stats["bias_bandwidth"]]


@pytest.mark.parametrize("name", RDROBUST)
def test_against_rdrobust(econ, rows, name):
    running, keywords, expected = RDROBUST[name]
    close(reported(econ(rows).rd(f"y ~ {running}", 2, **keywords)), expected, 2e-5)


@pytest.mark.parametrize("degree", [0, 1, 2])
def test_at_equal_bandwidths_the_robust_estimate_is_the_fit_of_one_more_degree(rows, degree):
    fit = rows.econ.rd("y ~ x", 2, degree=degree, bandwidth=0.6, weights="w")
    for term, order in {"conventional": degree, "robust": degree + 1}.items():
        sides = []
        for side in (pl.col("x").is_between(1.4, 2, "none"), pl.col("x").is_between(2, 2.6, "left")):
            y, x, w = rows.filter(side).select("y", pl.col("x") - 2, "w").to_numpy().T
            sides.append(sm.WLS(y, np.vander(x, order + 1), w * (0.6 - abs(x))).fit(cov_type="HC1"))
        left, right = sides
        close(fit.coef[term], right.params[-1] - left.params[-1])
        close(fit.se[term], np.hypot(left.bse[-1], right.bse[-1]))
        assert (fit.stats["n_left"], fit.stats["n_right"], fit.nobs) == (left.nobs, right.nobs, N)


def test_the_first_stage_is_the_treatments_own_discontinuity(rows):
    fit = rows.econ.rd("y ~ x", 2, fuzzy="d", bandwidth=0.6, cluster="town")
    first = rows.econ.rd("d ~ x", 2, bandwidth=0.6, cluster="town")
    close(fit.stats["first_stage"], first.coef["conventional"])
    close(fit.stats["first_stage_se"], first.se["conventional"])


def test_frequencies_are_repeated_rows(rows):
    repeated = rows[np.repeat(np.arange(N), rows["f"])]
    weighted = rows.econ.rd("y ~ x", 2, weights="f", weights_type="frequency")
    close(reported(weighted), reported(repeated.econ.rd("y ~ x", 2)))


def test_it_is_an_ordinary_fit(rows, tmp_path):
    keywords = {"cutoff": 2, "bandwidth": 0.5, "bias_bandwidth": 0.8}
    fit = rows.econ.rd("y ~ x", **keywords)
    same_fit(fit.with_vcov(cluster="town"), rows.econ.rd("y ~ x", **keywords, cluster="town"))
    same_fit(rows.econ.rd("y ~ x", 2, by="f")[2], rows.filter(f=2).econ.rd("y ~ x", 2))
    close(fit.wald("robust").p_value, fit.p["robust"])
    fit.save(tmp_path / "fit.json")
    loaded = pe.load(tmp_path / "fit.json")
    assert (loaded.summary(), pe.table(loaded)) == (fit.summary(), pe.table(fit))
    assert loaded.plot().data["term"].to_list() == fit.terms


def test_the_chart_shows_the_estimated_jump(econ, rows):
    fit = econ(rows).rd("y ~ x", 2, covariates="z", bandwidth=0.6)
    _, means, left, right = (layer.data for layer in fit.plot().layer)
    close(right["y"][0] - left["y"][0], fit.coef["conventional"])
    assert (means.height, means["n"].sum()) == (40, N)


def test_warnings(rows):
    with pytest.warns(pe.EconWarning, match="jump in 'f' is weak"):
        rows.econ.rd("y ~ x", 2, fuzzy="f", bandwidth=0.5)
    with pytest.warns(pe.EconWarning, match="collinear.*'x'"):
        fit = rows.econ.rd("y ~ x", 2, covariates=["z", "x"], bandwidth=0.5)
    same_fit(fit, rows.econ.rd("y ~ x", 2, covariates="z", bandwidth=0.5))


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("y ~ x", {"cutoff": 0}, "cutoff 0 is outside the data: 'x' runs from 1"),
        ("y ~ x", {"cutoff": float("nan")}, "cutoff must be"),
        ("y ~ f", {}, "Too few distinct values of 'f' on the left"),
        ("y ~ coarse", {"bandwidth": 0.25}, "Too few distinct values of 'coarse' on the left"),
        ("y ~ coarse", {"bandwidth": 0.01}, "Too few distinct values"),
        ("y ~ x + z", {}, "covariates="),
        ("y ~ town", {}, "numeric variable"),
        ("y ~ x", {"fuzzy": "w > 0"}, "does not jump"),
        ("y ~ x", {"bias_bandwidth": 1}, "needs bandwidth="),
        ("y ~ x", {"vcov": "iid"}, "HC1"),
        ("y ~ x", {"cluster": "d", "bandwidth": 1}, "Only 2 clusters"),
    ],
)
def test_bad_input(rows, formula, keywords, message):
    with pytest.raises(pe.EconError, match=message):
        rows.econ.rd(formula, **{"cutoff": 2} | keywords)
