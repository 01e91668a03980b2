"""Multinomial logit: P(y = level j) is proportional to exp(η_j), and the base level's η is zero."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce

from polars_econ.absorb.design import Design
from polars_econ.estimators.likelihood.base import Equation, Likelihood, Row
from polars_econ.estimators.limited.levels import Levels
from polars_econ.expr.tree import ZERO, Expr, call, dot, exp, lit, log, total
from polars_econ.formula.levels import reference_positions


@dataclass(frozen=True, eq=False)
class MultinomialLogit(Likelihood):
    levels: Levels
    #: The base level, if it is not the first.
    reference: object = None

    name = "Multinomial logit"
    separated = "never have one of the levels"

    @cached_property
    def _base(self) -> int:
        outcome = self.levels.outcome
        if self.reference is not None:
            outcome = replace(outcome, references=(self.reference,))
        return next(iter(reference_positions(outcome, self.levels.labels)), 0)

    def equations(self, design: Design) -> list[Equation]:
        odds = self.levels.shares / self.levels.shares[self._base]
        return [
            Equation(design.coding.exogenous, prefix=f"{label}.", target=lit(math.log(odds[j])))
            for j, label in enumerate(self.levels.labels)
            if j != self._base
        ]

    def log_density(self, row: Row) -> Expr:
        indices = self._below_largest(row)
        return dot(self.levels.flags, indices) - log(total(map(exp, indices)))

    def mean(self, row: Row) -> dict[str, Expr]:
        odds = [exp(index) for index in self._below_largest(row)]
        return {str(label): its_odds / total(odds) for label, its_odds in zip(self.levels.labels, odds, strict=True)}

    def _below_largest(self, row: Row) -> list[Expr]:
        """Every level's η less the largest, so that nothing overflows. No probability depends on that shift."""
        indices = [*row.indices[: self._base], ZERO, *row.indices[self._base :]]
        largest = call("held", reduce(partial(call, "greatest"), indices))
        return [index - largest for index in indices]
