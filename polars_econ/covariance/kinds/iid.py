"""The model's own covariance: s²(X′X)⁻¹ for least squares, and the inverse Hessian for a likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from polars_econ.covariance.base import Covariance, NamedVcov
from polars_econ.covariance.scores import Scores
from polars_econ.errors import EconError


@dataclass(frozen=True)
class Classical(NamedVcov):
    @property
    def is_iid(self) -> bool:
        return True

    def covariance(self, scores: Scores) -> Covariance:
        if scores.classical is None:
            raise EconError("This estimator has no iid covariance. Use vcov='HC0', cluster= or pe.HAC(...).")
        if scores.uses_t:
            detail = "s² = SSR/(N−K)"
        elif scores.is_likelihood:
            detail = "inverse Hessian"
        else:
            detail = "no factor"
        return Covariance(self, scores.classical, df=scores.degrees(scores.residual_df), description=f"iid, {detail}")

    def covariances(self, models: Sequence[Scores]) -> list[Covariance]:
        results = super().covariances(models)
        models[0].sample.verify()  # the other kinds notice a changed source as they scan it
        return results


IID = Classical("iid")
