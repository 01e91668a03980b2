import numpy as np
import polars as pl
import polars.selectors as cs
import pytest
import statsmodels.formula.api as smf
from support import Dense, close, dataset, same_fit, values

import polars_econ as pe
from polars_econ.absorb import effect_leverage, minor_effects
from polars_econ.aggregate import strips


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("vcov", ["iid", "HC0", "HC1"])
def test_matches_statsmodels(econ, panel, weights, vcov):
    formula = "y ~ x * g + I(z ** 2)"
    fit = econ(panel).reg(formula, weights=weights, vcov=vcov)
    model = smf.wls(formula, panel.to_pandas(), weights=panel["w"].to_numpy() if weights else 1.0)
    peer = model.fit(cov_type="nonrobust" if vcov == "iid" else vcov, use_t=True)
    close(values(fit.coef), peer.params[fit.terms])
    close(fit.vcov, peer.cov_params().loc[fit.terms, fit.terms])
    close(values(fit.p), peer.pvalues[fit.terms], 1e-6)
    close(fit.tidy(0.9).select("conf_low", "conf_high"), peer.conf_int(0.1).loc[fit.terms])
    stats = [fit.stats[name] for name in ("r2", "adj_r2", "sigma", "loglik", "aic", "bic")]
    close(stats, [peer.rsquared, peer.rsquared_adj, peer.scale**0.5, peer.llf, peer.aic, peer.bic])
    close(fit.wald().statistic, peer.fvalue)


def test_without_an_intercept_r2_is_uncentred(econ, panel):
    fit, peer = econ(panel).reg("y ~ 0 + x"), smf.ols("y ~ 0 + x", panel.to_pandas()).fit()
    close([fit.stats["r2"], fit.stats["adj_r2"]], [peer.rsquared, peer.rsquared_adj])


@pytest.mark.parametrize("formula", ["y ~ x + g", "y ~ x | id + t"])
@pytest.mark.parametrize(
    "vcov",
    ["iid", "HC1", pe.Cluster("id"), pe.Cluster("firm", "id"), pe.HAC(2, time="t"), pe.HAC(2, "t", "id")],
    ids=str,
)
def test_frequency_weights_equal_repeated_rows(econ, panel, formula, vcov):
    repeated = panel[np.repeat(np.arange(panel.height), panel["f"])]
    fit = econ(panel).reg(formula, weights="f", weights_type="frequency", vcov=vcov)
    expected = repeated.econ.reg(formula, vcov=vcov)
    same_fit(fit, expected)
    close(values(fit.p), values(expected.p), 1e-6)
    close(values(fit.stats), values(expected.stats), equal_nan=True)


def test_longley_has_its_certified_digits(econ):
    # NIST certifies the coefficient and standard error of the year for employment in persons; R has it in thousands.
    fit = econ(dataset("datasets", "longley")).reg("Employed ~ .")
    close([fit.coef["Year"], fit.se["Year"]], [1.82915146461355, 0.455478499142212], 1e-10)


def test_a_tenth_degree_polynomial_is_as_accurate_as_an_orthogonal_one(econ):
    rng = np.random.default_rng(1)
    x = rng.uniform(-9, -3, 90)
    y = np.sin(x) + rng.normal(size=90) / 100
    fit = econ(pl.DataFrame({"x": x, "y": y})).reg("y ~ x + " + " + ".join(f"I(x ** {k})" for k in range(2, 11)))
    close(values(fit.coef), np.polynomial.Chebyshev.fit(x, y, 10).convert(kind=np.polynomial.Polynomial).coef, 1e-5)
    close(fit.wald().statistic, fit.stats["r2"] / (1 - fit.stats["r2"]) * 79 / 10, 1e-4)


@pytest.mark.parametrize("effects", ["", "| id", "| id + t + firm"])
@pytest.mark.parametrize(("scale", "shift"), [(1e30, 0), (1e-30, 0), (1, 1e8)])
def test_units_and_origin_do_not_matter(econ, panel, effects, scale, shift):
    moved = panel.with_columns(pl.col("x") * scale + shift, pl.col("y") + shift)
    fit = econ(moved).reg(f"y ~ x + z {effects}", cluster="state")
    restored = moved.with_columns((pl.col("x") - shift) / scale, pl.col("y") - shift)
    expected = restored.econ.reg(f"y ~ x + z {effects}", cluster="state")
    close([fit.coef["x"] * scale, fit.se["x"] * scale], [expected.coef["x"], expected.se["x"]], 1e-6)
    close([fit.se["z"], fit.stats["r2"]], [expected.se["z"], expected.stats["r2"]], 1e-6)


