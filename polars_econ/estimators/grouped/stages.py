"""The first stages of groups that are fitted side by side, and their strength."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from polars_econ.covariance.base import Covariance
from polars_econ.covariance.sandwich import ratio
from polars_econ.errors import EconError
from polars_econ.estimators.iv.canonical import Canonical
from polars_econ.estimators.iv.first_stage import report_strength
from polars_econ.estimators.linear import solutions
from polars_econ.estimators.linear.least_squares import LinearModel
from polars_econ.expr.tree import Array
from polars_econ.numerics.inference import wald_statistic


class GroupStages:
    """Each term's first stage and, if there are several, that of their least explained combination.

    The results hold for groups whose terms and instruments are all independent. The others are fitted alone.
    """

    def __init__(self, second_stage: LinearModel) -> None:
        coding = second_stage.design.coding
        coordinates = second_stage.space.coordinates
        exogenous = len(coding.exogenous)
        self._second_stage = second_stage
        self._names = [column.name for column in coding.endogenous]
        self._instruments = len(coding.instruments)
        self._moments = exogenous + self._instruments
        self._excluded = slice(exogenous, self._moments)

        treatments = coordinates[..., self._moments : -1]
        canonical = Canonical.of(treatments, exogenous=exogenous, instruments=self._instruments)
        outcomes = canonical.stage_outcomes(treatments)
        self.models = [self._first_stage(outcome) for outcome in outcomes]

        # Both tests of rank are on the last of them.
        explained = np.square(outcomes[-1][:, self._excluded]).sum(axis=1)
        self._cragg_donald = ratio(explained / self._instruments, self.models[-1].variance)
        self._contrasts = canonical.weak_contrasts(coordinates[:, self._excluded, self._excluded])

    def _first_stage(self, outcome: Array) -> LinearModel:
        """Only the excluded instruments get a variance, so that the others cannot make a covariance indefinite."""
        solution = solutions.ordinary(self._second_stage.space.coordinates[..., : self._moments], outcome)
        influence = solution.influence.copy()
        influence[:, : self._excluded.start] = 0
        return replace(
            self._second_stage,
            places=tuple(range(self._moments)),
            influence=influence,
            coef=solution.coef,
            residual=solution.residual,
        )

    def strength(self, i: int, errors: Sequence[Covariance]) -> tuple[dict[str, float], tuple[str, ...]]:
        """One group's statistics and notes, from the covariances of `models`."""
        coefs = [model.coef[i, self._excluded] for model in self.models]
        roots = [each.root[i, self._excluded] for each in errors]

        def first_stage_f(term: int) -> float:
            if self._instruments > np.broadcast_to(errors[term].max_rank, len(self._contrasts))[i]:
                raise EconError("There are too few clusters or periods to test the instruments jointly.")
            return wald_statistic(coefs[term], roots[term]) / self._instruments

        def kleibergen_paap() -> float:
            return wald_statistic(self._contrasts[i] @ coefs[-1], self._contrasts[i] @ roots[-1])

        cragg_donald = float(self._cragg_donald[i])
        return report_strength(self._names, self._instruments, cragg_donald, first_stage_f, kleibergen_paap)
