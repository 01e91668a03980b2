"""A fitted mean as a function of linear indices, which is all that marginal effects need to know of a model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from polars_econ.absorb.design import Design
from polars_econ.covariance.base import Covariance
from polars_econ.expr.tree import ZERO, Array, Expr, param
from polars_econ.formula.coding import Column


class LinearIndex(NamedTuple):
    """x′β + offset + effects. Any other parameter, such as a scale, is an index of the one column `ONE`."""

    #: What stands for the index in the means.
    symbol: Expr
    columns: Sequence[Column]
    coef: Array
    offset: Expr = ZERO
    #: A row's absorbed effects. Only a model of one index can have them.
    effects: Expr = ZERO


@dataclass(frozen=True, eq=False)
class MeanFunction:
    #: The variables, and the sample to average over.
    design: Design
    indices: Sequence[LinearIndex]
    #: By outcome, such as each level's probability. A model with one mean has it under None.
    means: Mapping[str | None, Expr]
    #: Of the indices' coefficients, in their order.
    covariance: Covariance | None

    @classmethod
    def linear(
        cls, design: Design, columns: Sequence[Column], coef: Array, covariance: Covariance | None
    ) -> MeanFunction:
        """x′β. Effects and offsets would only shift it, and are left out."""
        index = LinearIndex(param("x′β"), columns, coef)
        return cls(design, [index], {None: index.symbol}, covariance)

    @property
    def is_linear(self) -> bool:
        return all(mean is self.indices[0].symbol for mean in self.means.values())

    @property
    def columns(self) -> list[Column]:
        """One for each coefficient."""
        return [column for index in self.indices for column in index.columns]
