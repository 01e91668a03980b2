"""`glm` with each family and link, against statsmodels and against dummies."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from support import close, values

import polars_econ as pe

FAMILIES = {"gaussian": "Gaussian", "binomial": "Binomial", "poisson": "Poisson", "gamma": "Gamma"}
LINKS = {
    "identity": "Identity",
    "log": "Log",
    "logit": "Logit",
    "probit": "Probit",
    "cloglog": "CLogLog",
    "inverse": "InversePower",
}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 300)
    return pl.DataFrame(
        {
            "x": x,
            "gaussian": 3 + x + rng.normal(size=300),
            "binomial": rng.binomial(3, 0.4 + 0.15 * x) / 3,
            "poisson": rng.poisson(4 + x),
            "gamma": 1e5 * (3 + x) * rng.gamma(3, 1 / 3, 300),
            "g": rng.choice(list("abcde"), 300),
            "h": rng.integers(0, 4, 300),
        }
    )


@pytest.mark.filterwarnings("ignore:The .* link function does not respect")
@pytest.mark.parametrize(
    ("family", "link"),
    [
        *(("gaussian", link) for link in ("identity", "log", "inverse")),
        *(("binomial", link) for link in ("logit", "probit", "cloglog", "log", "identity")),
        *(("poisson", link) for link in ("log", "identity")),
        *(("gamma", link) for link in ("inverse", "log", "identity")),
    ],
)
def test_a_family_and_link_equal_statsmodels(data, family, link):
    fit = data.econ.glm(f"{family} ~ x", family, link)
    peer_family = getattr(sm.families, FAMILIES[family])(getattr(sm.families.links, LINKS[link])())
    model = sm.GLM(data[family].to_numpy(), sm.add_constant(data["x"].to_numpy()), peer_family)
    peer = model.fit(tol=1e-14, tol_criterion="params", rtol=1e-11)
    close(
        [*fit.coef.values(), fit.stats["deviance"], fit.stats["dispersion"]],
        [*peer.params, peer.deviance, peer.scale],
        1e-7,
    )
    bread = np.linalg.inv(-model.hessian(peer.params, scale=peer.scale, observed=True))
    scores = model.score_obs(peer.params, scale=peer.scale)
    close(values(fit.se) ** 2, np.diag(bread), 1e-6)
    close(values(fit.with_vcov("HC0").se) ** 2, np.diag(bread @ scores.T @ scores @ bread), 1e-6)
    close(values(fit.with_vcov("opg").se) ** 2, np.diag(np.linalg.inv(scores.T @ scores)), 1e-6)
    if family != "binomial":
        close(
            fit.stats["loglik"],
            peer_family.loglike(model.endog, peer.mu, scale=peer.deviance / 300 if family != "poisson" else 1),
        )


@pytest.mark.parametrize(
    ("family", "link"), [("gamma", None), ("gamma", "identity"), ("gaussian", "log"), ("binomial", "cloglog")]
)
def test_effects_equal_dummies(econ, data, family, link):
    fit = econ(data).glm(f"{family} ~ x | g + h", family, link)
    dense = data.econ.glm(f"{family} ~ x + g + C(h)", family, link)
    close([fit.coef["x"], fit.se["x"], fit.stats["aic"]], [dense.coef["x"], dense.se["x"], dense.stats["aic"]], 1e-6)
    close(fit.with_vcov("HC0").se["x"], dense.with_vcov("HC0").se["x"], 1e-6)
    close(fit.margins().row(0)[1:3], dense.margins().row(0)[1:3], 1e-6)


def test_separated_rows_are_dropped_as_in_logit(data):
    data = data.with_columns(d=(pl.col("binomial") > 0.5).cast(int), tell=(pl.col("binomial") == 1).cast(int))
    with pytest.warns(pe.EconWarning, match="separated"):
        fit = data.econ.glm("d ~ x + tell", "binomial", "cloglog")
    close(values(fit.coef), values(data.filter(tell=0).econ.glm("d ~ x", "binomial", "cloglog").coef), 1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("x ~ h", "gamma"), "above zero"),
        (("poisson ~ x", "binomial"), "from 0 to 1"),
        (("gaussian ~ x", "gaussian", "logit"), "Choose another link"),
        (("I(gaussian > 2) ~ exp(3 * x)", "binomial", "log"), "end of its range|did not converge"),
        (("I(2 * x) ~ x", "gaussian"), "exactly"),
        (("gamma ~ x", "tweedie"), "family"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*explains itself")
def test_what_cannot_be_fitted_is_refused(data, arguments, message):
    with pytest.raises(pe.EconError, match=message):
        data.econ.glm(*arguments)
