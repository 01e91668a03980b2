"""Counts, censoring, selection and levels, against statsmodels and against densities differentiated numerically."""

from itertools import combinations

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import special, stats
from statsmodels.discrete.conditional_models import ConditionalLogit
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_fprime, approx_hess
from support import close, collected, values

import polars_econ as pe

N = 240


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, z, u, v = rng.normal(size=(4, N))
    latent = 0.8 * x - 0.5 * z + u
    group = np.arange(N) // 6
    frame = pl.DataFrame(
        {
            "x": x,
            "z": z,
            "y": latent,
            "wage": 0.8 * x + u,
            "n": rng.poisson(np.exp(0.5 + 0.5 * x) * rng.gamma(2, 0.5, N)),
            "s": (0.3 + z + 0.5 * x + 0.5 * u + 0.85 * v > 0).astype(int),
            "level": np.array(list("abc"))[np.digitize(latent, [-0.6, 0.7])],
            "kind": rng.choice(list("pq"), N),
            "id": [f"g{number}" for number in group],
            "pair": group // 2,
            "w": 1 + group % 3,
        }
    )
    return frame.with_columns(seen=pl.when(s=1).then("wage"), d=(pl.col("y") > 0.9).cast(int))


def design(data, *names):
    return np.column_stack([np.ones(len(data)), *(data[name] for name in names)])


def check_maximum(fit, rows, extras=()):
    """`rows` gives each row's log density, whose derivatives are taken numerically at the fit's estimates."""
    theta = np.array([*fit.coef.values(), *(fit.stats[name] for name in extras)])
    scores = approx_fprime(theta, rows, centered=True)
    bread = np.linalg.inv(-approx_hess(theta, lambda at: rows(at).sum()))
    close(bread @ scores.sum(axis=0), 0, atol=1e-7)
    close(fit.stats["aic"], 2 * len(theta) - 2 * rows(theta).sum())
    meat = scores.T @ scores
    for kind, matrix in {"iid": bread, "HC0": bread @ meat @ bread, "opg": np.linalg.inv(meat)}.items():
        other = fit.with_vcov(kind)
        close([*other.se.values(), *(other.stats[f"{name}_se"] for name in extras)], np.sqrt(np.diag(matrix)), 1e-5)
    return theta, bread


def test_negbin(econ, data):
    fit = econ(data).negbin("n ~ x", offset="z / 10", vcov="HC0")
    peer = sm.NegativeBinomial(data["n"].to_numpy(), design(data, "x"), offset=data["z"].to_numpy() / 10)
    peer = peer.fit(peer.fit(disp=0).params, method="newton", disp=0, cov_type="HC0")
    close([*fit.coef.values(), fit.stats["alpha"], fit.stats["loglik"]], [*peer.params, peer.llf], 1e-7)
    close([*fit.se.values(), fit.stats["alpha_se"]], peer.bse, 1e-6)


def test_negbin_with_large_counts_and_little_dispersion(data):
    counts = np.random.default_rng(1).negative_binomial(500, 500 / (500 + np.exp(8 + 0.3 * data["x"].to_numpy())))
    fit = data.with_columns(n=counts).econ.negbin("n ~ x")

    def loglik(alpha):
        mean = np.exp(design(data, "x") @ values(fit.coef))
        return stats.nbinom.logpmf(counts, 1 / alpha, 1 / (1 + alpha * mean)).sum()

    alpha = fit.stats["alpha"]
    close(fit.stats["loglik"], loglik(alpha), 1e-10)
    assert loglik(alpha) > max(loglik(0.999 * alpha), loglik(1.001 * alpha))


