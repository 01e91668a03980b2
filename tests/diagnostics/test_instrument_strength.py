"""Fuller's and the k-class estimates, and the tests of identification and strength, against dense formulas."""

import numpy as np
import polars as pl
import pytest
from scipy import linalg, stats
from support import close, make_panel

import polars_econ as pe

TWO = "y ~ z | firm | d + e ~ a + b + c"
ONE = "y ~ z | firm | d ~ a + b + c"


@pytest.fixture(scope="module")
def frame():
    panel = make_panel()
    a, b, c, u, v = np.random.default_rng(1).normal(size=(5, panel.height))
    return panel.with_columns(a=a, b=b, c=c, d=pl.col("x") + 0.4 * a + 0.2 * b + u, e=0.3 * (b - c) + v * (1 + a * a))


def net(frame, names):
    """Columns times √w, less what z and the effects explain."""
    root = np.sqrt(frame.select("w").to_numpy())
    exogenous = root * np.column_stack([frame["z"], frame["firm"].to_dummies()])
    columns = root * frame.select(list(names)).to_numpy()
    return columns - exogenous @ np.linalg.lstsq(exogenous, columns)[0]


def orthonormal(columns):
    return np.linalg.qr(columns)[0]


def by_entity(frame, scores):
    return frame["id"].to_dummies().to_numpy().T @ scores


@pytest.mark.parametrize("setting", [{"method": "fuller", "alpha": 4}, {"method": "kclass", "kappa": 0.6}])
def test_the_k_class(econ, frame, setting):
    both, z = net(frame, "yde"), orthonormal(net(frame, "abc"))
    unexplained = both - z @ z.T @ both
    liml = linalg.eigvalsh(both.T @ both, unexplained.T @ unexplained)[0]
    kappa = setting.get("kappa", liml - 4 / (frame.height - 4 - 12))
    moments = both.T @ both - kappa * unexplained.T @ unexplained
    bread = np.linalg.inv(moments[1:, 1:])
    coef = bread @ moments[1:, 0]
    residual = both @ [1, *-coef]
    scores = (both - unexplained)[:, 1:] * residual[:, None] @ bread

    fit = econ(frame).iv(TWO, weights="w", **setting)
    close([fit.stats["kappa"], fit.coef["d"], fit.coef["e"]], [kappa, *coef])
    close(np.array(fit.vcov)[1:, 1:], bread * (residual @ residual) / (frame.height - 3 - 12))
    close(np.array(fit.with_vcov("HC0").vcov)[1:, 1:], scores.T @ scores)


def test_kleibergen_paap(econ, frame):
    d, z = orthonormal(net(frame, "de")), orthonormal(net(frame, "abc"))
    left, correlations, right = np.linalg.svd(z.T @ d)
    scores = by_entity(frame, z @ left[:, 1:] * (d @ right[1])[:, None])
    sums = scores.sum(axis=0)

    fit = econ(frame).iv(TWO, weights="w", cluster="id")
    test = fit.test.kleibergen_paap()
    close(test.statistic, sums @ np.linalg.solve(scores.T @ scores, sums))
    close(test.p_value, stats.chi2.sf(test.statistic, 2))
    close(fit.test.kleibergen_paap("wald").statistic, 3 * fit.stats["kleibergen_paap"])
    close(fit.with_vcov("iid").test.kleibergen_paap().statistic, (frame.height - 12) * correlations[1] ** 2)


def test_effective_f(econ, frame):
    first = frame.econ.reg("d ~ a + b + c + z | firm", weights="w", cluster="id")
    z = net(frame, "abc")
    coef = np.array([first.coef[name] for name in "abc"])
    w = np.linalg.eigvals(np.array(first.vcov)[:3, :3] @ z.T @ z).real
    df = w.sum() ** 2 * 11 / (w @ w + 10 * w.sum() * w.max())

    test = econ(frame).iv(ONE, weights="w", cluster="id").test.effective_f(tau=0.2)
    close([test.statistic, test.df], [np.square(z @ coef).sum() / w.sum(), df])
    close(test.p_value, stats.ncx2.sf(df * test.statistic, df, 5 * df))
    close(test.details["critical_value"], stats.ncx2.ppf(0.95, df, 5 * df) / df)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda on: on.iv(ONE, method="kclass"), "needs kappa="),
        (lambda on: on.iv(ONE, method="kclass", kappa=50), "smaller κ"),
        (lambda on: on.iv(ONE, method="fuller", alpha=-1), "needs alpha="),
        (lambda on: on.iv(ONE, kappa=0.5), "is for method='kclass'"),
        (lambda on: on.iv(ONE, method="liml", alpha=4), "is for method='fuller'"),
        (lambda on: on.iv(TWO).test.effective_f(), "one endogenous term"),
        (lambda on: on.iv(ONE).test.effective_f(tau=10), "between 0 and 1"),
        (lambda on: on.iv(ONE, cluster="g").test.kleibergen_paap(), "more clusters"),
        (lambda on: on.reg("y ~ x").test.kleibergen_paap(), "for instrumental variables"),
    ],
)
def test_refusals(frame, call, message):
    with pytest.raises(pe.EconError, match=message):
        call(frame.econ)
