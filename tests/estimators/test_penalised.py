import numpy as np
import polars as pl
import pytest
from sklearn.linear_model import ElasticNet, Ridge
from support import close, collected, values

import polars_econ as pe
from polars_econ.engines.session import collect
from polars_econ.engines.sources import open_source
from polars_econ.expr.scramble import drawn, fingerprint
from polars_econ.expr.tree import as_float, col
from polars_econ.sample import folds

TERMS = ["x", "z", "t", "f", "state"]
FORMULA = "y ~ " + " + ".join(TERMS)


def by_sklearn(x, y, penalty, l1_ratio, w=None, intercept=True):
    w = np.ones(len(y)) if w is None else w
    scales = np.sqrt(np.diag(np.cov(x.T, aweights=w, bias=True)))
    if l1_ratio:
        peer = ElasticNet(penalty, l1_ratio=l1_ratio, fit_intercept=intercept, tol=1e-13, max_iter=10**6)
    else:
        peer = Ridge(penalty * w.sum(), fit_intercept=intercept)
    peer.fit(x / scales, y, w)
    return np.array([peer.intercept_, *(peer.coef_ / scales)])[1 - intercept :]


def arrays(frame, terms=TERMS):
    return frame.select(terms).to_numpy().astype(float), frame["y"].to_numpy()


@pytest.mark.parametrize("l1_ratio", [1, 0.4, 0])
def test_coefficients_match_scikit_learn(econ, panel, l1_ratio):
    fit = econ(panel).lasso(FORMULA, 0.2, l1_ratio=l1_ratio, weights="w")
    expected = by_sklearn(*arrays(panel), 0.2, l1_ratio, panel["w"].to_numpy())
    close(values(fit.coef), expected, 1e-7)
    assert fit.stats["n_nonzero"] == np.count_nonzero(expected[1:])
    close(collected(fit.predict())["fitted"], expected[0] + arrays(panel)[0] @ expected[1:], 1e-6)


def test_no_intercept_and_no_penalty(panel):
    close(
        values(panel.econ.ridge("y ~ 0 + x + z + f", 0.5).coef),
        by_sklearn(*arrays(panel, list("xzf")), 0.5, 0, None, False),
    )
    fit, ols = panel.econ.lasso("y ~ x + g", 0), panel.econ.reg("y ~ x + g")
    close([*values(fit.coef), fit.stats["r2"]], [*values(ols.coef), ols.stats["r2"]])


def test_more_terms_than_rows():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(15, 40))
    frame = pl.DataFrame(x).with_columns(y=x[:, 0] - x[:, 1] + rng.normal(size=15))
    for l1_ratio in (1, 0):
        expected = by_sklearn(x, frame["y"].to_numpy(), 0.01, l1_ratio)
        close(values(frame.econ.lasso("y ~ .", 0.01, l1_ratio=l1_ratio).coef), expected, atol=1e-7)
    assert frame.econ.lasso("y ~ .", cv=5).path()["n_nonzero"].max() <= 14


@pytest.mark.parametrize("l1_ratio", [1, 0])
def test_cross_validation_leaves_out_whole_clusters(econ, panel, l1_ratio):
    fit = econ(panel).lasso(FORMULA, l1_ratio=l1_ratio, cv=7, cluster="state")
    path, (x, y), state = fit.path(), arrays(panel), panel["state"].to_numpy()
    for row in path[[10, 45]].iter_rows(named=True):
        errors = np.zeros(len(y))
        for out in (state == level for level in range(7)):
            coef = by_sklearn(x[~out], y[~out], row["penalty"], l1_ratio)
            errors[out] = y[out] - coef[0] - x[out] @ coef[1:]
        close(row["cv_error"], np.mean(errors**2), 1e-7)
        close(values(row, fit.terms), by_sklearn(x, y, row["penalty"], l1_ratio), 1e-6)
    assert fit.stats["penalty"] == path["penalty"][path["cv_error"].arg_min()] <= fit.stats["penalty_1se"]
    close(values(fit.coef), values(panel.econ.lasso(FORMULA, fit.stats["penalty"], l1_ratio=l1_ratio).coef), 1e-7)


@pytest.mark.parametrize("dealt", [20_000, 10])
def test_folds_depend_on_the_seed_and_not_on_engine_or_order(econ, panel, monkeypatch, dealt):
    monkeypatch.setattr(folds, "DEALT_ROWS", dealt)
    formula = "y ~ x + log(w) + g"
    errors = panel.econ.lasso(formula, seed=3).path()["cv_error"]
    close(econ(panel.reverse()).lasso(formula, seed=3).path()["cv_error"], errors, 1e-10)
    assert abs(panel.econ.lasso(formula, seed=4).path()["cv_error"][-1] - errors[-1]) > 1e-4


