"""How often 95% intervals cover, and 5% tests reject a true null: `python -m benchmarks.coverage`.

To add an estimator, add a `Case` to `CASES`. The tests run every case too, with fewer replications.
"""

from __future__ import annotations

import argparse
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy import stats

import polars_econ as pe
from benchmarks.coverage_causal import binned_scatter, discontinuity, treatment_effect
from benchmarks.coverage_designs import INSTRUMENTS, SLOPE, Design
from benchmarks.coverage_did import staggered

#: A replication of a case that `by=` fits side by side costs about this much less.
_STACKED = 10


class Outcome(NamedTuple):
    """The p-values of true nulls: one for each slope of each replication, and one for each replication's `test`."""

    replications: int
    covered: np.ndarray
    slope_p: np.ndarray
    test_p: np.ndarray


@dataclass(frozen=True)
class Case:
    """`method` of `.econ` is called with `model` and the `keywords`. A function in its place gets `.econ` first.

    In `model`, {x} is the regressors, {others} those after x1, {z} the instruments, and {index} Σ bⱼ·xⱼ, whose
    parameters start at zero. Each fit has several `slopes`, since an interval costs much less than a fit.
    """

    name: str
    design: Design
    method: str | Callable[..., pe.Fit] = "reg"
    model: str = "y ~ {x}"
    keywords: Mapping[str, Any] = field(default_factory=dict)
    slopes: int = 12
    #: A method of `fit.test`, whose null holds in the design.
    test: str | None = None
    #: Whether `by=` fits the replications in the same scans.
    stacks: bool = False

    def __str__(self) -> str:
        return self.name

    def run(self, replications: int, seed: int = 0) -> Outcome:
        rng = np.random.default_rng([seed, zlib.crc32(self.name.encode())])
        replications *= _STACKED if self.stacks else 1
        rows, test_p = [], []
        for fit in self._fits([self.design.draw(rng, self.slopes) for _ in range(replications)]):
            terms = fit.tidy().filter(pl.col("term").str.contains(r"(^|\.)[xb]\d+$|^lag"))
            nulls = fit.estimate(*(f"`{term}` - {SLOPE}" for term in terms["term"]))
            rows.append(terms.select(covered=pl.lit(SLOPE).is_between("conf_low", "conf_high"), p=nulls["p_value"]))
            if self.test:
                test_p.append(getattr(fit.test, self.test)().p_value)
        covered, slope_p = (column.to_numpy() for column in pl.concat(rows))
        return Outcome(replications, covered, slope_p, np.array(test_p))

    def _fits(self, samples: list[pl.DataFrame]) -> Iterator[pe.Fit]:
        if self.stacks:
            stacked = pl.concat(sample.with_columns(replication=i) for i, sample in enumerate(samples))
            return iter(self._fit(stacked, by="replication").values())
        return map(self._fit, samples)

    def _fit(self, data: pl.DataFrame, **keywords: Any) -> Any:
        names = [f"x{j}" for j in range(1, self.slopes + 1)]
        model = self.model.format(
            x=" + ".join(names),
            others=" + ".join(names[1:]),
            z=" + ".join(INSTRUMENTS),
            index=" + ".join(f"b{name[1:]} * {name}" for name in names),
        )
        keywords |= self.keywords
        if "{index}" in self.model:
            keywords["start"] = {f"b{name[1:]}": 0.0 for name in names} | keywords.get("start", {})
        if callable(self.method):
            return self.method(data.econ, model, **keywords)
        return getattr(data.econ, self.method)(model, **keywords)


@dataclass(frozen=True)
class Simulation:
    """For an estimate that is no slope. `errors` draws and fits one sample, and gives (estimate − truth)/error."""

    name: str
    design: str
    errors: Callable[[np.random.Generator], list[float]]
    #: The samples in one replication.
    slopes: int = 4
    test: None = None

    def __str__(self) -> str:
        return self.name

    def run(self, replications: int, seed: int = 0) -> Outcome:
        rng = np.random.default_rng([seed, zlib.crc32(self.name.encode())])
        errors = np.concatenate([self.errors(rng) for _ in range(replications * self.slopes)])
        p_values = 2 * stats.norm.sf(np.abs(errors))
        return Outcome(replications, covered=p_values > 0.05, slope_p=p_values, test_p=np.array([]))


def _joint(on: pe.Econ, model: str, **keywords: Any) -> pe.Fit:
    """Only the first fit's terms are counted."""
    return pe.joint({"within": on.reg(model), "other": on.reg("y ~ s | id")}, **keywords)


def _gls(on: pe.Econ, model: str) -> pe.Fit:
    return on.gls(model, sigma=np.kron(np.eye(GROUPED.entities), (1 + np.eye(GROUPED.periods)) / 2))


