"""Every estimator, crossed with the shared keywords: it does what the keyword says, or refuses by name."""

import re
import warnings

import numpy as np
import polars as pl
import pytest
from support import close, collected, make_panel, values

import polars_econ as pe

PANEL = {"entity": "id", "time": "t"}
IV = "y ~ z | x ~ a + b"
CALLS = {
    "reg": ("reg", "y ~ x | id", {}),
    **{method: ("iv", IV, {"method": method}) for method in ("2sls", "liml", "gmm", "iterated", "cue", "el", "et")},
    "fgls": ("fgls", "y ~ x", {"variance": "z", "link": "exp"}),
    "prais": ("prais", "y ~ x", PANEL),
    **{
        model: ("panel", "y ~ x", {**PANEL, "model": model})
        for model in ("within", "random", "between", "fd", "pooled")
    },
    "dynamic": ("dynamic_panel", "y ~ lag(y) + x", {**PANEL, "gmm": {"y": (2, 3)}, "collapse": True}),
    "logit": ("logit", "d ~ x", {}),
    "probit": ("probit", "d ~ x", {}),
    "poisson": ("poisson", "k ~ x | t", {}),
    "mle": ("mle", "-s - ((y - m * x) / exp(s)) ** 2 / 2", {"start": {"m": 1, "s": 1}}),
    "moments": ("gmm", ["y - c - m * x"], {"start": {"c": 0, "m": 1}, "instruments": "a + b"}),
    "nls": ("nls", "k ~ c * exp(m * x)", {"start": {"c": 1, "m": 0}}),
    "quantile": ("quantile", "y ~ x", {"q": 0.37}),
    "robust": ("robust", "y ~ x", {}),
    "adaptive": ("adaptive", "y ~ x", {"density": "t"}),
    "lasso": ("lasso", "y ~ x + z", {"penalty": 0.1}),
    "ridge": ("ridge", "y ~ x + z", {"penalty": 0.1}),
    "partial_linear": ("partial_linear", "y ~ x", {"smooth": "z", "bandwidth": 1.0}),
}
WITHOUT_HAC = ("between", "dynamic", "lasso", "ridge")
every_estimator = pytest.mark.parametrize("name", CALLS)


@pytest.fixture(scope="module")
def rows():
    frame, rng = make_panel(5, entities=30, periods=7), np.random.default_rng(5)
    x = frame["x"].to_numpy()
    a, b, noise = rng.normal(size=(3, len(x)))
    return frame.with_columns(
        a=x + a, b=x + b, d=(x + 2 * noise > 0).astype(int), k=rng.poisson(np.exp(0.5 + 0.3 * x)),
        pair=pl.col("id") // 2, w=1 + pl.col("id") % 3 / 2, f=1 + pl.col("id") % 2,
    )  # fmt: skip


def fit_or_refusal(source, name, word=None, **keywords):
    """None if the estimator refuses, which it may only by naming `word`."""
    method, model, own = CALLS[name]
    try:
        with warnings.catch_warnings(action="ignore", category=pe.EconWarning):
            return getattr(source, method)(model, **own, **keywords)
    except pe.EconError as error:
        if word is None or not re.search(word, str(error).lower()):
            raise
        return None


def numbers(fit):
    return fit.tidy().select("estimate", "std_error").to_numpy()


@every_estimator
def test_engines_agree_with_weights_clusters_and_missing_values(econ, engine, rows, name):
    if engine == "spilling":
        pytest.skip("each family tests its own spilling")
    keywords = {} if name == "dynamic" else {"weights": "w"}
    keywords |= {} if name in ("lasso", "ridge", "el", "et") else {"cluster": "pair"}
    gaps = rows.head(3).with_columns(id=pl.Series([100, 101, 102]), x=pl.Series([None, np.nan, np.inf]))
    fit = fit_or_refusal(econ(pl.concat([gaps, rows.reverse()])), name, **keywords)
    expected = fit_or_refusal(rows.econ, name, **keywords)
    close(numbers(fit), numbers(expected), 1e-5, equal_nan=name in ("lasso", "ridge"))
    assert sum(fit.dropped.values()) == sum(expected.dropped.values()) + 3


@every_estimator
@pytest.mark.parametrize(
    ("keywords", "word"),
    [({"weights": "w"}, "weight"), ({"cluster": "pair"}, "cluster"), ({"vcov": pe.HAC(1, "t", "id")}, "hac|vcov")],
    ids=["weights", "cluster", "hac"],
)
def test_no_keyword_is_ignored(rows, name, keywords, word):
    fit = fit_or_refusal(rows.econ, name, word, **keywords)
    if "vcov" in keywords:
        assert (fit is None) == (name in WITHOUT_HAC)
    if fit is not None:
        # Any sandwich differs from the default errors, so HAC is compared with the same sandwich without its lag.
        without = (
            {"vcov": pe.HAC(0, "t", "id")} if "vcov" in keywords else {"vcov": "HC1"} if "cluster" in keywords else {}
        )
        plain = fit_or_refusal(rows.econ, name, "vcov", **without) or fit_or_refusal(rows.econ, name)
        assert not np.allclose(numbers(fit), numbers(plain), rtol=1e-6, equal_nan=True)
    with pytest.raises(pe.EconError, match="no keyword 'wieghts'"):
        fit_or_refusal(rows.econ, name, wieghts="w")


@pytest.mark.parametrize("name", [name for name in CALLS if name not in WITHOUT_HAC])
def test_hac_over_all_lags_is_clustering_by_entity(rows, name):
    fit = fit_or_refusal(rows.econ, name, vcov=pe.HAC(7, "t", "id", kernel="truncated", adjust=False))
    close(numbers(fit), numbers(fit_or_refusal(rows.econ, name, vcov=pe.Cluster("id", adjust="none"))), 1e-5)


@pytest.mark.parametrize("name", [name for name, (_, _, own) in CALLS.items() if "entity" not in own])
def test_frequency_weights_equal_repeated_rows(rows, name):
    fit = fit_or_refusal(rows.econ, name, weights="f", weights_type="frequency")
    expected = fit_or_refusal(rows[np.repeat(np.arange(rows.height), rows["f"])].econ, name)
    close(numbers(fit), numbers(expected), 1e-5, equal_nan=name in ("lasso", "ridge"))
    assert fit.nobs == expected.nobs


@every_estimator
def test_every_fit_prints_and_survives_a_file(rows, name, tmp_path):
    fit = fit_or_refusal(rows.econ, name)
    assert max(map(len, str(fit).splitlines())) <= 80
    assert all(term in fit._repr_html_() and term in pe.table(fit) for term in fit.terms)
    fit.save(tmp_path / "fit.json")
    loaded = pe.load(tmp_path / "fit.json")
    assert str(loaded) == str(fit)
    assert loaded.glance().equals(fit.glance())
    assert values(loaded.coef).tolist() == values(fit.coef).tolist()
    if name not in ("mle", "moments"):
        close(collected(loaded.predict(rows)), collected(fit.predict()), atol=1e-10, equal_nan=True)
