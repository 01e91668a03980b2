"""The links of `glm`, each stated by its inverse: the mean μ as a function of the index η."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist

from polars_econ.expr.special import expit, log1p, norm_cdf, norm_logcdf, softplus
from polars_econ.expr.tree import Expr, exp, log, where

_SERIES_BELOW = 0.05  # in exp(η): four terms are then exact to rounding


@dataclass(frozen=True, kw_only=True)
class Link:
    name: str
    mean: Callable[[Expr], Expr]
    #: log μ and log(1 − μ), in forms that keep their digits.
    log_mean: Callable[[Expr], Expr]
    log_complement: Callable[[Expr], Expr]
    #: η for a μ within `means`.
    index_of: Callable[[float], float]
    means: tuple[float, float]
    #: Where μ comes within about 1e-100 of 0, and of 1, if it does so only in the limit.
    near_zero: float | None = None
    near_one: float | None = None
    #: The power of the outcome's units that η is in.
    power: int = 0


def _cloglog_log_mean(index: Expr) -> Expr:
    hazard = exp(index)
    square = hazard * hazard
    series = index - 0.5 * hazard + square * (1 / 24 - square * (1 / 2880 - square * (1 / 181_440)))
    return where(hazard < _SERIES_BELOW, series, log1p(-exp(-hazard)))


_LINKS = [
    Link(
        name="identity",
        mean=lambda index: index,
        log_mean=log,
        log_complement=lambda index: log1p(-index),
        index_of=lambda mean: mean,
        means=(-math.inf, math.inf),
        power=1,
    ),
    Link(
        name="log",
        mean=exp,
        log_mean=lambda index: index,
        log_complement=lambda index: log1p(-exp(index)),
        index_of=math.log,
        means=(0.0, math.inf),
        near_zero=-230.0,
    ),
    Link(
        name="logit",
        mean=expit,
        log_mean=lambda index: -softplus(-index),
        log_complement=lambda index: -softplus(index),
        index_of=lambda mean: math.log(mean / (1 - mean)),
        means=(0.0, 1.0),
        near_zero=-230.0,
        near_one=230.0,
    ),
    Link(
        name="probit",
        mean=norm_cdf,
        log_mean=norm_logcdf,
        log_complement=lambda index: norm_logcdf(-index),
        index_of=NormalDist().inv_cdf,
        means=(0.0, 1.0),
        near_zero=-21.0,
        near_one=21.0,
    ),
    Link(
        name="cloglog",
        mean=lambda index: exp(_cloglog_log_mean(index)),
        log_mean=_cloglog_log_mean,
        log_complement=lambda index: -exp(index),
        index_of=lambda mean: math.log(-math.log1p(-mean)),
        means=(0.0, 1.0),
        near_zero=-230.0,
        near_one=5.4,
    ),
    Link(
        name="inverse",
        mean=lambda index: 1.0 / index,
        log_mean=lambda index: -log(index),
        log_complement=lambda index: log1p(-1.0 / index),
        index_of=lambda mean: 1 / mean,
        means=(0.0, math.inf),
        power=-1,
    ),
]
LINKS = {link.name: link for link in _LINKS}
