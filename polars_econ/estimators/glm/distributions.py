"""The distributions of `glm`, in which var(y) = dispersion · V(μ)."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

from polars_econ.estimators.glm.links import Link
from polars_econ.expr.special import lgamma
from polars_econ.expr.tree import ONE, TRUE, ZERO, Expr, exp, log, where


class Distribution(ABC):
    name: str
    #: The links under which every row's ℓ is concave. The first is the canonical one.
    concave_links: tuple[str, ...]
    #: The outcomes that it allows, in words, and the open interval of its means.
    support: str
    means: tuple[float, float]
    #: Whether the dispersion is estimated. Otherwise it is 1.
    has_dispersion = False

    @abstractmethod
    def is_allowed(self, y: Expr) -> Expr: ...

    @abstractmethod
    def variance(self, mean: Expr) -> Expr:
        """V(μ)."""

    @abstractmethod
    def log_density(self, y: Expr, index: Expr, link: Link) -> Expr:
        """The part of ℓ that has μ in it, times the dispersion."""

    @abstractmethod
    def saturated(self, y: Expr) -> Expr:
        """`log_density` where μ is y."""

    def constant(self, y: Expr, dispersion: Expr) -> Expr:
        """The rest of ℓ."""
        return ZERO


class Gaussian(Distribution):
    name = "gaussian"
    concave_links = ("identity",)
    support = "a number"
    means = (-math.inf, math.inf)
    has_dispersion = True

    def is_allowed(self, y: Expr) -> Expr:
        return TRUE

    def variance(self, mean: Expr) -> Expr:
        return ONE

    def log_density(self, y: Expr, index: Expr, link: Link) -> Expr:
        return -0.5 * (y - link.mean(index)) ** 2.0

    def saturated(self, y: Expr) -> Expr:
        return ZERO

    def constant(self, y: Expr, dispersion: Expr) -> Expr:
        return -0.5 * log(2 * math.pi * dispersion)


class Binomial(Distribution):
    name = "binomial"
    concave_links = ("logit", "probit", "cloglog")
    support = "from 0 to 1"
    means = (0.0, 1.0)

    def is_allowed(self, y: Expr) -> Expr:
        return (y >= 0.0) & (y <= 1.0)

    def variance(self, mean: Expr) -> Expr:
        return mean * (1.0 - mean)

    def log_density(self, y: Expr, index: Expr, link: Link) -> Expr:
        return y * link.log_mean(index) + (1.0 - y) * link.log_complement(index)

    def saturated(self, y: Expr) -> Expr:
        return _x_log_x(y) + _x_log_x(1.0 - y)


class PoissonCounts(Distribution):
    name = "poisson"
    concave_links = ("log",)
    support = "zero or more"
    means = (0.0, math.inf)

    def is_allowed(self, y: Expr) -> Expr:
        return y >= 0.0

    def variance(self, mean: Expr) -> Expr:
        return mean

    def log_density(self, y: Expr, index: Expr, link: Link) -> Expr:
        return y * link.log_mean(index) - link.mean(index)

    def saturated(self, y: Expr) -> Expr:
        return _x_log_x(y) - y

    def constant(self, y: Expr, dispersion: Expr) -> Expr:
        return -lgamma(y + 1.0)


class Gamma(Distribution):
    name = "gamma"
    concave_links = ("inverse", "log")
    support = "above zero"
    means = (0.0, math.inf)
    has_dispersion = True

    def is_allowed(self, y: Expr) -> Expr:
        return y > 0.0

    def variance(self, mean: Expr) -> Expr:
        return mean * mean

    def log_density(self, y: Expr, index: Expr, link: Link) -> Expr:
        log_mean = link.log_mean(index)
        return -y * exp(-log_mean) - log_mean

    def saturated(self, y: Expr) -> Expr:
        return -1.0 - log(y)

    def constant(self, y: Expr, dispersion: Expr) -> Expr:
        shape = 1.0 / dispersion
        return shape * log(shape * y) - log(y) - lgamma(shape)


def _x_log_x(x: Expr) -> Expr:
    return where(x > 0.0, x * log(x), 0.0)


DISTRIBUTIONS = {each.name: each for each in (Gaussian(), Binomial(), PoissonCounts(), Gamma())}
