"""Functions of a row and of parameters, expanded at a point into expressions for their values and derivatives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

from polars_econ.expr.derivatives import derivatives, is_root
from polars_econ.expr.tree import (
    Array,
    Expr,
    dot,
    is_finite,
    node,
    substitute,
    total,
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

    def totals(self, scan: Scan, theta: Array, directions: Array | None,
               aggregates: Callable[[Expansion], list[Expr]]) -> Array:  # fmt: skip
        """Aggregates of the expansion."""


def dependants(exprs: Sequence[Expr]) -> set[Expr]:
    """The nodes that have a parameter in them."""
    found: set[Expr] = set()
    for expr in walk(exprs):
        if expr.op == "param" or not found.isdisjoint(expr.args):
            found.add(expr)
    return found


class Symbolic:
    """Expressions in `param` nodes, differentiated exactly.

    Parts that are linear in several parameters, such as x′β, are differentiated as one. The work for each row is then
    that of the few such indices, and one product for each entry of the Hessian.
    """

    resolution = 1e-12

    def __init__(self, exprs: Sequence[Expr], parameters: Sequence[Expr]) -> None:
        self.exprs, self.parameters = list(exprs), list(parameters)
        self.names = tuple(parameter.value for parameter in parameters)
        linear = _linear_parts(self.exprs)
        outer = list(walk(self.exprs, lambda e: () if e in linear else e.args))
        self._indices = [e for e in outer if e in linear or e.op == "param"]
        self._stand_ins = [node("index", value=i) for i in range(len(self._indices))]
        self._outer = replace_nodes(self.exprs, dict(zip(self._indices, self._stand_ins, strict=True)))
        self._first = [derivatives(self._outer, index) for index in self._stand_ins]
        loadings = [derivatives(self._indices, parameter) for parameter in parameters]
        if any(e.op == "where" for e in dependants(self.exprs)):
            # An index may be missing on the rows of a branch that does not use it.
            loadings = [[a if a.op == "lit" else where(is_finite(a), a, 0.0) for a in row] for row in loadings]
        self._loadings = [list(row) for row in zip(*loadings, strict=True)]

    @cached_property
    def _second(self) -> list[list[list[Expr]]]:
        """By two indices, the second not after the first, and output."""
        return [[derivatives(first, v) for v in self._stand_ins[: m + 1]] for m, first in enumerate(self._first)]

    def at(self, exprs: Sequence[Expr], theta: Array) -> list[Expr]:
        return substitute(exprs, dict(zip(self.parameters, map(float, theta), strict=True)))

    def expand(self, theta: Array, directions: Array | None = None) -> Expansion:
        known = dict(zip(self._stand_ins, self.at(self._indices, theta), strict=True))
        size = len(theta) if directions is None else directions.shape[1]
        loadings = self._loadings
        if directions is not None:
            loadings = [[dot(row, direction) for direction in directions.T] for row in loadings]
        by_direction = [[row[j] for row in loadings] for j in range(size)]
        flat = substitute([*self._outer, *(e for first in self._first for e in first)], known)
        count = len(self._outer)

        def curvature(multipliers: Sequence[Expr]) -> list[Expr]:
            pairs = [(m, n) for m in range(len(known)) for n in range(m + 1)]
            found = iter(substitute([e for m, n in pairs for e in self._second[m][n]], known))
            inner = {pair: total(multiplier * next(found) for multiplier in multipliers) for pair in pairs}
            rows = [[inner[max(m, n), min(m, n)] for n in range(len(known))] for m in range(len(known))]
            half = [[dot(row, loading) for row in rows] for loading in by_direction]
            return [dot(half[j], by_direction[k]) for j in range(size) for k in range(j, size)]

        slopes = [[dot(flat[count + i :: count], loading) for loading in by_direction] for i in range(count)]
        return Expansion(flat[:count], slopes, curvature)

    def totals(self, scan: Scan, theta: Array, directions: Array | None,
               aggregates: Callable[[Expansion], list[Expr]]) -> Array:  # fmt: skip
        return scan(aggregates(self.expand(theta, directions)))


def _linear_parts(exprs: Sequence[Expr]) -> set[Expr]:
    """The nodes that are linear in two or more parameters, but for those under a root, whose slope may be infinite."""
    varying, linear = dependants(exprs), dict[Expr, frozenset[Expr]]()
    for expr in walk(exprs):
        inside = [arg for arg in expr.args if arg in varying]
        if expr.op == "param":
            linear[expr] = frozenset([expr])
        elif inside and all(arg in linear for arg in inside):
            is_scaled = len(inside) == 1 and (expr.op == "mul" or (expr.op == "div" and inside[0] is expr.args[0]))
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
