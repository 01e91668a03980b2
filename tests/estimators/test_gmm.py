import numpy as np
import polars as pl
import pytest
from linearmodels.iv import IVGMM
from scipy import optimize
from support import close, collected, make_panel, same_fit, values

import polars_econ as pe
from polars_econ.covariance.kinds import read_vcov
from polars_econ.engines.sources import open_source
from polars_econ.estimators.gmm.moments import Moments
from polars_econ.estimators.gmm.objectives import continuously_updated
from polars_econ.estimators.gmm.tilting import Tilting
from polars_econ.expr.tree import as_float, col
from polars_econ.formula.columns import Columns
from polars_econ.sample.options import Options
from polars_econ.sample.parametric import read_parametric

LINEAR, CURVED, START = "y - a - b*d", "level * exp(-a - b*d) - 1", {"a": 0, "b": 0}
INSTRUMENTS = "x + z + w"


@pytest.fixture(scope="module")
def data():
    rng, frame = np.random.default_rng(2), make_panel(entities=30)
    u, v = pl.Series(rng.normal(size=frame.height)), rng.normal(size=frame.height)
    frame = frame.with_columns(d=pl.col("x") + pl.col("z") + u + v)
    return frame.with_columns(y=1 + pl.col("d") + u * pl.col("w"), level=(0.2 + 0.3 * pl.col("d") + 0.3 * u).exp())


def rows(data, theta):
    level, d, *z = data.select("level", "d", "x", "z", "w").to_numpy().T
    return np.column_stack([np.ones(len(d)), *z]) * (level * np.exp(-theta[0] - theta[1] * d) - 1)[:, None]


def pair_weights(data, kind):
    ids, t = data.select("id", "t").to_numpy().T
    if isinstance(kind, pe.HAC):
        return (ids[:, None] == ids) * np.maximum(1 - abs(t[:, None] - t) / 3, 0)
    return np.eye(len(t)) if kind == "HC0" else 1.0 * (ids[:, None] == ids)


def minimum(loss):
    return optimize.minimize(loss, [0.2, 0.3], method="Nelder-Mead", options={"xatol": 1e-10, "fatol": 1e-14})


@pytest.mark.parametrize(("method", "steps"), [("twostep", 2), ("iterated", 200)])
def test_against_linearmodels(econ, data, method, steps):
    fit = econ(data).gmm(LINEAR, START, INSTRUMENTS, method, weights="w")
    frame = data.to_pandas().assign(one=1.0)
    peer = IVGMM(frame.y, frame.one, frame.d, frame[["x", "z", "w"]], weights=frame.w).fit(iter_limit=steps, tol=1e-20)
    close(values(fit.coef), peer.params, 1e-7)
    close(fit.vcov, peer.cov, 1e-6)
    close(fit.test.hansen_j().statistic, peer.j_stat.stat, 1e-6)


KINDS = ["HC0", pe.Cluster("id", adjust="none"), pe.HAC(2, time="t", group="id", adjust=False)]


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_continuous_updating_by_the_book(econ, data, kind):
    fit, pairs = econ(data).gmm(CURVED, START, INSTRUMENTS, "cue", vcov=kind), pair_weights(data, kind)

    def loss(theta):
        g = rows(data, theta)
        return g.sum(0) @ np.linalg.solve(g.T @ pairs @ g, g.sum(0))

    best = minimum(loss)
    close(values(fit.coef), best.x, 1e-6)
    close(fit.test.hansen_j().statistic, best.fun)
    slopes = np.column_stack(
        [(rows(data, best.x + h) - rows(data, best.x - h)).sum(0) / 2e-6 for h in 1e-6 * np.eye(2)]
    )
    g = rows(data, best.x)
    close(fit.vcov, np.linalg.inv(slopes.T @ np.linalg.solve(g.T @ pairs @ g, slopes)), 1e-5)