def test_tobit(econ, data):
    fit = econ(data).tobit("y ~ x + z", left=-0.5, right=1.5)
    X = design(data, "x", "z")
    y = data["y"].to_numpy()

    def rows(theta):
        latent = stats.norm(X @ theta[:3], theta[3])
        return np.select([y <= -0.5, y >= 1.5], [latent.logcdf(-0.5), latent.logsf(1.5)], latent.logpdf(y))

    def effect(theta):
        latent = stats.norm(X @ theta[:3], theta[3])
        return theta[1] * np.mean(latent.cdf(1.5) - latent.cdf(-0.5))

    theta, matrix = check_maximum(fit, rows, ["sigma"])
    gradient = approx_fprime(theta, effect, centered=True)
    close(
        fit.margins().select("estimate", "std_error").row(0),
        [effect(theta), np.sqrt(gradient @ matrix @ gradient)],
        1e-5,
    )
    grid = np.linspace(-0.5, 1.5, 20_001)
    mean = -0.5 + np.trapezoid(stats.norm(X[0] @ theta[:3], theta[3]).sf(grid), grid)
    close(collected(fit.predict(data[:1]))["fitted"], [mean], 1e-7)
    assert (fit.stats["n_left_censored"], fit.stats["n_right_censored"]) == ((y <= -0.5).sum(), (y >= 1.5).sum())


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_ordered(econ, data, link):
    fit = getattr(econ(data), f"o{link}")("level ~ x + z")
    X = design(data, "x", "z")[:, 1:]
    codes = data["level"].rank("dense").to_numpy().astype(int) - 1
    peer = OrderedModel(codes, X, distr=link)

    def searched(theta):
        return np.array([*theta[:3], np.log(theta[3] - theta[2])])

    theta, _ = check_maximum(fit, lambda at: peer.loglikeobs(searched(at)))
    assert list(fit.coef) == ["x", "z", "cut1", "cut2"]
    chances = collected(fit.predict(data))
    assert chances.columns == ["fitted_a", "fitted_b", "fitted_c"]
    close(chances.to_numpy(), peer.predict(searched(theta)))


def test_an_enum_orders_the_levels_and_an_empty_one_warns(data):
    backwards = data.with_columns(pl.col("level").cast(pl.Enum(["c", "none", "b", "a"])))
    with pytest.warns(pe.EconWarning, match="No row of the sample has 'level' at 'none'"):
        fit = backwards.econ.ologit("level ~ x")
    slope, first, second = values(data.econ.ologit("level ~ x").coef)
    close(values(fit.coef), [-slope, -second, -first], 1e-7)


def test_mlogit(econ, data):
    fit = econ(data).mlogit("level ~ x + z", ref="b")
    peer = sm.MNLogit(data["level"].replace_strict({"b": 0, "a": 1, "c": 2}).to_numpy(), design(data, "x", "z"))
    peer = peer.fit(disp=0)
    assert list(fit.coef) == ["a.Intercept", "a.x", "a.z", "c.Intercept", "c.x", "c.z"]
    close([*fit.coef.values(), *fit.se.values()], [*peer.params.T.ravel(), *peer.bse.T.ravel()], 1e-7)
    close(collected(fit.predict(data)).to_numpy(), peer.predict()[:, [1, 0, 2]], 1e-7)
    effects = peer.get_margeff()
    of_x = fit.margins().filter(term="x")
    assert of_x["outcome"].to_list() == ["a", "b", "c"]
    close(
        [*of_x["estimate"], *of_x["std_error"]],
        [*effects.margeff[0, [1, 0, 2]], *effects.margeff_se[0, [1, 0, 2]]],
        1e-6,
    )


def test_heckman_by_maximum_likelihood(econ, data):
    unseen = data.with_columns(kind=pl.when(s=1).then("kind"), a=pl.when(s=1).then("x"))
    fit = econ(unseen).heckman("seen ~ a + kind", selection="s ~ x + z")
    X = design(data.with_columns(q=pl.col("kind") == "q"), "x", "q")

    def rows(theta):
        sigma, rho = theta[6:]
        index = design(data, "x", "z") @ theta[3:6]
        u = (data["wage"].to_numpy() - X @ theta[:3]) / sigma
        if_seen = stats.norm.logpdf(u) - np.log(sigma) + stats.norm.logcdf((index + rho * u) / np.sqrt(1 - rho**2))
        return np.where(data["s"], if_seen, stats.norm.logcdf(-index))

    theta, _ = check_maximum(fit, rows, ["sigma", "rho"])
    assert (fit.nobs, fit.stats["n_selected"]) == (N, data["s"].sum())
    close(collected(fit.predict(data.with_columns(a="x")))["fitted"], X @ theta[:3])