PLAIN = Design()
SCALED, WEIGHTED, GROUPED = (Design(dependence=kind) for kind in ("scale", "weights", "entity"))
FEW_CLUSTERS = Design(12, 30, "entity")
SERIES = Design(1, 1500, "serial")
SHORT = Design(400, 2, "scale", effects="fixed")
SHORT_IV = replace(SHORT, endogenous=True)
HEAVY = Design(300, outcome="heavy")
DYNAMIC = Design(300, outcome="dynamic", effects="fixed")

IV, WITHIN, WITHIN_IV = "y ~ {others} | x1 ~ {z}", "y ~ {x} | id", "y ~ {others} | id | x1 ~ {z}"
INDEX, BY_ENTITY, HC1 = {"entity": "id", "time": "t"}, {"cluster": "id"}, {"vcov": "HC1"}
SELECTED = {"selection": "I(s + z1 > 0) ~ z1"}
LAGS = {**INDEX, "collapse": True}


def _least_squares(name: str, design: Design, model: str = "y ~ {x}", **keywords: Any) -> Case:
    return Case(name, design, "reg", model, keywords, slopes=4, stacks=True)


CASES = [
    _least_squares("OLS, iid", Design(20, 1)),
    _least_squares("WLS, iid", WEIGHTED, weights="w"),
    *(_least_squares(f"OLS, {kind}", SCALED, vcov=kind) for kind in ("HC0", "HC1", "HC2", "HC3")),
    _least_squares("OLS, CR1", GROUPED, **BY_ENTITY),
    _least_squares("OLS, two-way", Design(60, 60, "two-way"), cluster=["id", "t"]),
    *(
        Case(f"OLS, {kind}", FEW_CLUSTERS, keywords={"vcov": pe.Cluster("id", kind=kind)}, slopes=6)
        for kind in ("CR2", "CR3")
    ),
    _least_squares("OLS, Newey–West", SERIES, vcov=pe.HAC(10, "t")),
    _least_squares("OLS, HAC by entity", Design(40, 30, "serial"), vcov=pe.HAC(10, "t", "id")),
    _least_squares("OLS, Driscoll–Kraay", Design(4, 600, "period"), vcov=pe.HAC(8, "t")),
    Case("OLS, Conley", GROUPED, keywords={"vcov": pe.Conley("lat", "lon", 150)}, slopes=6),
    Case("OLS, survey", GROUPED, keywords={"vcov": pe.Survey("stratum", "id"), "weights": "w"}, slopes=6),
    Case("Fama–MacBeth", Design(40, 30), "fama_macbeth", keywords={"time": "t"}, slopes=6),
    _least_squares("effects, iid", replace(SHORT, dependence="none"), WITHIN),
    _least_squares("effects, HC1", SHORT, WITHIN, **HC1),
    _least_squares("effects, CR1", SHORT, WITHIN, **BY_ENTITY),
    _least_squares("varying slopes, iid", Design(40, 8, effects="fixed"), "y ~ {x} | id[t] + t"),
    _least_squares("2SLS, iid", Design(endogenous=True), IV),
    _least_squares("2SLS, CR1", replace(GROUPED, entities=200, endogenous=True), IV, **BY_ENTITY),
    Case("2SLS with effects, HC1", SHORT_IV, "iv", WITHIN_IV, HC1, slopes=8, test="hansen_j"),
    Case("LIML, iid", Design(endogenous=True), "iv", IV, {"method": "liml"}, test="sargan"),
    *(
        Case(f"{method} with effects, default", SHORT_IV, "iv", WITHIN_IV, {"method": method}, slopes, "hansen_j")
        for method, slopes in {"gmm": 8, "iterated": 6, "cue": 3, "el": 3, "et": 3}.items()
    ),
    Case("joint with effects, HC0", SHORT, _joint, WITHIN),
    Case("gls", GROUPED, _gls),
    Case("fgls, iid", WEIGHTED, "fgls", keywords={"variance": "log(w)", "link": "exp"}),
    Case("prais, iid", Design(20, 30, "serial"), "prais", keywords=INDEX, slopes=6),
    Case("random effects, iid", Design(effects="random"), "panel", keywords={**INDEX, "model": "random"}, slopes=8),
    Case("between, iid", Design(effects="random"), "panel", keywords={**INDEX, "model": "between"}, slopes=8),
    Case("first differences, iid", Design(outcome="walk"), "panel", keywords={**INDEX, "model": "fd"}),
    Case("difference GMM", DYNAMIC, "dynamic_panel", "y ~ lag(y) + {x}", LAGS, slopes=3, test="hansen_j"),
    Case("difference GMM, two steps", DYNAMIC, "dynamic_panel", "y ~ lag(y) + {x}", {**LAGS, "steps": 2}, slopes=3),
    Case("logit, iid", Design(300, outcome="logit"), "logit"),
    Case("probit, CR1", Design(300, dependence="entity", outcome="probit"), "probit", keywords=BY_ENTITY),
    Case("poisson, opg", Design(300, outcome="poisson"), "poisson", keywords={"vcov": "opg"}),
    Case("poisson with effects, CR1", Design(400, 2, "none", "poisson", "fixed"), "poisson", WITHIN, BY_ENTITY, 8),
    Case("glm, gamma", Design(200, outcome="gamma"), "glm", keywords={"family": "gamma", "link": "log"}, slopes=8),
    Case("negbin, iid", Design(200, outcome="negbin"), "negbin", slopes=6),
    Case("tobit, CR1", replace(GROUPED, entities=200), "tobit", keywords=BY_ENTITY, slopes=6),
    Case("ologit, iid", Design(200, outcome="logistic"), "ologit", "cut(y, [-1, 1]) ~ {x}", slopes=6),
    Case("oprobit, HC1", Design(200), "oprobit", "cut(y, [-1, 1]) ~ {x}", HC1, slopes=6),
    Case("mlogit, iid", Design(200, outcome="logit"), "mlogit", "I(y * (1 + (s > 0))) ~ {x}", slopes=3),
    *(
        Case(
            f"heckman, {method}",
            Design(200, outcome="selected"),
            "heckman",
            keywords={**SELECTED, "method": method},
            slopes=6,
        )
        for method in ("ml", "twostep")
    ),
    Case("clogit, iid", Design(300, 3, outcome="logit", effects="fixed"), "clogit", keywords={"group": "id"}, slopes=4),
    Case("mle, iid", PLAIN, "mle", "-v - ((y - ({index})) / exp(v)) ** 2 / 2", {"start": {"v": 0.0}}, slopes=6),
    Case("nls, iid", Design(outcome="exponential"), "nls", "y ~ exp({index})", slopes=6),
    Case("gmm, HC0", SCALED, "gmm", "y - ({index})", {"instruments": "x1 + x2 + x3 + x4 + z1 + z2"}, 4, "hansen_j"),
    Case("quantile", HEAVY, "quantile", slopes=8),
    Case("quantile, weights", replace(WEIGHTED, entities=300), "quantile", keywords={"weights": "w"}, slopes=8),
    Case("robust", HEAVY, "robust", slopes=8),
    Case("adaptive, t", HEAVY, "adaptive", keywords={"density": "t"}, slopes=6),
    Case("adaptive, kernel", HEAVY, "adaptive", keywords={"density": "kernel"}, slopes=6),
    Case("OLS, natural spline", Design(outcome="smooth"), model="y ~ {x} + ns(s, df=5)", slopes=6),
    Case("partial_linear, iid", Design(outcome="smooth"), "partial_linear", keywords={"smooth": "s"}),
    *(
        Simulation(f"ate, {method}", "1,000 rows", partial(treatment_effect, method=method))
        for method in ("aipw", "ipw", "ra", "lin")
    ),
    Simulation("rd, robust, CR1", "3,000 rows, 200 clusters", partial(discontinuity, cluster="town"), slopes=3),
    Simulation("rd, fuzzy, robust, HC1", "3,000 rows", partial(discontinuity, fuzzy="d"), slopes=3),
    *(
        Simulation(f"did, {name}", "400×4, staggered", partial(staggered, **keywords), slopes=2)
        for name, keywords in {
            "not yet treated": {"entity": "id", "control": "not-yet"},
            "doubly robust": {"entity": "id", "covariates": "x"},
            "doubly robust, cross-sections": {"covariates": "x"},
            "Sun–Abraham": {"entity": "id", "method": "sun-abraham"},
            "imputation": {"entity": "id", "method": "imputation"},
        }.items()
    ),
    Simulation("binscatter with effects, HC1", "1,000 rows, 10 bins", binned_scatter, slopes=1),
]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.coverage", description=__doc__)
    parser.add_argument("--replications", type=int, default=30, help=f"times {_STACKED} where by= fits them together")
    parser.add_argument("--only", default="", help="run only the cases whose name has this text")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    print("| estimator, covariance | design | replications | intervals | cover, % | test | rejections |")
    print("|---|---|--:|--:|--:|---|--:|")
    for case in CASES:
        if args.only in case.name:
            found = case.run(args.replications, args.seed)
            test = [f"`{case.test}`", (found.test_p < 0.05).sum()] if case.test else ["", ""]
            cells = [case, case.design, found.replications, len(found.covered), f"{100 * found.covered.mean():.1f}"]
            print("|", " | ".join(map(str, [*cells, *test])), "|", flush=True)


if __name__ == "__main__":
    main()
