"""Our expressions inside one Polars expression, where there is no frame to hold what they share."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping

import polars as pl

from polars_econ.engines.polars.exprs import apply
from polars_econ.expr.tree import Expr, walk


def from_fields(struct: pl.Expr, results: Mapping[str, Expr]) -> pl.Expr:
    """A struct of the results, which read the fields of `struct` as their columns.

    Polars would compute a shared node again for each use, and so take exponential time over a solved system. Shared
    nodes therefore become fields, in rounds that each read earlier rounds only.
    """
    nodes = list(walk(results.values()))
    uses = Counter([*results.values(), *(arg for expr in nodes for arg in expr.args)])
    rendered: dict[Expr, pl.Expr] = {}
    first_round: dict[Expr, int] = {}
    rounds: defaultdict[int, list[pl.Expr]] = defaultdict(list)
    for i, expr in enumerate(nodes):
        args = [rendered[arg] for arg in expr.args]
        rendered[expr] = pl.field(expr.value) if expr.op == "col" else apply(expr, args)
        first_round[expr] = max((first_round[arg] for arg in expr.args), default=0)
        if args and uses[expr] > 1:
            rounds[first_round[expr]].append(rendered[expr].alias(f"shared {i}"))
            rendered[expr] = pl.field(f"shared {i}")
            first_round[expr] += 1
    for number in sorted(rounds):
        struct = struct.struct.with_fields(rounds[number])
    wanted = pl.struct(rendered[expr].alias(name) for name, expr in results.items())
    return struct.struct.with_fields(wanted.alias("results")).struct.field("results")
