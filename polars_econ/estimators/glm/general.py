"""Any distribution with any link, as a family for the one IRLS."""

from __future__ import annotations

import math
from dataclasses import replace

from polars_econ.aggregate.totals import sums, totals
from polars_econ.covariance.kinds import Vcov
from polars_econ.errors import EconError
from polars_econ.estimators.estimate import Estimate
from polars_econ.estimators.glm.distributions import DISTRIBUTIONS, Distribution
from polars_econ.estimators.glm.estimator import fit_family
from polars_econ.estimators.glm.family import GlmFamily, Guess, Working, at_least, at_most
from polars_econ.estimators.glm.links import LINKS, Link
from polars_econ.estimators.glm.model import GlmModel
from polars_econ.estimators.glm.poisson import Poisson
from polars_econ.estimators.likelihood.base import Row
from polars_econ.estimators.likelihood.statistics import information_criteria
from polars_econ.expr.derivatives import derivatives
from polars_econ.expr.tree import FALSE, ONE, Expr, Operand, count_if, is_finite, lit, log, param, substitute, where
from polars_econ.formula.language import Formula
from polars_econ.plan.tables import Source
from polars_econ.sample.options import Options

_INDEX = param("index")
_LEAST_CURVATURE = 0.1  # of its expected value: the weight of a row whose own ℓ is flatter, or convex
_LONGEST_EFFECT_STEP = 2.0  # in an index that has no units
_FAR = 230.0  # exp(−230) is about 1e-100
# Last steps, in the index's units: where those vary from row to row, and where convergence is only linear.
_CONVERGED_IN_UNITS = 1e-6
_CONVERGED_LINEARLY = 1e-8
_ON_THE_EDGE = 1e-6  # of the average outcome's distance from that edge


class General(GlmFamily):
    def __init__(self, distribution: Distribution, link: Link) -> None:
        self.distribution = distribution
        self.link = link
        self.name = f"GLM ({distribution.name}, {link.name} link)"
        self.support = distribution.support
        self.extremes = "always 0 or always 1" if self._tends_to_one else "always 0"
        self.is_binary = distribution.name == "binomial"
        self.has_dispersion = distribution.has_dispersion
        self.is_concave = link.name in distribution.concave_links

    def is_allowed(self, y: Expr) -> Expr:
        return self.distribution.is_allowed(y)

    def log_density(self, row: Row) -> Expr:
        return self.distribution.log_density(row.outcome, row.index, self.link)

    def constant(self, y: Expr) -> Expr:
        return self.distribution.constant(y, dispersion=ONE)

    def saturated(self, y: Expr) -> Expr:
        return self.distribution.saturated(y)

    def mean(self, row: Row) -> Expr:
        return self.link.mean(row.index)

    def pearson(self, y: Expr, index: Expr) -> Expr:
        mean = self.link.mean(index)
        return (y - mean) ** 2.0 / self.distribution.variance(mean)

    def null_loglik(self, average: float) -> float:
        """Without a dispersion ℓ is linear in y, so its average is ℓ at the average."""
        return math.nan if self.has_dispersion else self.saturated(lit(average)).value

    def side(self, y: Expr) -> Expr:
        falls = y.eq(0.0) if self._tends_to_zero else FALSE
        rises = y.eq(1.0) if self._tends_to_one else FALSE
        return where(falls, -1.0, where(rises, 1.0, 0.0))

    def guess(self, y: Expr, average: Operand) -> Guess:
        """A constant mean is within every limit. Two common models have better starts, which need no limits."""
        if self._is_least_squares:
            return Guess(weight=ONE, target=y)
        if (self.distribution.name, self.link.name) == ("gamma", "log"):
            return Guess(weight=ONE, target=log(0.5 * (y + average)))
        assert not isinstance(average, Expr), "these families fit one group at a time"
        low, high = self.link.means
        if not low < average < high:
            raise EconError(
                f"The {self.link.name} link gives means between {low:g} and {high:g}, and the outcome's is "
                f"{average:g}. Choose another link."
            )
        return Guess(weight=ONE, target=lit(self.link.index_of(average)))

    def clipped(self, y: Expr, index: Expr, average: float) -> Expr:
        side = self.side(y)
        if self._tends_to_zero and self.link.near_zero is not None:
            index = where(side < 0.0, at_least(index, self.link.near_zero), at_least(index, -_FAR))
        if self._tends_to_one and self.link.near_one is not None:
            index = where(side > 0.0, at_most(index, self.link.near_one), at_most(index, _FAR))
        return index

    def working(self, y: Expr, index: Expr, average: float) -> Working:
        """ℓ is −∞ where the mean is out of range, so that such a step is shortened."""
        row = self.observed(y, index, average)
        row = row._replace(loglik=where(is_finite(row.loglik), row.loglik, -math.inf))
        if self.is_concave:
            return row
        least = _LEAST_CURVATURE * self._expected_curvature(self.clipped(y, index, average))
        weight = where(row.weight < least, least, row.weight)
        return row._replace(weight=weight, residual=row.score / weight)

    def observed(self, y: Expr, index: Expr, average: float) -> Working:
        return super().working(y, index, average)

    def effect_step(self, newton_step: Expr) -> Expr:
        if self.link.power:
            return newton_step
        return at_least(at_most(newton_step, _LONGEST_EFFECT_STEP), -_LONGEST_EFFECT_STEP)

    def index_unit(self, average: float) -> float:
        return (abs(average) or 1.0) ** self.link.power

    def negligible_move(self, average: float) -> float:
        if self._is_least_squares:
            return math.inf
        if not self.is_concave:
            return _CONVERGED_LINEARLY * self.index_unit(average)
        return _CONVERGED_IN_UNITS * self.index_unit(average) if self.link.power else super().negligible_move(average)

    def is_on_edge(self, index: Expr, average: float) -> Expr:
        """Whether the mean is at an end of its range that a finite index reaches."""
        low, high = self.distribution.means
        mean = self.link.mean(index)
        is_low = mean - low < _ON_THE_EDGE * (average - low) if self.link.means[0] < low else FALSE
        is_high = high - mean < _ON_THE_EDGE * (high - average) if self.link.means[1] > high else FALSE
        return is_low | is_high

    @property
    def _is_least_squares(self) -> bool:
        return (self.distribution.name, self.link.name) == ("gaussian", "identity")

    @property
    def _tends_to_zero(self) -> bool:
        """Whether the ℓ of an outcome of 0 rises for ever as η falls."""
        return not self.has_dispersion and self.link.near_zero is not None

    @property
    def _tends_to_one(self) -> bool:
        return self.distribution.means[1] == 1 and self.link.near_one is not None

    def _expected_curvature(self, index: Expr) -> Expr:
        mean = self.link.mean(_INDEX)
        (slope,) = derivatives([mean], _INDEX)
        return substitute([slope * slope / self.distribution.variance(mean)], {_INDEX: index})[0]


