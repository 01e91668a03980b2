"""The driver that needs only a log density agrees with IRLS, on the models that both can fit."""

import numpy as np
import polars as pl
import pytest
from support import close

from polars_econ.estimators.glm.poisson import Poisson
from polars_econ.estimators.glm.probit import Probit
from polars_econ.estimators.likelihood.index_model import fit_likelihood


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    n = rng.poisson(np.exp(0.5 * x) * rng.gamma(2, 0.5, 300))
    return pl.DataFrame({"x": x, "n": n, "g": rng.choice(list("abc"), 300), "w": rng.integers(1, 4, 300)})


@pytest.fixture
def fit_as(econ, data):
    def fit(likelihood, formula, **options):
        call = econ(data)._call(options)
        return call.fit(fit_likelihood, call.formula(formula), likelihood)

    return fit


@pytest.mark.parametrize(("family", "outcome"), [(Probit(), "I(n > 0)"), (Poisson(), "n")], ids=["probit", "poisson"])
def test_a_family_gives_the_same_fit_either_way(fit_as, data, family, outcome):
    formula, options = f"{outcome} ~ x * g", {"weights": "w", "vcov": "HC1"}
    fit, glm = fit_as(family, formula, **options), getattr(data.econ, family.name.lower())(formula, **options)
    close([*fit.se.values(), fit.stats["loglik"]], [*glm.se.values(), glm.stats["loglik"]], 1e-6)
    close(fit.margins()[:, 1:3].to_numpy(), glm.margins()[:, 1:3].to_numpy(), 1e-6)
