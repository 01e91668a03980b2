"""Everyday jobs on realistic data, in polars-econ and in fereg. Each gives one slope and its standard error."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import polars as pl

from benchmarks import realistic
from benchmarks.datasets import written
from benchmarks.harness import Bench
from benchmarks.regressions import Timed, needed, open_source


@dataclass(frozen=True)
class Job:
    data: Callable[[int], Iterator[pl.DataFrame]]
    rows: float
    formula: str
    #: The term whose estimates are compared.
    term: str
    cluster: str | None = None
    weights: str | None = None
    method: str = "reg"
    by: str | None = None
    #: Whether the formula is several models. The first is compared.
    is_several: bool = False

    def files(self, bench: Bench, times: float = 1) -> str:
        rows = bench.rows(self.rows * times)
        return written(bench.data / f"{self.data.__name__}-{rows}", lambda: self.data(rows))


_PAY = "log(pay) ~ seniority + I(seniority**2) + hours + courses"
_ANSWERS = " + ".join(f"q{j}" for j in range(60))
JOBS = {
    "workers and firms": Job(realistic.payroll, 1e7, f"{_PAY} | person + employer + year", "hours", "employer"),
    "text ids, weighted": Job(realistic.payroll, 1e7, f"{_PAY} | name + year", "hours", "name", "weight"),
    "instrument, weighted": Job(
        realistic.payroll,
        1e7,
        "log(pay) ~ seniority + hours | employer + year | courses ~ subsidy",
        "hours",
        cluster="employer",
        weights="weight",
    ),
    "event study": Job(realistic.rollout, 6e6, "sales ~ i(since, ref=-1) | shop + month", "since::2", "region"),
    "experiment": Job(realistic.visits, 1e7, "basket ~ shown + history + C(market) + C(screen)", "shown", "visitor"),
    "logit": Job(realistic.visits, 1e7, "ordered ~ shown + history | market + screen", "shown", method="logit"),
    "gravity, Poisson": Job(
        realistic.shipments,
        1.6e6,
        "value ~ union + duty | seller^year + buyer^year + pair",
        "duty",
        cluster="pair",
        method="poisson",
    ),
    "60 regressors": Job(realistic.questionnaire, 2e6, f"score ~ {_ANSWERS} | town", "q0", "town"),
    "table of 12 models": Job(
        realistic.questionnaire,
        2e6,
        "score + q58 + q59 ~ csw(q0 + q1, q2 + q3, q4 + q5, q6 + q7) | town",
        "q0",
        cluster="town",
        is_several=True,
    ),
    "2,000 regressions": Job(realistic.prices, 5e6, "gain ~ market + size + value", "market", by="share"),
    "workers and firms, small": Job(realistic.payroll, 2e5, f"{_PAY} | person + employer + year", "hours", "employer"),
}


def ours(name: str, files: str, engine: str, limit: str | None = None) -> Timed:
    job, source = JOBS[name], open_source(files, engine, limit)
    keywords = {"cluster": job.cluster} if job.cluster else {"vcov": "HC1"}
    keywords |= {"by": job.by} if job.by else {}

    def run() -> list[float]:
        terms = getattr(source(), job.method)(job.formula, weights=job.weights, **keywords).tidy()
        terms = terms.sort(job.by, maintain_order=True) if job.by else terms
        return list(terms.filter(term=job.term).select("estimate", "std_error").row(0))

    return run


def fereg(name: str, files: str) -> Timed:
    import fereg

    job = JOBS[name]
    estimator = {"reg": fereg.feols, "poisson": fereg.fepois, "logit": fereg.feglm}[job.method]
    given = {"weights": job.weights, "split": job.by, "family": "logit" if job.method == "logit" else None}
    keywords = {keyword: value for keyword, value in given.items() if value}

    def run() -> list[float]:
        warnings.simplefilter("ignore")
        rows = needed(files, job.formula, job.cluster, job.weights, job.by)
        fit = estimator(job.formula, rows, vcov={"CRV1": job.cluster} if job.cluster else "hetero", **keywords)
        fit = fit.fetch_model(0, print_fml=False) if job.by or job.is_several else fit
        return [float(fit.coef()[job.term]), float(fit.se()[job.term])]

    return run
