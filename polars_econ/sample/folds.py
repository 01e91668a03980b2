"""Cross-validation folds that depend on a seed and on the data's values alone: not on the engine or the row order."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import polars as pl

from polars_econ.aggregate.arrays import tabulated
from polars_econ.aggregate.families import WIDE, find_families
from polars_econ.aggregate.products import gram
from polars_econ.aggregate.totals import Groups, totals
from polars_econ.engines.session import collect
from polars_econ.errors import EconError
from polars_econ.expr.scramble import drawn, fingerprint
from polars_econ.expr.tree import (
    ONE,
    Array,
    Expr,
    coalesce,
    col,
    dummy,
    finite_or_null,
    max_of,
    node,
    sum_of,
    walk,
)
from polars_econ.formula.columns import Key
from polars_econ.plan.tables import Values
from polars_econ.sample.selection import Sample

#: Up to this many distinct rows are dealt into folds of equal size. Past it each row draws its own.
DEALT_ROWS = 20_000
_FOLD = col("fold number")


class Folds:
    """With a `cluster`, its levels are dealt out. Otherwise rows are, told apart by what `columns` are made from."""

    def __init__(self, sample: Sample, columns: Sequence[Expr], count: int, seed: int, cluster: Key | None) -> None:
        self._sample, self._count, self._rng = sample, count, np.random.default_rng(seed)
        #: Each row's fold, or else, where rows repeat, the share of it that each fold has.
        self._fold: Expr | None = None
        self._shares: list[Expr] = []
        if cluster is None:
            self._assign_rows(_ingredients(columns), seed)
            return
        levels = collect(sample.table.group(*cluster.exprs), cluster.exprs)
        dealt = pl.Series("fold", self._dealt(levels.height, f"clusters of {cluster.name!r}"))
        table = Values(levels.sort(levels.columns).hstack([dealt]), (*cluster.exprs, _FOLD), cluster.exprs)
        self._fold = table.lookup(_FOLD)

    def _dealt(self, units: int, name: str) -> Array:
        if units < self._count:
            raise EconError(f"cv={self._count} folds need as many {name}, and there are {units:,}. Lower cv=.")
        return self._rng.permutation(units) % self._count

    def _assign_rows(self, values: Sequence[Expr], seed: int) -> None:
        table, ends = self._sample.table, dict.fromkeys([values[0], values[-1]])
        found = totals(table, [*(max_of(abs(value)) for value in values), *(node("distinct", end) for end in ends)])
        code, variety = fingerprint(values, found[: len(values)]), found[len(values) :].max()
        # Counts of distinct values are rough and differ by engine, so they only spare the exact one where it is plain.
        if variety < 3 * DEALT_ROWS < self._sample.row_count:
            variety = totals(table, [node("distinct", code)])[0]
        kinds = None
        if variety < 3 * DEALT_ROWS:
            kinds = collect(table.group(code), [code, sum_of(self._sample.repeats)], DEALT_ROWS + 1).sort("0")
        if kinds is None or kinds.height > DEALT_ROWS:
            self._fold = drawn(code, self._count, seed)
            return
        codes, repeats = kinds["0"].to_numpy(), kinds["1"].to_numpy().astype(np.int64)
        if repeats.sum() < 1.1 * len(codes):
            (self._fold,) = tabulated([code], [codes], [self._dealt(len(codes), "distinct rows")])
            return
        # Were all the copies of a row held out together, the other folds would misjudge how often it occurs.
        counts = self._rng.multinomial(repeats, np.full(self._count, 1 / self._count))
        self._shares = tabulated([code], [codes], list((counts / repeats[:, None]).T))

    def grams(self, columns: Sequence[Expr]) -> Array:
        """Σ weight · columns · columns′ in each fold."""
        table, weight, fold = self._sample.table, self._sample.weight, self._fold
        if fold is None:
            return np.array([gram(table, columns, weight * share) for share in self._shares])
        if find_families(columns, 2 * WIDE)[1]:  # many dummies are far cheaper by level, one fold at a time
            return np.array([gram(table.filter(fold.eq(i)), columns, weight) for i in range(self._count)])
        return gram(table, columns, weight, Groups((fold,), pl.DataFrame({"fold": np.arange(self._count)})))


def _ingredients(columns: Sequence[Expr]) -> list[Expr]:
    """The stored numbers and the dummies behind the columns. A logarithm's last bit may differ between engines."""
    found = []
    for expr in walk(columns):
        if expr.op == "dummy":
            found.append(dummy(expr.args[1:], expr.value))
        elif expr.op == "float":
            found.append(expr if expr in columns else coalesce(finite_or_null(expr), 0.0))
    return list(dict.fromkeys(found)) or [column for column in columns if column is not ONE]