def test_collinear_terms_are_dropped_later_ones_first(econ, panel):
    with pytest.warns(pe.EconWarning, match=r"I\(x / 3\)"):
        fit = econ(panel.with_columns(one=1, zero=0)).reg(
            "y ~ x + I(x / 3) + one + z + I(x - 2 * z) + zero", vcov="HC1"
        )
    assert fit.collinear == ["I(x / 3)", "one", "I(x - 2 * z)", "zero"]
    same_fit(fit, panel.econ.reg("y ~ x + z", vcov="HC1"))


def test_columns_selectors_and_expressions(econ, panel):
    fit = econ(panel).reg(
        "y", x=["x", cs.starts_with("z"), pl.col("w").log().alias("lw")], absorb=["id"], weights=pl.col("f") / 2
    )
    assert fit.terms == ["x", "z", "lw"]
    dense = Dense(panel.with_columns(lw=pl.col("w").log()), "y", ["x", "z", "lw"], ["id"], "f")
    close(values(fit.coef), dense.coef)
    close(fit.vcov, dense.iid())


@pytest.mark.parametrize("effects", ["", "| id", "| id + t", "| id + t + firm"])
@pytest.mark.parametrize("kind", ["analytic", "frequency"])
def test_a_wide_category_equals_its_dummies(econ, panel, monkeypatch, effects, kind):
    rng = np.random.default_rng(2)
    frame = panel.with_columns(
        k=rng.integers(0, 28, panel.height), many=rng.integers(0, 90, panel.height), pair=pl.col("id") // 2
    )
    spelled = frame.with_columns((pl.col("k") == k).alias(f"d{k}") for k in range(1, 28))
    terms = " + ".join(f"d{k}" for k in range(1, 28))
    expected = spelled.econ.reg(f"y ~ x + {terms} {effects}", weights="f", weights_type=kind)
    # Ten levels are the most that are solved for directly, so `firm` is a large effect.
    for module in (minor_effects, effect_leverage):
        monkeypatch.setattr(module, "DIRECT_LEVELS", 10)
    monkeypatch.setattr(minor_effects, "_DIRECT_BESIDE_SPARSE", 10)
    monkeypatch.setattr(strips, "_SMALL_FILL", 0)
    fit = econ(frame).reg(f"y ~ x + i(k, ref=0) {effects}", weights="f", weights_type=kind)
    leveraged = () if "firm" in effects else ("HC2", "HC3")
    for vcov in ("HC1", *leveraged, pe.Cluster("id"), pe.Cluster("pair"), pe.Cluster("many"), pe.Cluster("id^h")):
        same_fit(fit.with_vcov(vcov), expected.with_vcov(vcov), 1e-6 if "firm" in effects else 1e-8)


@pytest.mark.parametrize("rest", ["", "| id", "| id + m", "| id | z ~ w + f"])
def test_leverage_of_wide_categories_equals_that_of_their_dummies(econ, panel, rest):
    """Level 27 has one row, which is fitted exactly."""
    rng = np.random.default_rng(3)
    keys = {name: rng.integers(0, size, panel.height) for name, size in {"k": 27, "j": 26, "m": 30}.items()}
    keys["k"][5] = 27
    frame = panel.with_columns(**keys).with_columns(pl.format("j{}", pl.col("j") + 10).alias("name"))
    flags = {f"{key}{i}": pl.col(key) == i for key in "kj" for i in range(1, keys[key].max() + 1)}
    with pytest.warns(pe.EconWarning, match="leverage 1"):
        expected = frame.with_columns(**flags).econ.reg(f"y ~ x + {' + '.join(flags)} {rest}", vcov="HC3")
    with pytest.warns(pe.EconWarning, match="leverage 1"):
        fit = econ(frame).reg(f"y ~ x + i(k, ref=0) + C(name) {rest}", vcov="HC3")
    same_fit(fit, expected)


def test_arrow_and_pandas_sources(panel):
    expected = panel.econ.reg("y ~ x + g | id")
    same_fit(pe.on(panel.to_arrow()).reg("y ~ x + g | id"), expected)
    same_fit(pe.on(panel.to_pandas().set_index(["id", "t"])).reg("y ~ x + g | id"), expected)
