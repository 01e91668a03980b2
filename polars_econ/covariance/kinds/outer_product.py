"""The inverse outer product of a likelihood's scores, (Σ s s′)⁻¹."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polars_econ.covariance.base import Covariance, NamedVcov
from polars_econ.covariance.scores import Scores
from polars_econ.errors import EconError
from polars_econ.numerics.matrices import whitener


@dataclass(frozen=True)
class OuterProduct(NamedVcov):
    @property
    def is_outer_product(self) -> bool:
        return True

    def covariance(self, scores: Scores) -> Covariance:
        if not scores.is_likelihood:
            raise EconError("vcov='opg' is for likelihoods. Use 'iid' or 'HC1' here.")
        root = whitener(self.meat(scores)).T
        columns, rank = root.shape
        if rank < columns:
            raise EconError("The outer product of the scores is singular. Use vcov='iid'.")
        if scores.to_terms is not None:
            root = np.linalg.solve(scores.to_terms.T, root)
        return Covariance(self, root, df=scores.degrees(np.inf), description="outer product of scores, no factor")


OPG = OuterProduct("opg")