def general_glm(
    source: Source, formula: Formula, options: Options, kind: Vcov, name: str, link: str | None, offset: Expr | None
) -> Estimate:
    distribution = DISTRIBUTIONS[name]
    general = General(distribution, LINKS[link or distribution.concave_links[0]])
    family = Poisson() if (name, general.link.name) == ("poisson", "log") else general
    estimate = fit_family(source, formula, options, kind, family, offset)
    model = estimate.model
    assert isinstance(model, GlmModel)
    _require_interior(general, model)
    stats = {**estimate.stats, "dispersion": model.dispersion}
    if distribution.has_dispersion:
        stats |= _criteria_with_dispersion(general, model, stats["deviance"])
        del stats["pseudo_r2"]
    return replace(estimate, method=general.name, stats=stats)


def _require_interior(family: General, model: GlmModel) -> None:
    (rows,) = totals(model.sample.table, [count_if(family.is_on_edge(model.fit.index, model.fit.problem.average))])
    if rows:
        raise EconError(
            f"{family.name} fits {rows:,.0f} rows with a mean at the end of its range, where the likelihood has no "
            f"regular maximum. Use link={family.distribution.concave_links[-1]!r}, which cannot reach it."
        )


def _criteria_with_dispersion(family: General, model: GlmModel, deviance: float) -> dict[str, float]:
    """At the dispersion deviance/N, which an analytic weight divides, and which counts as a parameter."""
    sample = model.sample
    dispersion = deviance / sample.nobs or math.nan
    constant = family.distribution.constant(model.fit.problem.outcome, dispersion / sample.precision)
    (total_constant,) = sums(sample.table, [sample.repeats * constant])
    return information_criteria(float(model.fit.loglik / dispersion + total_constant), model.rank + 1, sample.nobs)