def test_drawn_folds_are_even_and_unrelated_to_the_values():
    from scipy.stats import chi2_contingency, chisquare

    source, value = open_source(pl.DataFrame({"v": np.arange(20_000)})), as_float(col("v"))
    code = fingerprint([value], np.array([20_000.0]))
    first, second = collect(source, [drawn(code, 10, 0), drawn(code, 10, 1)]).to_numpy().T
    assert chisquare(np.bincount(first)).pvalue > 1e-3
    for other in (second, np.roll(first, 1), np.arange(20_000) // 2000):
        assert chi2_contingency(np.bincount(10 * first + other).reshape(10, 10)).pvalue > 1e-3


def test_copies_of_a_row_are_spread_over_the_folds(econ):
    rng = np.random.default_rng(0)
    frame = pl.DataFrame({"d": rng.integers(0, 2, 2000), "y": rng.integers(0, 2, 2000)})
    errors = frame.econ.ridge("y ~ d").path()["cv_error"]
    close(errors, 0.25, 0.01)
    counted = frame.group_by("d", "y").len()
    close(econ(counted).ridge("y ~ d", weights="len", weights_type="frequency").path()["cv_error"], errors)


def test_many_dummies_match_plain_columns(panel):
    frame = panel.with_columns(k=pl.row_index() % 60)
    plain = frame.select("y", "k", "id").sort("k").to_dummies("k", drop_first=True).sort("y")
    plain = plain.select("y", "id", *(f"k_{level}" for level in range(1, 60)))
    wide = frame.econ.lasso("y ~ C(k)", cluster="id", cv=3).path()
    close(wide.to_numpy(), plain.econ.lasso("y ~ .", cluster="id", cv=3).path().to_numpy(), 1e-6, 1e-9)


def test_units_constants_and_missing_values(econ, panel):
    moved = panel.with_columns(x=pl.col("x") * 1e-7 + 10, z=pl.col("z") + 1e8, c=0.1)
    moved = pl.concat([moved, moved.head(1).with_columns(y=float("nan"))])
    with pytest.warns(pe.EconWarning, match="'c'"):
        fit = econ(moved).lasso("y ~ x + c + z", 0.1)
    close(values(fit.coef)[1:], values(panel.econ.lasso("y ~ x + z", 0.1).coef)[1:] * [1e7, 1], 1e-6)
    close(collected(fit.augment())["resid"].mean(), 0, atol=1e-6)
    assert (fit.collinear, fit.dropped) == (["c"], {"missing": 1})


def test_there_are_no_errors_and_the_fit_says_why(panel):
    fit = panel.econ.ridge("y ~ x", 1)
    assert "Shrinkage biases" in str(fit)
    assert fit.tidy()["std_error"].null_count() == 2
    for ask in (
        lambda: fit.se,
        fit.wald,
        fit.scores,
        lambda: fit.with_vcov("HC1"),
        lambda: fit.predict(None, "confidence"),
    ):
        with pytest.raises(pe.EconError, match="Shrinkage biases"):
            ask()
    with pytest.raises(pe.EconError, match="without penalty="):
        fit.path()


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("y ~ x", {"penalty": -1}, "at least 0"),
        ("y ~ x", {"penalty": 1, "seed": 1}, "shape the folds"),
        ("y ~ x", {"l1_ratio": 2}, "from 0 to 1"),
        ("y ~ x", {"cv": 1}, "at least 2"),
        ("y ~ x", {"cluster": "state"}, "there are 7"),
        ("y ~ x", {"cluster": ["id", "t"]}, "only one cluster"),
        ("y ~ x", {"vcov": "HC1"}, "Shrinkage"),
        ("y ~ x | id", {}, "cannot absorb"),
        ("y ~ 1", {}, "nothing to shrink"),
        ("y ~ x + I(2 * x)", {"penalty": 0}, "collinear"),
    ],
    ids=str,
)
def test_refusals(panel, formula, keywords, message):
    with pytest.raises(pe.EconError, match=message):
        panel.econ.lasso(formula, **keywords)


@pytest.mark.parametrize("unit", [1e-6, 1e3, 1e5, 1e12])
def test_the_elastic_net_finds_a_strong_slope_in_any_units(unit):
    x, z, e = np.random.default_rng(0).normal(size=(3, 500))
    y = unit * (3 + x + 0.5 * e)
    fit = pl.DataFrame({"x": x, "z": z, "y": y}).econ.lasso("y ~ x + z", l1_ratio=0.5)
    close(fit.coef["x"], np.polyfit(x, y, 1)[0], 0.03)
