"""What a call of `did` asks for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, TypeAlias

from polars_econ.formula.columns import Key
from polars_econ.formula.language import Formula

Method: TypeAlias = Literal["callaway-santanna", "sun-abraham", "imputation"]
Control: TypeAlias = Literal["never", "not-yet"]
Adjustment: TypeAlias = Literal["dr", "ipw", "reg"]
Base: TypeAlias = Literal["universal", "varying"]


@dataclass(frozen=True, kw_only=True)
class Specification:
    #: The outcome and the covariates.
    formula: Formula
    #: None for repeated cross-sections.
    entity: Key | None
    time: str
    cohort: str
    #: None if each row is a cluster.
    cluster: Key | None
    method: Method
    control: Control
    adjustment: Adjustment
    base: Base
    anticipation: int
