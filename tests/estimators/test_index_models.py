"""Models that state only a log density. They are written here as a new estimator would write them."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from support import close, collected

import polars_econ as pe
from polars_econ.estimators.glm import estimator
from polars_econ.estimators.glm.poisson import Poisson
from polars_econ.estimators.glm.probit import Probit
from polars_econ.estimators.likelihood.base import Equation, Likelihood, Parameter
from polars_econ.estimators.likelihood.index_model import fit_likelihood
from polars_econ.expr.special import lgamma
from polars_econ.expr.tree import exp, log, where


class NegativeBinomial(Likelihood):
    name = "Negative binomial"

    def parameters(self, design):
        return [Parameter("alpha", start=0.0, transform=exp)]

    def log_density(self, row):
        y, size = row.outcome, 1.0 / row.parameters[0]
        gammas = lgamma(y + size) - lgamma(size) - lgamma(y + 1.0)
        return gammas + size * log(size) + y * row.index - (y + size) * log(size + exp(row.index))

    def mean(self, row):
        return exp(row.index)


class ThreeChoices(Likelihood):
    name = "Multinomial logit"

    def equations(self, design):
        return [Equation(design.coding.exogenous, prefix=f"{level}.") for level in (1, 2)]

    def log_density(self, row):
        one, two = row.indices
        return where(row.outcome.eq(1.0), one, where(row.outcome.eq(2.0), two, 0.0)) + log(self.mean(row))

    def mean(self, row):
        return 1.0 / (1.0 + exp(row.indices[0]) + exp(row.indices[1]))


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    n = rng.poisson(np.exp(0.5 * x) * rng.gamma(2, 0.5, 300))
    return pl.DataFrame({"x": x, "n": n, "g": rng.choice(list("abc"), 300), "w": rng.integers(1, 4, 300)})


@pytest.fixture
def fit_as(monkeypatch, econ, data):
    """These models have no method of their own, so they borrow poisson()'s reading of its arguments."""

    def fit(likelihood, formula, **options):
        with monkeypatch.context() as patch:
            patch.setattr(estimator, "glm", lambda *call: fit_likelihood(*call[:4], likelihood, call[-1]))
            return econ(data).poisson(formula, **options)

    return fit


def test_a_further_parameter(fit_as, data, tmp_path):
    fit = fit_as(NegativeBinomial(), "n ~ x", vcov="HC0")
    peer = sm.NegativeBinomial(data["n"].to_numpy(), sm.add_constant(data["x"].to_numpy()))
    peer = peer.fit(peer.fit(disp=0).params, method="newton", disp=0, cov_type="HC0")
    close([*fit.coef.values(), fit.stats["alpha"], fit.stats["loglik"]], [*peer.params, peer.llf], 1e-7)
    close([*fit.se.values(), fit.stats["alpha_se"]], peer.bse, 1e-6)
    fit.save(tmp_path / "fit.json")
    close(collected(pe.load(tmp_path / "fit.json").predict(data))["fitted"], peer.predict(), 1e-7)


def test_several_indices(fit_as, data):
    fit = fit_as(ThreeChoices(), "I(w - 1) ~ x")
    peer = sm.MNLogit(data["w"].to_numpy(), sm.add_constant(data["x"].to_numpy())).fit(disp=0)
    assert list(fit.coef) == ["1.Intercept", "1.x", "2.Intercept", "2.x"]
    close([*fit.coef.values(), *fit.se.values()], [*peer.params.T.ravel(), *peer.bse.T.ravel()], 1e-7)
    close(collected(fit.predict())["fitted"], peer.predict()[:, 0], 1e-7)
    close(fit.margins().row(0)[1:3], [peer.get_margeff().margeff[0, 0], peer.get_margeff().margeff_se[0, 0]], 1e-6)


@pytest.mark.parametrize(("family", "outcome"), [(Probit(), "I(n > 0)"), (Poisson(), "n")], ids=["probit", "poisson"])
def test_a_family_gives_the_same_fit_either_way(fit_as, data, family, outcome):
    formula, options = f"{outcome} ~ x * g", {"weights": "w", "vcov": "HC1"}
    fit, glm = fit_as(family, formula, **options), getattr(data.econ, family.name.lower())(formula, **options)
    close([*fit.se.values(), fit.stats["loglik"]], [*glm.se.values(), glm.stats["loglik"]], 1e-6)
    close(fit.margins()[:, 1:3].to_numpy(), glm.margins()[:, 1:3].to_numpy(), 1e-6)