def test_heckman_in_two_steps(econ, data):
    fit = econ(data).heckman("seen ~ x", selection="s ~ x + z", method="twostep")
    s = data["s"].to_numpy()
    Z = design(data, "x", "z")

    def mills(index):
        return stats.norm.pdf(index) / stats.norm.cdf(index)

    def moments(theta):
        A = np.column_stack([design(data, "x"), mills(Z @ theta[3:])])
        residual = s * (data["wage"].to_numpy() - A @ theta[:3])
        side = 2 * s - 1
        return np.column_stack([A * residual[:, None], Z * (side * mills(side * (Z @ theta[3:])))[:, None]])

    theta = values(fit.coef)
    close(moments(theta).sum(axis=0), 0, atol=1e-7)
    influence = np.linalg.solve(
        approx_fprime(theta, lambda at: moments(at).sum(axis=0), centered=True), moments(theta).T
    )
    close(values(fit.with_vcov("HC0").se), np.linalg.norm(influence, axis=1), 1e-6)

    index = (Z @ theta[3:])[s == 1]
    A = np.column_stack([design(data, "x")[s == 1], mills(index)])
    delta = mills(index) * (mills(index) + index)
    variance = np.mean((data["seen"].drop_nulls().to_numpy() - A @ theta[:3]) ** 2) + theta[2] ** 2 * delta.mean()
    C = (A.T * delta) @ Z[s == 1]
    probit = sm.Probit(s, Z).fit(disp=0).cov_params()
    meat = (A.T * (variance - theta[2] ** 2 * delta)) @ A + theta[2] ** 2 * C @ probit @ C.T
    bread = np.linalg.inv(A.T @ A)
    close(values(fit.se) ** 2, [*np.diag(bread @ meat @ bread), *np.diag(probit)], 1e-6)
    close([fit.stats["sigma"] ** 2, fit.stats["rho"]], [variance, theta[2] / np.sqrt(variance)])


def test_clogit(econ, data):
    data = data.with_columns(x=pl.when(pl.col("d").cum_sum() == 1, d=1).then(60.0).otherwise("x"))
    fit = econ(data).clogit("d ~ x + z", group="id")
    groups = [part for part in data.partition_by("id") if part["d"].n_unique() == 2]

    def rows(beta):
        logliks = []
        for part in groups:
            index = part.select("x", "z").to_numpy() @ beta
            subsets = [sum(subset) for subset in combinations(index, part["d"].sum())]
            logliks.append(index @ part["d"].to_numpy() - special.logsumexp(subsets))
        return np.array(logliks)

    check_maximum(fit, rows)
    assert (fit.nobs, fit.dropped["separated"]) == (6 * len(groups), N - 6 * len(groups))
    close(values(fit.with_vcov(cluster="id").se), values(fit.with_vcov("HC1").se))
    with pytest.raises(pe.EconError, match="'kind' varies within a group"):
        fit.with_vcov(cluster="kind")


def test_clogit_with_groups_too_large_for_every_frequency(data):
    halves = data.with_columns(half=pl.col("pair") < 3, d=(pl.col("y") > 0).cast(int))
    fit = halves.econ.clogit("d ~ x", group="half")
    peer = ConditionalLogit(halves["d"].to_numpy(), halves.select("x").to_numpy(), groups=halves["half"].to_numpy())
    close(fit.stats["loglik"], peer.loglike(values(fit.coef)), 1e-11)
    close(peer.score(values(fit.coef)), 0, atol=1e-6)


def test_two_steps_warn_of_an_impossible_rho(data):
    with pytest.warns(pe.EconWarning, match="which no correlation can be"):
        data.econ.heckman("y ~ x", selection="s ~ x + z", method="twostep")


