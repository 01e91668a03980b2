"""Logit: P(y = 1) = 1/(1 + exp(−η))."""

from polars_econ.estimators.glm.family import Binary, Working, at_least, at_most
from polars_econ.estimators.likelihood.base import Row
from polars_econ.expr.special import expit, softplus
from polars_econ.expr.tree import Expr, exp, log

_FAR = 230.0  # exp(−230) is about 1e-100


class Logit(Binary):
    name = "Logit"
    spread = 2.5

    def log_density(self, row: Row) -> Expr:
        return -softplus(-self.side(row.outcome) * row.index)

    def mean(self, row: Row) -> Expr:
        return expit(row.index)

    def working(self, y: Expr, index: Expr, average: float) -> Working:
        """Written out, so that ℓ and both derivatives share one exponential."""
        against = (1.0 - 2.0 * y) * index
        capped = at_most(against, _FAR)
        odds_against = exp(at_least(capped, -_FAR))
        inverse_chance = 1.0 + odds_against
        weight = odds_against / (inverse_chance * inverse_chance)
        residual = self.side(y) * inverse_chance
        return Working(capped - against - log(inverse_chance), weight * residual, weight, residual)
