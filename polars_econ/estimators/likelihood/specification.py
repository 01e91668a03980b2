"""A likelihood applied to a design: the columns that each index keeps, and a symbol and a start for each parameter."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polars_econ.absorb.design import Design
from polars_econ.absorb.space import build_space
from polars_econ.errors import EconError, listing
from polars_econ.estimators.likelihood.base import Equation, Likelihood, Parameter, Row
from polars_econ.expr.tree import ZERO, Array, Expr, dot, param
from polars_econ.formula.coding import Column
from polars_econ.numerics.optimise import Bounds
from polars_econ.numerics.orthogonal import solve_upper
from polars_econ.sample.sample import Sample


class Index(NamedTuple):
    """An equation without its collinear columns. `symbols` stand for its coefficients."""

    columns: list[Column]
    symbols: list[Expr]
    start: Array
    collinear: list[str]


@dataclass(frozen=True, eq=False)
class Specification:
    likelihood: Likelihood
    design: Design
    #: The rows that the likelihood sums over: the design's, and in a selection model those without an outcome too.
    sample: Sample
    offset: Expr
    indices: list[Index]
    #: Those that are terms come first.
    parameters: Sequence[Parameter]

    @property
    def coefficients(self) -> list[Expr]:
        return [symbol for index in self.indices for symbol in index.symbols]

    @property
    def terms(self) -> tuple[str, ...]:
        return (*(symbol.value for symbol in self.coefficients), *(p.name for p in self.parameters if p.is_term))

    @property
    def collinear(self) -> tuple[str, ...]:
        return tuple(name for index in self.indices for name in index.collinear)

    @property
    def start(self) -> dict[Expr, float]:
        coefficients = np.concatenate([index.start for index in self.indices]).tolist()
        further = {parameter.symbol: parameter.start for parameter in self.parameters}
        return dict(zip(self.coefficients, coefficients, strict=True)) | further

    @property
    def bounds(self) -> Bounds:
        unbounded = Bounds.none(len(self.coefficients))
        return Bounds(
            lower=np.append(unbounded.lower, [parameter.limits.lower for parameter in self.parameters]),
            upper=np.append(unbounded.upper, [parameter.limits.upper for parameter in self.parameters]),
        )

    @property
    def row(self) -> Row:
        """In the symbols."""
        first, *others = (dot((column.expr for column in index.columns), index.symbols) for index in self.indices)
        values = [parameter.transform(parameter.symbol) for parameter in self.parameters]
        return Row(self.design.outcome.expr, [first + self.offset, *others], values)


def specify(likelihood: Likelihood, design: Design, offset: Expr = ZERO, sample: Sample | None = None) -> Specification:
    parameters = likelihood.parameters(design)
    first, *others = likelihood.equations(design)
    equations = [first._replace(target=first.target - offset), *others]
    indices = [_index(equation.sample or design.sample, equation) for equation in equations]
    specification = Specification(likelihood, design, sample or design.sample, offset, indices, parameters)
    require_distinct(specification.terms)
    if not specification.terms:
        raise EconError("The model has no term that can be estimated. Add a regressor or the intercept.")
    return specification


def require_distinct(terms: Sequence[str]) -> None:
    if repeated := [name for name, uses in Counter(terms).items() if uses > 1]:
        raise EconError(f"The model itself has a term named {listing(repeated)}. Rename the column.")


def _index(sample: Sample, equation: Equation) -> Index:
    """One regression finds both the collinear columns and the start."""
    candidates = [*equation.implied, *equation.columns]
    space = build_space(sample.table, [*candidates, Column("the starting index", equation.target)], sample.weight)
    places = np.flatnonzero(space.independent[:-1]).tolist()
    triangle = space.coordinates[: len(places)]
    coef = solve_upper(triangle[:, places], triangle[:, -1:])[:, 0]
    implied = len(equation.implied)
    columns = [candidates[j] for j in places[implied:]]
    return Index(
        columns,
        symbols=[param(equation.prefix + column.name) for column in columns],
        start=coef[implied:],
        collinear=[equation.prefix + column.name for j, column in enumerate(candidates) if j not in places],
    )
