"""One expression that equals a different one on each part of the rows, such as each group's fitted value.

The parts' expressions mostly differ in their numbers and tables of levels alone. Those go into tables that are looked
up by part, so that a row costs about what one expression does, however many parts there are.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import polars as pl

from polars_econ.engines.session import collect
from polars_econ.expr.row_functions import replace_nodes
from polars_econ.expr.tree import Expr, col, node, param, where
from polars_econ.plan.tables import Values

_PART = col("part of the rows")
_VALUE = col("value in the part")


def merged(part: Expr, by_part: Sequence[Sequence[Expr]]) -> list[Expr]:
    """On a row whose `part` is i, result j equals `by_part[i][j]`. It is null where `part` is."""
    merger = _Merger(part, len(by_part))
    results = [merger.merge(dict(enumerate(variants))) for variants in zip(*by_part, strict=True)]
    return [where(part >= 0.0, result) for result in merger.with_numbers(results)]


class _Merger:
    def __init__(self, part: Expr, part_count: int) -> None:
        self._part = part
        self._part_count = part_count
        #: What each stand-in is, by part.
        self._numbers: dict[Expr, Mapping[int, float]] = {}
        self._done: dict[tuple[tuple[int, Expr], ...], Expr] = {}

    def merge(self, variants: Mapping[int, Expr]) -> Expr:
        key = tuple(variants.items())
        if key not in self._done:
            self._done[key] = self._merge(variants)
        return self._done[key]

    def _merge(self, variants: Mapping[int, Expr]) -> Expr:
        first = next(iter(variants.values()))
        if all(expr is first for expr in variants.values()):
            return first
        by_shape: dict[Hashable, dict[int, Expr]] = {}
        for part, expr in variants.items():
            by_shape.setdefault(_shape(expr), {})[part] = expr
        if len(by_shape) > 1:
            return self._choice(list(by_shape.values()))
        if first.op == "lit":
            return self._number({part: expr.value for part, expr in variants.items()})
        args = [self.merge({part: expr.args[j] for part, expr in variants.items()}) for j in range(len(first.args))]
        return self._lookup(variants, args) if first.op == "lookup" else node(first.op, *args, value=first.value)

    def _choice(self, shapes: Sequence[Mapping[int, Expr]]) -> Expr:
        shape_of_row = self._number({part: float(j) for j, shape in enumerate(shapes) for part in shape})

        def among(start: int, end: int) -> Expr:
            if end - start == 1:
                return self.merge(shapes[start])
            middle = (start + end) // 2
            return where(shape_of_row < float(middle), among(start, middle), among(middle, end))

        return among(0, len(shapes))

    def _number(self, by_part: Mapping[int, float]) -> Expr:
        stand_in = param(f"number {len(self._numbers)}")
        self._numbers[stand_in] = by_part
        return stand_in

    def _lookup(self, variants: Mapping[int, Expr], at: Sequence[Expr]) -> Expr:
        frames = []
        for part, expr in variants.items():
            table, keys, column = expr.value
            frames.append(collect(table, [*keys, column]).with_columns(part=pl.lit(part, pl.Int64)))
        keys = tuple(col(f"key {j}") for j in range(len(at)))
        stacked = Values(pl.concat(frames, how="vertical_relaxed"), (*keys, _VALUE, _PART), (_PART, *keys))
        return stacked.lookup(_VALUE, at=[self._part, *at])

    def with_numbers(self, exprs: Sequence[Expr]) -> list[Expr]:
        """All the numbers are in one table, so that they need one look-up."""
        parts = range(self._part_count)
        columns = {stand_in: col(stand_in.value) for stand_in in self._numbers}
        series = [
            pl.Series(stand_in.value, [by_part.get(part, 0.0) for part in parts], pl.Float64)
            for stand_in, by_part in self._numbers.items()
        ]
        table = Values(pl.DataFrame([pl.Series("part", parts), *series]), (_PART, *columns.values()), (_PART,))
        lookups = {stand_in: table.lookup(column, at=[self._part]) for stand_in, column in columns.items()}
        return replace_nodes(exprs, lookups)


def _shape(expr: Expr) -> Hashable:
    """Nodes of the same shape can be merged argument by argument."""
    if expr.op == "lit":
        return "number" if isinstance(expr.value, float) else expr
    if expr.op == "lookup":
        return expr if expr.value.table.is_source_rows else ("lookup", *expr.args)
    if expr.op == "lag" or not expr.args:  # the row that a lag reads may be in another part
        return expr
    return (expr.op, expr.value, len(expr.args))
