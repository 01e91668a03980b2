import numpy as np
import pytest
from scipy.optimize import minimize, rosen, rosen_der, rosen_hess
from support import close

import polars_econ as pe
from polars_econ.numerics.optimise import Bounds, Point, require_converged, search


def maximise(*arguments):
    return require_converged(search(*arguments))


def point(value, gradient, hessian):
    hessian = np.atleast_2d(hessian)
    return Point(value, np.atleast_1d(gradient), hessian, np.abs(np.diag(hessian)), abs(value) + 1)


def valley(units):
    return lambda t: point(
        -rosen(t * units), -rosen_der(t * units) * units, -rosen_hess(t * units) * np.outer(units, units)
    )


def test_the_path_does_not_depend_on_units():
    start, units = np.array([-1.2, 1.0, 0.3]), np.array([1e-9, 1.0, 1e7])
    plain, scaled = maximise(valley(np.ones(3)), start, "abc"), maximise(valley(units), start / units, "abc")
    close(plain.parameters, 1, 1e-10)
    close(scaled.parameters * units, 1, 1e-10)
    assert plain.evaluations == scaled.evaluations < 60


@pytest.mark.parametrize("seed", range(20))
def test_bounds_against_scipy(seed):
    rng = np.random.default_rng(seed)
    root, centre = rng.normal(size=(6, 5)), 2 * rng.normal(size=5)
    matrix, bounds = root.T @ root, Bounds(-rng.random(5), rng.random(5))

    def bowl(t):
        return point(-(t - centre) @ matrix @ (t - centre) / 2, matrix @ (centre - t), -matrix)

    expected = minimize(
        lambda t: (-bowl(t).value, -bowl(t).gradient),
        np.zeros(5),
        jac=True,
        bounds=list(zip(*bounds, strict=True)),
        tol=1e-15,
    ).x
    found = maximise(bowl, np.zeros(5), "abcde", bounds)
    close(found.parameters, expected, atol=1e-6)
    assert list(found.free) == list((expected > bounds.lower) & (expected < bounds.upper))


def test_it_backs_off_from_where_the_function_is_undefined():
    found = maximise(lambda t: point(np.log(t[0]) - t[0], 1 / t - 1, -1 / t**2), np.array([1e4]), "a")
    close(found.parameters, 1, 1e-10)


def test_it_leaves_a_saddle():
    found = maximise(lambda t: point(t[0] ** 2 - t[0] ** 4, 2 * t - 4 * t**3, 2 - 12 * t**2), np.zeros(1), "a")
    close(found.parameters**2, 0.5, 1e-10)


def test_a_supremum_at_infinity_is_not_a_maximum():
    with pytest.raises(pe.EconError, match="no optimum as 'a'"):
        maximise(lambda t: point(-np.exp(-t[0]), np.exp(-t), -np.exp(-t)), np.zeros(1), "a")