@pytest.mark.parametrize("method", ["el", "et"])
def test_implied_probabilities_by_the_book(econ, data, method):
    data = data.with_columns(z=pl.when(pl.col("w") > 0.6).then("z"))
    fit, used = econ(data).gmm(CURVED, START, INSTRUMENTS, method), data.drop_nulls()
    mass = {"el": lambda v: 1 / (1 - v), "et": np.exp}[method]

    def index(theta):
        g = rows(used, theta)
        return g @ optimize.root(lambda at: mass(g @ at) @ g, np.zeros(4), tol=1e-13).x

    best = minimum(lambda theta: np.sum(np.log(1 - index(theta)) if method == "el" else 1 - np.exp(index(theta))))
    close(values(fit.coef), best.x, 1e-6)
    v, probability = index(best.x), collected(fit.augment())["probability"]
    assert (probability.is_null() == data["z"].is_null()).all()
    close(probability.drop_nulls(), mass(v) / mass(v).sum(), 1e-5)
    close(probability.drop_nulls().to_numpy() @ rows(used, values(fit.coef)), 0, atol=1e-10)
    g = rows(used, best.x)
    expected = [2 * best.fun, v @ v, g.sum(0) @ np.linalg.solve(g.T @ g, g.sum(0))]
    close([fit.test.overidentification(kind).statistic for kind in ("lr", "lm", "j")], expected, 1e-5)


@pytest.mark.parametrize("method", [*KINDS, "el", "et"], ids=str)
def test_saddle_points_have_exact_hessians(data, method):
    source = open_source(data)
    model = read_parametric(Columns(source), [CURVED, "y - 4*a - 10*b*b*d"], START)
    moments = Moments(model.sample(source, Options()), model.function, [as_float(col("w")), as_float(col("x"))], 2)
    objective = (
        Tilting(moments, {"el": -1.0, "et": 0.0}[method])
        if method in ("el", "et")
        else lambda *at: continuously_updated(moments, read_vcov(method, None), *at)
    )
    theta = np.array([0.25, 0.31])
    moved = [[objective(theta + sign * h, None) for sign in (1, -1)] for h in 1e-6 * np.eye(2)]
    point = objective(theta, None)
    close(point.gradient, [(up.value - down.value) / 2e-6 for up, down in moved], 1e-6)
    close(point.hessian, [(up.gradient - down.gradient) / 2e-6 for up, down in moved], 1e-5)


def test_a_given_weight(econ, data):
    root = np.random.default_rng(0).normal(size=(4, 4))
    fit = econ(data).gmm(LINEAR, START, INSTRUMENTS, "onestep", weight=root.T @ root)
    z, x, y = (data.select(pl.lit(1.0), *names).to_numpy() for names in ("xzw", "d", "y"))
    influence = np.linalg.pinv(root @ z.T @ x) @ root @ z.T
    close(values(fit.coef), influence @ y[:, 1])
    e = y[:, 1] - x @ values(fit.coef)
    close(fit.vcov, influence * e**2 @ influence.T)
    whiten = np.linalg.inv(np.linalg.cholesky(z.T * e**2 @ z))
    close(fit.test.hansen_j().statistic, np.linalg.lstsq(whiten @ z.T @ x, whiten @ z.T @ e)[1])


@pytest.mark.parametrize("vcov", ["HC1", "iid", pe.Cluster("id", "firm^t"), pe.HAC(1, time="t")], ids=str)
def test_two_steps_are_those_of_iv(data, vcov):
    fit = data.econ.gmm(LINEAR, START, "x + z + g", vcov=vcov, weights="w")
    linear = data.econ.iv("y ~ 1 | d ~ x + z + g", method="gmm", vcov=vcov, weights="w")
    same_fit(fit, linear)
    close(fit.test.hansen_j().statistic, linear.test.hansen_j().statistic)