CALLS = {
    "negbin": ("negbin", "n ~ x + kind", {}),
    "tobit": ("tobit", "y ~ x + kind", {}),
    "ologit": ("ologit", "level ~ x + kind", {}),
    "mlogit": ("mlogit", "level ~ x + kind", {}),
    "heckman": ("heckman", "seen ~ x", {"selection": "s ~ x + z"}),
    "twostep": ("heckman", "seen ~ x", {"selection": "s ~ x + z", "method": "twostep"}),
    "clogit": ("clogit", "d ~ x + kind", {"group": "id"}),
    "glm": ("glm", "exp(y) ~ x + kind", {"family": "gamma", "link": "log"}),
}


def fitted(data, name, **options):
    method, formula, keywords = CALLS[name]
    return getattr(data.econ, method)(formula, **keywords, **options)


@pytest.mark.parametrize("name", CALLS)
def test_frequencies_are_repeated_rows_and_a_fit_is_saved_whole(data, name, tmp_path):
    fit = fitted(data, name, weights="w", weights_type="frequency")
    repeated = pl.concat(data.filter(pl.col("w") > k).with_columns(id=pl.col("id") + f"/{k}") for k in range(3))
    expected = fitted(repeated, name)
    for kind in ("iid", "HC1", pe.Cluster("pair")):
        close(values(fit.with_vcov(kind).se), values(expected.with_vcov(kind).se), 1e-6)
    close([fit.nobs, *fit.margins()["std_error"]], [expected.nobs, *expected.margins()["std_error"]], 1e-6)
    close(values(fitted(data, name, weights="w", cluster="pair").se), values(fit.with_vcov(cluster="pair").se), 1e-6)
    fit.save(tmp_path / "fit.json")
    loaded = pe.load(tmp_path / "fit.json")
    close(collected(loaded.predict(data)).to_numpy(), collected(expected.predict(data)).to_numpy(), 1e-6, 1e-9)
    assert str(pe.table([loaded])) == str(pe.table([fit]))


@pytest.mark.parametrize("name", CALLS)
def test_groups_equal_their_subsets(data, name):
    halves = data.with_columns(half=pl.col("pair") % 2)
    subset = halves.filter(half=1)
    fits = fitted(halves, name, by="half")
    expected = fitted(subset, name)
    close([*fits[1].coef.values(), *fits[1].se.values()], [*expected.coef.values(), *expected.se.values()], 1e-6)
    close(collected(fits.predict(subset)).to_numpy(), collected(expected.predict(subset)).to_numpy(), 1e-6, 1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda on: on.negbin("y ~ x"), "zero or more"),
        (lambda on: on.negbin("w ~ x"), "alpha is zero"),
        (lambda on: on.negbin("n ~ x + I((n == 0) & (z > 0))"), "separation"),
        (lambda on: on.tobit("y ~ x", left=100), "Every value of 'y' is censored"),
        (lambda on: on.tobit("y ~ x", right=-1), "must be below"),
        (lambda on: on.tobit("I(2 * y) ~ x + I(y < -1)"), "separation"),
        (lambda on: on.tobit("y ~ x | id"), "cannot absorb effects"),
        (lambda on: on.mlogit("level ~ y"), "separation"),
        (lambda on: on.oprobit("level ~ x + I(y > 2)"), "separation"),
        (lambda on: on.ologit("y ~ x"), "more than 50 levels"),
        (lambda on: on.mlogit("level ~ x + I(y > 0)"), "separation"),
        (lambda on: on.mlogit("level ~ x", ref="z"), "'z' is not in the sample"),
        (lambda on: on.heckman("wage ~ x", selection="I(wage + z > 0) ~ x + z"), "rho runs to"),
        (lambda on: on.heckman("y ~ x", selection="n ~ z"), "must be 0 or 1"),
        (lambda on: on.heckman("y ~ x", selection="d ~ y"), "separation"),
        (lambda on: on.heckman("y ~ x", selection="s ~ 1"), "collinear"),
        (lambda on: on.clogit("d ~ x + I(y > 2)", group="id"), "separation"),
        (lambda on: on.clogit("d ~ x", group="id", weights="exp(z)"), "weights vary within"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*explains itself")
def test_what_has_no_maximum_is_refused(data, call, message):
    with pytest.raises(pe.EconError, match=message):
        call(data.econ)
