"""The outlier screen, effects as dummies, and the options and test of adaptive fits."""

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from scipy.optimize import brentq
from support import close, same_fit, values

import polars_econ as pe
from polars_econ.numerics.smoothing import KERNELS


@pytest.fixture(scope="module")
def heavy():
    rng = np.random.default_rng(2)
    x = rng.normal(size=400)
    return pl.DataFrame({"x": x, "y": 1 + x + rng.standard_t(3, 400)})


def test_the_screen_drops_rows_by_cooks_distance(econ, panel):
    wild = pl.DataFrame({"x": [15.0, None], "y": [-40.0, 1.0], "g": ["a", "b"]})
    rows = pl.concat([panel.select(wild.columns), wild])
    complete = rows.drop_nulls()
    distances = smf.ols("y ~ x + g", complete.to_pandas()).fit().get_influence().cooks_distance[0]
    fit = econ(rows).robust("y ~ x + g", "biweight", screen=True)
    expected = complete.filter(np.asarray(distances) <= 1).econ.robust("y ~ x + g", "biweight")
    same_fit(fit, expected, 1e-7)
    assert fit.dropped["outlier"] == (distances > 1).sum() == 1
    close(values(fit.with_vcov("iid").se), values(expected.with_vcov("iid").se), 1e-7)
    assert "outlier" not in panel.econ.robust("y ~ x", screen=True).dropped


@pytest.mark.parametrize("method", ["quantile", "robust"])
@pytest.mark.parametrize(
    ("effects", "dummies"), [("state + g", "C(state) + C(g)"), ("g^h + h[z]", "C(g):C(h) + C(h):z")]
)
def test_effects_are_dummies(econ, panel, method, effects, dummies):
    fit = getattr(econ(panel), method)(f"y ~ x | {effects}", weights="w", cluster="id")
    expected = getattr(panel.econ, method)(f"y ~ {dummies} + x", weights="w", cluster="id")
    close(values(fit.coef, expected.terms), values(expected.coef), 1e-6)
    close(values(fit.se, expected.terms), values(expected.se), 1e-6)
    close(pe.collect(fit.predict(panel))["fitted"], pe.collect(expected.predict(panel))["fitted"], 1e-6)


def test_too_many_effects_are_refused():
    rows = pl.DataFrame({"g": np.arange(6000) // 2, "x": np.sin(np.arange(6000)), "y": np.cos(np.arange(6000))})
    with pytest.raises(pe.EconError, match="3,000 columns"):
        rows.econ.quantile("y ~ x | g")


@pytest.mark.parametrize(("kernel", "trim"), [("quartic", 0), ("triweight", 0.1), ("gaussian", 0.1)])
def test_kernel_adaptive_slopes_solve_the_dense_equation(econ, heavy, kernel, trim):
    fit = econ(heavy).adaptive("y ~ x", "kernel", kernel=kernel, trim=trim)
    x, y, h = heavy["x"].to_numpy(), heavy["y"].to_numpy(), fit.stats["bandwidth"]
    shape, reach = KERNELS[kernel][:2]

    def equation(slope):
        e = y - slope * x
        below, at, above = (
            shape(np.clip((e[:, None] + d - e) / h, -reach, reach)).sum(axis=1) for d in (-1e-5, 0, 1e-5)
        )

        def kept(level):
            rise = np.clip(np.log(at) - level, 0, 1)
            return 3 * rise**2 - 2 * rise**3

        share = kept(brentq(lambda level: kept(level).mean() - 1 + trim, -9, 9)) if trim else 1
        return (share * (below - above) / at) @ (x - x.mean())

    slope, error = fit.coef["x"], fit.se["x"]
    close(slope, brentq(equation, slope - error / 2, slope + error / 2), atol=0.02 * error)
    close(error, heavy.econ.adaptive("y ~ x", "t").se["x"], 0.3)


def test_the_information_matrix_is_that_of_the_written_likelihood(econ, heavy):
    density = (
        "lgamma((v + 1) / 2) - lgamma(v / 2) - log(v) / 2 - log(s) - (v + 1) / 2 * log(1 + ((y - a - b*x) / s)**2 / v)"
    )
    expected = heavy.econ.mle(density, {"a": 1, "b": 1, "s": 1, "v": 3}).test.information_matrix()
    test = econ(heavy).adaptive("y ~ x", "t").test.information_matrix()
    close(test.statistic, expected.statistic, 1e-5)
    assert test.df == expected.df


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: e.adaptive("y ~ x", "kernel", kernel="epanechnikov"), "triweight"),
        (lambda e: e.adaptive("y ~ x", "kernel", trim=0.9), "trim must"),
        (lambda e: e.adaptive("y ~ x", trim=0.1), "density='kernel'"),
        (lambda e: e.adaptive("y ~ x", "ged").test.information_matrix(), "no finite variance"),
        (lambda e: e.robust("y ~ x", "lp", p=1, screen=True), "no screen"),
    ],
)
@pytest.mark.filterwarnings("ignore:The shape")
def test_refusals(heavy, call, message):
    with pytest.raises(pe.EconError, match=message):
        call(heavy.econ)
