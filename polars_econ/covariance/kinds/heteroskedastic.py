"""White's covariance B (Σ s s′) B′ for independent rows, and its small-sample forms.

HC0 has no factor, and HC1 has N/(N−K). HC2 and HC3 divide each s s′ by 1 − h or its square, for the row's leverage h.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from polars_econ.covariance.base import Covariance, NamedVcov, Vcov, shown
from polars_econ.covariance.leverage import leverage_meat, row_inflation
from polars_econ.covariance.meats import row_meats
from polars_econ.covariance.sandwich import ratio, sandwich, scaled
from polars_econ.covariance.scores import Scores
from polars_econ.expr.tree import ONE, Array, Expr


@dataclass(frozen=True)
class Heteroskedastic(NamedVcov):
    @property
    def corrects_leverage(self) -> bool:
        return self in (HC2, HC3)

    def unadjusted(self) -> Vcov:
        return HC0

    def beside_many_levels(self) -> Vcov:
        return HC1 if self == HC0 else self

    def covariance(self, scores: Scores) -> Covariance:
        return self.covariances([scores])[0]

    def covariances(self, models: Sequence[Scores]) -> list[Covariance]:
        if self.corrects_leverage:
            meats = [leverage_meat(self.name, scores, squared=self == HC3) for scores in models]
        else:
            meats = row_meats(models).by_model
        return [self._from_meat(scores, meat) for scores, meat in zip(models, meats, strict=True)]

    def inflation(self, scores: Scores) -> Expr:
        """What each row's s s′ is multiplied by."""
        return row_inflation(self.name, scores, squared=self == HC3) if self.corrects_leverage else ONE

    def _from_meat(self, scores: Scores, meat: Array) -> Covariance:
        factor = ratio(scores.nobs, scores.residual_df) if self == HC1 else np.ones(())
        root = scaled(sandwich(scores.bread, meat), factor)
        errors = Covariance(self, root, df=scores.degrees(scores.residual_df), factor=factor)
        return errors.described(self._description, factor)

    def _description(self, factor: float) -> str:
        if self == HC1:
            detail = f"N/(N−K) = {shown(factor)}"
        elif self.corrects_leverage:
            detail = "no factor beyond leverage"
        else:
            detail = "no factor"
        return f"heteroskedasticity-robust ({self.name}), {detail}"


HC0 = Heteroskedastic("HC0")
HC1 = Heteroskedastic("HC1")
HC2 = Heteroskedastic("HC2")
HC3 = Heteroskedastic("HC3")
