"""Functions of a row and of parameters, expanded at a point into expressions for their values and derivatives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import islice
from typing import NamedTuple, Protocol

from polars_econ.expr.derivatives import derivatives, is_root
from polars_econ.expr.tree import (
    Array,
    Expr,
    dot,
    is_finite,
    node,
    substitute,
    walk,
    where,
)

Slopes = list[Expr]


class Expansion(NamedTuple):
    """For each output: its value, and its slope in each direction."""

    values: list[Expr]
    slopes: list[Slopes]
    #: Given a multiplier for each output, the upper triangle of Σ multiplier · Hessian, row by row.
    curvature: Callable[[Sequence[Expr]], list[Expr]]


#: Asks the rows for aggregates.
Scan = Callable[[Sequence[Expr]], Array]


class RowFunction(Protocol):
    names: tuple[str, ...]
    #: The relative error of the derivatives, with a margin: what differs by less cannot be told apart.
    resolution: float

    def expand(self, theta: Array, directions: Array | None = None) -> Expansion:
        """At `theta`, with derivatives along the columns of `directions`, or else in each parameter."""

    def totals(
        self, scan: Scan, theta: Array, directions: Array | None, aggregates: Callable[[Expansion], list[Expr]]
    ) -> Array:
        """Aggregates of the expansion."""


def dependants(exprs: Sequence[Expr]) -> set[Expr]:
    """The nodes that have a parameter in them."""
    varying: set[Expr] = set()
    for expr in walk(exprs):
        if expr.op == "param" or not varying.isdisjoint(expr.args):
            varying.add(expr)
    return varying


class Symbolic:
    """Expressions in `param` nodes, differentiated exactly.

    Parts that are linear in several parameters, such as x′β, are differentiated as one. The work for each row is then
    that of the few such indices, and one product for each entry of the Hessian.
    """

    resolution = 1e-12

    def __init__(self, exprs: Sequence[Expr], parameters: Sequence[Expr]) -> None:
        self.exprs = list(exprs)
        self.parameters = list(parameters)
        self.names = tuple(parameter.value for parameter in parameters)
        self._indices = _indices(self.exprs)
        self._stand_ins = [node("index", value=m) for m in range(len(self._indices))]
        #: The outputs as functions of the stand-ins.
        self._outer = replace_nodes(self.exprs, dict(zip(self._indices, self._stand_ins, strict=True)))
        #: By index and output.
        self._first = [derivatives(self._outer, stand_in) for stand_in in self._stand_ins]
        #: The derivative of each index in each parameter, by index.
        self._loadings = self._find_loadings()

    def _find_loadings(self) -> list[list[Expr]]:
        by_parameter = [derivatives(self._indices, parameter) for parameter in self.parameters]
        if any(expr.op == "where" for expr in dependants(self.exprs)):
            # An index may be missing on the rows of a branch that does not use it.
            by_parameter = [list(map(_finite_or_zero, loadings)) for loadings in by_parameter]
        return [list(loadings) for loadings in zip(*by_parameter, strict=True)]

    @cached_property
    def _second(self) -> list[list[list[Expr]]]:
        """By two indices, the second not after the first, and output."""
        return [[derivatives(first, v) for v in self._stand_ins[: m + 1]] for m, first in enumerate(self._first)]

    def at(self, exprs: Sequence[Expr], theta: Array) -> list[Expr]:
        return substitute(exprs, dict(zip(self.parameters, map(float, theta), strict=True)))

    def expand(self, theta: Array, directions: Array | None = None) -> Expansion:
        indices = dict(zip(self._stand_ins, self.at(self._indices, theta), strict=True))
        loadings = self._loadings_along(directions)
        values, *first = _substitute_in_each([self._outer, *self._first], indices)
        slopes = [
            [dot([by_output[i] for by_output in first], loading) for loading in loadings] for i in range(len(values))
        ]
        return Expansion(values, slopes, partial(self._curvature, indices, loadings))

    def _loadings_along(self, directions: Array | None) -> list[list[Expr]]:
        """By direction and index."""
        if directions is None:
            return [[row[j] for row in self._loadings] for j in range(len(self.parameters))]
        return [[dot(row, direction) for row in self._loadings] for direction in directions.T]

    def _curvature(
        self, indices: dict[Expr, Expr], loadings: list[list[Expr]], multipliers: Sequence[Expr]
    ) -> list[Expr]:
        """The upper triangle of L·H·L′, for the loadings L and the Hessian H in the indices."""
        size = len(indices)
        pairs = [(m, n) for m in range(size) for n in range(m + 1)]
        second = _substitute_in_each([self._second[m][n] for m, n in pairs], indices)
        lower = {pair: dot(multipliers, by_output) for pair, by_output in zip(pairs, second, strict=True)}
        hessian = [[lower[max(m, n), min(m, n)] for n in range(size)] for m in range(size)]
        half = [[dot(row, loading) for row in hessian] for loading in loadings]
        return [dot(half[j], loadings[k]) for j in range(len(loadings)) for k in range(j, len(loadings))]

    def totals(
        self, scan: Scan, theta: Array, directions: Array | None, aggregates: Callable[[Expansion], list[Expr]]
    ) -> Array:
        return scan(aggregates(self.expand(theta, directions)))


def _finite_or_zero(expr: Expr) -> Expr:
    return expr if expr.op == "lit" else where(is_finite(expr), expr, 0.0)


def _substitute_in_each(lists: Sequence[Sequence[Expr]], replacements: dict[Expr, Expr]) -> list[list[Expr]]:
    """In one walk, so that what the lists share is rebuilt once."""
    flat = iter(substitute([expr for exprs in lists for expr in exprs], replacements))
    return [list(islice(flat, len(exprs))) for exprs in lists]


def _indices(exprs: Sequence[Expr]) -> list[Expr]:
    """The outermost linear parts, and the parameters that stand outside those."""
    linear = _linear_parts(exprs)
    outer = walk(exprs, lambda expr: () if expr in linear else expr.args)
    return [expr for expr in outer if expr in linear or expr.op == "param"]


def _linear_parts(exprs: Sequence[Expr]) -> set[Expr]:
    """The nodes that are linear in two or more parameters, but for those under a root, whose slope may be infinite."""
    varying = dependants(exprs)
    linear: dict[Expr, frozenset[Expr]] = {}  # with the parameters of each
    for expr in walk(exprs):
        inside = [arg for arg in expr.args if arg in varying]
        if expr.op == "param":
            linear[expr] = frozenset([expr])
        elif inside and all(arg in linear for arg in inside):
            is_scaled = len(inside) == 1 and (
                expr.op == "mul" or (expr.op in ("div", "dummy") and inside[0] is expr.args[0])
            )
            if is_scaled or expr.op in ("add", "sub", "neg"):
                linear[expr] = frozenset().union(*(linear[arg] for arg in inside))
    under_roots = set(walk([expr.args[0] for expr in varying if is_root(expr)]))
    return {expr for expr, parameters in linear.items() if len(parameters) > 1} - under_roots


def replace_nodes(exprs: Sequence[Expr], replacements: dict[Expr, Expr]) -> list[Expr]:
    """As `substitute`, for nodes that have arguments: the outermost is the one replaced."""
    done = dict(replacements)
    for expr in walk(exprs, lambda e: () if e in replacements else e.args):
        if expr not in done:
            done[expr] = node(expr.op, *(done[arg] for arg in expr.args), value=expr.value)
    return [done[expr] for expr in exprs]


def times(expansion: Expansion, factors: Sequence[Expr]) -> Expansion:
    """Each output times each factor, which has no parameter in it."""
    size = len(factors)

    def curvature(multipliers: Sequence[Expr]) -> list[Expr]:
        starts = range(0, len(multipliers), size)
        return expansion.curvature([dot(factors, multipliers[start : start + size]) for start in starts])

    values = [value * factor for value in expansion.values for factor in factors]
    slopes = [[slope * factor for slope in row] for row in expansion.slopes for factor in factors]
    return Expansion(values, slopes, curvature)