@pytest.mark.parametrize("method", ["cue", "el", "et"])
def test_iv_shares_the_code(econ, data, method):
    fit = econ(data).iv(f"y ~ 1 | d ~ {INSTRUMENTS}", method=method, cluster="id")
    general = data.econ.gmm(LINEAR, START, INSTRUMENTS, method, cluster="id")
    same_fit(fit, general, 1e-7)
    close(fit.test.hansen_j().statistic, general.test.hansen_j().statistic, 1e-7)
    close(*(np.sort(collected(f.scores()).to_numpy(), axis=0) for f in (fit, general)), atol=1e-6)
    assert ("probability" in collected(fit.augment()).columns) == (method != "cue")


@pytest.mark.parametrize("method", ["cue", "el"])
def test_iv_partials_out_effects(econ, data, method):
    fit = econ(data).iv("y ~ 1 | state + t | d ~ x + z", method=method)
    demeaned = data.lazy().econ.demean(["y", "d", "x", "z"], by=["state", "t"]).collect()
    expected = demeaned.econ.iv("y ~ 0 | d ~ x + z", method=method)
    factor = np.sqrt(fit.nobs / fit.df_resid)
    close([fit.coef["d"], fit.se["d"]], [expected.coef["d"], factor * expected.se["d"]], 1e-7)
    if method == "el":
        close(*(collected(f.augment())["probability"] for f in (fit, expected)), 1e-7)


@pytest.mark.parametrize("method", ["onestep", "twostep", "iterated", "cue", "el", "et"])
def test_frequencies_units_and_functions(data, method):
    fit = data.econ.gmm(CURVED, START, INSTRUMENTS, method, weights="f", weights_type="frequency")
    long = data.select(pl.all().repeat_by("f").explode()).with_columns(pl.col("x") * 1e7, pl.col("z") + 1e5)
    repeated = long.econ.gmm(CURVED, START, INSTRUMENTS, method)
    same_fit(fit, repeated, 1e-7)
    close(fit.test.hansen_j().statistic, repeated.test.hansen_j().statistic, 1e-6)
    function = long.econ.gmm(
        lambda p: [pl.col("level") * (-p["a"] - p["b"] * pl.col("d")).exp() - 1], START, INSTRUMENTS, method
    )
    same_fit(function, fit, 1e-6)


@pytest.mark.parametrize("method", ["twostep", "cue", "el"])
def test_as_many_moments_as_parameters_are_solved(data, method):
    y = 1e6 * data["y"].to_numpy()
    fit = data.with_columns(y=y).econ.gmm(["y - m", "(y - m)**2 - v"], {"m": 0, "v": 1}, method=method)
    close(values(fit.coef), [y.mean(), y.var()])
    close(fit.vcov, np.cov([y, (y - y.mean()) ** 2], ddof=0) / len(y))
    with pytest.raises(pe.EconError, match="exactly identified"):
        fit.test.hansen_j()


@pytest.mark.parametrize(
    ("moments", "keywords", "message"),
    [
        (LINEAR, {}, "1 moments cannot identify 2"),
        ("y - a - b", {"instruments": INSTRUMENTS}, "do not identify 'b'"),
        ([LINEAR, LINEAR], {"instruments": "x"}, "singular"),
        (LINEAR, {"instruments": INSTRUMENTS, "cluster": "h"}, "too few rows, clusters"),
        (LINEAR, {"instruments": "x", "weight": np.eye(3)}, "2×2"),
        (LINEAR, {"instruments": "x", "weight": -np.eye(2)}, "positive semi-definite"),
        (LINEAR, {"instruments": "x", "vcov": "opg"}, "Moment estimators take"),
        (LINEAR, {"instruments": "x", "method": "three"}, "not known"),
        (["y - a", "w + (b - 1)**2"], {}, "did not converge|not identify"),
        (["y - a", "d - b", "w"], {"method": "el"}, "no probabilities"),
        (["y - a", "d - b", "w"], {"method": "et"}, "no probabilities"),
        (["y - log(a)", "d - b"], {}, "not finite at the starting"),
    ],
    ids=str,
)
def test_failures_say_what_to_do(data, moments, keywords, message):
    with pytest.raises(pe.EconError, match=message):
        data.econ.gmm(moments, START, **keywords)
