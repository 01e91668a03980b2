import numpy as np
import polars as pl
import pytest
from scipy import special as reference
from scipy.integrate import quad
from support import close

from polars_econ.engines.session import collect
from polars_econ.engines.sources import open_source
from polars_econ.expr.row_functions import Symbolic
from polars_econ.expr.special import careful_log, expit, norm_cdf, norm_pdf
from polars_econ.expr.tree import as_float, call, col, param, where

X = as_float(col("x"))
WIDE = np.concatenate([np.linspace(-26, 26, 401), [-1e-9, 1e-300, 0.0]])
POSITIVE = np.concatenate([np.geomspace(1e-9, 1e12, 200), np.linspace(0.013, 14, 300)])
NEGATIVE = -np.array([0.3, 1.25, 2.1, 7.75, 150.5])
TAIL = -np.geomspace(20, 1e8, 30)
CASES = {
    "erfc": (reference.erfc, WIDE, 1e-13),
    "expit": (reference.expit, 25 * WIDE, 1e-15),
    "softplus": (lambda x: np.logaddexp(0, x), 25 * WIDE, 1e-15),
    "norm_cdf": (reference.ndtr, 1.4 * WIDE, 4e-13),
    "norm_logcdf": (reference.log_ndtr, np.append(WIDE, TAIL), 2e-13),
    "inverse_mills": (lambda x: np.sqrt(2 / np.pi) / reference.erfcx(-x / np.sqrt(2)), np.append(WIDE, TAIL), 2e-13),
    "lgamma": (reference.gammaln, np.append(POSITIVE, NEGATIVE), 5e-14),
    "digamma": (reference.digamma, np.append(POSITIVE, NEGATIVE), 2e-13),
    "trigamma": (lambda x: reference.polygamma(1, x), np.append(POSITIVE, NEGATIVE), 1e-14),
    "tetragamma": (lambda x: reference.polygamma(2, x), np.append(POSITIVE, NEGATIVE[:-1]), 1e-14),
}


def evaluate(econ, exprs, x):
    source = open_source(econ(pl.DataFrame({"x": x, "row": range(len(x))}))._data)
    return collect(source, [col("row"), *exprs]).sort("0").to_numpy()[:, 1:].T


@pytest.mark.parametrize("name", CASES)
def test_against_scipy(econ, name):
    function, x, tolerance = CASES[name]
    close(evaluate(econ, [call(name, X)], x)[0], function(x), tolerance)
    close([call(name, value).value for value in x[::9]], function(x[::9]), tolerance)


def test_nan_and_null_pass_through(econ):
    assert np.isnan(evaluate(econ, [call(name, X) for name in [*CASES, "mills_gap"]], [np.nan, None])).all()


def test_lgamma_keeps_its_digits_beside_its_zeros():
    assert call("lgamma", 1.0).value == call("lgamma", 2.0).value == 0
    tiny = 2.0**-40
    close(call("lgamma", 1 + tiny).value, -np.euler_gamma * tiny + np.pi**2 / 12 * tiny**2, 1e-15)
    assert call("lgamma", 0.0).value == np.inf


@pytest.mark.parametrize("size", [3.0, 9.9, 10.1, 30.0, 1e4, 1e9])
def test_the_probit_curvature_does_not_cancel(size):
    # x + φ(x)/Φ(x) is the mean excess of a normal beyond −x.
    moments = [quad(lambda u, k=k: u**k * np.exp(-u - (u / size) ** 2 / 2), 0, 60, epsabs=0)[0] for k in (0, 1)]
    close(call("mills_gap", -size).value, moments[1] / moments[0] / size, 1e-13)


def test_logarithms_of_probabilities_stay_finite(econ):
    forms = [norm_cdf(X), 1.0 - norm_cdf(-X), expit(20.0 * X), 1.0 + call("exp", -20.0 * X)]
    forms.append(0.3 * norm_pdf(X) / 2.0 + 0.7 * norm_pdf(2.0 * X))
    found = evaluate(econ, [careful_log(form) for form in forms], [-50.0])[:, 0]
    close(
        found,
        [reference.log_ndtr(-50), reference.log_ndtr(-50), -1000, 1000, np.log(0.15 / np.sqrt(2 * np.pi)) - 1250],
        1e-14,
    )


def random_expression(rng, leaves, depth):
    if not depth:
        return leaves[rng.integers(len(leaves))] * rng.uniform(0.5, 1.5) + leaves[rng.integers(len(leaves))]
    a, b = random_expression(rng, leaves, depth - 1), random_expression(rng, leaves, rng.integers(depth))
    positive = 0.5 + call("softplus", a)
    forms = [
        *(a + b, a - b, a * b, b / positive, positive ** expit(b), -a, abs(positive), where(X < 0.0, a, b)),
        *(call(name, positive) for name in ("log", "log1p", "sqrt", "lgamma", "digamma")),
        *(call(name, a) for name in ("expit", "erfc", "norm_cdf", "norm_logcdf", "inverse_mills", "sin", "cos")),
        *(call("exp", -positive), careful_log(positive * norm_pdf(a) + norm_cdf(b))),
    ]
    return forms[rng.integers(len(forms))]


@pytest.mark.parametrize("seed", range(40))
def test_derivatives_of_random_expressions_match_finite_differences(seed):
    rng = np.random.default_rng(seed)
    parameters = [param(name) for name in "abc"]
    function = Symbolic([random_expression(rng, [*parameters, X, parameters[0] * X], 3)], parameters)
    theta, directions, step = rng.normal(size=3) / 2, rng.normal(size=(3, 2)), 1e-4
    at = function.expand(theta, directions)
    moves = [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1)]
    moved = [function.at(function.exprs, theta + step * directions @ move)[0] for move in moves]
    exprs = [*at.slopes[0], *at.curvature([call("float", 1.0)]), *moved]
    found = evaluate(lambda frame: frame.econ, [expr + X - X for expr in exprs], rng.normal(size=6))
    centre, right, left, up, down, both, neither = found[5:]
    close(found[:2], np.array([right - left, up - down]) / (2 * step), 1e-5, 1e-6)
    mixed = (both + neither - right - left - up - down + 2 * centre) / 2
    close(found[2:5], np.array([right + left - 2 * centre, mixed, up + down - 2 * centre]) / step**2, 1e-4, 1e-5)
