"""What a likelihood model states: a row's log density, in linear indices and further parameters."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from polars_econ.absorb.design import Design
from polars_econ.expr.tree import TRUE, ZERO, Expr
from polars_econ.formula.coding import Column


@dataclass(frozen=True, eq=False)
class Row:
    """One row as a likelihood sees it: an index x′β for each `Equation`, and a value for each `Parameter`."""

    outcome: Expr
    indices: Sequence[Expr]
    parameters: Sequence[Expr] = ()

    @property
    def index(self) -> Expr:
        """The first index, which has the offset."""
        return self.indices[0]


class Equation(NamedTuple):
    """A linear index. Its terms are named `prefix` + the column's name."""

    columns: Sequence[Column]
    prefix: str = ""
    #: The search starts from least squares of this on the columns.
    target: Expr = ZERO


class Parameter(NamedTuple):
    """A parameter that is the same on every row, such as a scale or a cut point."""

    name: str
    #: On the scale of the search, which is unbounded.
    start: float
    #: From that scale to the model's own: `exp` for a scale. The density is given this value, and it is reported.
    transform: Callable[[Expr], Expr] = lambda value: value
    #: Whether it follows the coefficients as a term. Otherwise it is in `stats`, beside its standard error.
    is_term: bool = False


class Likelihood(ABC):
    """A model that is fitted by maximum likelihood. Its derivatives are taken exactly from `log_density`."""

    name: str
    #: The outcomes that `is_allowed` accepts, in words.
    support = "a number"

    @abstractmethod
    def log_density(self, row: Row) -> Expr:
        """ℓ, less `constant`."""

    @abstractmethod
    def mean(self, row: Row) -> Expr:
        """What `predict` gives and `margins` differentiates. It must not use the outcome."""

    def constant(self, y: Expr) -> Expr:
        """The part of ℓ that has no parameter in it. It is summed once, and not at every step."""
        return ZERO

    def is_allowed(self, y: Expr) -> Expr:
        return TRUE

    def remedy(self, outcome: str) -> str:
        """What to do about outcomes that are not allowed."""
        return "Filter or correct them"

    def equations(self, design: Design) -> Sequence[Equation]:
        return [Equation(design.coding.exogenous)]

    def parameters(self, design: Design) -> Sequence[Parameter]:
        return ()
