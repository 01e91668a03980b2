"""One call of every estimator, for `test_invariance` and `test_rows_stay`. A new estimator joins with one line."""

from dataclasses import dataclass, field

import numpy as np
import polars as pl
from support import make_panel

import polars_econ as pe


@dataclass(frozen=True)
class Case:
    method: str
    model: object
    #: The columns whose units may change. The weights are among them if the call has any.
    columns: str
    keywords: dict = field(default_factory=dict)
    #: Powers of the columns in a term's or a keyword's units. A term's default is y over the columns that it names.
    units: dict = field(default_factory=dict)
    #: Names in `fit.test`, whose statistics have no units.
    tests: str = ""


PANEL = {"entity": "id", "time": "t"}
WEIGHTED = {"weights": "w"}
CLUSTERED = {"weights": "w", "cluster": "pair"}
STAGGERED = {**PANEL, **CLUSTERED, "cohort": "first"}
IV = "y ~ z | x ~ a + b"
SLOPE = {"m": {"y": 1, "x": -1}}
CASES = {
    "reg": Case("reg", "y ~ x * z + g", "y x z", WEIGHTED, tests="white breusch_pagan reset jarque_bera"),
    "effects": Case("reg", "y ~ x + z | id + firm + t", "y x", CLUSTERED),
    "bases": Case("reg", "y ~ poly(x, 2) + bs(z, df=4) + ns(a, df=2) + cut(b, [0])", "y", WEIGHTED),
    "slopes": Case("reg", "y ~ x | id[z] + firm", "y x z", CLUSTERED),
    "two-way": Case("reg", "y ~ x + z", "y x", {"cluster": ["id", "t"]}),
    "hc3": Case("reg", "y ~ x | id + t", "y x", {**WEIGHTED, "vcov": "HC3"}),
    "cr2": Case("reg", "y ~ x + z | id", "y x", {**WEIGHTED, "vcov": pe.Cluster("pair", kind="CR2")}),
    "hac": Case("reg", "y ~ lag(x) + z", "y x", {**PANEL, "vcov": pe.HAC(2, group="id")}, tests="durbin_watson"),
    "conley": Case("reg", "y ~ x + z | t", "y x", {**WEIGHTED, "vcov": pe.Conley("lat", "lon", 300)}),
    "survey": Case("reg", "y ~ x + z", "y x", {**WEIGHTED, "vcov": pe.Survey("state", "id")}),
    "2sls": Case("iv", IV, "y x a", WEIGHTED, tests="sargan wu_hausman anderson_rubin"),
    "fuller": Case("iv", IV, "y x a", {**CLUSTERED, "method": "fuller"}, tests="kleibergen_paap effective_f"),
    "cd": Case("reg", "y ~ x | id", "y x", {**PANEL, **WEIGHTED}, tests="pesaran_cd"),
    "liml": Case("iv", IV, "y x a", {**CLUSTERED, "method": "liml"}),
    **{
        method: Case("iv", IV, "y x a", {**CLUSTERED, "method": method}, tests="hansen_j")
        for method in ("gmm", "iterated", "cue")
    },
    **{method: Case("iv", IV, "y x a", {"method": method}, tests="overidentification") for method in ("el", "et")},
    "fgls": Case("fgls", "y ~ x", "y x z", {**WEIGHTED, "variance": "z", "link": "exp"}),
    "fama_macbeth": Case("fama_macbeth", "y ~ x + z", "y x", {**WEIGHTED, "time": "t", "lags": 2}),
    "prais": Case("prais", "y ~ x", "y x", {**PANEL, **WEIGHTED}),
    **{
        model: Case("panel", "y ~ x + z", "y x", {**PANEL, **WEIGHTED, "model": model}, tests=tests)
        for model, tests in {"within": "effects", "random": "mundlak", "between": "", "fd": "", "pooled": ""}.items()
    },
    "dynamic": Case("dynamic_panel", "y ~ lag(y) + x", "y x", {**PANEL, "gmm": {"y": (2, 3)}, "collapse": True}),
    "system": Case(
        "dynamic_panel",
        "y ~ lag(y) + x",
        "y x",
        {**PANEL, "gmm": {"y": (2, 3)}, "collapse": True, "method": "system", "steps": 2},
        tests="hansen_j",
    ),
    "logit": Case("logit", "d ~ x + z + g", "x", CLUSTERED),
    "probit": Case("probit", "d ~ x + z", "x", CLUSTERED),
    "poisson": Case("poisson", "k ~ x + z | firm", "k x", CLUSTERED),
    "glm": Case("glm", "exp(d + z) ~ x | firm", "x", {**CLUSTERED, "family": "gamma", "link": "log"}),
    "negbin": Case("negbin", "I(k * (1 + 3 * d)) ~ x", "x", CLUSTERED),
    "tobit": Case("tobit", "y ~ x", "y x", CLUSTERED),
    "ologit": Case("ologit", "cut(k, [0, 2]) ~ x", "x", CLUSTERED),
    "mlogit": Case("mlogit", "cut(k, [0, 2]) ~ x", "x", CLUSTERED),
    "heckman": Case("heckman", "I(z + a - x) ~ z", "b", {**CLUSTERED, "selection": "d ~ b"}),
    "two steps": Case("heckman", "I(z + a - x) ~ z", "b", {**CLUSTERED, "selection": "d ~ b", "method": "twostep"}),
    "clogit": Case("clogit", "d ~ x", "x", {**CLUSTERED, "group": "id"}),
    "mle": Case(
        "mle",
        "-log(s) - ((y - m * x) / s) ** 2 / 2",
        "y x",
        {**CLUSTERED, "start": {"m": 1.0, "s": 2.0}},
        SLOPE,
    ),
    "moments": Case(
        "gmm",
        ["y - c - m * x"],
        "y x a",
        {**CLUSTERED, "start": {"c": 0.0, "m": 1.0}, "instruments": "a + b"},
        SLOPE,
    ),
    "nls": Case(
        "nls",
        "k ~ c * exp(m * x)",
        "k x",
        {**WEIGHTED, "start": {"c": 1.0, "m": 0.0}},
        {"c": {"k": 1}, "m": {"x": -1}},
    ),
    "quantile": Case("quantile", "y ~ x + z", "y x", {**WEIGHTED, "q": 0.37}),
    "huber": Case("robust", "y ~ x + z", "y x", WEIGHTED),
    "biweight": Case("robust", "y ~ x + z", "y x", {"loss": "biweight"}),
    "adaptive": Case("adaptive", "y ~ x", "y x", {**WEIGHTED, "density": "t"}),
    "kernel": Case("adaptive", "y ~ x", "y x", {"density": "kernel"}),
    "lasso": Case("lasso", "y ~ x + z", "y x", {**WEIGHTED, "penalty": 0.1}, {"penalty": {"y": 1}}),
    "ridge": Case("ridge", "y ~ x + z", "y x", {**WEIGHTED, "penalty": 0.1}),
    **{
        method: Case("ate", "y ~ x + g", "y x", {**CLUSTERED, "treatment": "d", "method": method})
        for method in ("aipw", "lin")
    },
    "rd": Case("rd", "y ~ x", "y x z", {**CLUSTERED, "covariates": "z"}),
    "did": Case("did", "y", "y", {**STAGGERED, "control": "not-yet"}),
    "did with covariates": Case("did", "y", "y x", {**STAGGERED, "covariates": "x", "adjustment": "reg"}),
    **{
        method: Case("did", "y", "y x", {**STAGGERED, "covariates": "x", "method": method})
        for method in ("sun-abraham", "imputation")
    },
    "partial_linear": Case("partial_linear", "y ~ x", "y x z", {**WEIGHTED, "smooth": "z"}),
}


def case_rows(entities):
    frame = make_panel(5, entities=entities, periods=7)
    rng = np.random.default_rng(5)
    x = frame["x"].to_numpy()
    a, b, noise = rng.normal(size=(3, len(x)))
    return frame.with_columns(
        a=x + a,
        b=x + b,
        d=(x + 2 * noise > 0).astype(int),
        k=rng.poisson(np.exp(0.5 + 0.3 * x)),
        first=pl.when(pl.col("id") % 2 == 0).then(2003 + pl.col("id") % 4),
        pair=pl.col("id") // 2,
        lat=pl.col("id") % 50 * 1.5,
        lon=pl.col("id") % 7 * 1.5,
        w=1 + pl.col("id") % 3 / 2,
    )
