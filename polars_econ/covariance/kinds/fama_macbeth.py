"""The kind that a Fama–MacBeth fit reports. The estimator computes it, from the estimates of the periods."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from polars_econ.covariance.base import Covariance
from polars_econ.covariance.kinds.hac import HAC


@dataclass(frozen=True)
class FamaMacBeth(HAC):
    def label(self, errors: Covariance, rename: Callable[[str], str] = str) -> str:
        return f"Fama–MacBeth ({self.lags})" if self.lags else "Fama–MacBeth"
