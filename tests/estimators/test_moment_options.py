"""A given weight in `iv`, and the Cressie–Read family."""

import pickle

import numpy as np
import polars as pl
import pytest
from linearmodels.iv import IVGMM
from scipy.optimize import minimize, root
from support import close, same_fit, values

import polars_econ as pe

FORMULA = "y ~ x | d ~ z1 + z2"
WEIGHT = np.array([[2, 0.3, 0, 0], [0.3, 1, 0.2, 0], [0, 0.2, 5, 1], [0, 0, 1, 0.5]])


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(3)
    x, z1, z2, u, v = rng.normal(size=(5, 150))
    d = z1 + z2 + 0.5 * u + v
    y = 1 + x - d + u * (1 + 0.3 * np.abs(z1))
    return pl.DataFrame({"y": y, "x": x, "d": d, "z1": z1 + 2, "z2": z2, "one": 1.0, "w": rng.uniform(0.5, 2, 150)})


def test_a_given_weight_is_one_step_of_linearmodels(econ, rows):
    data = rows.to_pandas()
    model = IVGMM(data.y, data[["one", "x"]], data.d, data[["z1", "z2"]], weights=data.w)
    peer = model.fit(iter_limit=1, initial_weight=WEIGHT)
    fit = econ(rows).iv(FORMULA, "gmm", weight=WEIGHT, weights="w")
    close(values(fit.coef), peer.params)
    close(values(fit.se), peer.std_errors)
    assert fit.instruments == pickle.loads(pickle.dumps(fit)).instruments == ["Intercept", "x", "z1", "z2"]
    assert "hansen_j" not in fit.stats
    close(fit.test.hansen_j().statistic, rows.econ.iv(FORMULA, "gmm", weights="w").stats["hansen_j"])


def test_a_singular_weight_leaves_an_instrument_out(rows):
    fit = rows.econ.iv(FORMULA, "gmm", weight=np.diag([1, 1, 1, 0]))
    same_fit(fit, rows.econ.iv("y ~ x | d ~ z1", vcov="HC0"))


@pytest.mark.parametrize("power", [-2, -0.5, 0.5])
def test_cressie_read_is_the_dense_saddle_point(econ, rows, power):
    x, z = rows.select("one", "x", "d").to_numpy(), rows.select("one", "x", "z1", "z2").to_numpy()

    def base(beta):
        g = z * (rows["y"].to_numpy() - x @ beta)[:, None]
        multipliers = root(lambda m: np.maximum(1 + power * g @ m, 1e-9) ** (1 / power) @ g, np.zeros(4), tol=1e-13).x
        return 1 + power * g @ multipliers

    def criterion(beta):
        return (1 - base(beta) ** (1 + 1 / power)).sum() / (1 + power)

    best = minimize(criterion, values(rows.econ.iv(FORMULA).coef), jac="3-point")
    fit = econ(rows).iv(FORMULA, "gel", power=power)
    close(values(fit.coef), best.x, 1e-6)
    close(fit.test.overidentification("lr").statistic, 2 * best.fun, 1e-7)
    mass = base(best.x) ** (1 / power)
    close(pe.collect(fit.augment())["probability"].sort(), np.sort(mass / mass.sum()), 1e-5)


@pytest.mark.parametrize(("power", "method"), [(-1, "el"), (-1.00001, "el"), (0, "et"), (1e-7, "et"), (1, "cue")])
def test_the_named_members_of_the_family(rows, power, method):
    model = ("y - a - b * x - c * d", {"a": 0, "b": 0, "c": 0}, "x + z1 + z2")
    fit = rows.econ.gmm(*model, method="gel", power=power)
    same_fit(fit, rows.econ.gmm(*model, method=method), 1e-6)
    assert fit.stats["power"] == power


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"method": "gel"}, "needs power="),
        ({"method": "el", "power": 1}, "is for method='gel'"),
        ({"weight": WEIGHT}, "method='gmm'"),
        ({"method": "gmm", "weight": np.eye(3)}, "4×4.*z2"),
        ({"method": "gmm", "weight": -WEIGHT}, "positive semi-definite"),
        ({"method": "gmm", "weight": np.diag([1, 1, 0, 0])}, "do not identify"),
    ],
)
def test_refusals(rows, keywords, message):
    with pytest.raises(pe.EconError, match=message):
        rows.econ.iv(FORMULA, **keywords)
