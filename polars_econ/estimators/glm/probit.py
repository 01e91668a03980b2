"""Probit: P(y = 1) = Φ(η)."""

from polars_econ.estimators.glm.family import Binary, at_most
from polars_econ.estimators.likelihood.base import Row
from polars_econ.expr.special import norm_cdf, norm_logcdf
from polars_econ.expr.tree import Expr

_FAR = 21.0  # the normal density is about 1e-96 here


class Probit(Binary):
    name = "Probit"
    spread = 1.5

    def log_density(self, row: Row) -> Expr:
        return norm_logcdf(self.side(row.outcome) * row.index)

    def mean(self, row: Row) -> Expr:
        return norm_cdf(row.index)

    def clipped(self, y: Expr, index: Expr, average: float) -> Expr:
        return self.side(y) * at_most(self.side(y) * index, _FAR)
