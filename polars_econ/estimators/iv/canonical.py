"""Canonical correlations, on which the measures of instruments' strength rest. Arrays may lead with groups."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polars_econ.expr.tree import Array
from polars_econ.numerics.matrices import transpose


class Canonical(NamedTuple):
    """The canonical correlations of the excluded instruments and the endogenous terms, given the exogenous ones."""

    #: Largest first.
    correlations: Array
    #: A column each, in the excluded instruments' directions alone.
    instrument_variates: Array
    #: A column each, as coordinates in the whole space.
    endogenous_variates: Array

    @staticmethod
    def of(treatments: Array, *, exogenous: int, instruments: int) -> Canonical:
        """From the endogenous terms' coordinates, along this many exogenous terms, instruments, and then the rest."""
        basis, _ = np.linalg.qr(treatments[..., exogenous:, :])
        left, correlations, right = np.linalg.svd(basis[..., :instruments, :])
        on_exogenous = np.zeros_like(treatments[..., :exogenous, : right.shape[-1]])
        return Canonical(correlations, left, np.concatenate([on_exogenous, basis @ transpose(right)], axis=-2))

    def stage_outcomes(self, treatments: Array) -> list[Array]:
        """Each endogenous term and, if there are several, their least explained combination. The last is weakest."""
        outcomes = list(np.moveaxis(treatments, -1, 0))
        return outcomes if len(outcomes) == 1 else [*outcomes, self.endogenous_variates[..., -1]]

    def weak_contrasts(self, regressors: Array) -> Array:
        """What Kleibergen and Paap test of the weakest first stage: its fit outside the stronger ones' directions.

        `regressors` are that stage's, in the excluded instruments' directions.
        """
        stronger = self.endogenous_variates.shape[-1] - 1
        return transpose(self.instrument_variates[..., stronger:]) @ regressors
