"""What a likelihood model states: a row's log density, in linear indices and further parameters."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from polars_econ.absorb.design import Design
from polars_econ.expr.tree import TRUE, ZERO, Expr, param
from polars_econ.formula.coding import Column
from polars_econ.sample.sample import Sample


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
    #: Columns that further parameters stand for, as cut points do for the intercept. No term may repeat them.
    implied: Sequence[Column] = ()
    #: The rows that use it, if they are not the design's.
    sample: Sample | None = None


class Limits(NamedTuple):
    """On the scale of the search. A fit that ends on one is refused, with its `meaning` as the message."""

    lower: float = -math.inf
    upper: float = math.inf
    meaning: str = ""


class Parameter(NamedTuple):
    """A parameter that is the same on every row, such as a scale or a cut point."""

    name: str
    #: On the scale of the search, which is unbounded.
    start: float
    #: From that scale to the model's own: `exp` for a scale. The density is given this value, and it is reported.
    transform: Callable[[Expr], Expr] = lambda value: value
    #: Whether it follows the coefficients as a term. Otherwise it is in `stats`, beside its standard error.
    is_term: bool = False
    limits: Limits = Limits()

    @property
    def symbol(self) -> Expr:
        """On the scale of the search. No term has such a name, unless this is one."""
        return param(self.name if self.is_term else f"{self.name}, transformed")


class Likelihood(ABC):
    """A model that is fitted by maximum likelihood. Its derivatives are taken exactly from `log_density`."""

    name: str
    #: The outcomes that `is_allowed` accepts, in words.
    support = "a number"
    #: What sets separated rows apart, to end the sentence "The terms pick out rows that ...".
    separated = "they predict perfectly"

    @abstractmethod
    def log_density(self, row: Row) -> Expr:
        """ℓ, less `constant`."""

    @abstractmethod
    def mean(self, row: Row) -> Expr | Mapping[str, Expr]:
        """What `predict` gives and `margins` differentiates: a number, or each level's probability."""

    def constant(self, y: Expr) -> Expr:
        """The part of ℓ that has no parameter in it. It is summed once, and not at every step."""
        return ZERO

    def is_allowed(self, y: Expr) -> Expr:
        return TRUE

    def remedy(self, outcome: str) -> str:
        """What to do about outcomes that are not allowed."""
        return "Filter or correct them"

    def counts(self, y: Expr) -> Mapping[str, Expr]:
        """Conditions whose observations are counted in `stats`, by name."""
        return {}

    def equations(self, design: Design) -> Sequence[Equation]:
        return [Equation(design.coding.exogenous)]

    def parameters(self, design: Design) -> Sequence[Parameter]:
        """Those that are terms come first."""
        return ()
