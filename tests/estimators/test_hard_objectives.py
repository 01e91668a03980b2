"""Models that are hard to search: no optimum, curved valleys, singular points, jumps and lopsided units."""

import numpy as np
import polars as pl
import pytest
from scipy import optimize
from support import close, values

import polars_econ as pe


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("dummy", ["d", "(1 - d)"])
def test_a_coefficient_that_runs_to_infinity(seed, dummy):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=300)
    y, d = x + rng.normal(size=300) > 0, rng.random(300) < 0.03
    data, index = pl.DataFrame({"x": x, "y": 1 * (y | d), "d": 1 * d}), f"(a + b*x + c*{dummy})"
    with pytest.raises(pe.EconError, match=r"did not converge|do not identify"):
        data.econ.mle(f"y * {index} - log(1 + exp({index}))", dict.fromkeys("abc", 0), vcov="HC0")


def test_a_curved_valley_from_far_away():
    """Meyer's thermistor model, in which the amplitude moves through dozens of powers of ten."""
    x = np.arange(50.0, 130, 5)
    y = 0.0056 * np.exp(6181 / (x + 345)) + 2.5 * np.random.default_rng(0).normal(size=len(x))
    tight = {"xtol": 1e-14, "ftol": 1e-14, "maxfev": 10_000}
    expected = optimize.curve_fit(lambda x, a, b, c: a * np.exp(b / (x + c)), x, y, [0.0056, 6181, 345], **tight)[0]
    fit = pl.DataFrame({"x": x, "y": y}).econ.nls("y ~ a * exp(b / (x + c))", {"a": 2, "b": 4e5, "c": 2.5e4})
    close(values(fit.coef), expected, 1e-5)
    assert fit.stats["iterations"] < 400


@pytest.mark.parametrize(
    ("text", "function", "truth"),
    [
        ("a / (1 + (x / b)**c)", lambda x, a, b, c: a / (1 + (x / b) ** c), [100, 2, 0.7]),
        ("a / (1 + (b / x)**c)", lambda x, a, b, c: a * x**c / (x**c + b**c), [100, 2, 0.7]),
        ("a + sqrt(b * x + c * x**2)", lambda x, a, b, c: a + np.sqrt(b * x + c * x**2), [100, 9, 0.7]),
        ("a * exp(-b / x) + c", lambda x, a, b, c: a * np.exp(-b / np.maximum(x, 1e-9)) + c, [100, 2, 3]),
    ],
)
def test_a_dose_of_zero(econ, text, function, truth):
    x = np.repeat([0, 0.1, 0.3, 1, 3, 10, 30, 100], 5)
    y = function(x, *truth) + np.random.default_rng(0).normal(size=len(x))
    expected, covariance = optimize.curve_fit(function, x, y, truth, xtol=1e-13, ftol=1e-13)
    fit = econ(pl.DataFrame({"x": x, "y": y})).nls(f"y ~ {text}", {"a": 100, "b": 1, "c": 1})
    close(values(fit.coef), expected, 1e-5)
    close(values(fit.se), np.sqrt(np.diag(covariance)), 1e-4)
    assert fit.nobs == len(x)


@pytest.fixture(scope="module")
def normal():
    x, y = np.random.default_rng(0).normal(size=(2, 2000))
    return pl.DataFrame({"x": x, "y": y, "kinked": np.maximum(x - 0.3, 0) + y})


def test_a_moment_with_a_jump(econ, normal):
    with pytest.warns(pe.EconWarning, match="jumps.*norm_cdf"):
        econ(normal).gmm(["y - m", "(y <= m) - p"], {"m": 0, "p": 0.5})
    smooth = econ(normal).gmm(["y - m", "norm_cdf((m - y) / 0.05) - p"], {"m": 0, "p": 0.5})
    close(smooth.se["p"], np.sqrt((0.25 - 0.5 / np.pi) / 2000), 0.15)


def test_a_jump_in_a_function_and_corners_in_a_likelihood(normal):
    def moments(p):
        return [pl.col("y") - p["m"], (pl.col("y") <= p["m"]).cast(pl.Float64) - p["p"]]

    with pytest.warns(pe.EconWarning, match="jumps"):
        normal.econ.gmm(moments, {"m": 0, "p": 0.5})
    with pytest.warns(pe.EconWarning, match="corners"):
        normal.econ.mle("-(y - m)**2 - 0.1 * abs(y - m)", {"m": 1}, vcov="HC0")


def test_continuous_branches_are_no_jumps(normal):
    huber = normal.econ.gmm("where(abs(y - m) < 1, y - m, where(y > m, 1, -1))", {"m": 0})
    assert abs(huber.coef["m"]) < 3 * huber.se["m"]
    mean, start = "b * where(x > c, x - c, 0)", {"b": 1, "c": 0.1}
    squares = normal.econ.nls(f"kinked ~ {mean}", start)
    close(values(normal.econ.mle(f"-(kinked - {mean})**2 / 2", start).coef), values(squares.coef), 0.02)


def test_two_step_gmm_on_moments_in_very_different_units():
    y = np.random.default_rng(0).gamma(3, 15, 300)
    moments = ["y - a*s", "y**2 - a*(a + 1)*s**2", "log(y) - digamma(a) - log(s)"]
    thousands, dollars = (pl.DataFrame({"y": y * k}).econ.gmm(moments, {"a": 1, "s": 10 * k}) for k in (1, 1000))
    close(dollars.coef["a"], thousands.coef["a"], atol=thousands.se["a"])


@pytest.mark.parametrize(
    ("method", "arguments"),
    [("reg", ["y ~ x"]), ("quantile", ["y ~ x"]), ("poisson", ["y ~ x"]), ("nls", ["y ~ a * x**b", {"a": 1, "b": 1}])],
)
def test_too_few_rows_says_what_was_dropped(method, arguments):
    data = pl.DataFrame({"y": [1, 2, 3, 4, 5], "x": [1.0, 3.0, None, None, None]})
    with pytest.raises(pe.EconError, match=r"Too few rows: 2 .*3 missing"):
        getattr(data.econ, method)(*arguments)
